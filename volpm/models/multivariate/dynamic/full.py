"""The full likelihood: the density of all series at once.

The recursion's derivatives come from the adjoint loop of its scan, run over the blocks in reverse.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from volpm.engine.adjoint import Taped, pulled_back
from volpm.engine.calling import aligned
from volpm.engine.native.routine import native
from volpm.models.multivariate.dynamic.elliptical import elliptical
from volpm.models.multivariate.dynamic.lanes import differentiate, factorise
from volpm.models.multivariate.dynamic.likelihood import Profile, Pull
from volpm.models.multivariate.dynamic.recursion import (
    Weights,
    entry_program,
    entry_scalars,
    scales,
    squares,
)
from volpm.models.multivariate.dynamic.sweep import Block, Sweep


class _Density(NamedTuple):
    """That of ``z``, whose covariance is ``Q``: scaled to a unit diagonal, unless the form is tied.

    `weight` and `by_nu` are as in `elliptical`, and `white` is ``L^-1 (z root)``.
    """

    terms: np.ndarray
    weight: Any
    by_nu: np.ndarray
    root: np.ndarray
    white: np.ndarray
    #: The entries of ``Q`` that it does not read, if any.
    unread: np.ndarray | None


def _density(sweep: Sweep, block: Block, q: np.ndarray) -> _Density:
    """It leaves the factor in `q`. A missing series becomes an independent one, at zero."""
    z, entries, unread = block.z, sweep.entries, None
    size: Any = len(z)
    if sweep.gaps and sweep.gaps.missing[:, block.span].any():
        missing = np.pad(sweep.gaps.missing[:, block.span], ((0, 0), (0, len(z[0]) - block.count)))
        z, size = z * ~missing, size - missing.sum(axis=0)
        unread = missing[entries.left] | missing[entries.right]
        np.copyto(q, (entries.left == entries.right)[:, None], where=unread)
    root = np.ones(z.shape) if sweep.form.tied else np.sqrt(q[: len(z)])
    native(factorise)(q, entries.places, white := z * root)
    terms, weight, by_nu = elliptical(np.einsum("it,it->t", white, white), sweep.p.nu, size)
    terms += np.log((q[: len(z)] * root).prod(axis=0))
    return _Density(terms, weight, by_nu, root, white, unread)


def _slopes(sweep: Sweep, z: np.ndarray, q: np.ndarray, density: _Density) -> np.ndarray:
    """By ``z``. Those by ``Q`` take the place of its factor."""
    _, weight, _, root, v, unread = density
    native(differentiate)(q, sweep.entries.places, v, np.full(len(z[0]), weight))
    by_z = -weight * v * root
    if not sweep.form.tied:
        q[: len(z)] += (by_z * z + 1) / (2 * root**2)
    if unread is not None:
        q[unread] = 0.0
    return np.asarray(by_z)


@np.errstate(all="ignore")
def full_terms(sweep: Sweep) -> np.ndarray:
    return np.concatenate([_density(sweep, b, q).terms[: b.count] for b, q in sweep.blocks()])


class Full(Profile):
    def height(self, p: Weights) -> float:
        return float(full_terms(self.sweep(p)[0])[self.skip :].sum())

    @np.errstate(all="ignore")
    def pull(self, p: Weights, by_z: bool = False) -> Pull:
        (sweep, moments), form, entries, wanted = self.sweep(p), self.form, self.entries, by_z
        (width, length), through_u = self.z.shape, wanted or form.scaled
        terms, by_scalars, by_nu = np.zeros(length), np.zeros((len(entries), 6)), 0.0
        direct, by_u, by_falls, by_roots = np.zeros((4, *(self.z.shape if through_u else (0, 0))))
        for block, first in sweep.backward():
            (span, count, z, u), skipped = block, max(self.skip - block.span.start, 0)
            tape = Taped(entry_program(form.asymmetric), ("q",), *sweep.inputs(block, first))
            q, counted = aligned(tape.taps[0].shape), slice(min(skipped, count), count)
            q[:] = tape.taps[0]
            slopes = _slopes(sweep, z, q, density := _density(sweep, block, q))
            q[:, : counted.start] = q[:, count:] = 0.0
            q[:, count], by_scalars[:, 5] = by_scalars[:, 5], 0.0
            own, by_columns = tape.pulled_back([q])
            by_scalars += own
            terms[span][counted] = density.terms[counted]
            by_nu += density.by_nu[counted].sum()
            if through_u:
                by_u[:, span] = entries.spread(by_columns[0], u)[:, :count]
            if self.gaps and sweep.gaps and sweep.gaps.roots is not None:
                covariances = self.gaps.at(entries.left, entries.right, span)
                weights, roots = np.zeros(q.shape), np.zeros(z.shape)
                weights[:, :count] = by_columns[0][:, :count] * covariances
                roots[:, :count] = sweep.gaps.roots[:, span]
                by_roots[:, span] = entries.spread(weights, roots)[:, :count]
            if wanted:
                direct[:, span][:, counted] = slopes[:, counted]
            if wanted and form.asymmetric:
                by_falls[:, span] = entries.spread(by_columns[1], np.minimum(z, 0))[:, :count]
        by_weights = np.append(by_scalars[:, :3].sum(axis=0), by_nu)
        by_target, by_usual = by_scalars[:, 3] + by_scalars[:, 5], by_scalars[:, 4].copy()
        if not through_u:
            return Pull(terms, by_weights, by_target, None)

        z, falls = self.z, np.minimum(self.z, 0)
        by_u += entries.symmetric(entries.through_scaling(by_target, moments) / length) @ sweep.u
        if form.scaled:
            usual, ones = entries.of(self.usual)[:width], np.ones(width)
            root = np.sqrt(scales(form, p, z, self.gaps, usual, ones))
            own, (by_squares, *by_squared_falls) = pulled_back(
                entry_program(form.asymmetric, True),
                ("q",),
                entry_scalars(p, 1.0, usual, ones),
                squares(form, z, self.gaps),
                [(by_u * z + by_roots) / (2 * root)],
            )
            by_weights[:3] += own[:, :3].sum(axis=0)
            by_usual[:width] += own[:, 4]
            by_u = by_u * root + 2 * z * by_squares
            by_falls += sum(2 * falls * each for each in by_squared_falls)
        if wanted and form.asymmetric:
            direct += (by_falls + entries.symmetric(by_usual / length) @ falls) * (z < 0)
        return Pull(terms, by_weights, by_target, direct + by_u if wanted else None)
