"""Paths that continue from an origin."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt

from volpm.arguments import fixed_seed
from volpm.engine.building import BUILDING
from volpm.engine.codegen.kernel import Call, Kernel
from volpm.engine.program import Program
from volpm.errors import ModelError
from volpm.models.core.step import Read, Tensors, scan
from volpm.models.joint import expected_covariances
from volpm.models.tree.dependence import covariance_names
from volpm.models.tree.programs import program_of, scalars_of, series_paths, state_slices
from volpm.models.tree.specification import Specification
from volpm.paths.normals import normals
from volpm.paths.origin import Origin
from volpm.paths.residuals import Residuals
from volpm.paths.simulation import drawn_paths, margin_rows

#: The most numbers that a forecast simulates: steps times paths times series.
MAX_SIMULATED = 2 * 10**8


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
    residuals : Residuals or None
        None draws from the model's laws.
    """

    origin: Origin
    x: np.ndarray
    count: int
    seed: int
    residuals: Residuals | None = None

    @property
    def margins(self) -> Iterator[Scenarios]:
        """In a separable model, each series on its own."""
        origin, residuals = self.origin, self.residuals
        each = zip(state_slices(origin.model), margin_rows(origin.model), strict=True)
        for ((model, at, terms), past), series in each:
            own = replace(
                origin, model=model, theta=origin.theta[:, at], state=origin.state[:, past]
            )
            rows = residuals and residuals.part(model, series)
            yield replace(self, origin=own, x=self.x[:, terms], residuals=rows)

    @property
    def first_row(self) -> list[np.ndarray]:
        """The columns of step 1. What is yet to be observed is 1, which nothing known reads."""
        return [*np.ones((self.origin.model.width, 1)), *self.x[0, :, None]]

    @cached_property
    def first_step(self) -> np.ndarray:
        """The mean and the variance of step 1, each as ``(series, draw)``."""
        origin, model = self.origin, self.origin.model
        inputs = (origin.theta, origin.state, self.first_row, ("mean", "variance"))
        mean, variance = both = series_paths(model, "state", *inputs)[:, : model.width, :, 0]
        if not (np.isfinite(mean).all() and 0 < variance.min() <= variance.max() < np.inf):
            raise Breakdown(
                "The next variance is not a positive number. Check the parameters and the latest "
                "observations."
            )
        return both

    @cached_property
    def first_residuals(self) -> np.ndarray:
        """Of one draw: those that each past date's shocks would give at step 1, by series."""
        assert self.residuals is not None
        model, (theta,), (state,) = self.origin.model, self.origin.theta, self.origin.state
        z, (mean, variance) = self.residuals.white[:, 0, :, None], self.first_step
        if not model.dependence.in_step:
            return np.asarray(
                model.dependence.colour(theta, state, z)[: model.width, :, 0] * np.sqrt(variance)
            )
        y = drawn_paths(model, theta, ("state", state), list(self.x[:1].T), z.shape[1:], z)[0]
        return np.asarray(y[: model.width, :, 0] - mean)

    @cached_property
    def known_means(self) -> bool:
        """Whether every path has the same conditional means."""
        origin = self.origin
        means, responses = origin.model.linear_mean(origin.theta, origin.state, self.x)
        return bool(np.ptp(means, axis=1).max() == 0 and not responses[..., 1:].any())

    def check_size(self) -> None:
        if (size := len(self.x) * self.origin.model.width) * self.count > MAX_SIMULATED:
            raise ModelError(
                f"{self.count:,} paths of {len(self.x):,} steps are beyond the limit of "
                f"{MAX_SIMULATED:,} simulated returns. Shorten the horizon, or pass "
                f"paths={max(MAX_SIMULATED // size, 1)}."
            )

    def steps(self) -> Iterator[np.ndarray]:
        """For each step in turn: the returns, variances and means, as ``(series, draw, path)``."""
        model = self.origin.model
        self.check_size()
        narrow = len(model.drivers) == 1 and not program_of(model, "state", True).step.shapes
        driven = model.shock_laws or self.residuals is not None
        every = self._across() if narrow and driven else self.along[:, :, : model.width]
        for step, now in enumerate(every, 1):
            # A variance that is negative, infinite or undefined spoils its return.
            if not math.isfinite(np.einsum("ijk->", now[0])):
                raise Breakdown(
                    f"A simulated path breaks down at step {step}: its variance overflows or "
                    "turns negative. Shorten the horizon, or check the parameters."
                )
            yield now

    @cached_property
    def paths(self) -> np.ndarray:
        """Returns, variances and means, each as ``(series, step, path)``. One series' `known_means`
        are left out.
        """
        self.check_size()
        width = self.origin.model.width
        kinds = 2 if width == 1 and self.known_means else 3
        paths = np.empty((kinds, width, len(self.x), self.count))
        for step, now in enumerate(self.steps()):
            paths[:, :, step] = now[: len(paths)].reshape(len(paths), width, -1)
        return paths

    @cached_property
    def along(self) -> np.ndarray:
        """Every step of `steps` for all observed series, from each path run over time."""
        self.check_size()
        model, thetas, states = self.origin.model, self.origin.theta, self.origin.state
        generator, terms = np.random.default_rng(self.seed), list(self.x.T)
        size = (self.count // len(thetas), len(self.x))
        if model.shock_laws or model.separable or self.residuals is not None:
            parts, seeds = [], [self.seed]
            if len(thetas) > 1:
                seeds = list(map(fixed_seed, generator.spawn(len(thetas))))
            for k, (theta, state) in enumerate(zip(thetas, states, strict=True)):
                source: Any = np.random.default_rng(seeds[k])
                if self.residuals is not None:
                    pool = self.residuals.pool
                    white = pool[:, k, source.integers(pool.shape[-1], size=size)]
                    source = model.dependence.colour(theta, state, white)
                parts.append(drawn_paths(model, theta, ("state", state), terms, size, source))
            paths = np.stack(parts, axis=2) if len(parts) > 1 else parts[0][:, :, None]
        else:
            theta, state = (np.repeat(each, size[0], axis=0) for each in (thetas, states))
            size = (len(thetas), *size)  # type: ignore[assignment]
            paths = drawn_paths(model, theta, ("state", state), terms, size, generator)
        return np.moveaxis(paths, -1, 0)

    @cached_property
    def covariances(self) -> np.ndarray:
        """The expectations of those that a step states, as ``(draw, step, series, series)``."""
        model, theta, state = self.origin.model, self.origin.theta, self.origin.state
        if (exact := expected_covariances(model, theta, state, self.x)) is not None:
            return exact
        columns = [*[None] * model.width, *self.x.T]
        for k, values in zip(model.drivers, np.moveaxis(self.along[:, 0], 0, -1), strict=True):
            columns[k] = values
        scalars = scalars_of(theta, 0, state)[:, None].repeat(self.count // len(theta), axis=1)
        paths = program_of(model, "state").values(*covariance_names(model.width))(scalars, columns)[
            1
        ]
        return np.moveaxis(paths.mean(axis=2), 0, -1).reshape(
            len(theta), -1, model.width, model.width
        )

    def _across(self) -> Iterator[np.ndarray]:
        """Each step for all paths at once. It overwrites the last, and so stays in the cache."""
        model, theta = self.origin.model, self.origin.theta
        program = program_of(model, "state", True)
        shocks, *slots = np.empty((1 + len(program.slots), len(theta), self.count // len(theta)))
        for slot, value in zip(slots, self.origin.state.T, strict=True):
            slot[:] = value[:, None]
        scalars = np.column_stack([theta, np.empty((len(theta), self.x.shape[1]))])
        call = Call(_period(model), scalars, [shocks, *slots])
        now, past = call.paths, dict(zip(program.slots, slots, strict=True))
        past |= {(name, 0): value for name, value in zip(program.depths, now[3:], strict=True)}
        moves = [(past[name, lag], past[name, lag - 1]) for name, lag in reversed(program.slots)]
        terms, shown = call.scalars[:, theta.shape[1] :], now[:3, None]
        for row, z in zip(self.x, self._shocks(shocks.shape), strict=False):
            terms[:], shocks[:] = row, z
            call.run()
            for older, newer in moves:
                older[:] = newer
            yield shown

    def _shocks(self, size: tuple[int, ...]) -> Iterator[np.ndarray]:
        """For each step in turn, as ``(draw, path)``."""
        model, theta, rng = self.origin.model, self.origin.theta, np.random.default_rng(self.seed)
        if self.residuals is not None:
            pool = self.residuals.pool[0]
            firsts = np.arange(0, pool.size, pool.shape[-1])[:, None]
            while True:
                yield pool.take(rng.integers(pool.shape[-1], size=size) + firsts)
        elif model.gaussian:
            yield from (z.reshape(size) for z in normals(rng, self.count))
        else:
            (shape,) = model.shapes(theta[0] if len(theta) == 1 else theta[:, None])
            while True:
                yield model.shock_laws[0].sample(size, seed=rng, **shape)


@lru_cache(maxsize=256)
def _period(model: Specification) -> Kernel:
    """One period for many paths at once, which vectorises where one path over time cannot.

    Scalars are the parameters and the terms; columns are the shock and the slots. It gives the
    return, the variance, the mean, and each series that later periods read.
    """
    with BUILDING:
        parameters, x = ([pt.dscalar() for _ in part] for part in (model.labels, model.terms))
        step = model.lower(parameters)

        def period(_: Read, z: Any, *lagged: Any) -> tuple[Tensors, Tensors]:
            past = dict(zip(step.slots, lagged, strict=True))
            (seen,), carried, _states = step.period(lambda *slot: past[slot], [z], x, True)
            values = (seen.y, seen.law.variance, seen.law.mean, *map(carried.get, step.taps))
            return {}, {str(k): value for k, value in enumerate(values)}

        columns = [pt.dvector() for _ in range(1 + len(step.slots))]
        outputs = scan(period, columns)[1]
        return Program(parameters, x, columns, outputs).values(*outputs)
