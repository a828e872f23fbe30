"""The likelihood of the correlations, given the margins' standardised residuals.

Periods are taken a block at a time, so no array of periods by series by series is ever held. The
recursion's derivatives come from the adjoint loop of its scan, run over the blocks in reverse.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from volpm.engine.adjoint import pulled_back
from volpm.engine.calling import INTERRUPTS
from volpm.models.multivariate.dynamic.copula import student_shocks
from volpm.models.multivariate.dynamic.densities import Density, Slopes, elliptical
from volpm.models.multivariate.dynamic.recursion import (
    Form,
    Weights,
    entry_program,
    entry_scalars,
    scales,
    squares,
)

#: A block has about so many entries, which stay in the cache; and a multiple of so many periods.
ENTRIES, PERIODS = 30_000, 128


class Entries(NamedTuple):
    """The target, the mean of ``n n'`` and the first ``Q``, at the entries that a density reads."""

    target: np.ndarray
    usual: np.ndarray
    first: np.ndarray


class Pull(NamedTuple):
    """The terms, and their sum's gradient by the `Weights`, by the entries of the target, and by
    ``z`` if that was asked for.
    """

    terms: np.ndarray
    weights: np.ndarray
    target: np.ndarray
    z: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Sweep:
    """The recursion over a sample, at given parameters. ``u u'`` is its news."""

    form: Form
    density: Density
    p: Weights
    z: np.ndarray
    u: np.ndarray
    start: Entries

    @cached_property
    def spans(self) -> list[slice]:
        size = PERIODS * max(ENTRIES // (PERIODS * len(self.density.left)), 1) - 1
        return [slice(first, first + size) for first in range(0, self.z.shape[1], size)]

    def inputs(self, span: slice, first: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Those of a block's loop. One more period, without news, gives the next block's start."""
        parts = self.form.news(self.u[:, span], self.z[:, span])
        padded = (np.column_stack([part, np.zeros(len(part))]) for part in parts)
        return entry_scalars(self.p, *self.start[:2], first), [*map(self.density.products, padded)]

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Each block of periods with its ``Q``, and that of the period after it."""
        first, kernel = self.start.first, entry_program(self.form.asymmetric).values("q")
        for span in self.spans:
            INTERRUPTS.check()
            (q,) = kernel(*self.inputs(span, first))[1]
            yield span, q
            first = q[:, -1]

    def slopes(self, span: slice, q: np.ndarray) -> Slopes:
        """Of the density of ``z``, whose covariance is ``Q`` scaled to a unit diagonal."""
        if self.form.tied:
            return self.density(q, self.z[:, span], self.p.nu)
        own = q[: self.density.width]
        x = self.z[:, span] * (root := np.sqrt(own))
        slopes = self.density(q, x, self.p.nu)
        slopes.q[: len(own)] += (slopes.x * x + 1) / (2 * own)
        return slopes._replace(terms=slopes.terms + np.log(root).sum(axis=0), x=slopes.x * root)

    def terms(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.concatenate([self.slopes(s, q[:, :-1]).terms for s, q in self.blocks()])


@dataclass(frozen=True, eq=False)
class Profile:
    """The likelihood with the target at its moment estimate, as a function of the `Weights`.

    `offset` is what shrinkage adds to that estimate. Where the form is tied, `z` holds the
    residuals over their root mean squares.
    """

    form: Form
    density: Density
    z: np.ndarray
    skip: int
    offset: np.ndarray | float = 0.0

    @cached_property
    def usual(self) -> np.ndarray:
        if not self.form.asymmetric:
            return np.zeros(len(self.density.left))
        return self.density.means(np.minimum(self.z, 0))

    @cached_property
    def _moments(self) -> np.ndarray:
        return self.density.means(self.z)

    @property
    def _scaled(self) -> bool:
        return self.form.corrected and not self.form.tied

    def sweep(self, p: Weights) -> tuple[Sweep, np.ndarray]:
        """And the mean products of its news."""
        density, u, width = self.density, self.z, self.density.width
        if self._scaled:
            u = u * np.sqrt(scales(self.form, p, u, self.usual[:width], np.ones(width)))
        moments = density.means(u) if self._scaled else self._moments
        target = moments / density.products(np.sqrt(moments[:width])) + self.offset
        return Sweep(self.form, density, p, self.z, u, Entries(target, self.usual, target)), moments

    def at(self, p: Weights) -> Profile:
        """That of the shocks that the recursion reads."""
        return self

    def terms(self, p: Weights) -> np.ndarray:
        return self.sweep(p)[0].terms()

    def pull(self, p: Weights, by_z: bool = False) -> Pull:
        with np.errstate(all="ignore"):
            return self._pull(p, by_z)

    def _pull(self, p: Weights, wanted: bool) -> Pull:
        (sweep, moments), form, density = self.sweep(p), self.form, self.density
        z, u, width, length = self.z, sweep.u, density.width, self.z.shape[1]
        program, falls = entry_program(form.asymmetric), np.minimum(z, 0) if wanted else z
        firsts = [q[:, 0].copy() for _, q in sweep.blocks()]
        terms, by_scalars, by_nu = np.empty(length), np.zeros((len(moments), 6)), 0.0
        through_u = wanted or self._scaled
        by_z, by_u = np.zeros((2, *(z.shape if through_u else (0, 0))))
        for span, first in zip(sweep.spans[::-1], firsts[::-1], strict=True):
            scalars, columns = sweep.inputs(span, first)
            (q,) = program.values("q")(scalars, columns)[1]
            slopes, counted = sweep.slopes(span, q[:, :-1]), np.arange(length)[span] >= self.skip
            q[:, :-1], q[:, -1], by_scalars[:, 5] = slopes.q, by_scalars[:, 5], 0.0
            q[:, : np.count_nonzero(~counted)] = 0.0
            own, by_columns = pulled_back(program, ("q",), scalars, columns, [q])
            by_scalars += own
            terms[span], by_nu = slopes.terms * counted, by_nu + slopes.nu @ counted
            if through_u:
                by_u[:, span] = density.spread(by_columns[0][:, :-1], u[:, span])
            if wanted:
                by_z[:, span] = slopes.x * counted
            if wanted and form.asymmetric:
                by_falls = by_columns[1][:, :-1]
                by_z[:, span] += density.spread(by_falls, falls[:, span]) * (z[:, span] < 0)
        by_weights = np.append(by_scalars[:, :3].sum(axis=0), by_nu)
        by_target, by_usual = by_scalars[:, 3] + by_scalars[:, 5], by_scalars[:, 4].copy()
        if not through_u:
            return Pull(terms, by_weights, by_target, None)

        by_moments = self.through_scaling(by_target, moments)[:, None] / length
        for span in sweep.spans:
            by_u[:, span] += density.spread(by_moments, u[:, span])
        if self._scaled:
            scalars = entry_scalars(p, 1.0, self.usual[:width], np.ones(width))
            root = np.sqrt(scales(form, p, z, self.usual[:width], np.ones(width)))
            own, (by_squares, *by_falls) = pulled_back(
                entry_program(form.asymmetric, True),
                ("q",),
                scalars,
                squares(form, z),
                [by_u * z / (2 * root)],
            )
            by_weights[:3] += own[:, :3].sum(axis=0)
            by_usual[:width] += own[:, 4]
            by_u = by_u * root + 2 * z * by_squares + sum(2 * falls * each for each in by_falls)
        if not wanted:
            return Pull(terms, by_weights, by_target, None)
        for span in sweep.spans if form.asymmetric else ():
            pulled = density.spread(by_usual[:, None] / length, falls[:, span])
            by_z[:, span] += pulled * (z[:, span] < 0)
        return Pull(terms, by_weights, by_target, by_z + by_u)

    def through_scaling(self, by_target: np.ndarray, moments: np.ndarray) -> np.ndarray:
        """From a gradient by the correlations to that by the moments behind them."""
        density, own = self.density, moments[: self.density.width]
        slopes = by_target / density.products(np.sqrt(own))
        shares = density.spread((slopes * moments)[:, None], np.ones((len(own), 1)))[:, 0]
        slopes[: len(own)] -= shares / (2 * own)
        return np.asarray(slopes)


class StudentCopula(Profile):
    """`z` holds normal scores, and the recursion reads the Student shocks that have those."""

    def _of(self, x: np.ndarray) -> Profile:
        return Profile(self.form, self.density, x, self.skip, self.offset)

    def at(self, p: Weights) -> Profile:
        return self._of(student_shocks(self.z, p.nu)[0])

    def terms(self, p: Weights) -> np.ndarray:
        x, logs = student_shocks(self.z, p.nu)
        return np.asarray(self._of(x).terms(p) + logs.sum(axis=0))

    def pull(self, p: Weights, by_z: bool = False) -> Pull:
        (x, logs), step = student_shocks(self.z, p.nu), 1e-3 * (p.nu - 2)
        terms, by_weights, by_target, by_x = self._of(x).pull(p, True)
        counted, (_, weight, by_nu) = np.arange(len(terms)) >= self.skip, elliptical(x**2, p.nu, 1)
        # The margins' own Student densities are taken out.
        by_x = by_x + weight * x * counted
        up, down = (student_shocks(self.z, p.nu + move)[0] for move in (step, -step))
        by_weights[3] += np.sum(by_x * (up - down)) / (2 * step) - np.sum(by_nu @ counted)
        by_scores = by_x * np.exp(logs) - self.z * counted if by_z else None
        return Pull(terms + logs.sum(axis=0) * counted, by_weights, by_target, by_scores)
