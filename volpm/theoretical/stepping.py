"""One period of any model, and its Jacobian, at many points at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt

from volpm.engine.program import BUILDING, Program
from volpm.models.core.programs import program_of
from volpm.models.core.step import Read, Tensors, scan
from volpm.models.univariate.model import Model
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
        self.slots = [(name, lag) for name, lags in step.taps.items() for lag in lags]
        self.depths = {name: lags[-1] for name, lags in step.taps.items()}
        self.names = (*self.depths, "variance")
        shifts = [pt.dscalar() for _ in self.slots]
        columns = [pt.dvector() for _ in range(1 + len(model.terms) + len(self.slots))]

        def period(_: Read, driver: Any, *row: Any) -> tuple[Tensors, Tensors]:
            x, lagged = row[: len(model.terms)], row[len(model.terms) :]
            past = {s: a + b for s, a, b in zip(self.slots, shifts, lagged, strict=True)}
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
        shifts = [0.0 if np.ndim(value) else value for value in values]
        lagged = [value if np.ndim(value) else zeros for value in values]
        columns = [driver, *(zeros + column for column in x), *lagged]
        return np.asarray(kernel([*shifts, *theta, imposed], columns)[1])

    def advance(self, *inputs: Any, imposed: float = 0.0) -> np.ndarray:
        """A row for each carried series, then the variance, from `theta`, driver, `x` and past."""
        return self._run(self.values(*self.outputs), *inputs, imposed=imposed)  # type: ignore[misc]

    def jacobian(self, *inputs: Any) -> Jacobian:
        """The derivatives of the series that the variance depends on, at the same inputs."""
        if not self.slots:
            return {}
        rows = self._run(self.period_gradients(*self.outputs), *inputs)
        keys = [(k, slot) for k in range(len(self.names)) for slot in self.slots]
        entries = {key: row for key, row in zip(keys, rows, strict=True) if row.any()}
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
    past = {(name, lag): carried[name][depth - lag : -lag] for name, lag in step.slots}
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
