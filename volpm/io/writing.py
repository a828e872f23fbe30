"""Writing a file whole or not at all."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A stream whose bytes take the place of `path` at once, if the block ends without error."""
    given = Path(path).expanduser()
    if given.exists() and not given.is_file():  # A device or a pipe cannot be swapped.
        with given.open("wb") as stream:
            yield stream
        return
    target = Path(os.path.realpath(given))
    draft = target.with_name(f".volpm-{secrets.token_hex(8)}.tmp")
    try:
        # Replacing a file asks only for the folder's permission.
        if target.exists() and not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
            raise PermissionError(errno.EACCES, "The file is read-only. Use another name")
        with draft.open("xb") as stream:
            if target.exists():
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)
