"""What a prior is placed on: a step's persistence, and the intercepts that give its level."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from volpm.bayes.evaluating import at_points, without_compiler
from volpm.bayes.priors.region import affine, affine_row, box_points
from volpm.errors import ModelError
from volpm.models.core.names import Tensor
from volpm.models.core.parameter import MEAN_ROLES
from volpm.models.core.step import real, replaced
from volpm.models.tree import long_run
from volpm.models.tree.specification import Specification
from volpm.models.tree.transition import reads

#: The roles that have no part in the persistence.
APART = ("level", "covariate", "multiplier", *MEAN_ROLES)


@dataclass(frozen=True, eq=False)
class Balance:
    """Of one family or recursion, as tensors in the symbols `theta`, `log_variance` and `means`.

    Attributes
    ----------
    persistence : tensor or None
        None where its graph is too large for a prior.
    parts : list of int
        The parameters that each add to it linearly.
    intercepts : dict
        For each that shifts with the units, as a logarithm's does: its value when the step rests
        at the sample's level, and that value's slope by `log_variance`. The variance's is last,
        and reads the others.
    reach : array
        Where there are such, each parameter's slope in the log variance after a large shock.
    """

    theta: list[Tensor]
    log_variance: Tensor
    means: list[Tensor]
    persistence: Tensor | None
    parts: list[int]
    intercepts: dict[int, tuple[Tensor, Tensor]]
    reach: np.ndarray


@lru_cache(maxsize=256)
def balance_of(model: Specification, exact: bool) -> Balance:
    """Unless `exact`, four points stand for a normal shock, so that the graphs stay small."""
    theta, means = ([pt.dscalar() for _ in each] for each in (model.labels, model.terms))
    log_variance, start = pt.dscalar(), np.nan_to_num(next(model.points_at(1.0)))
    try:
        step = long_run.Expansion.near(model, theta, pt.exp(log_variance), rough=True)
    except ModelError:
        return Balance(theta, log_variance, means, None, [], {}, np.zeros(len(theta)))
    points = np.array([[*start, value] for value in range(3)])
    near = dict(
        zip(
            step.point,
            at_points([*step.point.values()], [*theta, log_variance], points),
            strict=True,
        )
    )
    step.point = {symbol: real(values[0]) for symbol, values in near.items()}
    total = long_run.persistence(model, theta, real(1)) if exact else step.persistence()
    apart = model.having(*APART) | [bool(block.units) for block in model.layout.owners]
    total = replaced(total, {theta[k]: real(start[k]) for k in np.flatnonzero(apart)})
    points, parts = box_points(model, len(theta) + 4), []
    if (row := affine_row(total, theta, points)) is not None:
        total, parts = real(affine(row, theta)), np.flatnonzero(row[:-1] > 0).tolist()
    elif not exact and not _is_small(total := _plain(_short(total, theta, box_points(model, 100)))):
        total = None
    else:
        moves = 0.01 * np.concatenate([np.eye(len(theta)) * k for k in range(3)])
        values = at_points([total], theta, start + moves).reshape(3, -1)
        rising, straight = values[1] > values[0] + 1e-9, np.abs(np.diff(values, 2, 0)[0]) < 1e-12
        parts = np.flatnonzero(rising & straight).tolist()
    intercepts = _intercepts(model, step, near, theta, log_variance, means)
    reach = _reach(step, theta, start) if intercepts else np.zeros(len(theta))
    return Balance(theta, log_variance, means, total, parts, intercepts, reach)


def _reach(step: long_run.Expansion, theta: Sequence[Tensor], start: np.ndarray) -> np.ndarray:
    following = replaced(step.variance, dict(zip(step.levels, step.carried, strict=True)))
    z, *others = step.period.drivers
    following = replaced(following, step.point | dict.fromkeys(others, real(1)))
    moves = np.vstack([0 * start, 0.01 * np.eye(len(start))])
    points = np.array([[shock, *(start + move)] for shock in (-3, 3) for move in moves])
    logs = at_points([pt.log(following)], [z, *theta], points).reshape(2, -1)
    return np.asarray(np.nan_to_num(np.abs(logs[:, 1:] - logs[:, :1]).max(axis=0) / 0.01))


def _plain(value: Tensor) -> Tensor:
    with without_compiler():
        return rewrite_graph(clone_replace(value), ["canonicalize"], clone=False)


def _short(value: Tensor, symbols: Sequence[Tensor], grid: np.ndarray) -> Tensor:
    """As a sum of products of up to three symbols, if it is one. Its own graph repeats each for
    every size of a shock, which PyMC would have to differentiate.
    """
    moves = np.vstack([np.zeros(len(symbols)), 0.05 * np.eye(len(symbols))])
    at = at_points([value], symbols, grid[0] + moves)[0]
    used = np.flatnonzero(np.abs(at[1:] - at[0]) > 1e-10).tolist()
    terms = [own for order in range(4) for own in map(list, combinations(used, order))]
    if len(terms) + 4 > len(grid):
        return value
    design = np.transpose([grid[: len(terms) + 4, at].prod(axis=1) for at in terms])
    values = at_points([value], symbols, grid[: len(design)])[0]
    weights = np.linalg.lstsq(design, np.nan_to_num(values))[0].round(9)
    if not np.allclose(design @ weights, values, 0, 1e-7):
        return value
    pairs = zip(terms, weights.tolist(), strict=True)
    return real(sum(math.prod((symbols[k] for k in at), start=w) for at, w in pairs if w))


def _is_small(value: Tensor) -> bool:
    nodes = [*ancestors([value])]
    return len(nodes) < 1000 and not any(getattr(node, "ndim", 1) for node in nodes)


def _intercepts(
    model: Specification,
    step: long_run.Expansion,
    near: Mapping[Tensor, np.ndarray],
    theta: Sequence[Tensor],
    log_variance: Tensor,
    means: Sequence[Tensor],
) -> dict[int, tuple[Tensor, Tensor]]:
    """By one secant step, which is exact where the logarithms enter linearly.

    It starts from a past at the sample's level. `near` has that at log variances of 0, 1 and 2.
    """
    free = [
        k
        for k, block in enumerate(model.layout.owners)
        if block.lags is None and not block.units and block.lower == -block.upper == -np.inf
    ]
    if not free:
        return {}
    known = {*theta, *step.point, *step.period.drivers}

    def adding(values: Sequence[Tensor], among: Sequence[int]) -> list[int]:
        """The first parameter whose slope in these is the same everywhere, and not zero."""
        if any(
            v.owner is None and v not in known and not hasattr(v, "data") for v in ancestors(values)
        ):
            return []
        points = np.random.default_rng(0).uniform(0.5, 0.9, (3, len(inputs := [*known])))
        before = at_points(values, inputs, points)
        for k in among:
            slopes = at_points(values, inputs, points + [v is theta[k] for v in inputs]) - before
            if np.allclose(slopes, slopes[:, :1]) and np.abs(slopes).max() > 1e-6:
                return [k]
        return []

    gaps = [*map(pt.sub, step.levels, step.following), pt.log(step.variance) - log_variance]
    further, measured = [], []
    for seen, column in zip(step.further, model.drivers[1:], strict=True):
        if own := adding([seen], [k for k in free if model.roles[k] != "level"]):
            further += own
            measured.append(step.expected([seen])[0] - means[column - 1])
    others = [k for k in free if k not in further]
    main = [k for k in others if model.roles[k] == "level"][:1]
    if not (main or (main := adding([*step.carried, pt.log(step.variance)], others))):
        return {}
    point, strides = dict(zip(step.period.x, means, strict=True)), {}
    for symbol, (first, second, third) in (
        (s, v.tolist()) for s, v in near.items() if s not in point
    ):
        if abs(first - 2 * second + third) < 1e-9 or first * second <= 0:
            point[symbol] = first + (second - first) * log_variance
        else:  # It is a power of the variance, and so is a step in it.
            point[symbol] = strides[symbol] = first * pt.exp(np.log(second / first) * log_variance)

    symbols = [*theta, log_variance, *means]
    grid = box_points(model, 100)
    grid = np.hstack([grid, np.random.default_rng(1).normal(size=(len(grid), 1 + len(means)))])

    def solved(equations: list[Tensor], unknown: list[int]) -> list[tuple[Tensor, Tensor]]:
        at = point | {theta[k]: real(0) for k in unknown}
        last, own = len(step.levels), theta[unknown[-1]]
        if reads([gap := equations[last]], {own}):  # Begin where this period has that level.
            at[own] = (low := replaced(gap, at)) / (low - replaced(gap, at | {own: real(1)}))
            # Where parameters shape whole vectors, that period stands for the step's rest.
            vectors = [v for v in ancestors([gap]) if getattr(v, "ndim", 0)]
            if len(unknown) == 1 and reads(vectors, {*theta}):
                return [(at[own], real(1))]
        here = replaced(equations, at)

        def column(s: Tensor) -> list[Tensor | None]:
            moved = zip(
                equations,
                here,
                replaced(equations, at | {s: at[s] + strides.get(s, 1)}),
                strict=True,
            )
            return [
                _short(then - now, symbols, grid) if reads([e], {s}) else None
                for e, now, then in moved
            ]

        columns = [*map(column, [*(theta[k] for k in unknown), *step.levels])]
        whole = long_run.determinant(columns)

        def by_cramer(j: int, side: list[Tensor | None]) -> Tensor:
            return -long_run.determinant([*columns[:j], side, *columns[j + 1 :]]) / whole

        unit = [real(-1) if j == last else None for j in range(len(equations))]
        pairs = enumerate(unknown)
        return [(at[theta[k]] + by_cramer(j, here), by_cramer(j, unit)) for j, k in pairs]

    found = dict(zip(further, solved(gaps + measured, further + main), strict=False))
    found[main[0]] = solved(gaps, main)[0]
    return {
        k: (_short(centre, symbols, grid), _short(slope, symbols, grid))
        for k, (centre, slope) in found.items()
    }
