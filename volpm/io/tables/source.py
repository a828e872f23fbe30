"""From a path or a stream to bytes, unpacked and within the limit, and from bytes to UTF-8."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from typing import IO, Any

from volpm.errors import DataError
from volpm.io.tables.options import ALWAYS_UNPACKED, MAX_PACKING, check_size, listing, option
from volpm.io.tables.vocabulary import is_known_spelling, month_number, role

Source = str | os.PathLike[str] | IO[bytes] | IO[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "gb18030", "cp932", "cp949", "cp950", "cp1251", "cp1250", "cp1254")
_RARER_CODE_PAGES = ("euc_jp", "cp1253", "cp1255", "cp1256", "cp874", "mac_roman", "cp850")


def read_bytes(source: Source) -> bytes:
    """The whole content, with one layer of compression removed."""
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        raise DataError(f"Expected a path or an open file, got {type(source).__name__}.")
    try:
        if not isinstance(source, str | os.PathLike):
            data = _drain(getattr(source, "buffer", source))
        else:
            with open(os.path.expanduser(source), "rb") as stream:
                size = os.fstat(stream.fileno()).st_size
                check_size(size)
                data = stream.read() if size else _drain(stream)  # a pipe has no size
    except (OSError, UnicodeError) as error:
        name = os.fspath(source) if isinstance(source, str | os.PathLike) else "the input"
        cause = getattr(error, "strerror", None) or error
        raise DataError(f"Cannot read {name!r}: {cause}.") from None
    try:
        return _unpack(data)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as e:
        raise DataError(f"The file is cut short or damaged ({e}). Save it again.") from None


def _drain(stream: Any, packed: int | None = None) -> bytes:
    content = io.BytesIO()
    while block := stream.read(2**24):
        content.write(block.encode() if isinstance(block, str) else block)
        check_size(content.tell())
        if packed and content.tell() > max(ALWAYS_UNPACKED, MAX_PACKING * packed):
            raise DataError(
                f"The file unpacks to more than {MAX_PACKING} times its size, which no table of "
                "prices does. If it is one, unpack it first."
            )
    return content.getvalue()


def _unpack(data: bytes) -> bytes:
    for magic, codec in ((b"\x1f\x8b", gzip), (b"BZh9", bz2), (b"\xfd7zXZ", lzma)):
        if data.startswith(magic):
            return _drain(codec.open(io.BytesIO(data)), len(data))
    if not data.startswith(b"PK\x03\x04"):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if "[Content_Types].xml" in names:
            return data
        if "content.xml" in names:
            raise DataError("This is an OpenDocument file. Save it as .xlsx or as CSV.")
        if len(names) != 1:
            raise DataError(f"The archive holds {listing(names)}. Unpack it and pick one file.")
        check_size(archive.getinfo(names[0]).file_size)
        return _drain(archive.open(names[0]), len(data))


def to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Text in any encoding as UTF-8, with no byte-order mark and with Unix line ends."""
    encoding = encoding or _wide_encoding(data)
    if encoding is None and not data.isascii() and _decode(data, "utf-8") is None:
        _refuse_binary(data)
        repaired = data.decode(errors="replace")
        # Text in a code page is seldom valid UTF-8 for long.
        if len(data) - len(repaired) > 20 * repaired.count("\ufffd"):
            data, reading = repaired.encode(), "is UTF-8 with some damaged bytes"
        else:
            encoding = _code_page(data)
            reading = f"is not UTF-8 and was read as {encoding}"
        notes.append(f"The text {reading}. If names look wrong, pass {option('encoding')}.")
    if encoding is not None:
        try:
            data = data.decode(encoding).encode()
        except (LookupError, UnicodeError) as error:
            raise DataError(
                f"Cannot read the file as {encoding} ({error}). Pass the right "
                f"{option('encoding')}, or save it as UTF-8."
            ) from None
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(b"\x1a\0")
    _refuse_binary(data)
    if b"\r" in data:
        # Python's csv module doubles the carriage return on Windows.
        data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def _refuse_binary(data: bytes) -> None:
    if b"\0" in data.rstrip(b"\0") or data.startswith(b"%PDF"):
        row = data.count(b"\n", 0, max(0, data.find(b"\0"))) + 1
        raise DataError(
            f"The file holds binary data in row {row}, so it is not CSV, Excel or Parquet. If it "
            f"is text, correct that row or pass its {option('encoding')}."
        )


def _decode(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeError:
        return None


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each digit.
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(data: bytes) -> str:
    """The code page that spells known words; a header is too short for statistics alone."""
    first = re.search(rb"[\x80-\xff]", data)
    start = max(0, first.start() - 200) if first else 0
    lines = data[start : start + 2**16].splitlines()
    excerpt = b"\n".join([line for line in lines[:-1] or lines if not line.isascii()][:100])

    def known_words(encoding: str) -> int:
        text = _decode(excerpt, encoding) or ""
        parts = set(re.split(r'[,;|\t\n"]', text)) | set(re.findall(r"[^\W\d]+", text))
        signs = re.findall(r"(?<![^\s\",;(-])[€£¥] ?\d|\d ?€|\d[年년]|\d[円元원万亿]", text)
        known = [p for p in parts if not p.isascii() and (role(p) or month_number(p))]
        known = [part for part in known if len(re.findall(r"[^\W\d]", part)) > 1]
        return len(known) + sum(map(is_known_spelling, known)) + bool(signs)

    scores = {page: known_words(page) for page in _CODE_PAGES + _RARER_CODE_PAGES}
    likely = sorted((page for page in scores if scores[page]), key=lambda page: -scores[page])
    if not re.search(rb"[\x80-\xff]{3}", excerpt):  # accents stand alone, other scripts do not
        likely.append("cp1252")
    for page in likely:
        if _decode(data, page) is not None:
            return page

    from charset_normalizer import from_bytes

    guesses = [guess.encoding for guess in from_bytes(excerpt, cp_isolation=list(scores))]
    return next((p for p in [*guesses, "cp1252"] if _decode(data, p) is not None), "latin-1")
