"""The stage of dynamic correlations: a few parameters, whose every pass is dear."""

from __future__ import annotations

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from volpm.engine.solve.newton import Reason
from volpm.errors import DataError, ModelError
from volpm.estimation.maxima import Maximum, Values, maximise
from volpm.estimation.memory_scan import Peak, Scan
from volpm.estimation.restarts import SAME
from volpm.models.multivariate.dcc import estimator_for
from volpm.models.multivariate.dependence import Correlated
from volpm.models.multivariate.dynamic.likelihood import Profile
from volpm.models.multivariate.dynamic.recursion import Weights
from volpm.models.multivariate.dynamic.state import State
from volpm.models.tree.likelihood import Likelihood

#: The points ``(a, b)`` from the highest of which the search starts.
STARTS = ((0.005, 0.99), (0.02, 0.96), (0.05, 0.85), (0.08, 0.4))

#: The natural size of a step in each of the `Weights`.
UNITS = np.array([0.01, 0.01, 0.01, 1.0])

#: Which of them multiply news.
NEWS = np.array([True, False, True, False])

#: How far below 1 the persistence stays.
GAP = 1e-6

#: The curvature is measured again after a step of this many standard errors, and else updated.
FAR = 5.0


class Correlations(NamedTuple):
    """How that stage ended, and its likelihood, which a file does not keep."""

    estimator: str
    converged: bool
    binding: tuple[str, ...]
    profile: Profile | None = None


class Found(NamedTuple):
    """Vectors over the whole model, of which those in its last stage count."""

    theta: np.ndarray
    free: np.ndarray
    at_bound: np.ndarray
    outcome: Correlations


def over_their_sizes(likelihood: Likelihood) -> tuple[np.ndarray, np.ndarray]:
    """The returns over their root mean squares, and the mean squares."""
    y = likelihood.sample.y
    squares = np.einsum("it,it->i", y, y) / y.shape[1]
    return y / np.sqrt(squares)[:, None], squares


def tied_maximum(
    likelihood: Likelihood, fixed: Values, initial: Values, estimator: str | None
) -> Found:
    """Of BEKK, whose GARCH margins follow from ``a``, ``b`` and the target."""
    model, layout = likelihood.model, likelihood.model.layout
    levels = model.having("level")
    copies = list(layout.copies)
    sources = list(layout.copies.values())
    # A refit holds each copy of a fixed parameter too.
    for k in (
        k for k in fixed if levels[k] or (k in copies and fixed[k] != fixed.get(layout.copies[k]))
    ):
        raise ModelError(
            f"In BEKK {layout.labels[k]} follows from dcc_a and dcc_b. Fix those instead."
        )
    u, squares = over_their_sizes(likelihood)
    theta, free, *_ = maximum = correlations_maximum(likelihood, u, fixed, initial, estimator)
    theta[copies], free[copies] = theta[sources], free[sources]
    theta[levels], free[levels] = squares * (1 - theta[[*set(sources)]].sum()), True
    return maximum


def correlations_maximum(
    likelihood: Likelihood, z: np.ndarray, fixed: Values, initial: Values, estimator: str | None
) -> Found:
    model, dependence = likelihood.model, likelihood.model.dependence
    assert isinstance(dependence, Correlated)
    form, own, first = dependence.form, dependence.own, dependence.own[0]
    chosen = estimator_for(model.width, estimator if form.moving else None)
    held = {k - first: value for k, value in fixed.items() if k in own}
    given = {k - first: value for k, value in initial.items() if k in own} | held
    points = np.array([np.array(Weights(a, b, a / 4, 8.0))[form.used] for a, b in STARTS])
    points[:, list(given)] = list(given.values())
    points = np.unique(points, axis=0)
    free = ~np.isin(np.arange(len(form.used)), list(held))
    lower = model.layout.lower[own]
    upper = model.layout.upper[own] - GAP * (np.array(form.used) < 3)

    profile, start = dependence.profile(
        z, likelihood.skip, chosen == "two-step", form.weights(points[0])
    )
    loads = np.array([1.0, 1.0, _load_of_falls(start) if form.asymmetric else 0.0, 0.0])[form.used]
    moving = free & (loads > 0)
    room = 1 - GAP - points[:, ~moving] @ loads[~moving]
    if not room.min() > (0 if moving.any() else -GAP - 1e-12):
        raise ModelError("The fixed dcc_a, dcc_b and dcc_g leave no stationary model. Lower them.")
    taken = points[:, moving] @ loads[moving]
    points[:, moving] *= np.minimum(0.999 * room / np.maximum(taken, GAP), 1)[:, None]
    heights = [height(profile, at) for at in points]
    if not np.isfinite(heights).any():
        raise DataError(
            "The correlations' likelihood is not finite at any starting point. Look for series "
            "that nearly repeat others, or pass shrink=True."
        )
    point, converged, binding = points[np.nanargmax(heights)], True, False
    if free.any():
        climb = partial(_climbed, free=free, loads=loads, lower=lower, upper=upper)
        end = climb(profile, point)
        error = 1 / math.sqrt(likelihood.nobs * len(profile.entries.pairs[0]))
        scan = Scan(partial(height, profile), moving & NEWS[form.used], loads, 1 - GAP, error)
        for rival in scan.rivals(Peak(end.value, end.point)) if form.moving and free[1] else ():
            if rival.height > end.value and (other := climb(profile, rival.point)).value > (
                end.value + SAME
            ):
                end = other
        # The shrinkage of the corrected form's target moves a little with the parameters.
        if form.scaled and (dependence.shrink or profile.gaps):
            profile = dependence.profile(
                z, likelihood.skip, chosen == "two-step", form.weights(end.point)
            )[0]
            end = climb(profile, end.point)
        point, converged = end.point, end.reason == Reason.CONVERGED
        binding = bool(end.multipliers.any())
    limit = f"dcc_a + dcc_b{f' + {loads[2]:.2f} dcc_g' if form.asymmetric else ''} < 1"
    at_bound = free & (np.isclose(point, lower, 0, 1e-12) | np.isclose(point, upper, 0, 1e-12))
    theta, free, at_bound = (
        np.pad(part, (first, len(model.layout) - first - len(own)))
        for part in (point, free, at_bound)
    )
    return Found(
        theta, free, at_bound, Correlations(chosen, converged, (limit,) * binding, profile)
    )


def height(profile: Profile, point: np.ndarray) -> float:
    """The log-likelihood of the last stage."""
    return profile.height(profile.form.weights(point))


def _climbed(
    profile: Profile,
    start: np.ndarray,
    free: np.ndarray,
    loads: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> Maximum:
    """The nearest maximum, with the fixed parameters in its point."""
    unit, point = UNITS[profile.form.used][free], start.copy()
    climb = _Climb(profile, start.copy(), free, loads)
    end = maximise(climb, start[free] / unit, lower[free] / unit, upper[free] / unit)
    point[free] = np.clip(end.point * unit, lower[free], upper[free])
    return end._replace(point=point)


def _load_of_falls(start: State) -> float:
    """The intercept ``(1 - a - b) C - g N`` is positive definite if ``a + b + load g < 1``."""
    from scipy.linalg import eigh

    last = len(start.target) - 1
    return float(
        eigh(start.usual, start.target, eigvals_only=True, subset_by_index=[last, last])[0]
    )


def difference_steps(profile: Profile, point: np.ndarray, free: np.ndarray) -> np.ndarray:
    """A small step in each free parameter, as rows. None leaves the parameter space."""
    sizes = 1e-5 * UNITS[profile.form.used]
    sizes[1:2] *= np.where(point[1:2] > 1e-3, -1, 1)
    if profile.form.copula and profile.form.student:
        sizes[-1] = 2e-3  # The slope by nu is itself a difference, whose rounding would show.
    return np.asarray(np.diag(sizes)[free])


def height_and_gradient(profile: Profile, point: np.ndarray) -> tuple[float, np.ndarray]:
    """That height, and its gradient by the parameters in use."""
    value, gradient = profile.gradient(profile.form.weights(point.tolist()))
    return value, gradient[profile.form.used]


class _Climb:
    """The likelihood and the constraint as `maximise` reads them.

    The curvature is a difference of gradients. Near the maximum, where it hardly changes, BFGS's
    update replaces that.
    """

    def __init__(
        self, profile: Profile, point: np.ndarray, free: np.ndarray, loads: np.ndarray
    ) -> None:
        self.profile, self.point, self.free, self.loads = profile, point, free, loads
        self.unit = UNITS[profile.form.used][free]
        self.last: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self.highest = -np.inf

    def __call__(self, scaled: np.ndarray) -> np.ndarray:
        point, free, unit = self.point, self.free, self.unit
        point[free] = scaled * unit
        value, gradient = height_and_gradient(self.profile, point)
        gradient = gradient[free] * unit
        curvature = self._updated(scaled, gradient) if self.last else None
        if curvature is None and self.last and not value > self.highest:
            curvature = self.last[2]  # The search will not stay here.
        elif curvature is None:
            moves = difference_steps(self.profile, point, free)
            rows = [
                gradient - height_and_gradient(self.profile, point + move)[1][free] * unit
                for move in moves
            ]
            halves = np.array(rows) / (2 * moves.sum(axis=1) / unit)[:, None]
            curvature = halves + halves.T
        if value > self.highest:
            self.highest, self.last = value, (scaled.copy(), gradient, curvature)
        limit = [
            1 - GAP - self.loads @ point,
            *(-self.loads[free] * unit),
            *np.zeros(curvature.size),
        ]
        return np.array([[value, *gradient, *-curvature.ravel()], limit])

    def _updated(self, scaled: np.ndarray, gradient: np.ndarray) -> np.ndarray | None:
        assert self.last
        step, change, curvature = scaled - self.last[0], self.last[1] - gradient, self.last[2]
        size, curving = step @ (turned := curvature @ step), step @ change
        if abs(size) < 1e-10:
            return curvature
        if (
            not (0 < size < FAR**2 and 0.7 < curving / size < 1.4)
            or np.linalg.eigvalsh(curvature)[0] <= 0
        ):
            return None
        return np.asarray(
            curvature - np.outer(turned, turned) / size + np.outer(change, change) / curving
        )
