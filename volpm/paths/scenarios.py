"""Paths that continue from an origin."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from volpm.arguments import fixed_seed
from volpm.errors import ModelError
from volpm.models.joint import expected_covariances
from volpm.models.tree.dependence import covariance_names
from volpm.models.tree.programs import (
    alike_margins,
    program_of,
    scalars_of,
    series_paths,
    state_slices,
)
from volpm.paths.normals import normals
from volpm.paths.origin import Origin
from volpm.paths.residuals import Residuals
from volpm.paths.simulation import drawn_paths, margin_rows
from volpm.paths.stepping import across, is_narrow
from volpm.paths.stress import Stress
from volpm.paths.tilting import Picks

#: The most numbers that a forecast simulates: steps times paths times series.
MAX_SIMULATED = 2 * 10**8

#: A block of paths holds about so many returns at a time.
BLOCK = 10**6

#: A tail takes at most so many times the paths that were asked for.
EFFORT = 50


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
    stress : Stress or None
        What is given of step 1.
    effort : int
        How many times `count` a tail may take.
    picks : Picks or None
        The residuals to take, if they are not to be drawn evenly.
    """

    origin: Origin
    x: np.ndarray
    count: int
    seed: int
    residuals: Residuals | None = None
    stress: Stress | None = None
    effort: int = EFFORT
    picks: Picks | None = None
    #: Each step's `coloured` residuals, which all blocks share.
    _coloured: dict[int, np.ndarray] = field(default_factory=dict)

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
            yield Scenarios(own, self.x[:, terms], self.count, self.seed, rows, effort=self.effort)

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
            return np.asarray(self.coloured(0)[: model.width] * np.sqrt(variance))
        y = drawn_paths(model, theta, ("state", state), list(self.x[:1].T), z.shape[1:], z)[0]
        return np.asarray(y[: model.width, :, 0] - mean)

    @cached_property
    def known_means(self) -> bool:
        """Whether every path has the same conditional means."""
        origin = self.origin
        means, responses = origin.model.linear_mean(origin.theta, origin.state, self.x)
        return bool(np.ptp(means, axis=1).max() == 0 and not responses[..., 1:].any())

    def coloured(self, step: int) -> np.ndarray:
        """Of one draw: each past date's shocks for a step, as ``(series, date)``."""
        if (z := self._coloured.get(step)) is None:
            assert self.residuals is not None
            z = self._colour(0, self.residuals.white[:, 0, :, None], step)[..., 0].copy()
            if z.size * len(self.x) < 15 * BLOCK:
                self._coloured[step] = z
        return z

    def _colour(self, draw: int, white: np.ndarray, first: int = 0) -> np.ndarray:
        if self.stress:
            return self.stress.colour(white, first)
        origin = self.origin
        return origin.model.dependence.colour(origin.theta[draw], origin.state[draw], white, first)

    @property
    def size(self) -> int:
        """The returns in one path."""
        return len(self.x) * self.origin.model.width

    def check_size(self) -> None:
        if self.size * self.count > MAX_SIMULATED:
            raise ModelError(
                f"{self.count:,} paths of {len(self.x):,} steps are beyond the limit of "
                f"{MAX_SIMULATED:,} simulated returns. Shorten the horizon, or pass "
                f"paths={max(MAX_SIMULATED // self.size, 1)}."
            )

    @cached_property
    def _stepwise(self) -> bool:
        """Whether each step can be taken for all paths at once, and then forgotten."""
        model, driven = self.origin.model, self.residuals is not None
        if model.width == 1:
            return is_narrow(model) and (driven or bool(model.shock_laws))
        alike = model.separable and all(map(is_narrow, {own.model for own in model.margins}))
        return alike and driven and len(self.origin.theta) == 1

    def blocks(self) -> list[Scenarios]:
        """The same number of paths, in parts that take little memory."""
        self.check_size()
        draws, held = (
            len(self.origin.theta),
            self.origin.model.width if self._stepwise else self.size,
        )
        each = max(BLOCK // (held * draws), -(-200 // draws)) * draws
        if self.count <= each:
            return [self]
        return [
            replace(self, count=min(each, self.count - first), seed=self._seed(0, first))
            for first in range(0, self.count, each)
        ]

    def endless(self) -> Iterator[Scenarios]:
        """Its `blocks`, and then further ones."""
        yield from self.blocks()
        for turn in itertools.count(1):
            yield from replace(self, seed=self._seed(turn, 0)).blocks()

    def _seed(self, *key: int) -> int:
        return int(np.random.SeedSequence(self.seed, spawn_key=key).generate_state(1, np.uint64)[0])

    def gathered(self, read: Callable[[int, np.ndarray], np.ndarray]) -> np.ndarray:
        """What is `read` from the number and the arrays of each of the `steps`, as
        ``(..., step, path)``. It keeps their last two axes.
        """
        draws, whole, done = len(self.origin.theta), None, 0
        for block in self.blocks():
            own = slice(done, done := done + block.count // draws)
            for step, now in enumerate(block.steps()):
                values = read(step, now)
                if whole is None:
                    whole = np.empty((*values.shape[:-2], len(self.x), draws, self.count // draws))
                whole[..., step, :, own] = values
        assert whole is not None
        return whole.reshape(*whole.shape[:-2], -1)

    def steps(self) -> Iterator[np.ndarray]:
        """For each step in turn: the returns, variances and means, as ``(series, draw, path)``."""
        model = self.origin.model
        self.check_size()
        every = self._across() if self._stepwise else self._along()[:, :, : model.width]
        for step, now in enumerate(every, 1):
            # A variance that is negative, infinite or undefined spoils its return.
            if not math.isfinite(np.einsum("ijk->", now[0])):
                raise Breakdown(
                    f"A simulated path breaks down at step {step}: its variance overflows or "
                    "turns negative. Shorten the horizon, or check the parameters."
                )
            yield now

    @cached_property
    def along(self) -> np.ndarray:
        """Every step of `steps` for all observed series, from each path run over time."""
        return self._along()

    def _along(self) -> np.ndarray:
        self.check_size()
        model, thetas, states = self.origin.model, self.origin.theta, self.origin.state
        generator, terms = np.random.default_rng(self.seed), list(self.x.T)
        size = (self.count // len(thetas), len(self.x))
        if model.shock_laws or model.separable or self.residuals:
            parts, seeds = [], [self.seed]
            if len(thetas) > 1:
                seeds = list(map(fixed_seed, generator.spawn(len(thetas))))
            for k, (theta, state) in enumerate(zip(thetas, states, strict=True)):
                source: Any = np.random.default_rng(seeds[k])
                if self.residuals and self.picks:
                    white = self.residuals.white[:, k, self.picks.dates.T] * self.picks.factors.T
                    source = self._colour(k, white)
                elif self.residuals:
                    pool = self.residuals.pool
                    source = self._colour(k, pool[:, k, source.integers(pool.shape[-1], size=size)])
                elif self.stress:
                    source = self.stress.draw(size, source), source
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
        model, theta, state = self.origin.model, self.origin.theta, self.origin.state
        if model.width == 1:
            shocks = self._shocks((len(theta), count := self.count // len(theta)))
            yield from (now[:, None] for now in across(model, theta, state, self.x, count, shocks))
            return
        z, runs = np.empty((model.width, self.count)), []
        for own, rows, thetas, states, x in alike_margins(model, theta, state, self.x):
            shocks = map(z.__getitem__, itertools.repeat(rows if len(rows) < len(z) else ...))
            runs.append((rows, across(own, thetas, states, x, self.count, shocks)))
        for _ in self._joint_shocks(z):
            if len(runs) == 1:
                now = next(runs[0][1])
            else:
                now = np.empty((3, *z.shape))
                for rows, run in runs:
                    now[:, rows] = next(run)
            yield now[:, :, None]

    def _joint_shocks(self, z: np.ndarray) -> Iterator[None]:
        """Write each step's in turn into `z`, as ``(series, path)``."""
        assert self.residuals is not None
        generator = np.random.default_rng(self.seed)
        for step in range(len(self.x)):
            if self.picks and not (self.stress and step == 0):
                self.coloured(step).take(self.picks.dates[step], axis=1, out=z, mode="clip")
                z *= self.picks.factors[step]
                yield
                continue
            if self.picks:
                white = self.residuals.white[:, 0, self.picks.dates[0]] * self.picks.factors[0]
            else:
                pool = self.residuals.pool[:, 0]
                white = pool[:, generator.integers(pool.shape[-1], size=self.count)]
            z[:] = self._colour(0, white[..., None], step)[..., 0]
            yield

    def _shocks(self, size: tuple[int, ...]) -> Iterator[np.ndarray]:
        """For each step in turn, as ``(draw, path)``."""
        model, theta, rng = self.origin.model, self.origin.theta, np.random.default_rng(self.seed)
        if self.residuals and self.picks:
            yield from self.residuals.white[0, 0, self.picks.dates] * self.picks.factors
        elif self.residuals:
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
