"""One period of any model, and its Jacobian, at many points at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import pytensor.tensor as pt

from volpm.engine.building import BUILDING
from volpm.engine.program import Program
from volpm.models.core.programs import program_of
from volpm.models.core.step import Read, Tensors, real, scan
from volpm.models.univariate.model import Model
from volpm.models.univariate.step import len_of
from volpm.theoretical.dynamics import Dynamics

#: A carried series and a lag of it.
Slot = tuple[str, int]

#: The derivative of a series by a slot, in each period or as one number; absent if always zero.
Jacobian = dict[tuple[str, Slot], Any]


class PeriodProgram(Program):
    """A period as a function of the past, from its shock if `simulating` and else its return.

    Each slot is a parameter plus a column, so that the engine's derivatives by the parameters are
    the Jacobian. The settings are the model's parameters, then a variance that overrules the
    step if it is positive.
    """

    def __init__(self, model: Model, simulating: bool) -> None:
        theta, imposed = [pt.dscalar(label) for label in model.labels], pt.dscalar()
        step = model.lower(theta)
        taps = {name: lags for name, lags in step.taps.items() if name not in step.shapes}
        self.slots = [(name, lag) for name, lags in taps.items() for lag in lags]
        self.depths = {n: max(lags[-1], step.windows.get(n, 0)) for n, lags in taps.items()}
        self.names = (*self.depths, "variance")
        # A weighted sum of lags is one more input, which NumPy works out.
        self._summed, weights = [name for name, _ in step.sums], [real(w) for _, w in step.sums]
        self._ends = np.cumsum([len_of(*pair) for pair in step.sums])
        named = {str(k): vector for k, vector in enumerate(weights)}
        self._weights = Program(theta, [], [], named).values(*named) if named else None
        shifts = [pt.dscalar() for _ in (*self.slots, *weights)]
        columns = [pt.dvector() for _ in range(1 + len(model.terms) + len(shifts))]

        def period(_: Read, driver: Any, *row: Any) -> tuple[Tensors, Tensors]:
            x, lagged = row[: len(model.terms)], row[len(model.terms) :]
            inputs = iter([a + b for a, b in zip(shifts, lagged, strict=True)])
            past, step.weigh = dict(zip(self.slots, inputs, strict=False)), lambda *_: next(inputs)
            first = (imposed > 0, pt.switch(imposed > 0, imposed, 1.0))
            now = step.period(lambda *slot: past[slot], [driver], x, simulating, first)
            values = (*map(now.carried.get, self.depths), now.observations[0].law.variance)
            return {}, {f"next:{k}": value for k, value in enumerate(values)}

        outputs = scan(period, columns)[1]
        super().__init__(shifts, [*theta, imposed], columns, outputs)

    def _run(
        self,
        kernel: Any,
        theta: np.ndarray,
        driver: np.ndarray,
        x: Sequence[Any],
        past: Mapping[Slot, Any],
        imposed: float = 0.0,
    ) -> np.ndarray:
        zeros, values = np.zeros(len(driver)), [past[slot] for slot in self.slots]
        values += [sum(w * past[slot] for slot, w in own.items()) for own in self._sums(theta)]
        shifts = [0.0 if np.ndim(value) else value for value in values]
        lagged = [value if np.ndim(value) else zeros for value in values]
        columns = [driver, *(zeros + column for column in x), *lagged]
        return np.asarray(kernel([*shifts, *theta, imposed], columns)[1])

    def _sums(self, theta: np.ndarray) -> list[dict[Slot, float]]:
        """The weights of each weighted sum."""
        vectors = np.split(self._weights(theta, [])[0], self._ends) if self._weights else []
        pairs = zip(self._summed, vectors, strict=False)
        return [{(name, k): w for k, w in enumerate(own.tolist(), 1)} for name, own in pairs]

    def advance(self, *inputs: Any, imposed: float = 0.0) -> np.ndarray:
        """A row for each carried series, then the variance, from `theta`, driver, `x` and past."""
        return self._run(self.values(*self.outputs), *inputs, imposed=imposed)  # type: ignore[misc]

    def jacobian(self, *inputs: Any) -> Jacobian:
        """The derivatives of the series that the variance depends on, at the same inputs."""
        if not self.slots:
            return {}
        rows = self._run(self.period_gradients(*self.outputs), *inputs)
        spans = [*({slot: 1.0} for slot in self.slots), *self._sums(inputs[0])]
        entries: dict[tuple[int, Slot], Any] = {}
        for (k, span), row in zip(product(range(len(self.names)), spans), rows, strict=True):
            # A slope that never moves takes no memory, however many lags it has.
            steady = len(span) > 1 and not np.ptp(row)
            for slot, weight in span.items() if row.any() else ():
                slope = entries.get((k, slot), 0.0) + weight * (row[0] if steady else row)
                entries[k, slot] = np.broadcast_to(slope, row.shape)
        # An ARMA mean has roots of its own, which count only if the variance reads the mean.
        needed = [len(self.depths)]
        for k in needed:
            sources = {self.names.index(slot[0]) for target, slot in entries if target == k}
            needed += sources.difference(needed)
        return {(self.names[k], slot): row for (k, slot), row in entries.items() if k in needed[1:]}


@lru_cache(maxsize=64)
def step_of(model: Model, simulating: bool) -> PeriodProgram:
    with BUILDING:
        return PeriodProgram(model, simulating)


def jacobian_along(
    step: PeriodProgram,
    theta: np.ndarray,
    driver: np.ndarray,
    x: Sequence[np.ndarray],
    carried: Mapping[str, np.ndarray],
) -> Jacobian:
    """The Jacobians along a path, from the first period whose lags all lie within it."""
    depth = max(step.depths.values(), default=0)
    if len(driver) <= depth:
        return {}
    slots = ((name, lag + 1) for name, own in step.depths.items() for lag in range(own))
    past = {(name, lag): carried[name][depth - lag : -lag] for name, lag in slots}
    return step.jacobian(theta, driver[depth:], [column[depth:] for column in x], past)


def simulated_path(
    dynamics: Dynamics, length: int, seed: int | None, *names: str
) -> tuple[dict[str, np.ndarray], bool]:
    """``z``, ``variance`` and the named series after a burn-in, and whether the path lasted.

    A path whose variance explodes or dies out is returned from its start up to there.
    """
    burn, first = length // 20, dynamics.first_variance
    z = dynamics.law.draw(burn + length, seed)
    columns = [z, *(np.full(len(z), level) for level in dynamics.levels)]
    kernel = program_of(dynamics.model, "first", True).values("variance", *names)
    paths = kernel([*dynamics.theta, 0, first], columns)[1]
    sound = (paths[0] > first * 1e-60) & (paths[0] < first * 1e60)
    kept = slice(burn, None) if sound.all() else slice(int(sound.argmin()))
    named = zip(("z", "variance", *names), (z, *paths), strict=True)
    return {name: path[kept] for name, path in named}, bool(sound.all())
