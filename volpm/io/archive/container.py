"""The container: a zip of one JSON document and the arrays that it names."""

from __future__ import annotations

import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from volpm.errors import DataError
from volpm.io.writing import replacing
from volpm.version import __version__

FORMAT = 2
DOCUMENT = "volpm.json"

FilePath = str | os.PathLike[str]


def write(path: FilePath, document: Mapping[str, Any]) -> None:
    """Save a document in which any value may be an array of numbers."""
    arrays: dict[str, np.ndarray] = {}

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
            raise TypeError(f"{type(value).__name__} has no place in a saved file")
        name = f"arrays/{len(arrays)}.npy"
        arrays[name] = np.asarray(value, value.dtype.newbyteorder("<"), order="C")
        return {"$array": name}

    head = {"format": FORMAT, "written_by": f"volpm {__version__}"}
    text = json.dumps({**head, **document}, indent=1, allow_nan=False, default=set_aside)
    with replacing(_checked(path)) as stream, zipfile.ZipFile(stream, "w") as archive:
        # A bare ZipInfo has no clock time, so equal results give equal bytes.
        archive.writestr(zipfile.ZipInfo(DOCUMENT), text)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def is_saved(path: FilePath) -> bool:
    """Whether a file starts as a saved result does, whole or cut."""
    if not os.path.isfile(path := os.path.expanduser(path)):
        return False
    with open(path, "rb") as stream:
        head = stream.read(30 + len(DOCUMENT))
    return head.startswith(b"PK") and head.endswith(DOCUMENT.encode())


def read(path: FilePath) -> dict[str, Any]:
    """The document, with its arrays in place."""
    name = os.fspath(_checked(path))
    foreign = DataError(
        f"{name!r} is not a result that volpm saved. Give a file from save() or "
        "'volpm fit --save'; tables are read by vp.read_table."
    )
    try:
        stream = open(os.path.expanduser(name), "rb")  # noqa: SIM115
    except OSError as error:
        raise DataError(f"Cannot read {name!r}: {error.strerror}.") from None
    try:
        with stream, zipfile.ZipFile(stream) as archive:
            if DOCUMENT not in archive.namelist():
                raise damaged(name, "its list of contents is wrong") if is_saved(name) else foreign
            size = os.fstat(stream.fileno()).st_size
            member = _reader(archive, size)
            text = member(DOCUMENT)
            _check_format(name, json.loads(text))

            def restore(entry: dict[str, Any]) -> Any:
                is_array = "$array" in entry
                return _array(member(entry["$array"])) if is_array else entry

            return dict(json.loads(text, object_hook=restore))
    except DataError:
        raise
    except (
        EOFError, KeyError, OSError, RuntimeError, TypeError, ValueError,
        zipfile.BadZipFile, zlib.error,
    ) as error:  # fmt: skip
        if not os.path.getsize(os.path.expanduser(name)):
            raise damaged(name, "it is empty") from None
        raise (damaged(name, error) if is_saved(name) else foreign) from None


def damaged(path: FilePath, cause: object) -> DataError:
    return DataError(
        f"{os.fspath(path)!r} is cut short or damaged ({cause}). Copy it, or save it, again."
    )


def _checked(path: FilePath) -> FilePath:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Give the path of a file, not {type(path).__name__}.")
    return path


def _check_format(name: str, document: Any) -> None:
    version = document["format"]
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"its format is {version!r}")
    if version > FORMAT:
        raise DataError(
            f"{name!r} has format {version}, from {document.get('written_by', 'a newer release')}; "
            f"volpm {__version__} reads up to format {FORMAT}. Upgrade volpm."
        )


def _reader(archive: zipfile.ZipFile, archive_size: int) -> Callable[[str], bytes]:
    """Reads members, checked by their CRC. Together they may not be compressed past reason."""
    left = 100 * archive_size

    def member(name: str) -> bytes:
        nonlocal left
        if (left := left - archive.getinfo(name).file_size) < 0:
            raise ValueError(f"with {name} it claims to be far larger than the file")
        return archive.read(name)

    return member


def _array(content: bytes) -> np.ndarray:
    stream = io.BytesIO(content)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError("an array is not in version 1.0 of the .npy format")
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "biuf":
        raise ValueError("an array holds something other than numbers")
    values = np.frombuffer(content, dtype, math.prod(shape), stream.tell())
    return np.array(
        values.reshape(shape, order="F" if fortran else "C"), dtype.newbyteorder("="), order="C"
    )
