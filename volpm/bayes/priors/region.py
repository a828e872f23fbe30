"""A model's linear constraints, as an interval for each parameter given those before it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from volpm.bayes.evaluating import at_points
from volpm.models.core.names import Tensor
from volpm.models.tree.programs import density_of
from volpm.models.tree.specification import Specification

#: Where the roots of ``1 - a B - b B^2`` lie outside the unit circle, as rows (a, b, constant).
TRIANGLE = np.array([[1.0, -1, 1], [-1, -1, 1], [0, 1, 1]])


def box_points(model: Specification, count: int) -> np.ndarray:
    """Generic points within the bounds, near the sizes that coefficients have."""
    lower, upper = model.layout.lower, model.layout.upper
    low = np.maximum(lower, np.minimum(-0.3, upper - 1))
    shares = np.random.default_rng(0).uniform(0.1, 0.9, (count, len(lower)))
    return np.asarray(low + shares * (np.minimum(upper, low + 1) - low))


def affine_row(value: Tensor, theta: Sequence[Tensor], points: np.ndarray) -> np.ndarray | None:
    """The slopes and then the constant, if they give the value at all these points."""
    design = np.column_stack([points, np.ones(len(points))])
    if not np.isfinite(values := at_points([value], theta, points)[0]).all():
        return None
    row = np.linalg.lstsq(design, values)[0].round(10)
    return row if np.allclose(design @ row, values, 0, 1e-8) else None


def affine(row: np.ndarray, theta: Sequence[Tensor] | np.ndarray) -> Any:
    terms = (float(row[k]) * theta[k] for k in np.flatnonzero(row[:-1]).tolist())
    return sum(terms, float(row[-1]))


def linear_constraints(model: Specification) -> tuple[np.ndarray, bool]:
    """Rows with ``row @ [*theta, 1] >= 0``, and whether the model has other constraints too."""
    program, size = density_of(model, "sample"), len(model.labels)
    theta, rows, curved = list(program.parameters), [], dict[tuple[int, ...], list[Tensor]]()
    for slack in (program.outputs[name] for name in program.slacks):
        read = set(ancestors([slack]))
        if read & {*program.columns, *program.settings}:
            curved.setdefault((), [])
        elif (row := affine_row(slack, theta, box_points(model, size + 4))) is not None:
            rows.append(row)
        else:
            curved.setdefault(tuple(k for k in range(size) if theta[k] in read), []).append(slack)
    # A stable polynomial of order 2 is a triangle, however its constraints are written.
    grid = np.random.default_rng(0).uniform(-2, 2, (100, 2))
    for pair in [at for at in curved if len(at) == 2 or len(at) == 1]:
        for first, sign in itertools.product((pair[0] - 1, pair[0]), (1, -1)):
            group = [s for at in curved if at and {*at} <= {first, first + 1} for s in curved[at]]
            if not group or not 0 <= first < size - 1:
                continue
            holds = (at_points(group, theta[first : first + 2], sign * grid) > 0).all(axis=0)
            if (holds == (grid @ TRIANGLE[:, :2].T + 1 > 0).all(axis=1)).all():
                own = np.zeros((3, size + 1))
                own[:, [first, first + 1, -1]] = TRIANGLE * [sign, sign, 1]
                rows += [*own]
                curved = {at: s for at, s in curved.items() if not at or {*at} - {first, first + 1}}
    return np.reshape(rows, (-1, size + 1)), bool(curved)


class Interval(NamedTuple):
    """The ends as affine rows, and how many later parameters have no room at the upper one, less
    those at the lower one.
    """

    lowers: list[np.ndarray]
    uppers: list[np.ndarray]
    later: int = 0

    def at(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The ends for rows of numbers."""
        low, high = ([theta @ row[:-1] + row[-1] for row in rows] for rows in self[:2])
        return np.max(low, 0, initial=-np.inf), np.min(high, 0, initial=np.inf)

    def ends(self, theta: Sequence[Any]) -> tuple[Any, Any]:
        """Tensors, or floats where they never move."""
        lowers, uppers = ([affine(row, theta) for row in rows] for rows in self[:2])
        return (
            reduce(pt.maximum, lowers) if lowers else -np.inf,
            reduce(pt.minimum, uppers) if uppers else np.inf,
        )


def intervals(model: Specification, rows: np.ndarray, order: Sequence[int]) -> dict[int, Interval]:
    """By Fourier-Motzkin elimination, so every value in one leaves room for those after it."""
    lower, upper, found = model.layout.lower, model.layout.upper, dict[int, Interval]()
    size = len(lower)

    def least(row: np.ndarray) -> float:
        """Within the bounds."""
        at = np.flatnonzero(row[:-1])
        return float(row[-1] + row[at] @ np.where(row[at] > 0, lower[at], upper[at]))

    def binding(ends: list[np.ndarray], sign: int) -> list[np.ndarray]:
        kept: list[np.ndarray] = []
        for end in ends:
            if not any(least(sign * (other - end)) >= -1e-8 for other in kept):
                kept = [other for other in kept if least(sign * (end - other)) < -1e-8] + [end]
        return kept

    for k in reversed(order):
        ends = []
        for sign, bound in ((1, lower[k]), (-1, upper[k])):
            own = [np.append(np.zeros(size), bound)] if np.isfinite(bound) else []
            own += [row / -row[k] + np.eye(1, size + 1, k)[0] for row in rows if sign * row[k] > 0]
            ends.append(binding(own, sign))
        found[k] = Interval(ends[0], ends[1])
        more = [top - bottom for bottom, top in itertools.product(*ends)]
        rows = np.reshape(
            [*rows[rows[:, k] == 0], *(row.round(10) for row in more if least(row) < 0)],
            (-1, size + 1),
        )
    bound = [k for k in order if any(row[:-1].any() for rows in found[k][:2] for row in rows)]

    def squeezed(k: int, share: float) -> int:
        theta, count = np.zeros(size), 0
        for j in (j for j in order if found[j].lowers and found[j].uppers):
            low, high = found[j].at(theta)
            theta[j], count = (
                low + (share if j == k else 0.4) * (high - low),
                count + (high - low < 1e-7),
            )
        return int(count)

    read = {
        k for j in bound for rows in found[j][:2] for row in rows for k in np.flatnonzero(row[:-1])
    }
    return {
        k: own._replace(later=squeezed(k, 1) - squeezed(k, 0)) if k in read else own
        for k, own in found.items()
    }
