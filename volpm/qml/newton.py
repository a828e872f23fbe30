"""Newton's method with bounds and constraints, on exact second derivatives. It knows no model.

Each step maximises the quadratic model within the bounds and the linearised constraints
(sequential quadratic programming), so a bound is reached exactly. The search ends when a step
promises no gain, which is the first-order condition measured in units of log-likelihood.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from volpm.qml.quadratic import constrained_step, free_step, positive_definite

#: Twice the gain below which a point is a maximum: it is then within 3e-6 standard errors.
TOLERANCE = 1e-11

#: The same where rounding or a kink in the likelihood stops the line search.
KINK_TOLERANCE = 1e-5

#: Constraints are aimed this far inside, so that a strict inequality holds at the end.
MARGIN = 1e-9

MAX_STEPS = 200

#: A row for the objective and for each constraint: the value, the gradient, the flat Hessian.
Evaluate = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Maximum:
    """Where a search ended. `multipliers` are positive for the constraints that bind."""

    point: np.ndarray
    jets: np.ndarray
    multipliers: np.ndarray
    converged: bool
    evaluations: int

    @property
    def value(self) -> float:
        return float(self.jets[0, 0])

    @property
    def feasible(self) -> bool:
        return bool((self.jets[1:, 0] >= -MARGIN).all())


class _Step(NamedTuple):
    target: np.ndarray
    move: np.ndarray
    multipliers: np.ndarray


def maximise(
    evaluate: Evaluate, start: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Maximum | None:
    """Climb from `start`; None if the objective is not finite there."""
    with np.errstate(all="ignore"):
        return _Search(evaluate, lower, upper).run(np.minimum(np.maximum(start, lower), upper))


class _Search:
    def __init__(self, evaluate: Evaluate, lower: np.ndarray, upper: np.ndarray) -> None:
        self.function, self.lower, self.upper = evaluate, lower, upper
        self.size = len(lower)
        self.evaluations = 0
        self.multipliers = self.penalties = np.empty(0)

    def evaluate(self, point: np.ndarray) -> np.ndarray | None:
        self.evaluations += 1
        jets = self.function(point)
        return jets if math.isfinite(jets.sum()) else None

    def run(self, point: np.ndarray) -> Maximum | None:
        jets = self.evaluate(point)
        if jets is None:
            return None
        self.multipliers = self.penalties = np.zeros(len(jets) - 1)
        converged = not self.size
        #: `jets`, but at a kink with gradients averaged over its two sides.
        model, stalls = jets, 0
        for _ in range(MAX_STEPS if self.size else 0):
            step = self.step(point, model)
            if step is None:
                break
            promise = self.promise(model, step)
            # The curvature is not to be trusted while a step still multiplies the distance to a
            # bound, as it does beside a cusp.
            if promise < TOLERANCE and self.violation(jets) == 0 and self.settled(point, step):
                converged = True
                break
            reached, beyond = self.line_search(point, jets, step, promise)
            if reached is not None:
                point, jets = reached
                model, stalls = jets, 0
            elif promise < KINK_TOLERANCE:
                converged = self.violation(jets) == 0
                break
            elif beyond is None or (stalls := stalls + 1) > 6:
                break
            else:
                model = self.across_kink(point, model, beyond, step)
        return Maximum(point, jets, self.multipliers, converged, self.evaluations)

    def settled(self, point: np.ndarray, step: _Step) -> bool:
        return bool((np.abs(step.move) <= 0.5 * (point - self.lower)).all())

    def violation(self, jets: np.ndarray) -> float:
        return float(np.maximum(-jets[1:, 0], 0).sum()) if len(jets) > 1 else 0.0

    def merit(self, jets: np.ndarray) -> float:
        """The objective less a price on violated constraints."""
        if len(jets) == 1:
            return float(jets[0, 0])
        return float(jets[0, 0] - self.penalties @ np.maximum(MARGIN / 2 - jets[1:, 0], 0))

    def promise(self, jets: np.ndarray, step: _Step) -> float:
        """The slope of the merit along a step, whose multipliers now set the prices."""
        slope = float(jets[0, 1 : self.size + 1] @ step.move)
        if len(jets) == 1:
            return slope
        self.multipliers = step.multipliers
        self.penalties = np.maximum(
            1.5 * step.multipliers, self.penalties / 2 + 0.75 * step.multipliers
        )
        return slope + float(jets[0, 0]) - self.merit(jets)

    def step(self, point: np.ndarray, jets: np.ndarray) -> _Step | None:
        size, lower, upper = self.size, self.lower, self.upper
        lagrangian = jets[0] + self.multipliers @ jets[1:] if len(jets) > 1 else jets[0]
        gradient = jets[0, 1 : size + 1]
        curvature = -lagrangian[size + 1 :].reshape(size, size)

        # A coefficient pressed against its bound stays there: the curvature need only be
        # positive in the others.
        push = lagrangian[1 : size + 1]
        held = point == np.where(push > 0, upper, lower)
        if held.any() and not self.violation(jets):
            free = ~held
            gradient = gradient * free
            curvature = curvature * (free[:, None] * free) + np.diag(held)
        else:
            free = None

        move = free_step(curvature, gradient)
        if move is not None:
            target = point + move
            inside = ((target >= lower) & (target <= upper)).all()
            if inside and (
                len(jets) == 1 or (jets[1:, 0] + jets[1:, 1 : size + 1] @ move >= MARGIN).all()
            ):
                return _Step(target, move, self.multipliers * 0)

        rows = jets[1:, 1 : size + 1] if free is None else jets[1:, 1 : size + 1] * free
        if move is None:
            curvature = self.convex(curvature, rows[self.multipliers > 0])
        return self.bounded_step(point, curvature, gradient, rows, MARGIN - jets[1:, 0])

    def convex(self, curvature: np.ndarray, binding: np.ndarray) -> np.ndarray:
        """Stiffening across the binding constraints leaves the step along them as it is."""
        if len(binding):
            lengths = (binding**2 / (np.abs(curvature.diagonal()) + 1e-300)).sum(axis=1)
            stiff = curvature + 10 * (binding.T / (lengths + 1e-300)) @ binding
            if free_step(stiff, stiff[0]) is not None:
                return np.asarray(stiff)
        return positive_definite(curvature)

    def bounded_step(
        self,
        point: np.ndarray,
        curvature: np.ndarray,
        gradient: np.ndarray,
        rows: np.ndarray,
        least: np.ndarray,
    ) -> _Step | None:
        below, above = np.flatnonzero(self.lower > -np.inf), np.flatnonzero(self.upper < np.inf)
        identity = np.eye(self.size)
        every = np.concatenate([rows, identity[below], -identity[above]])
        limits = np.concatenate([(self.lower - point)[below], (point - self.upper)[above]])
        # A constraint on fixed parameters alone is out of reach, and need only hold.
        least = np.where(rows.any(axis=1), least, np.minimum(least, 0))
        for share in (1.0, 0.1, 0.0):
            # Far outside, the linearised constraints may not be met in one step.
            wanted = np.concatenate([np.where(least > 0, share * least, least), limits])
            solution = constrained_step(curvature, gradient, every, wanted)
            if solution is None:
                curvature = positive_definite(curvature)
                continue
            move, multipliers = solution
            target = np.minimum(np.maximum(point + move, self.lower), self.upper)
            at_lower = below[multipliers[len(rows) : len(rows) + len(below)] > 0]
            at_upper = above[multipliers[len(rows) + len(below) :] > 0]
            target[at_lower], target[at_upper] = self.lower[at_lower], self.upper[at_upper]
            return _Step(target, target - point, multipliers[: len(rows)])
        return None

    def line_search(
        self, point: np.ndarray, jets: np.ndarray, step: _Step, promise: float
    ) -> tuple[tuple[np.ndarray, np.ndarray] | None, np.ndarray | None]:
        """A better point along the step; or else None, and the jets just beyond this one."""
        level, length, trial = self.merit(jets), 1.0, step.target
        noise = 1e-14 * abs(level)
        while True:
            found = self.evaluate(trial)
            gain = -math.inf if found is None else self.merit(found) - level
            if found is not None and gain >= 1e-4 * length * promise - noise * (length == 1):
                return (trial, found), None
            if found is not None and length == 1 and step.multipliers.any():
                corrected = self.back_to_constraints(trial, found, jets, step)
                if corrected is not None and self.merit(corrected[1]) > level + 1e-4 * promise:
                    return corrected, None
            if length * promise < 1e-8 + 10 * noise:
                return None, found
            # The top of the parabola through the two values and the slope, within limits.
            top = 0.5 * length * promise / (length * promise - gain)
            length *= min(max(top, 0.2), 0.5)
            trial = point + length * step.move

    def back_to_constraints(
        self, trial: np.ndarray, found: np.ndarray, jets: np.ndarray, step: _Step
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """A good step along a curved constraint leaves it: correct for that before giving up."""
        shifted = jets.copy()
        shifted[1:, 0] = found[1:, 0] - jets[1:, 1 : self.size + 1] @ step.move
        corrected = self.step(
            np.minimum(np.maximum(trial - step.move, self.lower), self.upper), shifted
        )
        if corrected is None or (values := self.evaluate(corrected.target)) is None:
            return None
        return corrected.target, values

    def across_kink(
        self, point: np.ndarray, model: np.ndarray, beyond: np.ndarray, step: _Step
    ) -> np.ndarray:
        """At a kink, such as abs(e) at 0, the smallest mix of the two sides' gradients leads on."""
        slopes = slice(1, self.size + 1)
        other = model.copy()
        other[:, slopes] = beyond[:, slopes]
        rival = self.step(point, other)
        if rival is None:
            return model
        jump = np.append(1.0, self.multipliers) @ (other - model)[:, slopes]
        spread = float((rival.move - step.move) @ jump)
        weight = min(max(-float(step.move @ jump) / spread, 0.0), 1.0) if spread > 0 else 0.5
        return model + weight * (other - model)
