"""Rough climbs from many points, side by side in the lanes of one loop. These are native routines.

Each takes the steps of Newton's search, on a curvature from first derivatives. None reads another,
so the number of lanes changes no result.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from volpm.engine.calling import address, invoke
from volpm.engine.native.language import IntegerMatrix, Integers, Matrix, Vector
from volpm.engine.solve.algebra import add_outer
from volpm.engine.solve.newton import Position, Reason, Search, Step
from volpm.engine.solve.objective import PATHS, RESULTS, SCALARS, Objective
from volpm.engine.solve.quadratic import Box

#: A climb ends at a promise this small. Single precision blurs a height by about a tenth of it.
ROUGHLY = 0.05

#: Below this promise, the change of the gradient along a step corrects the curvature.
SECANT = 100.0


@dataclass
class Lanes:
    """Each matrix has a row for each climb.

    Attributes
    ----------
    loop, width : int
        The address of a loop with so many lanes, which gives the `objective`'s jets.
    kept : vector
        What that loop keeps between its calls.
    points, jets : matrices
        Where each climb stands, and its flat jets there.
    trials, fresh : matrices
        Where it looks next, and the jets there once `evaluate` has run.
    lengths, promises : vectors
        The share of its move that leads to the trial, or 0 before the first; and the slope of the
        merit along the whole move.
    paces, boldness : vectors
        What it has lately gained in a step, or its promise if that is less; and the logarithm of
        the factor by which its steps are lengthened.
    """

    objective: Objective
    loop: int
    width: int
    kept: Vector
    points: Matrix
    jets: Matrix
    trials: Matrix
    fresh: Matrix
    moves: Matrix
    prices: Matrix
    penalties: Matrix
    stopped: IntegerMatrix
    lengths: Vector
    promises: Vector
    paces: Vector
    boldness: Vector

    def evaluate(self, climbs: Integers) -> bool:
        """At the trials of these. False if the search was halted."""
        objective, width, request = self.objective, self.width, self.objective.request.copy()
        flat, rows = objective.results.ravel(), len(objective.results)
        scalars, results = np.zeros((len(objective.scalars), width)), np.zeros((len(flat), width))
        request[SCALARS], request[RESULTS] = address(scalars), address(results)
        request[PATHS] = address(self.kept)
        for group in range((len(climbs) + width - 1) // width):
            if not objective.watch.allows(request[0] * objective.results.shape[1]):
                return False
            own = climbs[group * width : min((group + 1) * width, len(climbs))]
            for lane in range(width):
                if lane < len(own):  # The idle lanes repeat the last.
                    objective.place(self.trials[own[lane]])
                scalars[:, lane] = objective.scalars
            invoke(self.loop, address(request))
            for lane in range(len(own)):
                flat[:] = results[:, lane]
                jets = self.fresh[own[lane]].reshape(rows, self.fresh.shape[1] // rows)
                if not objective.read(self.trials[own[lane]], jets):
                    jets[0, 0] = math.nan
        objective.evaluations += len(climbs)
        return True

    def advance(self, k: int, box: Box) -> int:
        """From the jets at a climb's trial to its next trial. `EXHAUSTED` means: not yet."""
        rows, size = len(self.objective.results), self.points.shape[1]
        shape, length, promise = 1 + size + size**2, self.lengths[k], self.promises[k]
        here = Position(self.points[k], self.jets[k].reshape(rows, shape), self.prices[k])
        trial = Position(self.trials[k], self.fresh[k].reshape(rows, shape), here.prices)
        reach = Box(box.lower.copy(), box.upper.copy())
        search = Search(
            self.objective, box, True, here, trial, self.penalties[k], reach, self.stopped[k]
        )
        step = Step(trial.point, self.moves[k], here.prices.copy())
        gain = -math.inf if math.isnan(trial.value) else 0.0
        if length and not gain:
            gain = search.merit(trial.jets) - search.merit(here.jets)
        self.paces[k] = 0.6 * self.paces[k] + 0.4 * max(gain, 0.0)
        if not gain >= 0:
            self.boldness[k] = 0.0
            if not length * promise > ROUGHLY / 5:
                return Reason.STALLED if length else Reason.NOT_FINITE
            slope = length * promise
            self.lengths[k] *= min(0.5, max(0.1, 0.5 * slope / (slope - gain)))
            trial.point[:] = here.point + self.lengths[k] * step.move
            return Reason.EXHAUSTED
        if length and promise < SECANT:
            _correct(here, trial)
        elif length == 1:
            # Far from a maximum the scores' outer product is far too large a curvature.
            top = 0.5 * promise / max(promise - gain, promise / 4)
            self.boldness[k] = min(max(self.boldness[k] + math.log(top), 0.0), math.log(8))
            trial.jets[0, 1 + size :] *= math.exp(-self.boldness[k])
        here.take(trial)
        search.limit_reach()
        if not search.plan(here.jets, step):
            return Reason.NO_STEP
        self.lengths[k], self.promises[k] = 1.0, search.promise(here.jets, step)
        self.paces[k] = min(self.paces[k], self.promises[k]) if length else self.promises[k]
        done = self.promises[k] < ROUGHLY and not here.outside
        return Reason.CONVERGED if done else Reason.EXHAUSTED


def _correct(before: Position, after: Position) -> None:
    """BFGS's update of the curvature `after` a step. A wild shock makes the true one far larger
    than the expected one.
    """
    size = len(before.point)
    move, hessian = after.point - before.point, after.jets[0, 1 + size :].reshape(size, size)
    change, expected = after.jets[0, 1 : 1 + size] - before.jets[0, 1 : 1 + size], hessian @ move
    if change @ move < 0.2 * (expected @ move) and expected @ move < 0:
        add_outer(hessian, -1 / (expected @ move), expected)
        add_outer(hessian, 1 / (change @ move), change)
