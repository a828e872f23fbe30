"""Paths that continue from an origin, and the moments of its future."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from volpm.errors import ModelError
from volpm.forecasting.origin import Origin
from volpm.forecasting.simulation import shape_of
from volpm.models.programs import program_of


class Breakdown(ModelError):
    """A future variance is not a positive number."""


@dataclass(frozen=True, eq=False)
class Scenarios:
    """A recipe for simulated paths, which are drawn when first needed and always come out alike.

    Attributes
    ----------
    x : array
        The model's terms, as ``(step, term)``.
    count : int
        The number of paths, a multiple of the number of draws. A draw's paths lie together.
    residuals : array or None
        Standardised residuals to resample, a row for each draw; None draws from the shock law.
    """

    origin: Origin
    x: np.ndarray
    count: int
    seed: int
    residuals: np.ndarray | None = None

    @cached_property
    def first_step(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of step 1 for each draw. No shock enters them."""
        mean, variance = self._run(self._scalars, np.zeros(1))[:2, :, 0]
        if not (np.isfinite(mean).all() and 0 < variance.min() <= variance.max() < np.inf):
            raise Breakdown(
                "The next variance is not a positive number. Check the parameters and the latest "
                "observations."
            )
        return mean, variance

    @cached_property
    def paths(self) -> np.ndarray:
        """Returns, variances and, with volatility in the mean, means; each is ``(path, step)``."""
        model, theta = self.origin.model, self.origin.theta
        rng, size = np.random.default_rng(self.seed), (self.count, len(self.x))
        draw: Any = 0 if len(theta) == 1 else np.arange(self.count) // (self.count // len(theta))
        if self.residuals is None:
            by_path = theta[0] if len(theta) == 1 else theta[draw, None]
            shocks = model.shocks.sample(size, seed=rng, **shape_of(model, by_path))
        else:
            picks = rng.integers(self.residuals.shape[1], size=size)
            shocks = self.residuals[np.reshape(draw, (-1, 1)), picks]
        paths = self._run(self._scalars[draw], shocks)
        # A variance that is negative, infinite or undefined spoils its return.
        if not np.isfinite(paths[0].sum()):
            raise Breakdown(
                f"A simulated path breaks down at step {np.isfinite(paths[0]).all(0).argmin() + 1}:"
                " its variance overflows or turns negative. Shorten the horizon, or check the "
                "parameters."
            )
        return paths

    @cached_property
    def _scalars(self) -> np.ndarray:
        origin = self.origin
        return np.concatenate([origin.theta, np.zeros((len(origin.theta), 1)), origin.state], 1)

    def _run(self, scalars: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        model = self.origin.model
        names = ("y", "variance", "mean") if model.mean.in_mean else ("y", "variance")
        kernel = program_of(model, "state", True).values(*names)
        return kernel(scalars, [shocks, *self.x[: shocks.shape[-1]].T])[1]


def return_moments(scenarios: Scenarios, variance: np.ndarray) -> np.ndarray:
    """By step: the return's mean and variance, and the variance of the cumulative return.

    `variance` is the expected conditional variance, as ``(draw, step)``.
    """
    first_mean, first_variance = scenarios.first_step
    mean, horizon = scenarios.origin.model.mean, variance.shape[1]
    if horizon == 1 or mean.in_mean:
        spread = first_variance.mean() + first_mean.var()
        moments = np.array([[first_mean.mean()], [spread], [spread]])
        if horizon == 1:
            return moments
        y, _, means = scenarios.paths
        later = np.array([means.mean(axis=0), y.var(axis=0), y.cumsum(axis=1).var(axis=0)])
        return np.column_stack([moments, later[:, 1:]])

    means, responses = _linear_mean(scenarios.origin, scenarios.x)
    if mean.ar or mean.ma:
        # Residuals are uncorrelated, so each adds its variance times its squared weight.
        spreads = np.zeros((2, horizon))
        for spread, weights in zip(spreads, (responses, responses.cumsum(axis=1)), strict=True):
            for lag in range(horizon):
                spread[lag:] += weights[:, lag] ** 2 @ variance[:, : horizon - lag] / len(variance)
    else:
        spreads = np.array([average := variance.mean(axis=0), average.cumsum()])
    if len(means) > 1:
        spreads += [means.var(axis=0), means.cumsum(axis=1).var(axis=0)]
    return np.array([means.mean(axis=0), *spreads])


def _linear_mean(origin: Origin, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The expected returns, and their response to a unit residual at step 1, by draw and step."""
    model, draws = origin.model, len(origin.theta)
    mean, p = model.mean, model.layout.named(list(origin.theta.T))
    regressors = {term.label: column for term, column in zip(mean.terms, x.T, strict=False)}
    means, responses = np.zeros((2, len(x), draws))
    responses[0] = 1.0
    if not mean.ar and not mean.ma:
        means += mean.value(p, _NO_PAST, {k: v[:, None] for k, v in regressors.items()}, None)
        return means.T, responses.T
    known = dict(zip(program_of(model, "state", True).slots, origin.state.T, strict=True))
    for t in range(len(x)):
        past = SimpleNamespace(
            y={lag: means[t - lag] if lag <= t else known["y", lag - t] for lag in mean.ar},
            e={lag: 0.0 if lag <= t else known["e", lag - t] for lag in mean.ma},
        )
        means[t] = mean.value(p, past, {k: v[t] for k, v in regressors.items()}, None)
        responses[t] += sum(p.ar[lag] * responses[t - lag] for lag in mean.ar if lag <= t)
        responses[t] += p.ma[t] if t in mean.ma else 0.0
    return means.T, responses.T


_NO_PAST = SimpleNamespace(y={}, e={})
