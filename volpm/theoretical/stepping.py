"""One period of any model, and its Jacobian, at many points at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from volpm.engine.building import BUILDING
from volpm.engine.program import Program
from volpm.models.core.names import Tensor, Tensors
from volpm.models.core.step import Read, StartKind, replaced, scan
from volpm.models.tree.likelihood import Likelihood
from volpm.models.tree.programs import of_series, program_of, program_with, scalars_of
from volpm.models.tree.specification import Specification
from volpm.models.tree.transition import Slot, Transition
from volpm.theoretical.dynamics import Dynamics

#: The derivative of a series by a slot, in each period or as one number; absent if always zero.
Jacobian = dict[tuple[str, Slot], Any]


class PeriodProgram(Program):
    """A period as a function of the past, from its shocks if `simulating` and else its values.

    Each input is a parameter plus a column, so that the engine's derivatives by the parameters are
    the Jacobian. The settings are the model's parameters, then a variance that overrules the
    step if it is positive.
    """

    def __init__(self, model: Specification, simulating: bool) -> None:
        theta, imposed = [pt.dscalar(label) for label in model.labels], pt.dscalar()
        first = (imposed > 0, pt.switch(imposed > 0, imposed, 1.0))
        own = Transition(
            model.lower(theta), len(model.drivers), len(model.terms), simulating, first
        )
        self.model, self.simulating, self.drivers = model, simulating, model.drivers
        self.slots, self.depths, self.inputs = own.slots, own.depths, own.inputs
        self.names, self.needed = (*own.carried, "variance"), own.needed([own.variance])
        self.entries = tuple((name, place) for name, place in own.places.items() if place[1])
        # A weighted sum of lags is one input, which NumPy works out.
        named = {str(k): w for k, (_, _, w) in enumerate(self.inputs) if w is not None}
        self._weights = Program(theta, [], [], named).values(*named) if named else None
        shifts = [pt.dscalar() for _ in self.inputs]
        symbols = [*own.drivers, *own.x, *(each.symbol for each in self.inputs)]

        def period(_: Read, *row: Tensor) -> tuple[Tensors, Tensors]:
            moved = [
                *row[: len(row) - len(shifts)],
                *map(pt.add, shifts, row[len(row) - len(shifts) :]),
            ]
            values = [*own.carried.values(), own.variance, own.shock_density]
            values = replaced(values, dict(zip(symbols, moved, strict=True)))
            return {}, {f"next:{k}": value for k, value in enumerate(values)}

        outputs = scan(period, columns := [pt.dvector() for _ in symbols])[1]
        *self._following, self._density = outputs
        super().__init__(shifts, [*theta, imposed], columns, outputs)

    def _run(
        self,
        kernel: Any,
        theta: np.ndarray,
        drivers: np.ndarray,
        x: Sequence[Any],
        past: Mapping[Slot, Any],
        imposed: float = 0.0,
    ) -> np.ndarray:
        zeros = np.zeros(drivers.shape[-1])
        values = [sum(w * past[slot] for slot, w in own.items()) for own in self._spans(theta)]
        shifts = [0.0 if np.ndim(value) else value for value in values]
        lagged = [value if np.ndim(value) else zeros for value in values]
        columns = [*drivers, *(zeros + column for column in x), *lagged]
        return np.asarray(kernel([*shifts, *theta, imposed], columns)[1])

    def _spans(self, theta: np.ndarray) -> list[dict[Slot, float]]:
        """The weights of each input on the slots."""
        weights, spans = iter(self._weights(theta, [])[0].tolist() if self._weights else ()), []
        for _, first, own in self.inputs:
            slots = self.slots[first : first + self.depths[self.slots[first][0]]]
            spans.append(
                {slots[0]: 1.0} if own is None else dict(zip(slots, weights, strict=False))
            )
        return spans

    def carried(
        self, start: StartKind, scalars: np.ndarray, columns: Sequence[np.ndarray], *names: str
    ) -> dict[str, np.ndarray]:
        """Along a path: each series, and the named outputs of the model's program."""
        program = program_with(self.model, start, self.simulating, self.entries)
        paths = program.values(*(f"carried:{name}" for name in self.depths), *names)(
            scalars, columns
        )[1]
        return dict(zip((*self.depths, *(f":{name}" for name in names)), paths, strict=True))

    def log_densities(self, *inputs: Any, imposed: float = 0.0) -> np.ndarray:
        """Those of the first series' shocks."""
        return np.asarray(self._run(self.values(self._density), *inputs, imposed=imposed)[0])  # type: ignore[misc]

    def advance(self, *inputs: Any, imposed: float = 0.0) -> np.ndarray:
        """A row for each carried series, then the variance, from `theta`, drivers, `x` and past."""
        return self._run(self.values(*self._following), *inputs, imposed=imposed)  # type: ignore[misc]

    def jacobian(self, *inputs: Any, whole: bool = False) -> Jacobian:
        """The derivatives of the series that the variance depends on, at the same inputs. With
        `whole`, of those on which it may depend at others.
        """
        if not self.inputs:
            return {}
        rows = self._run(self.period_gradients(*self._following), *inputs)
        spans = self._spans(inputs[0])
        entries: dict[tuple[int, Slot], Any] = {}
        for (k, span), row in zip(product(range(len(self.names)), spans), rows, strict=True):
            # A slope that never moves takes no memory, however many lags it has.
            steady = len(span) > 1 and not np.ptp(row)
            for slot, weight in span.items() if row.any() else ():
                slope = entries.get((k, slot), 0.0) + weight * (row[0] if steady else row)
                entries[k, slot] = np.broadcast_to(slope, row.shape)
        # An ARMA mean has roots of its own, which count only if the variance reads the mean.
        needed = [len(self.depths), *map(self.names.index, self.needed if whole else ())]
        for k in needed:
            sources = {self.names.index(slot[0]) for target, slot in entries if target == k}
            needed += sources.difference(needed)
        return {(self.names[k], slot): row for (k, slot), row in entries.items() if k in needed[1:]}


@lru_cache(maxsize=64)
def step_of(model: Specification, simulating: bool) -> PeriodProgram:
    with BUILDING:
        return PeriodProgram(model, simulating)


def jacobian_along(
    step: PeriodProgram,
    theta: np.ndarray,
    columns: Sequence[np.ndarray],
    carried: Mapping[str, np.ndarray],
) -> Jacobian:
    """The Jacobians along a path, from the first period whose lags all lie within it."""
    depth = max(step.depths.values(), default=0)
    if len(columns[0]) <= depth:
        return {}
    past = {(name, lag): carried[name][depth - lag : -lag] for name, lag in step.slots}
    drivers = np.array([columns[k][depth:] for k in step.drivers])
    x = [column[depth:] for column in columns[step.model.width :]]
    return step.jacobian(theta, drivers, x, past, whole=bool(step.model.parts))


def carried_along(likelihood: Likelihood, theta: np.ndarray) -> dict[str, np.ndarray]:
    """Each series of the filter's step, along its sample."""
    step = step_of(likelihood.model, False)
    return step.carried(likelihood.start, likelihood.scalars(theta), likelihood.columns)


class Path(NamedTuple):
    """A simulated path after a burn-in. One whose variance explodes or dies out has not `lasted`,
    and runs from its start up to there.
    """

    columns: list[np.ndarray]
    carried: dict[str, np.ndarray]
    y: list[np.ndarray]
    variance: np.ndarray
    lasted: bool

    @property
    def z(self) -> np.ndarray:
        return self.columns[0]

    @property
    def e(self) -> np.ndarray:
        return np.asarray(np.sqrt(self.variance) * self.z)


def simulated_path(dynamics: Dynamics, length: int, seed: int | None, whole: bool = False) -> Path:
    """With `whole`, it has what the step carries and observes too."""
    model, (kind, settings), first = dynamics.model, dynamics.start, dynamics.first_variance
    columns = dynamics.drawn(length + length // 20, seed)
    scalars = scalars_of(dynamics.theta, 0, settings)
    names = [of_series("y", k) for k in range(len(model.drivers)) if whole]
    if whole:
        paths = step_of(model, True).carried(kind, scalars, columns, "variance", *names)
    else:
        paths = {
            ":variance": program_of(model, kind, True).values("variance")(scalars, columns)[1][0]
        }
    sound = (paths[":variance"] > first * 1e-60) & (paths[":variance"] < first * 1e60)
    kept = slice(length // 20, None) if sound.all() else slice(int(sound.argmin()))
    paths = {name: path[kept] for name, path in paths.items()}
    y = [paths[f":{name}"] for name in names]
    return Path([own[kept] for own in columns], paths, y, paths[":variance"], bool(sound.all()))
