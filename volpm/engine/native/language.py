"""The part of Python that a native routine is written in. The interpreter can run it too.

A routine is an annotated function of numbers, arrays and dataclasses of those. It may use ``if``,
``while``, ``for`` over a ``range``, other routines and methods, and NumPy's indexing, arithmetic,
``@`` and reductions. Three rules keep its memory simple:

- A name keeps its first type, and a routine returns a number or nothing.
- New arrays and records are made outside loops, and last until the routine returns. Inside a loop,
  write ``a[:] = b + c``.
- Such an assignment runs entry by entry, so ``a[:] = m @ a`` would read what it has just written.

`lanes_at` reads a `Wide` number, which has arithmetic and ``np.sqrt``, and stays in registers.
"""

from __future__ import annotations

from functools import cache
from typing import Annotated, Any, NamedTuple, get_type_hints

import numpy as np


class ArrayKind(NamedTuple):
    """A C-contiguous array of 64-bit entries."""

    entry: type
    rank: int


Vector = Annotated[np.ndarray, ArrayKind(float, 1)]
Matrix = Annotated[np.ndarray, ArrayKind(float, 2)]
Integers = Annotated[np.ndarray, ArrayKind(int, 1)]
IntegerMatrix = Annotated[np.ndarray, ArrayKind(int, 2)]

#: Four vectors of AVX-512: so many sums hide the time that each addition takes.
WIDTH = 32


class Wide:
    """The kind of `WIDTH` reals side by side."""


def lanes_at(row: Vector, first: int) -> np.ndarray:
    return row[first : first + WIDTH].copy()


def put_lanes(row: Vector, first: int, values: np.ndarray) -> None:
    row[first : first + WIDTH] = values


#: `int` (for flags too), `float`, `Wide`, an `ArrayKind`, a record's class, or None.
Kind = Any


@cache
def kinds_of(declared: Any) -> dict[str, Kind]:
    """Of a record's fields, or of a routine's arguments and its ``return``."""
    kinds = {}
    for name, hint in get_type_hints(declared, include_extras=True).items():
        kind = getattr(hint, "__metadata__", [hint])[0]
        kinds[name] = int if isinstance(kind, type) and issubclass(kind, int) else kind
    return {name: None if kind is type(None) else kind for name, kind in kinds.items()}
