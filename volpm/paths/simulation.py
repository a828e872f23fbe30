"""Paths of a model from given parameters and shocks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from volpm.arguments import random_generator
from volpm.data.returns import as_floats
from volpm.errors import DataError, ModelError
from volpm.models.core.programs import program_of
from volpm.models.model import Model

DEFAULT_BURN = 500


def shape_of(model: Model, theta: np.ndarray) -> dict[str, Any]:
    """The shock law's parameters, as the keywords of its methods."""
    return {name: theta[..., model.labels.index(name)] for name in model.shocks.initial_values()}


def draw_shocks(
    model: Model, theta: np.ndarray, n: int, burn: int | None, shocks: Any, seed: Any
) -> np.ndarray:
    """`n` shocks after those of the burn-in: the law's, a function's or the user's own."""
    size = n + (DEFAULT_BURN if burn is None else burn)
    if shocks is None:
        return model.shocks.sample(size, seed=seed, **shape_of(model, theta))
    values = as_floats(shocks(random_generator(seed), size) if callable(shocks) else shocks)
    fits = len(values) >= n if burn is None and not callable(shocks) else len(values) == size
    if values.ndim != 1 or not fits:
        raise DataError(
            f"shocks has the shape {values.shape}. Give one for each of the {n} periods, after "
            "one for each period of burn-in."
        )
    if not np.isfinite(values).all():
        raise DataError(
            f"The shock at position {np.argmin(np.isfinite(values))} is not finite. Replace it."
        )
    return values


def resting_variance(model: Model, theta: np.ndarray, levels: Sequence[float]) -> float:
    """Where the variance settles under shocks of one size, with covariates at `levels`.

    Shocks of 1 give GARCH's unconditional variance. Where that diverges, smaller ones still give
    a start in the right units.
    """
    length = 4096
    kernel = program_of(model, "first", True).values("y", "volatility")
    columns = [np.full(length, level) for level in levels]
    for size in (1.0, 0.5, 0.1):
        variance, shocks = 1.0, np.tile([size, -size], length // 2)
        for _ in range(8):
            volatility = kernel([*theta, 0, variance], [shocks, *columns])[1][1]
            if not 1e-100 < volatility[-1] < 1e100:
                break
            variance = float(volatility[-2] * volatility[-1])
            if abs(volatility[-1] / volatility[length // 2 - 1] - 1) < 1e-3:
                return variance
    return 1.0


def simulate_path(
    model: Model,
    theta: np.ndarray,
    shocks: np.ndarray,
    columns: Sequence[np.ndarray],
    n: int,
    first_variance: float | None,
) -> np.ndarray:
    """The last `n` returns and volatilities. In the burn-in, covariates stay at their means."""
    burn = len(shocks) - n
    levels = [float(column.mean()) for column in columns]
    if first_variance is None:
        first_variance = resting_variance(model, theta, levels)
    padded = [np.append(np.full(burn, level), c) for level, c in zip(levels, columns, strict=True)]
    kernel = program_of(model, "first", True).values("y", "volatility")
    paths = kernel([*theta, 0, first_variance], [shocks, *padded])[1]
    valid = np.isfinite(paths).all(axis=0) & (paths[1] > 0)
    if not valid.all():
        raise ModelError(
            f"The simulated path breaks down in period {valid.argmin() + 1} of {len(valid)}, "
            "burn-in included: the variance overflows or vanishes. These parameters are not "
            "stationary; lower the persistence."
        )
    return paths[:, burn:]
