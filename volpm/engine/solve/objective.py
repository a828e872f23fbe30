"""A compiled loop as the search sees it: free parameters only, and free of units."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from volpm.engine.calling import address, invoke
from volpm.engine.native.language import Integers, Matrix, Vector
from volpm.engine.solve.algebra import add_outer, congruence

#: Periods times entries of the Hessian between two looks at Python's signals: some 30 ms.
WORK_BETWEEN_POLLS = 5e7

#: Where a loop's request holds the addresses of its scalars, its results, its paths, its callback
#: and its first column.
SCALARS, RESULTS, PATHS, CALLBACK, COLUMNS = 2, 4, 5, 6, 7


@dataclass
class Watch:
    """Lets Python end a long call: the function at `poll` sets ``halted[0]``."""

    poll: int
    halted: Integers
    work: float = 0.0

    def allows(self, work: float) -> bool:
        self.work += work
        if self.work > WORK_BETWEEN_POLLS:
            self.work = 0.0
            invoke(self.poll, address(self.halted))
        return not self.halted[0]


@dataclass
class Objective:
    """A function of a `point`, whose coordinate ``i`` gives the parameter at ``free[i]`` as
    ``point[i] unit[i] exp(exponents[i] @ point)``.

    The data are never rescaled. The same search in other units passes through the same points.

    Attributes
    ----------
    loop : int
        The address of the code that serves `request`: it reads `scalars` and writes `results`.
    glance : int
        That of code which writes only the values, side by side; or 0 if the jets are cheap.
    results : matrix
        The *jets* by all `count` parameters: a row for the likelihood and for each constraint, of
        the value, the gradient and the flat Hessian.
    origin : vector
        Unless it is empty, nearness to this point stands in for the likelihood.
    enough : float
        A search ends once a step promises less than this, short of the maximum.
    """

    loop: int
    glance: int
    request: Integers
    scalars: Vector
    results: Matrix
    count: int
    free: Integers
    unit: Vector
    exponents: Matrix
    origin: Vector
    watch: Watch
    enough: float = 0.0
    evaluations: int = 0

    def place(self, point: Vector) -> None:
        """Set the free parameters among `scalars`."""
        for i in range(len(point)):
            self.scalars[self.free[i]] = point[i] * self.unit_at(point, i)

    def unit_at(self, point: Vector, i: int) -> float:
        exponent = self.exponents[i] @ point
        return float(self.unit[i] * math.exp(exponent) if exponent else self.unit[i])

    def locate(self, theta: Vector, point: Vector) -> None:
        """Write the coordinates of a parameter vector. An exponent has no units of its own."""
        plain = theta[self.free] / self.unit
        for i in range(len(point)):
            point[i] = theta[self.free[i]] / self.unit_at(plain, i)

    def evaluate(self, point: Vector, jets: Matrix, least: float = -math.inf) -> bool:
        """Write the jets by the point's coordinates, and say whether they are finite. Where the
        function is below `least`, their values may be all that is written.
        """
        if not self.watch.allows(self.request[0] * self.results.shape[1]):
            return False
        self.evaluations += 1
        self.place(point)
        if self.glance and least > -math.inf and not len(self.origin):
            invoke(self.glance, address(self.request))
            if not self.results[0, 0] >= least:
                jets[:, 0] = self.results.ravel()[: len(jets)]
                return math.isfinite(jets[:, 0].sum())
        invoke(self.loop, address(self.request))
        return self.read(point, jets)

    def read(self, point: Vector, jets: Matrix) -> bool:
        """As `evaluate`, from the `results` at this point."""
        size, count, free = len(point), self.count, self.free
        units = np.zeros(size)
        for i in range(size):
            units[i] = self.unit_at(point, i)
        for row in range(len(jets)):
            given, hessian = self.results[row], jets[row, 1 + size :].reshape(size, size)
            jets[row, 0] = given[0]
            for i in range(size):
                jets[row, 1 + i] = given[1 + free[i]] * units[i]
                hessian[i] = given[1 + count * (1 + free[i]) :][free] * (units[i] * units)
            if self.exponents.any():
                self.bend(point, jets[row, 1 : 1 + size], hessian)
        if len(self.origin):
            jets[0] = 0.0
            jets[0, 0] = -((point - self.origin) ** 2).sum() / 2
            jets[0, 1 : 1 + size] = self.origin - point
            for i in range(size):
                jets[0, 1 + size + i * (size + 1)] = -1.0
        return math.isfinite(jets.ravel() @ jets.ravel())

    def bend(self, point: Vector, gradient: Vector, hessian: Matrix) -> None:
        """The rest of the chain rule, where units move with the point."""
        size, exponents = len(point), self.exponents
        transposed, slopes = np.zeros((size, size)), gradient.copy()
        for i in range(size):
            transposed[i] = point * exponents[:, i]
            transposed[i, i] += 1.0
        gradient[:] = transposed @ slopes
        congruence(transposed, hessian, hessian)
        for i in range(size):
            add_outer(hessian, slopes[i] * point[i], exponents[i])
            hessian[i] += slopes[i] * exponents[i] + slopes * exponents[:, i]
