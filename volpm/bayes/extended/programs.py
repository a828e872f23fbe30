"""The likelihood of a user's graph as a program: on the loops, or else through PyTensor."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan

from volpm.bayes.evaluating import interpreted, without_checks
from volpm.bayes.ops.lifting import Inner
from volpm.engine.program import Program
from volpm.errors import Unavailable
from volpm.models.core.law import LawForm
from volpm.models.core.layout import Layout
from volpm.models.tree.programs import GAUGES, ModelProgram, of_series, weights_of

#: The step of a difference, in standard errors with the other parameters held. Single precision
#: needs a longer one, or rounding would move the standard errors by some percent.
STEP, SINGLE_STEP = 1e-3, 3e-2

NO_RESIDUALS = (
    "This needs the standardised residuals of one series, which the graph does not show by itself. "
    "Give vp.fit_pymc residuals=: the name of a Deterministic or of an observed variable, or a "
    "tensor such as (y - mean) / volatility."
)
NO_SCALE = (
    "The graph does not show the volatility or the law behind these residuals. Write residuals= "
    "as (y - mean) / volatility, or observe y under a distribution such as pm.Normal."
)


class GraphProgram(ModelProgram):
    """The outputs of a `ModelProgram`, as far as the graph has them. It has no state to carry."""

    #: Gives the program for a bootstrap of fixed design.
    designed: Callable[[], GraphProgram]

    def __init__(self, inner: Inner, series: int, gaussian: bool) -> None:
        self._describe(inner, series, gaussian)
        Program.__init__(
            self, self.parameters, self.settings, self.columns, self.outputs, inner.length
        )

    def _describe(self, inner: Inner, series: int, gaussian: bool) -> None:
        skip, outputs = pt.dscalar(), dict(inner.outputs)
        self.parameters, self.settings = inner.parameters, [skip, *inner.settings]
        self.columns = [pt.dvector(), *inner.columns]
        self.slots, self.states = [], []
        self.known_forms: list[LawForm] = []
        self._fisher = gaussian and series == 1 and "volatility" in outputs
        self.slacks = tuple(name for name in outputs if name.startswith("constraint:"))
        self.constraints = tuple(name.partition(":")[2] for name in self.slacks)
        arguments = [f"argument {j}" for j in range(len(outputs))]
        self.arguments = [
            [own for name in arguments if (own := of_series(name, k)) in outputs]
            for k in range(series)
        ]
        counted = pt.arange(inner.length) >= skip
        outputs |= weights_of(outputs, counted, series if "volatility" in outputs else 0)
        gauges = zip(GAUGES, map(pt.as_tensor, np.array([0.0, 1.0])), strict=True)
        self.outputs = outputs | {"total": outputs["loglik"].sum(), **dict(gauges)}

    @property
    def forms(self) -> list[LawForm]:  # type: ignore[override]
        if not self.known_forms:
            self.require(["a law"])
        return self.known_forms

    def kernel(
        self, kind: str, names: tuple[str, ...], recipe: Any, inputs: Any = None, lanes: int = 0
    ) -> Any:
        self.require(names)
        return super().kernel(kind, names, recipe, inputs, lanes)

    def require(self, names: Sequence[str]) -> None:
        if not self.outputs.keys() >= set(names):
            raise Unavailable(NO_SCALE if "z" in self.outputs else NO_RESIDUALS)


class PlainProgram(GraphProgram):
    """For a graph that the engine cannot read. PyTensor gives the values and the exact gradient,
    and the other derivatives are their central differences.
    """

    wide = True

    def __init__(self, inner: Inner, series: int, gaussian: bool, layout: Layout, why: str) -> None:
        self._describe(inner, series, gaussian)
        self.layout, self.foreign = layout, [why]
        self.scalars = len(self.parameters) + len(self.settings)
        self._kernels = {}
        self._functions: dict[Any, Callable[..., Any]] = {}
        self._measured = np.empty(0), np.empty(0)
        self._lock = threading.Lock()
        read = (v for v in ancestors([inner.outputs["loglik"]]) if v.owner)
        single = any(getattr(v, "dtype", None) == "float32" and v.ndim for v in read)
        self._step = SINGLE_STEP if single else STEP

    def _function(self, names: tuple[str, ...], slopes: bool = False) -> Callable[..., Any]:
        """Of the scalars and the columns: the named outputs, or the gradient of each."""
        self.require(names)
        if (names, slopes) not in self._functions:
            outputs = [self.outputs[name] for name in names]
            if slopes:
                options = {"disconnected_inputs": "ignore"}
                outputs = [pt.stack(pt.grad(v, self.parameters, **options)) for v in outputs]
            inputs = [*self.parameters, *self.settings, *self.columns]
            self._functions[names, slopes] = _compiled(inputs, outputs)

        def evaluate(scalars: Any, columns: Any) -> list[np.ndarray]:
            with self._lock:
                return [*map(np.array, self._functions[names, slopes](*scalars, *columns))]

        return evaluate

    def _differences(self, function: Any, scalars: Any, columns: Any, steps: Any) -> np.ndarray:
        """Of the second order, by each parameter in turn; one-sided at a bound."""
        rows, layout = [], self.layout
        for k, step in enumerate(steps):
            move = step * (np.arange(len(scalars)) == k)
            side = int(scalars[k] - step <= layout.lower[k])
            side -= int(scalars[k] + step >= layout.upper[k])
            counts, weights = ((0, 1, 2), (-3, 4, -1)) if side else ((-1, 1), (-1, 1))
            values = [function(scalars + (side or 1) * count * move, columns) for count in counts]
            rows.append(np.tensordot(weights, values, 1) * (side or 1) / (2 * step))
        return np.array(rows)

    def _steps(self, scalars: Any, columns: Any) -> np.ndarray:
        """From the change that the sample could detect, so that no unit of the data matters."""
        theta, terms = scalars[: len(self.parameters)], self._function(("loglik",))
        steps = np.where(theta, np.abs(theta), 1.0) * self._step / math.sqrt(len(columns[0]))
        if np.array_equal(self._measured[0], scalars):
            return self._measured[1]
        for _ in range(2):
            size = np.linalg.norm(self._differences(terms, scalars, columns, steps)[:, 0], axis=1)
            tried, steps = steps, np.where(size * steps > 1e-13, self._step / size, steps)
            steps = np.minimum(steps, (self.layout.upper - self.layout.lower) / 10)
            if (np.abs(np.log(tried / steps)) < 5).all():
                break
        self._measured = scalars.copy(), steps
        return np.asarray(steps)

    def _slopes(self, names: tuple[str, ...], scalars: Any, columns: Any) -> np.ndarray:
        """As ``(name, parameter, period)``."""
        steps = self._steps(scalars, columns)
        return self._differences(self._function(names), scalars, columns, steps).swapaxes(0, 1)

    def values(self, *names: str) -> Any:
        self.require(names)
        series = [self.outputs[name].ndim == 1 and not name.startswith("vector:") for name in names]

        def evaluate(scalars: Any, columns: Any) -> tuple[Any, Any]:
            pairs = list(zip(self._function(names)(scalars, columns), series, strict=True))
            results = np.hstack([[], *(value for value, long in pairs if not long)])
            return results, np.reshape([v for v, long in pairs if long], (-1, len(columns[0])))

        return self.computed(evaluate)

    def derivatives(self, *names: str, hessian: bool = True, beside: Sequence[str] = ()) -> Any:
        size = len(self.parameters)

        def evaluate(scalars: Any, columns: Any) -> tuple[Any, Any]:
            values, gradients = self._function((*names, *beside)), self._function(names, True)
            numbers = np.array(values(scalars, columns))
            jets = [numbers[: len(names)], gradients(scalars, columns)]
            if hessian:
                steps = self._steps(scalars, columns)
                halves = self._differences(gradients, scalars, columns, steps).swapaxes(0, 1) / 2
                jets.append((halves + halves.swapaxes(1, 2)).reshape(len(names), -1))
            return np.append(np.column_stack(jets), numbers[len(names) :]), np.empty(0)

        width = 1 + size + size**2 * hessian
        return self.computed(evaluate, len(names) * width + len(beside))

    def period_gradients(self, *names: str) -> Any:
        self.require(names)
        return self.computed(lambda *at: (np.empty(0), np.vstack([*self._slopes(names, *at)])))


def _compiled(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    """The loops are compiled already, so only a scan of the user's own needs a compiler."""
    outputs = without_checks(outputs)
    if any(item.owner and isinstance(item.owner.op, Scan) for item in ancestors(outputs)):
        return pytensor.function(inputs, outputs, on_unused_input="ignore")  # type: ignore[no-any-return]
    return interpreted(inputs, outputs)
