"""Paths that continue from an origin, and the moments of its future."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from volpm.engine.codegen.kernel import Call, Kernel
from volpm.engine.program import BUILDING, Program
from volpm.errors import ModelError
from volpm.models.core.programs import program_of
from volpm.models.core.step import Recursion, real
from volpm.models.model import Model
from volpm.paths.normals import normals
from volpm.paths.origin import Origin
from volpm.paths.simulation import shape_of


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
        origin = self.origin
        scalars = np.column_stack([origin.theta, np.tile(self.x[0], (len(origin.theta), 1))])
        columns = [np.zeros(1), *origin.state.T[..., None]]
        _, variance, mean = _period(origin.model)(scalars, columns)[1][:3, :, 0]
        if not (np.isfinite(mean).all() and 0 < variance.min() <= variance.max() < np.inf):
            raise Breakdown(
                "The next variance is not a positive number. Check the parameters and the latest "
                "observations."
            )
        return mean, variance

    def steps(self) -> Iterator[np.ndarray]:
        """For each step in turn: the returns, variances and means, each as ``(draw, path)``.

        Each step overwrites the one before, so that the work stays in the processor's cache.
        """
        model, theta = self.origin.model, self.origin.theta
        program = program_of(model, "state", True)
        shocks, *slots = np.empty((1 + len(program.slots), len(theta), self.count // len(theta)))
        for slot, value in zip(slots, self.origin.state.T, strict=True):
            slot[:] = value[:, None]
        scalars = np.column_stack([theta, np.empty((len(theta), self.x.shape[1]))])
        call = Call(_period(model), scalars, [shocks, *slots])
        now, past = call.paths, dict(zip(program.slots, slots, strict=True))
        past |= {(name, 0): value for name, value in zip(program.depths, now[3:], strict=True)}
        for step, (row, z) in enumerate(zip(self.x, self._shocks(shocks.shape), strict=False), 1):
            call.scalars[:, theta.shape[1] :] = row
            shocks[:] = z
            call.run()
            # A variance that is negative, infinite or undefined spoils its return.
            if not math.isfinite(np.einsum("ij->", now[0])):
                raise Breakdown(
                    f"A simulated path breaks down at step {step}: its variance overflows or "
                    "turns negative. Shorten the horizon, or check the parameters."
                )
            for name, lag in reversed(program.slots):
                past[name, lag][:] = past[name, lag - 1]
            yield now[:3]

    @cached_property
    def paths(self) -> np.ndarray:
        """The returns and the variances, each as ``(step, path)``."""
        paths = np.empty((2, len(self.x), self.count))
        for step, now in enumerate(self.steps()):
            paths[:, step] = now[:2].reshape(2, -1)
        return paths

    def mean_variance(self) -> tuple[np.ndarray, float]:
        """The mean variance by draw and step, and the largest path's share in the last step."""
        totals = []
        for now in self.steps():
            totals.append(np.einsum("ij->i", now[1]))
        return np.transpose(totals) / now.shape[-1], now[1].max() / totals[-1].sum()

    def _shocks(self, size: tuple[int, ...]) -> Iterator[np.ndarray]:
        """For each step in turn, as ``(draw, path)``."""
        model, theta, rng = self.origin.model, self.origin.theta, np.random.default_rng(self.seed)
        if self.residuals is None and model.shocks.gaussian:
            yield from (z.reshape(size) for z in normals(rng, self.count))
        shape = shape_of(model, theta[0] if len(theta) == 1 else theta[:, None])
        while True:
            if self.residuals is None:
                yield model.shocks.sample(size, seed=rng, **shape)
            else:
                picks = rng.integers(self.residuals.shape[1], size=size)
                yield np.take_along_axis(self.residuals, picks, axis=1)


@lru_cache(maxsize=256)
def _period(model: Model) -> Kernel:
    """One period for many paths at once, which vectorises where one path over time cannot.

    Scalars are the parameters and the terms; columns are the shock and the slots. It gives the
    return, the variance, the mean, and each series that later periods read.
    """
    with BUILDING:
        program = program_of(model, "state", True)
        parameters, x = ([pt.dscalar() for _ in part] for part in (model.labels, model.terms))
        recursion = Recursion(model, parameters)

        def period(z: Any, *lagged: Any) -> list[Any]:
            past = dict(zip(program.slots, lagged, strict=True))
            now = recursion.period(recursion.past(lambda *slot: past[slot]), x, z=z)
            observed = [now.observed[name] for name in ("y", "variance", "mean")]
            return [real(value) for value in (*observed, *map(now.carried.get, program.depths))]

        columns = [pt.dvector() for _ in range(1 + len(program.slots))]
        series = pytensor.scan(period, sequences=columns, return_updates=False)
        outputs = {str(k): path for k, path in enumerate(series)}
        return Program(parameters, x, columns, outputs).values(*outputs)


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
        later, total = [], 0.0
        for y, _, means in scenarios.steps():
            total = total + y
            later.append([means.mean(), y.var(), np.var(total)])
        return np.column_stack([moments, *later[1:]])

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
