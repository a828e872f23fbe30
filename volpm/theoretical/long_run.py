"""The long run of any model, from that of its parts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from volpm.arguments import random_generator
from volpm.models.multivariate.ccc import CCC
from volpm.models.tree.specification import picked
from volpm.paths.residuals import as_shocks
from volpm.paths.simulation import margin_rows
from volpm.theoretical import lyapunov as product
from volpm.theoretical import regimes
from volpm.theoretical.dynamics import Dynamics
from volpm.theoretical.stationarity import Stationarity, half_life, stationarity


def long_run(dynamics: Dynamics, seed: int | None, names: pd.Index) -> Stationarity:
    """The residuals of `dynamics` are white where one step states a joint law."""
    model, theta, columns, z = dynamics.model, dynamics.theta, dynamics.columns, dynamics.residuals
    if model.separable:
        parts = (
            Dynamics(
                own, theta[at], columns and picked(columns, terms), None if z is None else z[rows]
            )
            for (own, at, terms), rows in zip(model.margins, margin_rows(model), strict=True)
        )
        return of_separate_series([long_run(own, seed, names) for own in parts], names)
    if isinstance(model, CCC):
        return with_spillovers(model, theta, z, seed, names)
    if model.parts:
        return regimes.stationarity(dynamics, seed)
    own = stationarity(dynamics, seed)
    if model.width == 1:
        return own
    errors = pd.Series(own.variance_error, names, name="variance_error")
    return replace(
        own, variance=pd.Series(own.variance, names, name="variance"), variance_error=errors
    )


def of_separate_series(parts: Sequence[Stationarity], names: pd.Index) -> Stationarity:
    """Without spillovers, the system is as slow as its slowest series."""
    verdicts = {part.stationary for part in parts}
    slowest = parts[int(np.argmax([part.lyapunov for part in parts]))]
    return Stationarity(
        False if False in verdicts else None if None in verdicts else True,
        slowest.lyapunov,
        slowest.lyapunov_error,
        max(part.persistence for part in parts),
        max(part.half_life for part in parts),
        pd.Series([part.variance for part in parts], names, name="variance"),
        pd.Series([part.variance_error for part in parts], names, name="variance_error"),
        tuple(f"{n}: {note}" for n, part in zip(names, parts, strict=True) for note in part.notes),
    )


def with_spillovers(
    model: CCC,
    theta: np.ndarray,
    residuals: np.ndarray | None,
    seed: int | None,
    names: pd.Index,
) -> Stationarity:
    """The exponent is that of the variances' Jacobians, along simulated shocks."""
    system, generator = model.system(theta), random_generator(seed)
    periods = product.periods_for(model.width**2 * len({lag for _, lag, _ in system.matrices}))
    if residuals is None:
        z = model.dependence.draw(theta, None, (periods,), generator).values
    else:
        z = generator.choice(as_shocks(model, residuals).T, periods).T
    growth = product.growth_terms(system.jacobian(z))
    value, error = product.mean_and_error(growth[periods // 100 :])
    stationary, total, notes = product.negative(value, error), system.persistence, []
    if total >= 1:
        notes.append(
            f"The persistence is {total:.6g}, so some variance is infinite. Strict stationarity "
            "needs only a negative exponent."
        )
    elif stationary is None and residuals is None:
        stationary = True
    variances = pd.Series(
        math.nan if stationary is False else system.variances(), names, name="variance"
    )
    return Stationarity(
        stationary,
        value,
        error,
        total,
        half_life(system.root),
        variances,
        pd.Series(0.0, names, name="variance_error"),
        tuple(notes),
    )
