"""The moments of the future returns: in closed form where a model has one, else simulated."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from volpm.errors import ModelError
from volpm.models.tree.specification import Specification
from volpm.models.univariate.expectations import infinite_steps
from volpm.paths.scenarios import Breakdown, Scenarios

MOMENTS = ("mean", "variance", "return_variance", "cumulative_variance")

#: An infinity that follows a variance above this is an overflow.
OVERFLOWING = 1e150


class Moments(NamedTuple):
    """`values` has each of `MOMENTS` as ``(series, step)``; `method` says how they were found."""

    values: np.ndarray
    method: str
    notes: tuple[str, ...] = ()


def moments(scenarios: Scenarios, method: str | None) -> Moments:
    origin, model = scenarios.origin, scenarios.origin.model
    if scenarios.stress:
        return _stressed(scenarios, method)
    horizon, ahead, largest = len(scenarios.x), (origin.theta, origin.state, scenarios.x), 0.0
    exact, residuals = None, scenarios.residuals
    if horizon > 1 and method not in ("bootstrap", "simulation"):
        exact = model.expected_variance(*ahead, None if residuals is None else lambda: residuals.z)
    # What must be simulated, or needs a note, is found for each margin alone.
    if model.separable and (
        exact is None or not np.isfinite(exact + model.linear_mean(*ahead)[0]).all()
    ):
        parts = [moments(own, method) for own in scenarios.margins]
        named = zip(model.layout.series, parts, strict=True)
        return Moments(
            np.concatenate([part.values for part in parts], axis=1),
            max(part.method for part in parts),
            tuple(f"{name}: {note}" for name, part in named for note in part.notes),
        )
    variance = (
        np.full((model.width, len(origin.theta), horizon), np.nan) if exact is None else exact
    )
    infinite = np.zeros((model.width, horizon), dtype=bool)
    if horizon > 1 and method != "bootstrap":
        if closed := not np.isnan(variance).all():
            infinite = np.isinf(variance).any(axis=1)
        elif residuals is None:
            infinite = infinite_steps(model, origin.theta, scenarios.x)
    else:
        closed = horizon == 1 and model.predictable
    if not closed:
        if method == "analytic":
            raise ModelError(
                f"The expected variance of {model.name} has no closed form beyond one "
                "step. Leave method out, or pass method='simulation'."
            )
        for step, now in enumerate(scenarios.steps()):
            np.einsum("sdp->sd", now[1], out=variance[..., step])
        variance /= now.shape[-1]
        method, largest = method or "simulation", now[1].max() / now[1].sum()
    if model.predictable:
        variance[..., 0] = scenarios.first_step[1]
    if not (variance > 0).all():
        raise Breakdown("The expected variance is not positive. Check the parameters.")
    with np.errstate(invalid="ignore", over="ignore"):
        mean, *spreads = _of_returns(scenarios, np.where(infinite[:, None], 0.0, variance))
        values = np.array([mean, variance.mean(axis=1), *spreads])
    notes = []
    if infinite.any():
        values[1:, infinite] = np.inf
        if model.mean_needs_volatility:
            values[0, infinite] = np.nan
        notes.append(_infinite(model, variance, infinite))
    elif largest > max(0.05, 20 / scenarios.count):
        notes.append(
            f"One path makes up {largest:.0%} of the last step's simulated variance, so that mean "
            "is rough and may not exist. Pass more paths, or use variance_quantile()."
        )
    return Moments(values, method or "analytic", tuple(notes))


def _stressed(scenarios: Scenarios, method: str | None) -> Moments:
    """What is given of step 1 moves every series, so all are simulated together."""
    assert scenarios.stress is not None
    if method == "analytic":
        raise ModelError("A scenario is simulated. Leave method out, or drop given=.")
    sums = np.zeros((6, scenarios.origin.model.width, len(scenarios.x)))
    for block in scenarios.blocks():
        total = 0.0
        for step, (y, h, means) in enumerate(block.steps()):
            total = total + y
            sums[..., step] += [
                own.sum(axis=(1, 2)) for own in (means, h, y, y**2, total, total**2)
            ]
    mean, variance, y, squares, total, total_squares = sums / scenarios.count
    values = np.array([mean, variance, squares - y**2, total_squares - total**2])
    values[0, :, 0], values[1:, :, 0] = scenarios.stress.first_moments(y[:, 0], values[2, :, 0])
    return Moments(values, method or "simulation")


def _infinite(model: Specification, variance: np.ndarray, infinite: np.ndarray) -> str:
    """Why an expected variance is infinite: it has outgrown the floats, or has no mean."""
    step = int(infinite.any(axis=0).argmax())
    if variance[..., step - 1].max() > OVERFLOWING:
        return (
            f"The expected variance grows without bound, and overflows at step {step + 1}: shocks "
            "do not die out."
        )
    laws = dict.fromkeys(law.label for leaf in model.leaves for law in leaf.shock_laws[:1])
    return (
        f"The expected variance is infinite from step {step + 1}: "
        f"{model.name} turns {' and '.join(laws)} shocks into a variance "
        "without a mean. Quantiles exist: use variance_quantile(), interval() and "
        "value_at_risk(), or tails='residuals'."
    )


def _of_returns(scenarios: Scenarios, variance: np.ndarray) -> np.ndarray:
    """By series and step: the return's mean and variance, and that of the cumulative return.

    `variance` is the expected conditional variance, as ``(series, draw, step)``.
    """
    origin, horizon = scenarios.origin, variance.shape[-1]
    exact = origin.model.predictable

    def first() -> list[np.ndarray]:
        mean, spread = scenarios.first_step
        return [mean.mean(axis=1), *[spread.mean(axis=1) + mean.var(axis=1)] * 2]

    if exact and horizon == 1:
        return np.array(first())[..., None]
    means, responses = origin.model.linear_mean(origin.theta, origin.state, scenarios.x)
    if np.isnan(means).all():
        steps, total, every = [], 0.0, (1, 2)
        for y, _, centres in scenarios.steps():
            total = total + y
            steps.append([centres.mean(axis=every), y.var(axis=every), np.var(total, axis=every)])
        return np.stack([first(), *steps[1:]] if exact else steps, axis=-1)
    if responses[..., 1:].any():
        # Residuals are uncorrelated, so each adds its variance times its squared weight.
        spreads = np.zeros((2, len(variance), horizon))
        for spread, weights in zip(spreads, (responses, responses.cumsum(axis=-1)), strict=True):
            for own, squares, variances in zip(spread, weights**2, variance, strict=True):
                squares[squares < 1e-100] = 0.0  # Subnormal numbers are slow.
                sums = map(np.convolve, squares, variances)
                own[:] = sum(each[:horizon] for each in sums) / len(squares)
    else:
        spreads = np.array([average := variance.mean(axis=1), average.cumsum(axis=-1)])
    if len(origin.theta) > 1:
        spreads += [means.var(axis=1), means.cumsum(axis=-1).var(axis=1)]
    return np.array([means.mean(axis=1), *spreads])
