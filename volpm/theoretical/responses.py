"""How the variance answers shocks: the news impact curve and the response over time.

A period without a given shock carries the expectation of its news under the shock law. For the
built-in families, that gives the exact expected path of the state.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from volpm.errors import ModelError
from volpm.models.core.forms import spectral_radius
from volpm.models.core.quadrature import product_rule
from volpm.models.tree.transition import Slot
from volpm.theoretical.dynamics import Dynamics, MovingLaw
from volpm.theoretical.lyapunov import as_matrix
from volpm.theoretical.stepping import Jacobian, step_of

Past = dict[Slot, Any]


class ExpectedStep:
    """The step of a model, averaged over its shocks.

    The returns' shock has its whole law, unless there are several. Any other takes so many
    `points`, which is exact for news that is quadratic in it.
    """

    def __init__(self, dynamics: Dynamics, points: int = 3) -> None:
        self.dynamics, self.step = dynamics, step_of(dynamics.model, True)
        self.own = dynamics.model.width == 1
        self.others = product_rule(len(dynamics.laws) - self.own, points)

    def rule(self, past: Past, imposed: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """The shocks as ``(series, node)``, and their weights."""
        dynamics, (others, shares) = self.dynamics, self.others
        if not self.own:
            return others, shares
        law = dynamics.law
        if not dynamics.independent:
            inputs = (dynamics.theta, self._alone(law.grid), dynamics.levels, past)
            law = MovingLaw(self.step.log_densities(*inputs, imposed=imposed))
        z, weights = law.quadrature
        nodes = np.vstack([z.repeat(len(shares)), np.tile(others, len(z))])
        return nodes, np.outer(weights, shares).ravel()

    def _alone(self, z: np.ndarray) -> np.ndarray:
        return np.vstack([z, np.zeros((len(self.dynamics.laws) - 1, len(z)))])

    def given(self, z: np.ndarray, past: Past, imposed: float = 0.0) -> np.ndarray:
        """The carried series and the variance of a period, for each of the shocks `z`: those of
        every observed series, or those of the returns with any others at 0.
        """
        dynamics, z = self.dynamics, z if z.ndim > 1 else self._alone(z)
        return self.step.advance(dynamics.theta, z, dynamics.levels, past, imposed=imposed)

    def expected(self, past: Past, imposed: float = 0.0) -> np.ndarray:
        z, weights = self.rule(past, imposed)
        return np.asarray(self.given(z, past, imposed) @ weights)

    def constant(self, values: np.ndarray) -> Past:
        """A past in which each series has had one value."""
        depths = zip(self.step.depths.items(), values, strict=False)
        return {(name, lag + 1): value for (name, depth), value in depths for lag in range(depth)}

    def after(self, past: Past, values: np.ndarray) -> Past:
        """The past one period later."""
        latest = dict(zip(self.step.depths, values, strict=False))
        return {(n, lag): past[n, lag - 1] if lag > 1 else latest[n] for n, lag in past}

    def at(self, variance: float) -> np.ndarray:
        """The states that stand for a variance, with the news that is expected there."""
        return self.expected(self.near(variance), variance)

    def near(self, variance: float) -> Past:
        """The past with which the model starts at a variance."""
        return dict(zip(self.step.slots, self.dynamics.state_at(variance).tolist(), strict=False))

    def slopes(self, values: np.ndarray, whole: bool = False) -> Jacobian:
        """The expected Jacobian after a constant past."""
        dynamics, past = self.dynamics, self.constant(values)
        z, weights = self.rule(past)
        rows = self.step.jacobian(dynamics.theta, z, dynamics.levels, past, whole=whole)
        slopes = {key: weights @ row for key, row in rows.items()}
        # A law that moves with the state also shifts its weights.
        for slot in () if dynamics.independent else dict.fromkeys(slot for _, slot in rows):
            step = 1e-5 * (abs(past[slot]) or 1.0)
            up, down = (self.rule(past | {slot: past[slot] + move}) for move in (step, -step))
            change = (self.given(up[0], past) @ up[1] - self.given(down[0], past) @ down[1]) / (
                2 * step
            )
            for name in dict.fromkeys(name for name, _ in rows):
                slopes[name, slot] = (
                    slopes.get((name, slot), 0.0) + change[self.step.names.index(name)]
                )
        return slopes

    def is_affine(self, rest: np.ndarray) -> bool:
        """Whether, at scattered pasts around `rest`, the mean step is the step of the mean past."""
        rng, past = np.random.default_rng(0), self.constant(rest)
        here, other = self.expected(past), ExpectedStep(self.dynamics, 2)
        kept = [*map(self.step.names.index, self.step.needed), -1]
        for scale in (0.1, 1.0, 10.0, 1000.0):
            # One factor, and a little for each slot, so that a difference of states keeps its sign.
            spread = 0.1 if self.own else 0.001  # A covariance must stay one.
            far = {
                slot: v * scale * rng.uniform(1 - spread, 1 + spread) for slot, v in past.items()
            }
            middle = {slot: (far[slot] + past[slot]) / 2 for slot in past}
            chord = (self.expected(far) + here) / 2
            if not np.allclose(
                other.expected(middle)[kept], chord[kept], rtol=1e-8, atol=1e-10 * here[-1]
            ):
                return False
        return True

    def rest(self) -> np.ndarray | None:
        """The stable fixed point, if there is one."""
        if linear := self.dynamics.linear:
            variance = linear.resting_variance()
            return None if variance is None else self.at(variance)
        names, values = list(self.step.depths), self.at(self.dynamics.first_variance)
        for _ in range(50):
            matrix = np.eye(len(values))
            for (name, (source, _)), slope in self.slopes(values).items():
                matrix[names.index(name), names.index(source)] -= slope
            following = self.expected(self.constant(values))
            if not np.isfinite([*following, *matrix.ravel()]).all() or following[-1] <= 0:
                return None
            try:
                move = np.linalg.solve(matrix, following - values)
            except np.linalg.LinAlgError:
                return None
            values = values + move
            if abs(move[-1]) <= 1e-10 * values[-1] and np.allclose(
                move, 0, atol=1e-8 * abs(values).max()
            ):
                collapsed = values[-1] < 1e-12 * self.dynamics.first_variance
                stable = spectral_radius(as_matrix(self.slopes(values))) < 1 - 1e-9
                return values if stable and not collapsed else None
        return None


def _start(
    dynamics: Dynamics, variance: float | None, fallback: float | None
) -> tuple[ExpectedStep, Past, float]:
    if dynamics.linear and math.isinf(dynamics.linear.persistence):
        raise ModelError(
            f"The news has no expectation under {dynamics.law.name}, whose tails are too heavy "
            "for this power. Use the residuals of a fit, or vp.simulate with your own shocks."
        )
    step = ExpectedStep(dynamics)
    values = step.rest() if variance is None else None
    if values is None:
        if (level := variance or fallback) is None:
            raise ModelError(
                "The expected variance of this model settles nowhere, so there is no level to "
                "start from. Pass variance=."
            )
        values = step.at(level)
        # A recursion's state is the period's own, and nothing overrules it.
        if not math.isclose(step.given(np.ones(1), step.constant(values), level)[-1, 0], level):
            return step, step.near(level), level
    return step, step.constant(values), float(values[-1])


def news_impact(
    dynamics: Dynamics, e: np.ndarray | None, variance: float | None, fallback: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Residuals, and the next variance after each, from `variance` or from rest."""
    step, past, level = _start(dynamics, variance, fallback)
    # An even count leaves out zero, where log-GARCH has its pole.
    z = np.linspace(-5, 5, 200) if e is None else e / math.sqrt(level)
    now = step.given(z, past, level if variance or not _rests(step, past, level) else 0.0)
    return z * math.sqrt(level) if e is None else e, step.given(z, step.after(past, now))[-1]


def _rests(step: ExpectedStep, past: Past, level: float) -> bool:
    """Whether the step itself keeps the level, so that several states need not be overruled."""
    return math.isclose(step.given(np.ones(1), past)[-1, 0], level, rel_tol=1e-9)


def shock_response(
    dynamics: Dynamics,
    shocks: np.ndarray,
    horizon: int,
    variance: float | None,
    fallback: float | None,
) -> np.ndarray:
    """The variance in periods 0 to `horizon`: a row with the shocks, and a row without."""
    step, start, level = _start(dynamics, variance, fallback)
    first = level if variance or not _rests(step, start, level) else 0.0
    paths = np.empty((2, horizon + 1))
    for path, given in zip(paths, (shocks, shocks[:0]), strict=True):
        past = start
        for t in range(horizon + 1):
            imposed = 0.0 if t else first
            if t < len(given):
                values = step.given(given[t : t + 1], past, imposed)[:, 0]
            else:
                values = step.expected(past, imposed)
            path[t], past = values[-1], step.after(past, values)
    return paths
