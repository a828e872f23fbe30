"""Newton's method with bounds and constraints, on exact second derivatives. It knows no model.

Each step maximises the quadratic model within the bounds and the linearised constraints
(sequential quadratic programming), so a bound is reached exactly. The search ends when a step
promises no gain, which is the first-order condition measured in units of log-likelihood.
These are native routines.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from volpm.engine.native.language import Integers, Matrix, Vector
from volpm.engine.solve.algebra import add_outer, detach, eigen, is_positive, make_positive
from volpm.engine.solve.objective import Objective
from volpm.engine.solve.quadratic import Box, clamped_target, constrained_step

#: Twice the gain below which a point is a maximum: it is then within 3e-6 standard errors.
TOLERANCE = 1e-11

#: The same where rounding or a kink in the likelihood stops the line search.
KINK_TOLERANCE = 1e-5

#: Constraints are aimed this far inside, so that a strict inequality holds at the end.
MARGIN = 1e-9

#: The share of the way to a bound that one step may go. Likelihoods fall steeply at most bounds,
#: which the quadratic model does not see. An attainable zero is exempt, and so is a bound that
#: `INSISTENCE` steps in a row have headed for.
REACH = 0.6
INSISTENCE = 3

#: So many steps in a row, each cut to less than this share, are a zigzag across a kink.
ZIGZAG, CRAWL = 3, 0.1


class Reason(IntEnum):
    """Why a search ended, from the worst to the best."""

    NOT_FINITE = 0  # at the starting point
    INFEASIBLE = 1  # a constraint is broken
    NO_STEP = 2  # the quadratic model has no maximum within the constraints
    STALLED = 3  # a step promises a gain, and no point along it gives one
    EXHAUSTED = 4  # its evaluations
    CONVERGED = 5


@dataclass
class Position:
    """A point and its jets. `prices` are the multipliers, positive for constraints that bind."""

    point: Vector
    jets: Matrix
    prices: Vector
    reason: int = Reason.NOT_FINITE

    @property
    def value(self) -> float:
        return float(self.jets[0, 0])

    @property
    def outside(self) -> bool:
        return bool((self.jets[1:, 0] < 0).any())

    def take(self, other: Position) -> None:
        self.point[:] = other.point
        self.jets[:] = other.jets
        self.prices[:] = other.prices
        self.reason = other.reason

    def curvature(self, out: Matrix) -> None:
        """Write minus the Hessian of the Lagrangian."""
        hessian = 1 + len(self.point)
        out.ravel()[:] = -self.jets[0, hessian:]
        for k in range(len(self.prices)):
            out.ravel()[:] -= self.prices[k] * self.jets[1 + k, hessian:]


@dataclass
class Step:
    target: Vector
    move: Vector
    prices: Vector


def maximise(
    objective: Objective, box: Box, here: Position, gradual: bool, evaluations: int
) -> None:
    """Climb from ``here.point``, and leave `here` where the search ends.

    A `gradual` search also approaches zeros by degrees: slower, and less drawn into corners.
    """
    box.clip(here.point)
    here.prices[:] = 0.0
    here.reason = Reason.NOT_FINITE
    if objective.evaluate(here.point, here.jets):
        reach, stopped = (
            Box(box.lower.copy(), box.upper.copy()),
            np.zeros(len(here.point), np.int64),
        )
        trial = Position(here.point.copy(), here.jets.copy(), here.prices)
        search = Search(objective, box, gradual, here, trial, here.prices.copy(), reach, stopped)
        here.reason = search.run(objective.evaluations + evaluations - 1)
        if (here.jets[1:, 0] < -MARGIN).any():
            here.reason = Reason.INFEASIBLE


@dataclass
class Search:
    objective: Objective
    box: Box
    gradual: bool
    here: Position
    trial: Position
    penalties: Vector
    #: The bounds of the current step, and how many steps in a row each has stopped.
    reach: Box
    stopped: Integers
    crawls: int = 0

    def run(self, limit: int) -> int:
        here, size = self.here, len(self.here.point)
        step = Step(np.zeros(size), np.zeros(size), here.prices.copy())
        # The jets, but at a kink with gradients averaged over its two sides.
        model, stalls = here.jets.copy(), 0
        while size and self.objective.evaluations < limit:
            if not stalls:
                model[:] = here.jets
            self.limit_reach()
            if not self.plan(model, step):
                return Reason.NO_STEP
            promise = self.promise(model, step)
            if promise < self.objective.enough and not here.outside:
                return Reason.CONVERGED
            if promise < KINK_TOLERANCE and not here.outside and self.settled(step):
                # So short a step lands where the model says, and needs no further pass.
                clear = not step.prices.any() and not (model[1:, 0] < 0.01).any()
                short = clear and not stalls and step.move @ step.move < 1e-8
                if promise < TOLERANCE or short:
                    if self.leave_saddle():
                        continue
                    if promise >= TOLERANCE:
                        here.point[:] = step.target
                        here.jets[0, 0] += promise / 2
                    return Reason.CONVERGED
            if self.line_search(step, promise):
                stalls = 0
            elif promise < KINK_TOLERANCE:
                if here.outside:
                    self.back_inside(step, 10 * KINK_TOLERANCE)
                return Reason.STALLED if here.outside else Reason.CONVERGED
            elif self.trial.reason == Reason.NOT_FINITE or stalls == 6:
                return Reason.STALLED
            else:
                stalls += 1
                self.across_kink(model, step)
        if size and here.outside:
            self.back_inside(step, math.inf)
        return Reason.EXHAUSTED if size else Reason.CONVERGED

    def attempt(self, least: float = -math.inf) -> float:
        """The merit at the trial point, or minus infinity. Below `least` no slope is needed."""
        finite = self.objective.evaluate(self.trial.point, self.trial.jets, least)
        self.trial.reason = Reason.STALLED if finite else Reason.NOT_FINITE
        return self.merit(self.trial.jets) if finite else -math.inf

    def merit(self, jets: Matrix) -> float:
        """The objective less a price on violated constraints."""
        return float(jets[0, 0] - self.penalties @ np.maximum(MARGIN / 2 - jets[1:, 0], 0.0))

    def limit_reach(self) -> None:
        point, box, reach = self.here.point, self.box, self.reach
        for k in range(len(point)):
            self.stopped[k] = self.stopped[k] + 1 if reach.touches(point, k) else 0
            reach.lower[k], reach.upper[k] = box.lower[k], box.upper[k]
            if self.stopped[k] < INSISTENCE:
                if box.lower[k] or self.gradual:
                    reach.lower[k] = point[k] + REACH * (box.lower[k] - point[k])
                reach.upper[k] = point[k] + REACH * (box.upper[k] - point[k])

    def settled(self, step: Step) -> bool:
        """Not while a step still rivals the distance to a bound: it may end there, or at a cusp."""
        point, box = self.here.point, self.box
        return bool((abs(step.move) <= np.minimum(point - box.lower, box.upper - point) / 2).all())

    def promise(self, jets: Matrix, step: Step) -> float:
        """The slope of the merit along a step, whose multipliers now set the prices."""
        self.here.prices[:] = step.prices
        self.penalties[:] = np.maximum(1.5 * step.prices, (self.penalties + 1.5 * step.prices) / 2)
        return float(jets[0, 1 : 1 + len(step.move)] @ step.move + jets[0, 0] - self.merit(jets))

    def plan(self, jets: Matrix, step: Step) -> bool:
        """Write the step from here that these jets call for, if there is one."""
        point, prices, size = self.here.point, self.here.prices, len(self.here.point)
        model, curvature = Position(point, jets, prices), np.zeros((size, size))
        model.curvature(curvature)
        slopes, held = np.zeros((len(jets), size)), np.zeros(size, np.int64)
        for row in range(len(jets)):
            slopes[row] = jets[row, 1 : 1 + size]
        gradient, rows = slopes[0], slopes[1:]
        if not model.outside:
            # A coefficient pressed against its bound stays there: the curvature need only be
            # positive in the others.
            held[:] = point == np.where(
                gradient + prices @ rows > 0, self.box.upper, self.box.lower
            )
        if not model.outside and not prices.any():
            reached = clamped_target(curvature, gradient, point, self.reach, held, step.target)
            if not reached and not held.any():
                make_positive(curvature)
                reached = clamped_target(curvature, gradient, point, self.reach, held, step.target)
            step.move[:] = step.target - point
            if reached and (jets[1:, 0] + rows @ step.move >= MARGIN).all():
                step.prices[:] = 0.0
                return True
        for k in range(size):
            if held[k]:
                slopes[:, k] = 0.0
                detach(curvature, k)
        if not is_positive(curvature):
            self.make_convex(curvature, rows)
        return self.exact_step(curvature, gradient, rows, MARGIN - jets[1:, 0], step)

    def make_convex(self, curvature: Matrix, rows: Matrix) -> None:
        """Stiffening across the binding constraints leaves the step along them as it is."""
        stiff = curvature.copy()
        for k in range(len(rows)):
            if self.here.prices[k] > 0:
                length = (rows[k] ** 2 / (abs(curvature.diagonal()) + 1e-300)).sum()
                add_outer(stiff, 10 / (length + 1e-300), rows[k])
        if is_positive(stiff):
            curvature[:] = stiff
        else:
            make_positive(curvature)

    def exact_step(
        self, curvature: Matrix, gradient: Vector, rows: Matrix, least: Vector, step: Step
    ) -> bool:
        point, size, count = self.here.point, len(gradient), len(rows)
        every, wanted = np.zeros((count + 2 * size, size)), np.zeros(count + 2 * size)
        every[:count] = rows
        for k in range(size):
            every[count + 2 * k, k], every[count + 2 * k + 1, k] = 1.0, -1.0
            wanted[count + 2 * k] = self.reach.lower[k] - point[k]
            wanted[count + 2 * k + 1] = point[k] - self.reach.upper[k]
        prices = np.zeros(len(every))
        # Far outside, the linearised constraints may not be met in one step.
        for attempt in range(3):
            for k in range(count):
                # A constraint on fixed parameters alone is out of reach, and need only hold.
                share = 0.0 if attempt == 2 or not rows[k].any() else (0.1 if attempt else 1.0)
                wanted[k] = min(least[k], share * max(least[k], 0.0))
            if constrained_step(curvature, gradient, every, wanted, step.move, prices):
                step.target[:] = point + step.move
                self.reach.clip(step.target)
                for k in range(size):
                    if prices[count + 2 * k] > 0:
                        step.target[k] = self.reach.lower[k]
                    if prices[count + 2 * k + 1] > 0:
                        step.target[k] = self.reach.upper[k]
                step.move[:] = step.target - point
                step.prices[:] = prices[:count]
                return True
            make_positive(curvature)
        return False

    def line_search(self, step: Step, promise: float) -> bool:
        """Move to a better point along the step; or else leave `trial` just beyond this one."""
        here, trial = self.here, self.trial
        level, length = self.merit(here.jets), 1.0
        noise = 1e-14 * abs(level)
        trial.point[:] = step.target
        while True:
            shortest = not length * promise >= 1e-8 + 10 * noise
            zigzag = self.crawls >= ZIGZAG and length < CRAWL and promise >= KINK_TOLERANCE
            # A failure leaves its last slope to `across_kink`.
            gain = self.attempt(-math.inf if shortest or zigzag else level - 2 * noise) - level
            if gain >= 1e-4 * length * promise - (noise if length == 1 else 0.0):
                break
            curved = length == 1 and gain > -10 * promise and step.prices.any()
            if curved and self.back_to_constraints(step) > level + 1e-4 * promise:
                break
            if shortest:
                return False
            if zigzag and gain > -math.inf:
                self.crawls = ZIGZAG - 1
                return False
            # The top of the parabola through the two values and the slope, within limits.
            length *= min(0.5, max(0.3, 0.5 * length * promise / (length * promise - gain)))
            trial.point[:] = here.point + length * step.move
        self.crawls = self.crawls + 1 if length < CRAWL else 0
        here.take(trial)
        return True

    def back_to_constraints(self, step: Step) -> float:
        """A good step along a curved constraint leaves it: the merit once that is corrected."""
        shifted, size = self.here.jets.copy(), len(step.move)
        for row in range(1, len(shifted)):
            shifted[row, 0] = self.trial.jets[row, 0] - shifted[row, 1 : 1 + size] @ step.move
        corrected = Step(self.trial.point, np.zeros(size), step.prices.copy())
        return self.attempt() if self.plan(shifted, corrected) else -math.inf

    def back_inside(self, step: Step, loss: float) -> None:
        """Steps zigzag just outside a kink in a constraint. The shortest way in ends that."""
        flat = self.here.jets.copy()
        flat[0, 1 : 1 + len(step.move)] = 0.0
        flat[1:, 0] += np.minimum(flat[1:, 0], 0.0)  # Twice as far, since the slope may change.
        if self.plan(flat, step):
            self.trial.point[:] = step.target
            finite = self.attempt() > -math.inf
            if finite and self.trial.value >= self.here.value - loss:
                self.here.take(self.trial)

    def across_kink(self, model: Matrix, step: Step) -> None:
        """At a kink, such as abs(e) at 0, the smallest mix of the two sides' gradients leads on."""
        other, end = model.copy(), 1 + len(step.move)
        jump = np.zeros(end - 1)
        for row in range(len(model)):
            other[row, 1:end] = self.trial.jets[row, 1:end]
            price = self.here.prices[row - 1] if row else 1.0
            jump += price * (other[row, 1:end] - model[row, 1:end])
        rival = Step(np.zeros(end - 1), np.zeros(end - 1), step.prices.copy())
        if self.plan(other, rival):
            spread = (rival.move - step.move) @ jump
            weight = min(max(-(step.move @ jump) / spread, 0.0), 1.0) if spread > 0 else 0.5
            model += weight * (other - model)

    def leave_saddle(self) -> bool:
        """Without a slope, a direction in which the likelihood curves up may still lead on."""
        here, size = self.here, len(self.here.point)
        curvature = np.zeros((size, size))
        here.curvature(curvature)
        for k in range(size):
            if self.box.touches(here.point, k):
                detach(curvature, k)
        if here.prices.any() or is_positive(curvature):
            return False
        values, vectors = np.zeros(size), np.zeros((size, size))
        eigen(curvature, values, vectors)
        lowest = int((-values).argmax())
        # An eigenvector carries its rows' scale once, and the direction divides by it.
        direction = np.zeros(size)
        for k in range(size):
            direction[k] = vectors[lowest, k] / (vectors[:, k] ** 2).sum()
        length = 1 / math.sqrt(max(-values[lowest], 1e-6))  # which would gain a half
        for _ in range(10 if values[lowest] < -1e-6 else 0):
            self.trial.point[:] = here.point + length * direction
            self.box.clip(self.trial.point)
            if self.attempt() > here.value + KINK_TOLERANCE and not self.trial.outside:
                here.take(self.trial)
                return True
            length *= -0.5
        return False
