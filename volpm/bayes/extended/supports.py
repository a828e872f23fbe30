"""The support of each free variable, from the model's own transform and from its prior."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import Transform
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from volpm.bayes.evaluating import as_written, initial_values, log_density
from volpm.bayes.extended.walls import Condition, conditions, walls
from volpm.engine.graph.tensors import operation_of
from volpm.errors import ModelError
from volpm.models.core.step import replaced

#: A transform has reached an end of its range if it gives the same value at both of these.
FAR, FARTHER = 1e50, 1e100


class Plane(NamedTuple):
    """The last entries of a flat variable, as ``offset + weights @ the others``."""

    derived: list[int]
    weights: np.ndarray
    offset: np.ndarray

    def completed(self, variable: TensorVariable) -> TensorVariable:
        """The variable with its `derived` entries worked out."""
        flat = variable.ravel()
        entries = [flat[k] for k in range(self.weights.shape[1])]
        for k, row, offset in zip(self.derived, self.weights, self.offset, strict=True):
            terms = (row[j] * flat[j] for j in np.flatnonzero(row).tolist())
            entries[k] = sum(terms, pt.constant(offset))
        return pt.stack(entries).reshape(variable.type.shape).astype(variable.dtype)


class Support(NamedTuple):
    """What can be imposed of it, and a test of all of it, in the model's own variables."""

    conditions: list[Condition]
    plane: Plane | None
    inside: TensorVariable


class Supports:
    """Those of a model's free variables, each read when asked for.

    Attributes
    ----------
    point : mapping
        The model's initial value of each.
    """

    def __init__(self, model: pm.Model) -> None:
        self._model, self._read = model, dict[TensorVariable, Support]()
        self.point = dict(zip(model.free_RVs, initial_values(model, model.free_RVs), strict=True))

    def __getitem__(self, variable: TensorVariable) -> Support:
        if variable not in self._read:
            self._read[variable] = self._support(variable)
        return self._read[variable]

    def function(
        self, inputs: Sequence[TensorVariable], outputs: Sequence[TensorVariable]
    ) -> Callable[..., list[np.ndarray]]:
        """With each free variable that is not among the `inputs` at its initial value."""
        swaps = {rv: self._model.rvs_to_values[rv] for rv in self._model.observed_RVs}
        swaps |= {rv: pt.constant(value, dtype=rv.dtype) for rv, value in self.point.items()}
        swaps |= {variable: variable.type() for variable in inputs}
        function = as_written([swaps[v] for v in inputs], replaced(outputs, swaps))

        def evaluate(*values: np.ndarray) -> list[np.ndarray]:
            with np.errstate(all="ignore"):
                typed = (np.asarray(x, v.dtype) for x, v in zip(values, inputs, strict=True))
                return [np.array(result, dtype=float) for result in function(*typed)]

        return evaluate

    def _support(self, rv: TensorVariable) -> Support:
        if not rv.dtype.startswith("float"):
            raise ModelError(f"{rv.name} has a discrete distribution. Give it a continuous one.")
        name, found, plane, inside = f"the support of {rv.name}", [], None, pt.constant(np.True_)
        with warnings.catch_warnings(action="ignore"):  # A mixture warns if it has no default.
            transform = self._model.rvs_to_transforms[rv] or _default_transform(rv.owner.op, rv)
        if transform is not None:
            slacks, plane = self._range(rv, transform)
            found += [Condition(name, slack) for slack in slacks]
            again = transform.backward(transform.forward(rv, *rv.owner.inputs), *rv.owner.inputs)
            inside &= pt.all(pt.abs(again - rv) <= 1e-5 * (1 + pt.abs(rv)))
        with suppress(NotImplementedError):  # A prior that can only be drawn from.
            density = log_density(self._model, rv, rv)
            own = (each for wall in walls(density) for each in conditions(name, wall))
            # The likelihood may be highest at an end that the prior leaves out, as pi = 0 is.
            found += [each._replace(strict=False) for each in own]
            inside &= pt.all(density > -math.inf)
        return Support(found, plane, inside)

    def _range(
        self, rv: TensorVariable, transform: Transform
    ) -> tuple[list[TensorVariable], Plane | None]:
        """Margins that are positive within the range, and the plane in which it lies."""
        forward = transform.forward(rv, *rv.owner.inputs)
        shape = np.shape(self.function([], [forward])()[0]) if rv.ndim else ()
        free = pt.tensor(dtype="float64", shape=shape)
        backward = transform.backward(free, *rv.owner.inputs)
        function, size = self.function([free], [backward]), math.prod(shape)

        def image(flat: np.ndarray | float) -> np.ndarray:
            return function(np.broadcast_to(flat, size).reshape(shape))[0]

        centre = image(0.0)
        if not np.isfinite(self.point[rv]).all():  # The prior's own lies outside the range.
            self.point[rv] = centre
        if centre.shape == shape and _entry_by_entry(image, size):
            slacks = []
            for side in (-1.0, 1.0):
                far, farther = image(side * FAR), image(side * FARTHER)
                reached = np.isfinite(far) & np.isclose(far, farther, 1e-12, 1e-20)
                if reached.any():
                    (end,) = replaced(
                        [backward], {free: pt.constant(np.full(shape, side * FARTHER))}
                    )
                    sign = np.where(reached, np.sign(far - centre), 1.0)
                    slacks.append(sign * (pt.where(reached, end, math.inf) - rv))
            return slacks, None
        return [*_logarithms(forward, rv)], _plane(rv.name, image, size, centre.size)


def _entry_by_entry(image: Callable[..., np.ndarray], size: int) -> bool:
    """Any two entries differ in some bit of their positions, and one then moves alone."""
    bits = np.arange(size) >> np.arange((size - 1).bit_length())[:, None] & 1 > 0
    centre = image(0.0).ravel()
    return all((image(1.0 * moved).ravel() == centre)[~moved].all() for moved in (*bits, *~bits))


def _logarithms(forward: TensorVariable, rv: TensorVariable) -> Iterator[TensorVariable]:
    """The way from a constrained value to a free one takes logarithms of what must be positive."""
    for step in ancestors([forward], [rv]):
        if operation_of(step) == "log" and rv in ancestors([step], [rv]):
            yield step.owner.inputs[0]


def _plane(name: str, image: Callable[..., np.ndarray], size: int, entries: int) -> Plane | None:
    """Of a transform that makes so many `entries` from `size` free values."""
    from scipy.linalg import null_space

    if entries <= size:
        return None
    draws = np.random.default_rng(0).normal(size=(2 * entries, size))
    points = np.array([image(draw).ravel() for draw in draws])
    normals = null_space(points - points.mean(axis=0), 1e-6).T
    if len(normals) != entries - size:
        raise ModelError(
            f"The support of {name} is a curved surface, on which fit_pymc cannot search. Write it "
            "as a function of variables that are free within bounds."
        )
    derived: list[int] = []
    for k in reversed(range(entries)):
        if np.linalg.matrix_rank(normals[:, [k, *derived]], 1e-6) > len(derived):
            derived.insert(0, k)
    weights = -np.linalg.solve(normals[:, derived], normals)
    weights[:, derived] = 0.0
    offset = points[0, derived] - weights @ points[0]
    return Plane(derived, _whole(weights), _whole(offset))


def _whole(values: np.ndarray) -> np.ndarray:
    """Without the rounding of those that are whole numbers, as all are for a sum."""
    return np.where(np.abs(values - values.round()) < 1e-6, values.round(), values)
