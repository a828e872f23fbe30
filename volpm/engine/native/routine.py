"""Calling a native routine from Python."""

from __future__ import annotations

import ctypes
import inspect
import struct
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from volpm.engine.building import BUILDING
from volpm.engine.calling import address
from volpm.engine.codegen import machine
from volpm.engine.native.language import ArrayKind, Kind, kinds_of

_ENTRIES = {float: np.dtype(np.float64), int: np.dtype(np.int64)}


class Packed:
    """A record laid out as machine code reads it. Pack one that serves many calls once, and pass
    this in its place.
    """

    def __init__(self, record: Any) -> None:
        kinds = kinds_of(record.__class__)
        self.record = record
        self._kept: list[Packed] = []
        values = [getattr(record, name) for name in kinds]
        self._words = _packer(tuple(kinds.values()))(values, self._kept)
        self.address = ctypes.addressof(self._words)


@cache
def _packer(kinds: tuple[Kind, ...]) -> Callable[[Sequence[Any], list[Packed]], Any]:
    """From values of these kinds to their words. The list keeps inner records alive."""
    ranks = [kind.rank if isinstance(kind, ArrayKind) else 0 for kind in kinds]
    codes = ("d" if kind is float else "q" * (1 + n) for kind, n in zip(kinds, ranks, strict=True))
    layout = struct.Struct("".join(codes))
    memory = ctypes.c_int64 * (layout.size // 8)

    def pack(values: Sequence[Any], kept: list[Packed]) -> Any:
        numbers: list[Any] = []
        for kind, rank, value in zip(kinds, ranks, values, strict=True):
            if rank:
                sound = value.ndim == rank and value.dtype == _ENTRIES[kind.entry]
                if not (sound and value.flags.c_contiguous):  # The machine code trusts all three.
                    raise TypeError(f"{value.dtype} {value.shape} is not a contiguous {kind}.")
                numbers += (value.size and address(value), *value.shape)
            elif kind is int or kind is float:
                numbers.append(value)
            else:
                kept.append(inner := value if type(value) is Packed else Packed(value))
                numbers.append(inner.address)
        layout.pack_into(words := memory(), 0, *numbers)
        return words

    return pack


@cache
def native(routine: Callable[..., Any], vectorised: bool = False) -> Callable[..., Any]:
    """The routine as machine code, which releases the interpreter lock.

    It writes to the arrays that it is given. Changes to a record's numbers stay inside.
    """
    kinds, result = list(kinds_of(routine).values()), kinds_of(routine)["return"]
    # What it calls lies in the engine, which the key covers, or in its own package.
    folder = Path(inspect.getfile(routine)).parent
    sources = "".join(path.read_text("utf-8") for path in sorted(folder.glob("*.py")))
    key = machine.cache_key(f"{routine.__qualname__} {vectorised} {sources}")
    with BUILDING:
        if (stored := machine.read_cached(key)) is None:
            from volpm.engine.native.translator import translate

            stored = machine.compile_text(translate(routine), promote=True, vectorise=vectorised)
            machine.write_cached(key, stored)
        code = machine.Code(stored)
    pack = _packer((*kinds[:-1], result or int))

    def call(*arguments: Any) -> Any:
        kept: list[Packed] = []
        code.run(words := pack((*arguments, 0), kept))
        return result and (np.int64(words[-1]).view(float) if result is float else words[-1])

    return call
