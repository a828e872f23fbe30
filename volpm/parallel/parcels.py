"""Work and its results as pickles, for another process."""

from __future__ import annotations

import io
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import cloudpickle

from volpm.errors import ModelError


class CannotTravel(ModelError):
    """Work or its result does not survive pickling."""


@contextmanager
def travelling(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise CannotTravel(
            f"{what} cannot pass between processes ({type(error).__name__}: {error}). Keep open "
            "files and locks out of it, and install the same packages on every worker."
        ) from error


@dataclass(frozen=True)
class Parcel:
    """A pickle, with the classes and functions (those of ``__main__``) that it holds by value.

    Replies name these by position. Sent back by value, they would arrive as copies, and would
    overwrite the methods of the user's own classes.
    """

    data: bytes
    definitions: list[Any]

    @classmethod
    def of(cls, value: Any) -> Parcel:
        stream = io.BytesIO()
        pickler = _RecordingPickler(stream)
        with travelling("The work"):
            pickler.dump(value)
            pickler.dump(definitions := list(pickler.definitions))
        return cls(stream.getvalue(), definitions)


class _RecordingPickler(cloudpickle.Pickler):
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream, protocol=4)
        self.definitions: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        if reduced is not NotImplemented and isinstance(value, type | FunctionType):
            self.definitions.append(value)
        return reduced


class _ReplyPickler(cloudpickle.Pickler):
    def __init__(self, stream: io.BytesIO, known: list[Any]) -> None:
        super().__init__(stream)
        self.positions = {id(value): position for position, value in enumerate(known)}

    def persistent_id(self, value: Any) -> int | None:
        return self.positions.get(id(value))


def unpack(data: bytes) -> tuple[Any, list[Any]]:
    unpickler = pickle.Unpickler(io.BytesIO(data))
    with travelling("The work"):
        return unpickler.load(), unpickler.load()


def read_reply(data: bytes, known: list[Any]) -> Any:
    class Reader(pickle.Unpickler):
        def persistent_load(self, position: int) -> Any:
            return known[position]

    with travelling("A result"):
        return Reader(io.BytesIO(data)).load()


def reply(outcome: Any, known: list[Any], what: str) -> bytes:
    """What `read_reply` reads."""
    stream = io.BytesIO()
    with travelling(what):
        _ReplyPickler(stream, known).dump(outcome)
    return stream.getvalue()
