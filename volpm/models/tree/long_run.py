"""Any step in expectation, as tensors: its persistence, and the level that meets a target."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from volpm.errors import ModelError
from volpm.models.core.correlation import dot
from volpm.models.core.names import Tensor, Tensors
from volpm.models.core.quadrature import COARSE
from volpm.models.core.step import real, replaced
from volpm.models.tree.specification import Specification, picked
from volpm.models.tree.transition import Transition, reads

STATIONARY = "persistence < 1"

#: How far the persistence stays below 1, so that the variance exists.
GAP = 1e-6

#: The most series of a state whose determinant is written out.
MOST_SERIES = 12

#: Sizes of a shock, and their weights from its moments of the orders 0, 1 and 2.
_SIZES = (0.5, 1.0, 2.0)
_SHARES = np.linalg.inv(np.vander(_SIZES, increasing=True).T).tolist()

#: Two sizes of a shock and their probabilities, with the normal law's E|z|, E z^2 and E log z^2.
_ROUGH = {0.20593235241409: 0.50908730398552, 1.41175206983961: 0.49091269601448}

#: None is an entry that is always zero.
Matrix = list[list[Tensor | None]]


class Expansion:
    """The expected step, after a past that stayed at `levels`.

    Attributes
    ----------
    levels, following : lists
        A stand-in for each series that the variance depends on, and its expected next value.
    carried, further : lists
        Those next values, and the means of any further observed series, given the shocks.
    variance : tensor
        That of the period.
    point : mapping
        The stand-ins' values in a past near the given variance.
    """

    def __init__(
        self,
        model: Specification,
        parameters: Sequence[Tensor],
        variance: Tensor,
        columns: Sequence[Tensor],
        row: Sequence[Tensor],
        rough: bool = False,
    ) -> None:
        step, self._quadratic = model.lower(parameters), model.rules.target_variance
        self.period = period = Transition(step, len(model.drivers), len(model.terms), True)
        if len(names := period.needed([period.variance])) > MOST_SERIES:
            raise ModelError(
                f"The variance of {model.name} depends on {len(names)} states, and this option "
                f"takes at most {MOST_SERIES}. Drop it, and state a condition among the model's "
                "own constraints."
            )
        levels, constant = {name: pt.dscalar() for name in period.carried}, {}
        for symbol, first, weights in period.inputs:
            level = levels[period.slots[first][0]]
            constant[symbol] = level if weights is None else level * pt.sum(weights)
        outputs = [period.variance, period.shock_density, *(period.carried[n] for n in names)]
        if model.rules.target_variance:  # At rest the period's variance is the target.
            known = {period.variance: variance, period.deviation: pt.sqrt(variance)}
            outputs[1:] = replaced(outputs[1:], known)
        self.variance, density, *self.carried = replaced(outputs, constant)
        self._density = None if rough else density
        self.further = replaced([seen.law.mean for seen in period.observations[1:]], constant)
        self.following = self.expected(self.carried)
        self.levels = [levels[n] for n in names]
        before = step.presample("first", columns, [variance])
        self.point = dict(zip(period.x, row, strict=True))
        for name, (own, at) in period.places.items():
            self.point[levels[name]] = real(before[own])[at] if at else real(before[own])

    @classmethod
    def near(
        cls,
        model: Specification,
        parameters: Sequence[Tensor],
        variance: Tensor,
        columns: Sequence[Tensor] = (),
        rough: bool = False,
    ) -> Expansion:
        """With every term at 1. If `rough`, a few points stand for a normal shock."""
        row = [real(1.0)] * len(model.terms)
        size = pt.sqrt(variance) if rough else 1
        usual = [size * real(np.tile([1.0, -1.0], 1024)), *(real(np.ones(2048)) for _ in row)]
        return cls(model, parameters, variance, columns or usual, row, rough)

    def expected(self, values: Sequence[Tensor]) -> list[Tensor]:
        return _expected(values, self.period.drivers, self._density, self._quadratic)

    def persistence(self) -> Tensor:
        return 1 - determinant(self.decay())

    def decay(self) -> Matrix:
        """``I - J``, where ``J`` has the expected slopes among the series, summed over the lags."""

        def entry(own: Tensor, following: Tensor, level: Tensor) -> Tensor | None:
            gap = own - following
            return replaced(pt.grad(gap, level), self.point) if reads([gap], {level}) else None

        pairs = zip(self.levels, self.following, strict=True)
        return [[entry(*pair, level) for level in self.levels] for pair in pairs]

    def resting_at(self, target: Tensor, intercept: Tensor) -> Tensor:
        """The `intercept` with which a linear step rests at the `target`, by Cramer's rule.

        Differences are exact here, and make a far smaller graph than slopes.
        """
        gaps = [*map(pt.sub, self.levels, self.following), self.variance - target]
        point = {s: replaced(v, {intercept: target}) for s, v in self.point.items()}
        here = replaced(gaps, point := point | {intercept: target})

        def column(s: Tensor) -> list[Tensor | None]:
            pairs = zip(gaps, here, replaced(gaps, point | {s: point[s] + target}), strict=True)
            return [
                (moved - now) / target if reads([gap], {s}) else None for gap, now, moved in pairs
            ]

        rows = [*map(column, self.levels)]
        return target - determinant([*rows, here]) / determinant([*rows, column(intercept)])


def _expected(
    values: Sequence[Tensor], drivers: Sequence[Tensor], density: Tensor | None, quadratic: bool
) -> list[Tensor]:
    """Over the returns' shock, with a mean of 0 and a variance of 1, and others of 1 and -1.

    For values that are `quadratic` on each side of zero, three points a side stand for the law.
    """
    z, *others = drivers
    for other in others:
        up, down = (replaced(values, {other: real(u)}) for u in (1, -1))
        values = [(a + b) / 2 for a, b in zip(up, down, strict=True)]
    few: dict[float, Any] = {}
    if density is None:
        few = {side * size: share / 2 for side in (1, -1) for size, share in _ROUGH.items()}
    else:
        weights = vectorize_graph(pt.exp(density), {z: real(COARSE.nodes)})
        weights = (weights := weights * np.exp(COARSE.log_widths)) / pt.sum(weights)
        centred = COARSE.nodes - pt.sum(weights * COARSE.nodes)
        shocks = centred / pt.sqrt(pt.sum(weights * centred**2))
    for side in (1, -1) if quadratic else ():
        moments = [pt.sum(weights * (side * shocks > 0) * (side * shocks) ** k) for k in range(3)]
        few |= {side * size: dot(row, moments) for size, row in zip(_SIZES, _SHARES, strict=True)}

    def mean(value: Tensor) -> Tensor:
        if few:
            return sum(weight * replaced(value, {z: real(at)}) for at, weight in few.items())
        return pt.sum(weights * vectorize_graph(value, {z: shocks}))

    return [mean(value) if reads([value], {z}) else value for value in values]


def determinant(matrix: Matrix) -> Tensor:
    """By minors, which divides by nothing that may be zero."""

    @cache
    def minor(columns: tuple[int, ...]) -> Tensor | None:
        if not columns:
            return real(1)
        terms = [
            (-1) ** k * entry * rest
            for k, j in enumerate(columns)
            if (entry := matrix[-len(columns)][j]) is not None
            and (rest := minor(columns[:k] + columns[k + 1 :])) is not None
        ]
        return sum(terms[1:], terms[0]) if terms else None

    return real(0) if (whole := minor(tuple(range(len(matrix))))) is None else whole


def persistence(
    model: Specification,
    parameters: Sequence[Tensor],
    variance: Tensor,
    columns: Sequence[Tensor] = (),
) -> Tensor:
    """``1 - det(I - J)``: for an autoregression, the sum of its coefficients.

    It is ``alpha + beta`` in GARCH, ``alpha E|z|^d + beta`` in APARCH and ``beta`` in EGARCH.
    """
    # Stand-ins, since a prior's random variables must not be copied with the graph.
    *own, size = (pt.dscalar() for _ in range(len(parameters) + 1))
    total = Expansion.near(model, own, size, columns).persistence()
    return replaced(total, dict(zip([*own, size], map(real, [*parameters, variance]), strict=True)))


def ruled(
    model: Specification,
    parameters: Sequence[Tensor],
    columns: Sequence[Tensor],
    read: Sequence[Tensor],
) -> tuple[list[Tensor], Tensors]:
    """The parameters with the derived ones worked out, and the model's `rules` as constraints.

    The recursion reads the columns in `read`, which differ only under a fixed design.
    """
    values, rules = model.layout.completed(parameters), model.rules
    if not (rules.target_variance or rules.stationary):
        return values, {}
    variance = pt.mean((columns[0] - read[0] + model.lower(values).residuals(read)) ** 2)
    if rules.target_variance:
        k, (target,) = model.derived[0], np.flatnonzero(model.having("target"))
        variance, values[k] = variance * pt.exp(values[target]), pt.dscalar()
        own = Expansion(model, values, variance, read, [pt.mean(x) for x in columns[1:]])
        values[k] = own.resting_at(variance, values[k])
        return values, {f"{model.layout.owners[k].name} > 0": values[k] / variance - GAP}
    # Regimes that each have a finite variance have one together.
    constraints = {}
    for k, (part, at, terms) in enumerate(model.parts or model.margins):
        level = persistence(part, picked(values, at), variance, [read[0], *picked(read[1:], terms)])
        constraints[f"{STATIONARY} in regime {k}" if model.parts else STATIONARY] = 1 - GAP - level
    return values, constraints
