"""Correlated shocks, and the paths of several series that they drive."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import factorial, ndtr

from volpm.arguments import random_generator
from volpm.data.returns import as_floats
from volpm.errors import DataError, ModelError
from volpm.models.joint_programs import spillover_paths, state_slots
from volpm.models.multivariate.ccc import CCC
from volpm.paths.simulation import DEFAULT_BURN, shape_of, simulate_path


def square_root(correlation: np.ndarray) -> np.ndarray:
    """The symmetric root: unlike Cholesky's, it does not depend on the order of the series."""
    values, vectors = np.linalg.eigh(correlation)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)


def correlated_shocks(
    model: CCC, theta: np.ndarray, size: tuple[int, ...], seed: Any
) -> np.ndarray:
    """Shocks as ``(series, *size)``, each of its series' law and with the correlations ``R``.

    They are joined by a Gaussian copula.
    """
    correlation = model.layout.correlation(theta)
    if not all(own.shocks.gaussian for own in model.own_models):
        correlation = _copula_correlation(model, theta, correlation)
    draws = random_generator(seed).standard_normal((len(correlation), math.prod(size)))
    normal = (square_root(correlation) @ draws).reshape(-1, *size)
    for k, own in enumerate(model.own_models):
        if not own.shocks.gaussian:
            normal[k] = _from_normal(model, theta, k, normal[k])
    return normal


def _from_normal(model: CCC, theta: np.ndarray, series: int, normal: np.ndarray) -> np.ndarray:
    own = model.own_models[series]
    shape = shape_of(own, theta[model.layout.equations[series]])
    return np.asarray(own.shocks.quantile(np.clip(ndtr(normal), 1e-16, 1 - 1e-16), **shape))


def _copula_correlation(model: CCC, theta: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """By Mehler's formula, shocks correlate as ``sum(a_k b_k r^k)`` in Hermite coefficients."""
    hermite, orders = np.polynomial.hermite_e, np.arange(16)
    nodes, weights = hermite.hermegauss(64)
    basis = hermite.hermevander(nodes, orders[-1]) / np.sqrt(factorial(orders))
    shocks = np.array([_from_normal(model, theta, k, nodes) for k in range(len(wanted))])
    coefficients = (shocks * weights / weights.sum()) @ basis
    products = np.einsum("ik,jk->kij", coefficients, coefficients)
    low, high = -np.ones(wanted.shape), np.ones(wanted.shape)
    for _ in range(45):
        middle = (low + high) / 2
        short = np.polynomial.polynomial.polyval(middle, products, tensor=False) < wanted
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    np.fill_diagonal(low, 1.0)
    if np.linalg.eigvalsh(low)[0] < 1e-10:
        raise ModelError(
            "No Gaussian copula gives these shock laws such strong correlations. Forecast with "
            "method='bootstrap', or pass shocks of your own to simulate()."
        )
    return low


def draw_joint_shocks(
    model: CCC, theta: np.ndarray, n: int, burn: int | None, shocks: Any, seed: Any
) -> np.ndarray:
    """Shocks as ``(series, period)``, burn-in first: the laws', or the user's own, mixed."""
    shape = (n + (DEFAULT_BURN if burn is None else burn), len(model.names))
    if shocks is None:
        return correlated_shocks(model, theta, shape[:1], seed)
    values = as_floats(shocks(random_generator(seed), shape) if callable(shocks) else shocks)
    if burn is None and not callable(shocks) and values.ndim == 2:
        shape = (max(len(values), n), shape[1])
    if values.shape != shape or not np.isfinite(values).all():
        raise DataError(
            f"shocks has the shape {values.shape}. Give finite numbers in {shape[1]} columns, "
            f"with a row for each of the {n} periods after one for each period of burn-in."
        )
    return np.asarray(square_root(model.layout.correlation(theta)) @ values.T)


def mean_matrices(
    model: CCC, theta: np.ndarray
) -> tuple[np.ndarray, dict[str, dict[int, np.ndarray]]]:
    """With spillovers: ``omega``, and each block's matrix by lag."""
    blocks = {block: model.layout.matrices(theta, block) for block in (*model.shock_blocks, "beta")}
    return theta[[part.start for part in model.layout.equations]], blocks


def share_of_variance(block: str) -> float:
    """The expectation of what a block multiplies, over the variance, for symmetric shocks."""
    return 1.0 if block in ("alpha", "beta") else 0.5


def _resting_variances(model: CCC, theta: np.ndarray) -> np.ndarray:
    """The unconditional variances; where there are none, the level without shocks, or omega."""
    omega, blocks = mean_matrices(model, theta)
    for names in (blocks, ["beta"]):
        total = np.zeros((len(omega), len(omega)))
        for block in names:
            total += share_of_variance(block) * sum(blocks[block].values())
        if np.abs(np.linalg.eigvals(total)).max() < 1 - 1e-9:
            return np.linalg.solve(np.eye(len(omega)) - total, omega)
    return omega


def simulate_paths(
    model: CCC,
    theta: np.ndarray,
    shocks: np.ndarray,
    columns: Sequence[Sequence[np.ndarray]],
    n: int,
) -> np.ndarray:
    """The last `n` returns and volatilities, each as ``(series, period)``."""
    if model.diagonal:
        parts = zip(model.own_models, model.layout.equations, shocks, columns, strict=True)
        return np.stack([simulate_path(m, theta[at], z, x, n, None) for m, at, z, x in parts], 1)
    resting = _resting_variances(model, theta)
    state = [share_of_variance(block) * resting[k] for block, k, _ in state_slots(model)]
    paths = spillover_paths(model, theta, state, shocks, simulating=True)[::-1]
    if not (valid := np.isfinite(paths).all(axis=(0, 1))).all():
        raise ModelError(
            f"The simulated path breaks down in period {valid.argmin() + 1} of {len(valid)}, "
            "burn-in included: a variance overflows. These parameters are not stationary; lower "
            "the persistence."
        )
    return paths[..., -n:]
