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

from volpm.engine.solve.quadratic import (
    clamped_target,
    constrained_step,
    free_step,
    positive_definite,
)

#: Twice the gain below which a point is a maximum: it is then within 3e-6 standard errors.
TOLERANCE = 1e-11

#: The same where rounding or a kink in the likelihood stops the line search.
KINK_TOLERANCE = 1e-5

#: Constraints are aimed this far inside, so that a strict inequality holds at the end.
MARGIN = 1e-9

MAX_EVALUATIONS = 300

#: The share of the way to a bound that one step may go. Likelihoods fall steeply at most bounds,
#: which the quadratic model does not see. An attainable zero is exempt, and so is a bound that
#: `INSISTENCE` steps in a row have headed for.
REACH = 0.6
INSISTENCE = 3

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
        return min(self.jets[1:, 0].tolist(), default=0.0) >= -MARGIN


class _Step(NamedTuple):
    target: np.ndarray
    move: np.ndarray
    multipliers: np.ndarray


def maximise(
    evaluate: Evaluate,
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    gradual: bool = False,
) -> Maximum | None:
    """Climb from `start`; None if the objective is not finite there.

    A `gradual` search also approaches zeros by degrees: slower, and less drawn into corners.
    """
    with np.errstate(all="ignore"):
        return _Search(evaluate, lower, upper, gradual).run(
            np.minimum(np.maximum(start, lower), upper)
        )


class _Search:
    def __init__(
        self, evaluate: Evaluate, lower: np.ndarray, upper: np.ndarray, gradual: bool
    ) -> None:
        self.gradual = gradual
        self.function, self.lower, self.upper = evaluate, lower.tolist(), upper.tolist()
        self.size = len(lower)
        self.slopes = slice(1, self.size + 1)
        self.evaluations = 0
        self.multipliers = self.penalties = np.empty(0)
        #: The bounds of the current step, and how many steps in a row each has stopped.
        self.floor, self.ceiling, self.stopped = self.lower, self.upper, [0] * self.size

    def evaluate(self, point: np.ndarray) -> np.ndarray | None:
        self.evaluations += 1
        jets = self.function(point)
        flat = jets.ravel()
        return jets if math.isfinite(flat.dot(flat)) else None

    def run(self, point: np.ndarray) -> Maximum | None:
        jets = self.evaluate(point)
        if jets is None:
            return None
        self.multipliers = self.penalties = np.zeros(len(jets) - 1)
        converged = not self.size
        #: `jets`, but at a kink with gradients averaged over its two sides.
        model, stalls = jets, 0
        while self.size and self.evaluations < MAX_EVALUATIONS:
            self.limit_reach(point)
            step = self.step(point, model)
            if step is None:
                break
            promise = self.promise(model, step)
            if promise < KINK_TOLERANCE and not self.violation(jets) and self.settled(point, step):
                if converged := promise < TOLERANCE:
                    break
                if len(jets) == 1 and not stalls and step.move.dot(step.move) < 1e-8:
                    # So short a step lands where the model says, and needs no further pass.
                    point, converged = step.target, True
                    jets[0, 0] += promise / 2
                    break
            reached, beyond = self.line_search(point, jets, step, promise)
            if reached is not None:
                point, jets = reached
                model, stalls = jets, 0
            elif promise < KINK_TOLERANCE:
                if self.violation(jets):
                    point, jets = self.back_inside(point, jets)
                converged = not self.violation(jets)
                break
            elif beyond is None or (stalls := stalls + 1) > 6:
                break
            else:
                model = self.across_kink(point, model, beyond, step)
        return Maximum(point, jets, self.multipliers, converged, self.evaluations)

    def limit_reach(self, point: np.ndarray) -> None:
        floor, ceiling, stopped = self.lower.copy(), self.upper.copy(), self.stopped
        for k, value in enumerate(point.tolist()):
            stopped[k] = stopped[k] + 1 if value in (self.floor[k], self.ceiling[k]) else 0
            if stopped[k] < INSISTENCE:
                if floor[k] or self.gradual:
                    floor[k] = value + REACH * (floor[k] - value)
                ceiling[k] = value + REACH * (ceiling[k] - value)
        self.floor, self.ceiling = floor, ceiling

    def settled(self, point: np.ndarray, step: _Step) -> bool:
        """Not while a step still rivals the distance to a bound: it may end there, or at a cusp."""
        return all(
            abs(change) <= 0.5 * min(value - low, high - value)
            for value, change, low, high in zip(
                point.tolist(), step.move.tolist(), self.lower, self.upper, strict=True
            )
        )

    def violation(self, jets: np.ndarray) -> bool:
        return len(jets) > 1 and min(jets[1:, 0].tolist()) < 0

    def merit(self, jets: np.ndarray) -> float:
        """The objective less a price on violated constraints."""
        if len(jets) == 1:
            return float(jets.item(0))
        return float(jets.item(0) - self.penalties.dot(np.maximum(MARGIN / 2 - jets[1:, 0], 0)))

    def promise(self, jets: np.ndarray, step: _Step) -> float:
        """The slope of the merit along a step, whose multipliers now set the prices."""
        slope = float(jets[0, self.slopes].dot(step.move))
        if len(jets) == 1:
            return slope
        self.multipliers, least = step.multipliers, 1.5 * step.multipliers
        self.penalties = np.maximum(least, (self.penalties + least) / 2)
        return slope + float(jets.item(0)) - self.merit(jets)

    def step(self, point: np.ndarray, jets: np.ndarray) -> _Step | None:
        size, values = self.size, point.tolist()
        priced = len(jets) > 1 and self.multipliers.any()
        lagrangian = jets[0] + self.multipliers.dot(jets[1:]) if priced else jets[0]
        gradient, curvature = jets[0, self.slopes], -lagrangian[size + 1 :].reshape(size, size)
        # A coefficient pressed against its bound stays there: the curvature need only be
        # positive in the others.
        held = [
            k
            for k, push in enumerate(lagrangian[self.slopes].tolist())
            if values[k] == (self.upper[k] if push > 0 else self.lower[k])
        ]
        if self.violation(jets):
            held = []
        elif not priced:
            box = (gradient, values, self.floor, self.ceiling, held)
            ends = clamped_target(curvature, *box)
            if ends is None and not held:
                curvature = positive_definite(curvature)
                ends = clamped_target(curvature, *box)
            if ends is not None:
                target = np.array(ends)
                move = target - point
                if (
                    len(jets) == 1
                    or (jets[1:, 0] + jets[1:, self.slopes].dot(move)).min() >= MARGIN
                ):
                    return _Step(target, move, self.multipliers)

        rows = jets[1:, self.slopes]
        if held:
            free = np.ones(size)
            free[held] = 0
            gradient, rows = gradient * free, rows * free
            curvature = curvature * (free[:, None] * free) + np.diag(1 - free)
        if free_step(curvature, gradient) is None:
            curvature = self.convex(curvature, rows[self.multipliers > 0])
        return self.exact_step(point, curvature, gradient, rows, MARGIN - jets[1:, 0])

    def convex(self, curvature: np.ndarray, binding: np.ndarray) -> np.ndarray:
        """Stiffening across the binding constraints leaves the step along them as it is."""
        if len(binding):
            lengths = (binding**2 / (np.abs(curvature.diagonal()) + 1e-300)).sum(axis=1)
            stiff = curvature + 10 * (binding.T / (lengths + 1e-300)) @ binding
            if free_step(stiff, stiff[0]) is not None:
                return np.asarray(stiff)
        return positive_definite(curvature)

    def exact_step(
        self,
        point: np.ndarray,
        curvature: np.ndarray,
        gradient: np.ndarray,
        rows: np.ndarray,
        least: np.ndarray,
    ) -> _Step | None:
        ends = [(k, 1.0, end) for k, end in enumerate(self.floor) if end > -math.inf]
        ends += [(k, -1.0, end) for k, end in enumerate(self.ceiling) if end < math.inf]
        count = len(rows)
        every, wanted = np.zeros((count + len(ends), self.size)), np.zeros(count + len(ends))
        every[:count] = rows
        for row, (k, side, end) in enumerate(ends, count):
            every[row, k], wanted[row] = side, side * (end - point[k])
        # A constraint on fixed parameters alone is out of reach, and need only hold.
        shortfall = np.maximum(least, 0)
        slack, shortfall = least - shortfall, shortfall * rows.any(axis=1)
        for share in (1.0, 0.1, 0.0):
            # Far outside, the linearised constraints may not be met in one step.
            wanted[:count] = slack + share * shortfall
            solution = constrained_step(curvature, gradient, every, wanted)
            if solution is None:
                curvature = positive_definite(curvature)
                continue
            move, multipliers = solution
            target = np.minimum(np.maximum(point + move, self.floor), self.ceiling)
            for (k, _, end), price in zip(ends, multipliers[count:].tolist(), strict=True):
                if price > 0:
                    target[k] = end
            return _Step(target, target - point, multipliers[:count])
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
            if (
                found is not None
                and length == 1
                and gain > -10 * promise
                and step.multipliers.any()
            ):
                corrected = self.back_to_constraints(point, found, jets, step)
                if corrected is not None and self.merit(corrected[1]) > level + 1e-4 * promise:
                    return corrected, None
            if length * promise < 1e-8 + 10 * noise:
                return None, found
            # The top of the parabola through the two values and the slope, within limits.
            top = 0.5 * length * promise / (length * promise - gain)
            length *= min(max(top, 0.3), 0.5)
            trial = point + length * step.move

    def back_to_constraints(
        self, point: np.ndarray, found: np.ndarray, jets: np.ndarray, step: _Step
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """A good step along a curved constraint leaves it: correct for that before giving up."""
        shifted = jets.copy()
        shifted[1:, 0] = found[1:, 0] - jets[1:, self.slopes] @ step.move
        corrected = self.step(point, shifted)
        if corrected is None or (values := self.evaluate(corrected.target)) is None:
            return None
        return corrected.target, values

    def back_inside(self, point: np.ndarray, jets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Steps zigzag just outside a kink in a constraint. The shortest way in ends that."""
        flat = jets.copy()
        flat[0, self.slopes] = 0
        flat[1:, 0] += np.minimum(jets[1:, 0], 0)  # Twice as far, since the slope may change.
        step = self.step(point, flat)
        found = None if step is None else self.evaluate(step.target)
        if step is None or found is None or found[0, 0] < jets[0, 0] - 10 * KINK_TOLERANCE:
            return point, jets
        return step.target, found

    def across_kink(
        self, point: np.ndarray, model: np.ndarray, beyond: np.ndarray, step: _Step
    ) -> np.ndarray:
        """At a kink, such as abs(e) at 0, the smallest mix of the two sides' gradients leads on."""
        other = model.copy()
        other[:, self.slopes] = beyond[:, self.slopes]
        rival = self.step(point, other)
        if rival is None:
            return model
        jump = np.append(1.0, self.multipliers) @ (other - model)[:, self.slopes]
        spread = float((rival.move - step.move) @ jump)
        weight = min(max(-float(step.move @ jump) / spread, 0.0), 1.0) if spread > 0 else 0.5
        return model + weight * (other - model)
