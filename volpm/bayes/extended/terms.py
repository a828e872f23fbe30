"""The likelihood of a PyMC model, period by period, as a function of its natural parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.raise_op import CheckAndRaise
from pytensor.scan.op import Scan
from pytensor.tensor.math import Sum
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.subtensor import Subtensor

from volpm.bayes.evaluating import as_written, known_shape, log_density
from volpm.bayes.extended.supports import Supports
from volpm.bayes.extended.walls import is_only_walls, walls
from volpm.bayes.ops.density import source_of
from volpm.bayes.ops.loops import Loop, Paths, Total
from volpm.bayes.symbolic.process import ProcessRV
from volpm.errors import ModelError
from volpm.models.core.step import replaced


def loops_in(outputs: list[Any]) -> list[Any]:
    """A node for each volatility recursion."""
    owners = (item.owner for item in ancestors(outputs) if item.owner)
    return list({tuple(n.inputs): n for n in owners if isinstance(n.op, Loop)}.values())


def _scans(output: Any, variables: list[Any]) -> list[Any]:
    """Those between the model's `variables` and the output."""
    between = (v for v in ancestors([output], blockers=variables) if v not in variables)
    return [v.owner for v in between if v.owner and isinstance(v.owner.op, Scan)]


def _pointwise(source: Any, inputs: list[Any]) -> Any:
    """A loop's terms as ``(batch, period)``, zero where they are skipped."""
    terms = Paths(source, ["loglik"])(*inputs)[0]
    return pt.switch(pt.arange(inputs[2].shape[-1]) >= inputs[1][:, :1], terms, 0.0)


def _unsummed(potential: Any) -> tuple[Any, Any]:
    """The terms of a potential that is written as their sum; and the loop, if they are its own."""
    inner = potential
    while inner.owner and type(inner.owner.op).__name__ in ("Sum", "DimShuffle", "Subtensor"):
        op, first = inner.owner.op, inner.owner.inputs[0]
        if isinstance(op, Subtensor) and (first.type.shape[0] != 1 or len(op.idx_list) > 1):
            break
        inner = first
        potential = first if isinstance(op, Sum) else potential
    node = inner.owner
    if node and isinstance(node.op, Total):
        return _pointwise(node.op.source, node.inputs), node
    return potential, node if node and getattr(node.op, "names", ()) == ("loglik",) else None


def _opened(logp: Any) -> Any:
    """The terms of a whole series' log density, if it is their checked sum, as in pm.GARCH11."""
    if logp.ndim or (node := logp.owner) is None:
        return logp
    if isinstance(node.op, CheckAndRaise):
        return node.op(_opened(node.inputs[0]), *node.inputs[1:])
    return node.inputs[0] if isinstance(node.op, Sum) else logp


class Terms:
    """The observed variables and the potentials of a model, each with a term for every period.

    Attributes
    ----------
    variables : list
        The free variables that the terms depend on, and `inputs` a stand-in for each.
    derived : mapping
        By position, the elements that follow from the others, as the last of a simplex does.
    loglik : tensor
        The sum of the terms in each of the `periods`, as a function of `inputs`.
    loops : list of Apply
        A node for each volatility recursion in it.
    potentials : mapping
        Those that count, each with its loop if it is just that loop's likelihood.
    """

    def __init__(self, model: pm.Model) -> None:
        self.notes: list[str] = []
        self.potentials: dict[str, Any] = {}
        parts = self._parts(model)
        scans = (node for part in parts.values() for node in _scans(part, model.basic_RVs))
        if any(isinstance(v.type, RandomType) for node in scans for v in node.inputs):
            raise ModelError(
                "A scan draws random numbers, as it does when its step reads a variable from "
                "outside. Pass each variable to the step through non_sequences=."
            )
        reached = set(ancestors(list(parts.values()), blockers=model.basic_RVs))
        order = {rv: getattr(rv.tag, "order", (k, 0)) for k, rv in enumerate(model.free_RVs)}
        self.variables = sorted(reached.intersection(order), key=order.__getitem__)
        if not self.variables:
            raise ModelError("The likelihood depends on no free variable: there is nothing to fit.")
        self._idle = [rv for rv in model.free_RVs if rv not in reached]
        if idle := ", ".join(rv.name for rv in self._idle):
            self.notes.append(f"Only priors depend on {idle}, so they are left out.")

        self.shapes: list[Any] = [known_shape(rv) for rv in self.variables]
        pairs = list(zip(self.variables, self.shapes, strict=True))
        self.inputs = [pt.tensor(rv.name, dtype=rv.dtype, shape=shape) for rv, shape in pairs]
        self._swaps = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        self.slices = list(itertools.starmap(slice, itertools.pairwise(ends)))
        self.labels = [label for pair in pairs for label in _labels(model, *pair)]
        self.supports, self.derived = Supports(model), dict[int, Any]()
        for rv, value, at in zip(self.variables, self.inputs, self.slices, strict=True):
            if plane := self.supports[rv].plane:
                value = plane.completed(value)
                self.derived |= {at.start + k: value.ravel()[k] for k in plane.derived}
            self._swaps[rv] = value

        natural = dict(zip(parts, map(pt.atleast_1d, self.natural(*parts.values())), strict=True))
        lengths = {name: known_shape(part)[-1] for name, part in natural.items()}
        if len(set(lengths.values())) > 1 or not (periods := next(iter(lengths.values()))):
            raise ModelError(
                f"The terms of the likelihood differ in length: {lengths}. The standard errors "
                "pair them by period, so give each one term a period, with time last."
            )
        self.periods = periods
        sums = [part.sum(tuple(range(part.ndim - 1))) for part in natural.values()]
        self.loglik = sum(sums[1:], sums[0])
        self.loops = loops_in([self.loglik])

    def natural(self, *tensors: Any, idle: Mapping[Any, Any] | None = None) -> list[Any]:
        """Tensors of the model, as functions of `inputs` and of the data.

        `idle` has values for variables that the terms do not depend on.
        """
        swapped = replaced(tensors, {**self._swaps, **(idle or {})})
        if stray := [rv.name for rv in ancestors(swapped) if rv in self._idle]:
            raise ModelError(f"The likelihood says nothing of {stray[0]}, so it cannot be read.")
        return list(swapped)

    def flat(self, values: list[Any]) -> np.ndarray:
        """A value for each variable, as one for each label."""
        pairs = zip(values, self.shapes, strict=True)
        return np.hstack([np.broadcast_to(v, shape).ravel() for v, shape in pairs], dtype=float)

    def function(self, outputs: list[Any]) -> Callable[[np.ndarray], list[np.ndarray]]:
        """Of a flat point. It holds nothing of the PyMC model."""
        return partial(_at, as_written(self.inputs, outputs), self.inputs, self.slices)

    def _parts(self, model: pm.Model) -> dict[str, Any]:
        parts = {}
        for rv in model.observed_RVs:
            op, value = rv.owner.op, model.rvs_to_values[rv]
            if isinstance(op, ProcessRV):
                inputs = op.loop_inputs(value, *rv.owner.inputs[2:])[0]
                parts[rv.name] = _pointwise(source_of(op.model, op.start), inputs)
            else:
                parts[rv.name] = _opened(log_density(model, rv, value))
        for potential in model.potentials:
            terms, loop = _unsummed(potential)
            if is_only_walls(potential, model.basic_RVs):
                continue
            if terms.ndim and known_shape(terms)[-1] != 1:
                parts[potential.name], self.potentials[potential.name] = terms, loop
            elif loops_in([terms]):
                raise ModelError(
                    f"The potential {potential.name!r} is one number, but the standard errors "
                    "need a term for each period. Give it the terms, without summing them."
                )
            elif not set(ancestors([potential])).isdisjoint(model.free_RVs):
                but = ", but for the limits that it sets" if any(walls(potential)) else ""
                self.notes.append(f"The potential {potential.name!r} counts as a prior{but}.")
        if not parts:
            raise ModelError("The model has no likelihood. Give a variable observed= values.")
        return parts


def _at(
    function: Callable[..., Any], inputs: list[Any], slices: list[slice], point: np.ndarray
) -> list[np.ndarray]:
    pairs = zip(inputs, slices, strict=True)
    with np.errstate(all="ignore"):
        values = function(*(point[at].reshape(v.type.shape).astype(v.dtype) for v, at in pairs))
    return [np.array(value) for value in values]


def _labels(model: pm.Model, variable: Any, shape: tuple[int, ...]) -> list[str]:
    """One for each element, from the coordinates as ArviZ prints them."""
    dims = model.named_vars_to_dims.get(variable.name) or [None] * len(shape)
    axes = [model.coords.get(dim) or range(n) for dim, n in zip(dims, shape, strict=True)]
    return [
        f"{variable.name}[{', '.join(map(str, at))}]" if at else variable.name
        for at in itertools.product(*axes)
    ]
