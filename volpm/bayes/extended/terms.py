"""The likelihood of a PyMC model, period by period, as a function of its natural parameters."""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor.math import Sum
from pytensor.tensor.subtensor import Subtensor

from volpm.bayes.evaluating import interpreted, known_shape
from volpm.bayes.ops.density import source_of
from volpm.bayes.ops.loops import Loop, Paths, Total
from volpm.bayes.symbolic.process import ProcessRV
from volpm.errors import ModelError


def _loops(outputs: list[Any]) -> list[Any]:
    owners = (item.owner for item in ancestors(outputs) if item.owner)
    return list(dict.fromkeys(node for node in owners if isinstance(node.op, Loop)))


def _pointwise(source: Any, inputs: list[Any]) -> Any:
    """A loop's terms as ``(batch, period)``, zero where they are skipped."""
    terms = Paths(source, ["loglik"])(*inputs)[0]
    return pt.switch(pt.arange(terms.shape[-1]) >= inputs[1][:, :1], terms, 0.0)


def _unsummed(potential: Any) -> Any:
    """The terms of a potential that is written as their sum, or as a graph's ``logp``."""
    inner = potential
    while inner.owner and type(inner.owner.op).__name__ in ("Sum", "DimShuffle", "Subtensor"):
        op, first = inner.owner.op, inner.owner.inputs[0]
        if isinstance(op, Subtensor) and first.type.shape != (1,):
            break
        inner = first
        potential = first if isinstance(op, Sum) else potential
    if inner.owner and isinstance(inner.owner.op, Total):
        return _pointwise(inner.owner.op.source, inner.owner.inputs)
    return potential


class Terms:
    """The observed variables and the potentials of a model, summed within each period.

    Attributes
    ----------
    variables : list
        The free variables that the terms depend on. `vector` holds their elements in turn.
    loops : list of Apply
        A node for each volatility recursion in the terms, as a function of `vector`.
    """

    def __init__(self, model: pm.Model) -> None:
        self.notes: list[str] = []
        parts = self._parts(model)
        observed = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        reached = set(ancestors(list(parts.values()), blockers=model.basic_RVs))
        self.variables = [rv for rv in model.free_RVs if rv in reached]
        if not self.variables:
            raise ModelError("The likelihood depends on no free variable: there is nothing to fit.")
        if idle := [rv.name for rv in model.free_RVs if rv not in reached]:
            self.notes.append(f"Only priors depend on {', '.join(idle)}, so they are left out.")

        self.shapes: list[Any] = [known_shape(rv) for rv in self.variables]
        ends = np.cumsum([0, *(int(np.prod(shape)) for shape in self.shapes)])
        self.vector = pt.tensor(dtype="float64", shape=(int(ends[-1]),))
        self.slices = [slice(int(a), int(b)) for a, b in itertools.pairwise(ends)]
        swaps = {
            rv: self.vector[at].reshape(shape).astype(rv.dtype)
            for rv, at, shape in zip(self.variables, self.slices, self.shapes, strict=True)
        }
        natural = graph_replace(list(parts.values()), swaps | observed, strict=False)
        self.parts = dict(zip(parts, natural, strict=True))
        self.loops = list({tuple(node.inputs): node for node in _loops(natural)}.values())

    def _parts(self, model: pm.Model) -> dict[str, Any]:
        parts = {}
        for rv in model.observed_RVs:
            op, value = rv.owner.op, model.rvs_to_values[rv]
            if isinstance(op, ProcessRV):
                inputs = op.loop_inputs(value, *rv.owner.inputs[2:])[0]
                parts[rv.name] = _pointwise(source_of(op.model, op.start), inputs)
            else:
                # Stand-ins keep PyMC from taking the parents for part of this distribution.
                parents = [p for p in model.basic_RVs if p is not rv and p in set(ancestors([rv]))]
                stand_ins = {parent: parent.type() for parent in parents}
                alone = graph_replace(rv, stand_ins, strict=False)
                restored = {new: old for old, new in stand_ins.items()}
                parts[rv.name] = graph_replace(pm.logp(alone, value), restored, strict=False)
        for potential in model.potentials:
            terms = _unsummed(potential)
            if terms.ndim and known_shape(terms)[-1] != 1:
                parts[potential.name] = terms
            elif _loops([terms]):
                raise ModelError(
                    f"The potential {potential.name!r} is one number, but the standard errors "
                    "need a term for each period. Give it the terms, without summing them."
                )
            else:
                self.notes.append(f"The potential {potential.name!r} counts as a prior.")
        if not parts:
            raise ModelError("The model has no likelihood. Give a variable observed= values.")
        return parts

    def compile(self, inputs: list[Any], outputs: list[Any]) -> Any:
        """The loops are compiled already, so only a scan of the user's own needs a compiler."""
        unchecked = in2out(local_check_parameter_to_ninf_switch)
        # PyTensor 2's own clone would copy the inputs too.
        copies = clone_replace(outputs)
        outputs = rewrite_graph(copies, include=(), custom_rewrite=unchecked, clone=False)
        if any(item.owner and isinstance(item.owner.op, Scan) for item in ancestors(outputs)):
            return pytensor.function(inputs, outputs, on_unused_input="ignore")
        return interpreted(inputs, outputs)

    @cached_property
    def _each_part(self) -> Any:
        return self.compile([self.vector], list(self.parts.values()))

    def pointwise(self, point: np.ndarray) -> np.ndarray:
        """The log-likelihood of each period."""
        values = dict(zip(self.parts, map(np.atleast_1d, self._each_part(point)), strict=True))
        lengths = {name: value.shape[-1] for name, value in values.items()}
        if len(set(lengths.values())) > 1:
            raise ModelError(
                f"The terms of the likelihood differ in length: {lengths}. The standard errors "
                "pair them by period, so give each one term a period, with time last."
            )
        return np.sum([v.reshape(-1, v.shape[-1]).sum(axis=0) for v in values.values()], 0)

    def labels(self, model: pm.Model) -> list[str]:
        """A label for each element of `vector`, from the coordinates as ArviZ prints them."""
        labels = []
        for rv, shape in zip(self.variables, self.shapes, strict=True):
            dims = model.named_vars_to_dims.get(rv.name) or [None] * len(shape)
            axes = [model.coords.get(dim) or range(n) for dim, n in zip(dims, shape, strict=True)]
            labels += [
                f"{rv.name}[{', '.join(map(str, at))}]" if at else rv.name
                for at in itertools.product(*axes)
            ]
        return labels
