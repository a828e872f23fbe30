"""Whether several series have a stationary solution, and how long their shocks last."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from volpm.arguments import random_generator
from volpm.forecasting.joint_simulation import correlated_shocks, mean_matrices, share_of_variance
from volpm.models.core.forms import spectral_radius
from volpm.models.joint_programs import news
from volpm.models.multivariate.ccc import CCC
from volpm.theory import lyapunov as product
from volpm.theory.stationarity import Stationarity


@dataclass(frozen=True, eq=False, repr=False)
class JointStationarity:
    """The long run of the vector of variances.

    Attributes
    ----------
    stationary : bool or None
        Whether a strictly stationary solution exists; None if that is too close to call.
    lyapunov, lyapunov_error : float
        The top Lyapunov exponent, and its standard error: 0 unless it is simulated.
    persistence : float
        The spectral radius of ``sum(A) + sum(B)``; in a diagonal model, the largest persistence.
    half_life : float
        The periods in which the expected effect of a shock halves, in the long run.
    variance : pandas.Series
        The unconditional variances: infinite where there is none, and NaN where not known.
    notes : tuple of str
    """

    stationary: bool | None
    lyapunov: float
    lyapunov_error: float
    persistence: float
    half_life: float
    variance: pd.Series
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        rows = {
            "Strictly stationary": {True: "yes", False: "no", None: "undecided"}[self.stationary],
            "Lyapunov exponent": product.in_words(self.lyapunov, self.lyapunov_error),
            "Persistence": f"{self.persistence:.6g}",
            "Half-life": f"{self.half_life:.4g} periods",
            "Variances": ", ".join(f"{name} {value:.4g}" for name, value in self.variance.items()),
        }
        lines = [f"{name:<21}{value}" for name, value in rows.items()]
        return "\n".join([*lines, *(f"- {note}" for note in self.notes)])


def of_separate_series(parts: Sequence[Stationarity], columns: pd.Index) -> JointStationarity:
    """Without spillovers, the system is as slow as its slowest series."""
    verdicts = {part.stationary for part in parts}
    slowest = parts[int(np.argmax([part.lyapunov for part in parts]))]
    return JointStationarity(
        False if False in verdicts else None if None in verdicts else True,
        slowest.lyapunov,
        slowest.lyapunov_error,
        max(part.persistence for part in parts),
        max(part.half_life for part in parts),
        pd.Series([part.variance for part in parts], columns, name="variance"),
        tuple(
            f"{n}: {note}" for n, part in zip(columns, parts, strict=True) for note in part.notes
        ),
    )


def expected_slopes(model: CCC, theta: np.ndarray) -> np.ndarray:
    """With spillovers, the expected effect of the variances on later ones: ``(lag, to, from)``."""
    blocks, size = mean_matrices(model, theta)[1], len(model.names)
    slopes = np.zeros((max(lag for lags in blocks.values() for lag in lags), size, size))
    for block, matrices in blocks.items():
        for lag, matrix in matrices.items():
            slopes[lag - 1] += share_of_variance(block) * matrix
    return slopes


def with_spillovers(
    model: CCC, theta: np.ndarray, residuals: np.ndarray | None, seed: int | None, columns: pd.Index
) -> JointStationarity:
    """The exponent is that of ``h = omega + sum((A diag(z^2) + B) h)``, along simulated shocks."""
    (omega, blocks), slopes = mean_matrices(model, theta), expected_slopes(model, theta)
    size, total = len(omega), slopes.sum(axis=0)
    lags = sorted({lag for matrices in blocks.values() for lag in matrices})
    periods = product.periods_for(size**2 * len(lags))
    if residuals is None:
        z = correlated_shocks(model, theta, (periods,), seed)
    else:
        z = random_generator(seed).choice(residuals, periods).T
    jacobian: dict[tuple[str, tuple[str, int]], np.ndarray] = {}
    for block, matrices in blocks.items():
        terms = np.ones(z.shape) if block == "beta" else news(block, z)
        for lag, matrix in matrices.items():
            rolled = np.roll(terms, lag, axis=1)
            for i, j in np.argwhere((matrix != 0) | np.eye(size, dtype=bool)):
                key = (f"h{i}", (f"h{j}", lag))
                jacobian[key] = jacobian.get(key, 0) + matrix[i, j] * rolled[j]
    value, error = product.mean_and_error(product.growth_terms(jacobian)[periods // 100 :])

    persistence = spectral_radius(total)
    companion = np.vstack(
        [np.hstack(list(slopes)), np.eye((len(slopes) - 1) * size, len(slopes) * size)]
    )
    root = spectral_radius(companion)
    stationary = product.negative(value, error)
    if stationary is None and persistence < 1 and residuals is None:
        stationary = True
    half_life = math.inf if root >= 1 - 1e-12 else math.log(0.5) / math.log(root) if root else 0.0
    notes = (
        f"The persistence is {persistence:.6g}, so some variance is infinite. Strict stationarity "
        "needs only a negative exponent.",
    ) * (persistence >= 1)
    variance = np.full(size, math.nan) if stationary is False else _variances(omega, total)
    return JointStationarity(
        stationary,
        value,
        error,
        persistence,
        half_life,
        pd.Series(variance, columns, name="variance"),
        notes,
    )


def _variances(omega: np.ndarray, total: np.ndarray) -> np.ndarray:
    """A variance is finite if the series that reach it, directly or not, contract together."""
    reach = (total > 0) | np.eye(len(omega), dtype=bool)
    for _ in range(len(omega).bit_length()):
        reach = reach @ reach
    finite = np.array([spectral_radius(total[np.ix_(row, row)]) < 1 - 1e-12 for row in reach])
    variances = np.full(len(omega), math.inf)
    inner = total[np.ix_(finite, finite)]
    variances[finite] = np.linalg.solve(np.eye(len(inner)) - inner, omega[finite])
    return variances
