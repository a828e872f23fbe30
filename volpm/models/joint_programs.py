"""The engine's programs for several series.

A joint model has two parts that meet only in the standardised residuals: the variances, which
are a scan, and the correlations, which enter `log_density` as a precision matrix. Dynamic
correlations would make that matrix a series of its own, and leave the variances as they are.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from volpm.data.calendar import default_names
from volpm.engine.program import BUILDING, Program
from volpm.models.core.step import Recursion
from volpm.models.multivariate.ccc import CCC

#: The series of one equation, by name.
Equation = dict[str, Any]


def news(block: str, e: Any, where: Any = np.where) -> Any:
    """What the matrices of a block multiply, for arrays or (with `pt.switch`) for tensors."""
    if block == "alpha":
        return e**2
    return where(e > 0 if block == "alpha_pos" else e < 0, e**2, 0.0)


def carried_lags(model: CCC) -> dict[str, tuple[int, ...]]:
    """The lags at which each block reads every series; ``beta`` reads the variances."""
    lags = dict.fromkeys(model.shock_blocks, model.family.arch_lags)
    return lags | ({"beta": model.family.garch_lags} if model.garch else {})


def state_slots(model: CCC) -> list[tuple[str, int, int]]:
    """The block, series and lag of each number that a path with spillovers starts from."""
    return [
        (block, series, lag)
        for block, lags in carried_lags(model).items()
        for series in range(len(model.names))
        for lag in range(1, lags[-1] + 1)
    ]


def spillover_scan(
    model: CCC,
    theta: Sequence[Any],
    state: Sequence[Any],
    drivers: Sequence[Any],
    simulating: bool,
) -> list[Equation]:
    """``h = omega + sum(A e^2) + sum(B h)``, over the returns or over correlated shocks."""
    count, layout, taps = len(drivers), model.layout, carried_lags(model)
    carried = [(block, series) for block in taps for series in range(count)]
    slots = [(block, series, lag) for block, series in carried for lag in reversed(taps[block])]

    def step(*arguments: Any) -> list[Any]:
        past = dict(zip(slots, arguments[count:], strict=True))
        h = []
        for part in layout.equations:
            (omega, *weights), cells = theta[part], layout.equation_cells[part][1:]
            terms = [past[cell.block, cell.source, cell.lag] for cell in cells]  # type: ignore[index]
            h.append(omega + pt.sum(pt.stack(weights) * pt.stack(terms)))
        e = [pt.sqrt(h[k]) * arguments[k] if simulating else arguments[k] for k in range(count)]
        states = [h[k] if block == "beta" else news(block, e[k], pt.switch) for block, k in carried]
        return [*states, *h, *e]

    before = dict(zip(state_slots(model), state, strict=True))
    initial: list[Any] = []
    for block, series in carried:
        values = [before[block, series, lag] for lag in range(taps[block][-1], 0, -1)]
        head = values[0] if len(values) == 1 else pt.stack(values)
        initial.append({"initial": head, "taps": [-lag for lag in reversed(taps[block])]})
    outputs = pytensor.scan(
        step,
        sequences=list(drivers),
        outputs_info=[*initial, *[None] * (2 * count)],
        return_updates=False,
        name="spillovers",
    )
    return [
        {"variance": h, "log_variance": pt.log(h), "volatility": pt.sqrt(h), "e": e}
        for h, e in zip(outputs[-2 * count : -count], outputs[-count:], strict=True)
    ]


def log_density(equations: Sequence[Equation], precision: Mapping[tuple[int, int], Any]) -> Any:
    """The Gaussian log density of each period, less the term in the determinant of ``2 pi R``."""
    z = [equation["e"] / equation["volatility"] for equation in equations]
    squares = [(1 + (i != j)) * entry * z[i] * z[j] for (i, j), entry in precision.items()]
    return -0.5 * pt.add(*squares, *(equation["log_variance"] for equation in equations))


class JointProgram(Program):
    """The joint Gaussian likelihood.

    Parameters are the equations', then the upper triangle of the inverse of ``R``, row by row.
    The likelihood is linear in those, which keeps the loop small. Settings are the periods to
    skip, then the values of `state_slots` if there are spillovers. Columns are each series'
    returns followed by its covariates.

    Outputs are ``loglik`` by period and its sum ``total``, both as in `log_density`; each of
    `constraints`; and ``volatility:k``, ``log_variance:k`` and ``e:k`` for series ``k``.
    """

    def __init__(self, model: CCC) -> None:
        theta = [pt.dscalar() for _ in model.layout.equation_cells]
        pairs = combinations_with_replacement(range(len(model.names)), 2)
        precision = {pair: pt.dscalar() for pair in pairs}
        columns = [[pt.dvector() for _ in range(1 + len(own.terms))] for own in model.own_models]
        recursions = [
            Recursion(own, theta[part][: len(own.labels)])
            for own, part in zip(model.own_models, model.layout.equations, strict=True)
        ]
        state = [] if model.diagonal else [pt.dscalar() for _ in state_slots(model)]
        if model.diagonal:
            equations = [
                recursion.run(recursion.sample_start(y, x), x, y=y).observed
                for recursion, (y, *x) in zip(recursions, columns, strict=True)
            ]
        else:
            equations = spillover_scan(model, theta, state, [y for (y,) in columns], False)

        skip, loglik = pt.dscalar(), log_density(equations, precision)
        counted = pt.arange(columns[0][0].shape[0]) >= skip
        outputs = {"loglik": loglik, "total": pt.sum(pt.switch(counted, loglik, 0))}
        outputs |= _by_series(equations, "volatility", "log_variance", "e")
        constraints = {
            (k, name): value
            for k, (recursion, equation) in enumerate(zip(recursions, equations, strict=True))
            for name, value in recursion.constraints(equation["e"]).items()
        }
        #: The series and the wording of each constraint.
        self.constraints = tuple(constraints)
        outputs |= {f"constraint:{k}": value for k, value in enumerate(constraints.values())}
        self.objectives = ("total", *(f"constraint:{k}" for k in range(len(constraints))))
        flat = [column for own in columns for column in own]
        super().__init__([*theta, *precision.values()], [skip, *state], flat, outputs)


def _by_series(equations: Sequence[Equation], *names: str) -> dict[str, Any]:
    return {f"{name}:{k}": own[name] for name in names for k, own in enumerate(equations)}


@lru_cache(maxsize=64)
def _anonymous(model: CCC) -> CCC:
    """The names of the series do not change the loop."""
    names = default_names(len(model.names))
    if not model.diagonal:
        return replace(model, series=names)
    return CCC(diagonal=dict(zip(names, model.own_models, strict=True)), series=names)


@lru_cache(maxsize=32)
def _joint_program(model: CCC) -> JointProgram:
    with BUILDING:
        return JointProgram(model)


@lru_cache(maxsize=32)
def _path_program(model: CCC, simulating: bool) -> Program:
    with BUILDING:
        theta = [pt.dscalar() for _ in model.layout.equation_cells]
        state = [pt.dscalar() for _ in state_slots(model)]
        drivers = [pt.dvector() for _ in model.names]
        equations = spillover_scan(model, theta, state, drivers, simulating)
        return Program(theta, state, drivers, _by_series(equations, "volatility", "e"))


def joint_program(model: CCC) -> JointProgram:
    """The likelihood's program, built once in a process."""
    return _joint_program(_anonymous(model))


def spillover_paths(
    model: CCC, theta: np.ndarray, state: Any, drivers: Any, *, simulating: bool = False
) -> np.ndarray:
    """The volatilities and the returns that follow a state, each shaped like `drivers`.

    `drivers` are the returns, or the correlated shocks, as ``(series, [path,] period)``.
    """
    program = _path_program(_anonymous(model), simulating)
    scalars = np.concatenate([theta[: model.layout.correlations.start], state])
    paths = program.values(*program.outputs)(scalars, list(drivers))[1]
    return paths.reshape(2, len(drivers), *paths.shape[1:])
