"""The recursion over a sample, a block of periods at a time.

So no array of periods by series by series is ever held.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from volpm.engine.calling import INTERRUPTS
from volpm.engine.native.language import WIDTH
from volpm.models.multivariate.dynamic.entries import Entries
from volpm.models.multivariate.dynamic.gaps import Gaps
from volpm.models.multivariate.dynamic.recursion import Form, Weights, entry_program, entry_scalars
from volpm.models.multivariate.dynamic.state import State

#: A block has about so many entries, which stay in the cache.
ENTRIES = 110_000


class Block(NamedTuple):
    """`count` periods, and then zeros. The first period after them has the next block's start."""

    span: slice
    count: int  # type: ignore[assignment]
    z: np.ndarray
    u: np.ndarray


@dataclass(frozen=True, eq=False)
class Sweep:
    """At given parameters. ``u u'`` is its news."""

    form: Form
    entries: Entries
    p: Weights
    z: np.ndarray
    u: np.ndarray
    start: State
    gaps: Gaps | None = None

    @cached_property
    def spans(self) -> list[slice]:
        # Rows of an odd number of vectors do not compete for the same lines of the cache.
        size, length = WIDTH * (max(ENTRIES // (WIDTH * len(self.entries)), 3) | 1), len(self.z[0])
        return [slice(t, min(t + size - 1, length)) for t in range(0, length, size - 1)]

    def block(self, span: slice) -> Block:
        INTERRUPTS.check()
        count = span.stop - span.start
        z, u = np.zeros((2, len(self.z), WIDTH * (count // WIDTH + 1)))
        z[:, :count], u[:, :count] = self.z[:, span], self.u[:, span]
        return Block(span, count, z, u)

    @cached_property
    def _scalars(self) -> np.ndarray:
        return entry_scalars(self.p, *map(self.entries.of, self.start))

    def inputs(self, block: Block, first: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Those of a block's loop."""
        scalars = self._scalars.copy()
        scalars[:, -1] = first
        falls = [self.entries.products(np.minimum(block.z, 0))] if self.form.asymmetric else []
        return scalars, [self.news(block), *falls]

    def news(self, block: Block) -> np.ndarray:
        entries, news = self.entries, self.entries.products(block.u)
        if self.gaps:
            news[:, : block.count] += self.gaps.at(entries.left, entries.right, block.span)
        return news

    def blocks(self) -> Iterator[tuple[Block, np.ndarray]]:
        """Each with its ``Q``, which the caller may overwrite."""
        first, kernel = self._scalars[:, -1], entry_program(self.form.asymmetric).values("q")
        for block in map(self.block, self.spans):
            (q,) = kernel(*self.inputs(block, first))[1]
            first = q[:, block.count].copy()
            yield block, q

    def backward(self) -> Iterator[tuple[Block, np.ndarray]]:
        """From the last block to the first, each with its first ``Q``."""
        firsts, state = [self._scalars[:, -1]], self.start
        for span in self.spans[:-1]:
            state = state.after(self.p, self.u[:, span], self.z[:, span], self.gaps, span.start)
            firsts.append(self.entries.of(state.q))
        return zip(map(self.block, self.spans[::-1]), firsts[::-1], strict=True)
