"""The correlations along a sample and beyond it, at given parameters."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from volpm.errors import ModelError
from volpm.models.core.correlation import square_root, unit_diagonal
from volpm.models.multivariate.dynamic.densities import Composite, Density, Full
from volpm.models.multivariate.dynamic.likelihood import Entries, Sweep
from volpm.models.multivariate.dynamic.recursion import (
    Form,
    Weights,
    entry_program,
    entry_scalars,
    following,
    scales,
)
from volpm.models.multivariate.dynamic.shrinkage import shrunk

#: The most series whose full likelihood is computed. It costs their cube in every period.
WIDEST_FULL = 64

#: A simulation takes so many periods from one factorisation.
RUN = 64


class State(NamedTuple):
    """The target ``C``, the mean of ``n n'`` (or 0), and the coming ``Q``."""

    target: np.ndarray
    usual: Any
    q: np.ndarray

    @classmethod
    def unpacked(cls, values: Any, form: Form, width: int) -> State:
        """From the end of a model's state, which has each lower triangle in turn."""
        (i, j), count = np.tril_indices(width), 2 + form.asymmetric
        matrices = np.empty((count, width, width))
        matrices[:, i, j] = matrices[:, j, i] = np.reshape(values[-count * len(i) :], (count, -1))
        return cls(matrices[0], matrices[1] if form.asymmetric else 0.0, matrices[-1])

    @classmethod
    def resting(cls, form: Form, target: np.ndarray) -> State:
        """With the mean of ``n n'`` under any elliptical law of these correlations."""
        rho = target.clip(-1, 1)
        usual = (rho * np.arccos(-rho) + np.sqrt(1 - rho**2)) / (2 * math.pi)
        return cls(target, usual if form.asymmetric else 0.0, target)

    @property
    def packed(self) -> np.ndarray:
        at = np.tril_indices(len(self.q))
        return np.concatenate([matrix[at] for matrix in self if np.ndim(matrix)])

    def after(self, p: Weights, u: np.ndarray, z: np.ndarray) -> State:
        """The recursion is linear, so many periods of it are a weighted product."""
        decay = p.b ** np.arange(u.shape[1])[::-1]
        falls = (n := np.minimum(z, 0)) * decay @ n.T - decay.sum() * self.usual if p.g else 0.0
        moved = following(p, 0.0, decay.sum() * self.target, u * decay @ u.T, falls)
        return self._replace(q=moved + p.b ** u.shape[1] * self.q)

    def expected(self, p: Weights, steps: int) -> np.ndarray:
        """``R`` so many steps later, by Engle and Sheppard's (2001) rule.

        The mean of ``n n'`` rises with a correlation by the chance of a joint fall, about a third.
        """
        share = (p.a + p.b + p.g / 3) ** steps
        return np.asarray(share * unit_diagonal(self.q) + (1 - share) * self.target)

    def factors(self, p: Weights) -> tuple[np.ndarray, np.ndarray]:
        """Roots of the recursion's intercept and of ``Q``."""
        intercept = following(p, 0.0, self.target, 0.0, -self.usual)
        if p.a + p.b > 1 + 1e-12 or (p.g and np.linalg.eigvalsh(intercept)[0] < -1e-7):
            raise ModelError(
                "These dcc_a, dcc_b and dcc_g leave no positive definite intercept, so the "
                "correlations would leave their range. Lower them."
            )
        return _root(intercept), _root(self.q)


def _root(matrix: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return square_root(matrix)


def density_for(target: np.ndarray, full: bool) -> Density:
    return Full(len(target)) if full else Composite(target.sum(axis=1))


@dataclass(frozen=True, eq=False)
class CorrelationPath:
    """From the standardised residuals `z`, and from a `given` state or else the sample's own."""

    form: Form
    p: Weights
    z: np.ndarray
    shrink: bool
    given: State | None = None

    @cached_property
    def _usual(self) -> Any:
        if self.given:
            return self.given.usual
        n = np.minimum(self.z, 0) if self.form.asymmetric else None
        return 0.0 if n is None else n @ n.T / n.shape[1]

    @cached_property
    def u(self) -> np.ndarray:
        if not self.form.corrected:
            return self.z
        first = self.given.q.diagonal() if self.given else np.ones(len(self.z))
        usual = self._usual.diagonal() if self.form.asymmetric else 0.0
        return np.asarray(self.z * np.sqrt(scales(self.form, self.p, self.z, usual, first)))

    @cached_property
    def plain_target(self) -> np.ndarray:
        return unit_diagonal(self.u @ self.u.T)

    @cached_property
    def start(self) -> State:
        if self.given:
            return self.given
        target = self.plain_target
        if self.shrink:
            target = unit_diagonal(shrunk(target, self.z.shape[1]))
        return State(target, self._usual, target)

    def state(self, periods: int) -> State:
        """That after so many periods."""
        return self.start.after(self.p, self.u[:, :periods], self.z[:, :periods])

    def sweep(self, density: Density) -> Sweep:
        at, size = (density.left, density.right), self.start.q.shape
        entries = Entries(*(np.broadcast_to(matrix, size)[at] for matrix in self.start))
        return Sweep(self.form._replace(tied=False), density, self.p, self.z, self.u, entries)

    @property
    def density(self) -> Density:
        return density_for(self.start.target, len(self.z) <= WIDEST_FULL)

    def terms(self) -> np.ndarray:
        """The log density of each period's `z`: the composite one beyond `WIDEST_FULL` series."""
        return self.sweep(self.density).terms()

    def matrices(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Each block of periods, with its correlation matrices."""
        for span, q in self.sweep(full := Full(len(self.z))).blocks():
            q = q[:, :-1] / full.products(np.sqrt(q[: len(self.z), :-1]))
            yield span, q.T[:, full.places]

    def of_pairs(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Their correlations as ``(pair, period)``."""
        i, j = np.append(first, [first, second]), np.append(second, [first, second])
        start = (np.broadcast_to(matrix, self.start.q.shape)[i, j] for matrix in self.start)
        parts = self.form.news(self.u, self.z)
        kernel = entry_program(self.form.asymmetric).values("q")
        (q,) = kernel(entry_scalars(self.p, *start), [part[i] * part[j] for part in parts])[1]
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
