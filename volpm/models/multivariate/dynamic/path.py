"""The correlations along a sample and beyond it, at given parameters."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from volpm.data.calendar import joint_correlation
from volpm.models.core.correlation import square_root, unit_diagonal
from volpm.models.multivariate.dynamic.entries import Entries
from volpm.models.multivariate.dynamic.full import full_terms
from volpm.models.multivariate.dynamic.gaps import Gaps, expected
from volpm.models.multivariate.dynamic.pairs import Ring, pair_terms
from volpm.models.multivariate.dynamic.recursion import (
    Form,
    Weights,
    entry_program,
    entry_scalars,
    following,
    scales,
)
from volpm.models.multivariate.dynamic.shrinkage import shrunk
from volpm.models.multivariate.dynamic.state import State
from volpm.models.multivariate.dynamic.sweep import Sweep

#: The most series whose full likelihood is computed. It costs their cube in every period.
WIDEST_FULL = 64

#: A simulation takes so many periods from one factorisation.
RUN = 64


@dataclass(frozen=True, eq=False)
class CorrelationPath:
    """From the standardised residuals, with NaN in their gaps, and from a `given` state or else the
    sample's own.
    """

    form: Form
    p: Weights
    observed: np.ndarray
    shrink: bool
    given: State | None = None

    @cached_property
    def _filled(self) -> tuple[np.ndarray, Gaps | None]:
        ragged = np.isnan(self.observed).any()
        return expected(self.observed, self.start.target) if ragged else (self.observed, None)

    @property
    def z(self) -> np.ndarray:
        return self._filled[0]

    @property
    def gaps(self) -> Gaps | None:
        return self._filled[1]

    @cached_property
    def _news(self) -> tuple[np.ndarray, Gaps | None]:
        """``u``, with its gaps."""
        if not self.form.corrected:
            return self._filled
        roots = self._roots(*self._filled, self.start.usual, self.start.q.diagonal())
        return self.z * roots, self.gaps and self.gaps.scaled(roots)

    def _roots(self, z: np.ndarray, gaps: Gaps | None, usual: Any, first: np.ndarray) -> Any:
        own = usual.diagonal() if self.form.asymmetric else 0.0
        return np.sqrt(scales(self.form, self.p, z, gaps, own, first))

    @cached_property
    def start(self) -> State:
        if self.given:
            return self.given
        z, gaps, target = self.observed, None, joint_correlation(self.observed)
        if self.form.asymmetric or self.form.corrected:
            z, gaps = expected(z, target)
        usual = (n := np.minimum(z, 0)) @ n.T / z.shape[1] if self.form.asymmetric else 0.0
        if self.form.corrected:
            target = joint_correlation(self.observed * self._roots(z, gaps, usual, np.ones(len(z))))
        if self.shrink:
            target = unit_diagonal(shrunk(target, z.shape[1]))
        return State(target, usual, target)

    @property
    def offset(self) -> np.ndarray:
        """The target, less the plain correlation of the news."""
        return np.asarray(self.start.target - unit_diagonal((u := self._news[0]) @ u.T))

    def state(self, periods: int) -> State:
        """That after so many periods."""
        u, gaps = self._news
        return self.start.after(self.p, u[:, :periods], self.z[:, :periods], gaps)

    def sweep(self, entries: Entries) -> Sweep:
        (u, gaps), form = self._news, self.form._replace(tied=False)
        return Sweep(form, entries, self.p, self.z, u, self.start, gaps)

    @property
    def entries(self) -> Entries:
        """Those that `terms` reads."""
        full = len(self.z) <= WIDEST_FULL
        return Entries(len(self.z)) if full else Ring(self.start.target)

    def terms(self) -> np.ndarray:
        """The log density of each period's `z`: the composite one beyond `WIDEST_FULL` series."""
        if isinstance(entries := self.entries, Ring):
            form = self.form._replace(tied=False)
            return pair_terms(form, entries, self.p, self.z, self.start, self.gaps)
        return full_terms(self.sweep(entries))

    def matrices(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Each block of periods, with its correlation matrices."""
        for block, q in self.sweep(every := Entries(len(self.z))).blocks():
            yield block.span, every.correlations(q[:, : block.count]).T[:, every.places]

    def of_pairs(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Their correlations as ``(pair, period)``."""
        i, j = np.append(first, [first, second]), np.append(second, [first, second])
        start = (np.broadcast_to(matrix, self.start.q.shape)[i, j] for matrix in self.start)
        u, gaps = self._news
        news, *falls = (part[i] * part[j] for part in self.form.news(u, self.z))
        kernel = entry_program(self.form.asymmetric).values("q")
        (q,) = kernel(
            entry_scalars(self.p, *start), [news + gaps.at(i, j) if gaps else news, *falls]
        )[1]
        both, left, right = np.split(q, 3)
        return np.asarray(both / np.sqrt(left * right))


def drawn(form: Form, p: Weights, state: State, size: tuple[int, ...], source: Any) -> np.ndarray:
    """Shocks as ``(series, *size)``, from a generator or from uncorrelated ones of one path."""
    count, length, width = math.prod(size[:-1]), size[-1], len(state.q)
    if isinstance(source, np.ndarray):
        z = np.empty((width, length))
        for t in range(length):
            z[:, t] = square_root(unit_diagonal(state.q)) @ source[:, t]
            state = _after(form, p, state, z[None, :, t], state.q.diagonal()[None])
        return z
    if length <= RUN or count * RUN > 20 * length:
        return _run(form, p, state, count, length, source)[0].T.reshape(width, *size)
    z = np.empty((width, count, length))
    for path in range(count):
        now = state
        for first in range(0, length, RUN):
            shocks, own = _run(form, p, now, 1, min(RUN, length - first), source)
            z[:, path, first : first + RUN] = shocks[:, 0].T
            now = _after(form, p, now, shocks[:, 0], own[:, 0])
    return z.reshape(width, *size)


def _after(form: Form, p: Weights, state: State, z: np.ndarray, own: np.ndarray) -> State:
    return state.after(p, (z * np.sqrt(own) if form.corrected else z).T, z.T)


def _run(
    form: Form, p: Weights, state: State, count: int, length: int, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Shocks, and for one path the diagonal of ``Q``, as ``(period, path, series)``.

    ``Q`` is a sum of two fixed matrices and of past outer products. A draw is the sum of one from
    each, so no path needs a factorisation of its own.
    """
    (of_intercept, of_first), width = state.factors(p), len(state.q)
    z, diagonals = np.empty((length, count, width)), np.empty((length, 1, width))
    u = np.empty(z.shape) if form.corrected else z
    own, usual = np.tile(state.q.diagonal(), (count, 1)), np.diag(state.usual) if p.g else 0.0
    for t in range(length):
        decay, (one, two) = p.b ** np.arange(t)[::-1], generator.standard_normal((2, count, width))
        x = math.sqrt(decay.sum()) * one @ of_intercept.T + math.sqrt(p.b**t) * two @ of_first.T
        for weight, past in ((p.a, u[:t]), *([(p.g, np.minimum(z[:t], 0))] if p.g else ())):
            mixing = np.sqrt(weight * decay)[:, None] * generator.standard_normal((t, count))
            x += np.einsum("tp,tps->ps", mixing, past)
        if form.student:
            x *= np.sqrt((p.nu - 2) / generator.chisquare(p.nu, (count, 1)))
        z[t], diagonals[t] = x / np.sqrt(own), own[0]
        if form.corrected:
            u[t] = x
        own = following(p, own, 1.0, u[t] ** 2, np.minimum(z[t], 0) ** 2 - usual)
    return z, diagonals
