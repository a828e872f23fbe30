"""The log density of several series as one program, with the correlations among its parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from operator import and_
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace

from volpm.bayes.density import within_bounds
from volpm.engine.program import BUILDING, Program
from volpm.errors import ModelError
from volpm.models.joint_programs import joint_program, news, state_slots
from volpm.models.multivariate.ccc import CCC
from volpm.qml.joint_estimate import joint_obstacle

#: A lower triangle of scalars, by row.
Triangle = list[list[Any]]


def check_joint_density(model: CCC) -> None:
    if obstacle := joint_obstacle(model):
        raise ModelError(
            f"{obstacle} So this model has no posterior: simplify it, or use vp.fit, which takes "
            "two steps."
        )


def _dot(left: Sequence[Any], right: Sequence[Any]) -> Any:
    return sum((a * b for a, b in zip(left, right, strict=False)), 0.0)


def _factor(below: Triangle, *, normalising: bool) -> Triangle:
    """The Cholesky factor of ``R``: from its entries, or from rows that are yet to be scaled."""
    factor: Triangle = [[pt.constant(1.0, dtype="float64")]]
    for entries in below:
        if normalising:
            length = pt.sqrt(1 + _dot(entries, entries))
            row = [entry / length for entry in (*entries, 1.0)]
        else:
            row = []
            for rho, above in zip(entries, factor, strict=True):
                row.append((rho - _dot(row, above)) / above[-1])
            row.append(pt.sqrt(1 - _dot(row, row)))
        factor.append(row)
    return factor


def _precision(factor: Triangle) -> list[Any]:
    """The upper triangle of the inverse of ``L L'``, row by row."""
    size, columns = len(factor), []
    for j in range(size):
        column = [1 / factor[j][j]]
        for row in factor[j + 1 :]:
            column.append(-_dot(row[j:], column) / row[-1])
        columns.append(column)
    return [_dot(columns[i][j - i :], columns[j]) for i in range(size) for j in range(i, size)]


@lru_cache(maxsize=32)
def density_program(model: CCC, unbounded: bool) -> Program:
    """``density``: the log-likelihood, or minus infinity outside the parameter space.

    The parameters are the model's labels, and the first setting is the periods to skip. If
    `unbounded`, the coordinates of `JointObjective` replace the correlations, and the density
    includes their LKJ prior, whose ``eta`` is a second setting.
    """
    with BUILDING:
        program, layout = joint_program(model), model.layout
        size, first, (skip, *state) = len(model.names), layout.correlations.start, program.settings
        theta, eta = program.parameters[:first], pt.dscalar()
        entries = {(i, j): pt.dscalar() for i in range(size) for j in range(i + 1, size)}
        below = [[entries[j, i] for j in range(i)] for i in range(1, size)]
        factor = _factor(below, normalising=unbounded)
        swaps = dict(zip(program.parameters[first:], _precision(factor), strict=True))
        for setting, (block, k, _) in zip(state, state_slots(model), strict=False):
            term = news("alpha" if block == "beta" else block, program.columns[k], pt.switch)
            swaps[setting] = pt.mean(term)
        objectives = [program.outputs[name] for name in program.objectives]
        total, *margins = graph_replace(objectives, swaps, strict=False)

        log_root = pt.add(*(pt.log(row[-1]) for row in factor))
        counted = program.columns[0].shape[0] - skip
        total = total - counted * (log_root + size / 2 * np.log(2 * np.pi))
        if unbounded:
            # LKJ's det(R)^(eta - 1), times the Jacobian of the coordinates.
            total = total + (size + 2 * eta - 1) * log_root
        # Every comparison is false for a NaN, which is what an indefinite R gives.
        holds = [pt.abs(total) < math.inf, *(margin >= 0 for margin in margins)]
        holds += within_bounds(layout.owners[:first], theta)
        density = pt.switch(reduce(and_, holds), total, -math.inf)
        settings = [skip, eta] if unbounded else [skip]
        return Program([*theta, *entries.values()], settings, program.columns, {"density": density})
