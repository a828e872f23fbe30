"""A model's program for PyMC, and tensors of any batch shape as the inputs of its loops."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache, reduce
from importlib import import_module
from importlib.util import find_spec
from operator import and_
from typing import Any

import pytensor.tensor as pt

from volpm.bayes.ops.loops import Source
from volpm.engine.building import BUILDING
from volpm.engine.program import Program
from volpm.errors import ModelError
from volpm.models.core.step import StartKind
from volpm.models.tree.programs import density_of, of_series
from volpm.models.tree.specification import Specification

# Importing these tells each back end how to run the loops.
import_module("volpm.bayes.ops.numba_loops")
if find_spec("jax"):
    with suppress(ImportError, RuntimeError):  # A broken JAX must not stop the other back ends.
        import_module("volpm.bayes.ops.jax_loops")


def check_density(model: Specification) -> None:
    if model.why_no_likelihood:
        raise ModelError(
            f"{model.why_no_likelihood} So this model has no posterior: simplify it, or use "
            "vp.fit, which takes two steps."
        )


@lru_cache(maxsize=256)
def guarded_program(model: Specification, start: StartKind) -> Program:
    """The paths, the constraints, and ``density``: minus infinity outside the parameter space."""
    with BUILDING:
        program = density_of(model, start)
        paths = [of_series(name, k) for name in ("volatility", "e") for k in range(model.width)]
        outputs = {name: program.outputs[name] for name in (*paths, "loglik", *program.slacks)}
        total = program.outputs["total"]
        # Every comparison is false for a NaN, which is also what an indefinite R gives.
        holds = [pt.abs(total) < math.inf]
        for block, value in zip(
            model.layout.owners, model.layout.completed(program.parameters), strict=True
        ):
            holds.append(value > block.lower if block.excludes("lower") else value >= block.lower)
            holds.append(value < block.upper if block.excludes("upper") else value <= block.upper)
        holds += [outputs[n] >= 0 if "=" in n else outputs[n] > 0 for n in program.slacks]
        outputs["density"] = pt.switch(reduce(and_, holds), total, -math.inf)
        return Program(program.parameters, program.settings, program.columns, outputs)


def source_of(model: Specification, start: StartKind) -> Source:
    return Source(guarded_program, (model, start))


def loop_inputs(
    model: Specification, start: StartKind, parameters: Any, settings: Any, y: Any, *terms: Any
) -> tuple[list[Any], Any]:
    """The inputs of a loop, and the batch shape that their one batch axis stands for."""
    returns = [y[..., k, :] for k in range(model.width)] if model.width > 1 else [y]
    columns = [*returns, *terms]
    if count := model.held_back(start):
        before = columns[0][..., :count][..., ::-1]
        settings = pt.concatenate(_broadcast([settings, before])[0], axis=-1)
        columns = [column[..., count:] for column in columns]
    tensors, batch = _broadcast([parameters, settings, *columns])
    if len(batch) != 1:
        rows = math.prod(batch)
        tensors = [t.reshape((rows, t.shape[-1])) if batch else t[None] for t in tensors]
    return [*tensors[:2], pt.stack(tensors[2:])], batch


def unbatched(tensor: Any, batch: Sequence[Any]) -> Any:
    """A tensor whose first axis is a loop's batch, in the shape that it stands for."""
    if len(batch) == 1:
        return tensor
    return tensor.reshape((*batch, *tuple(tensor.shape)[1:])) if batch else tensor[0]


def _broadcast(tensors: Sequence[Any]) -> tuple[list[Any], tuple[Any, ...]]:
    """The tensors, broadcast against each other on all but their last axes."""
    ndim = max(tensor.ndim for tensor in tensors)
    tensors = [pt.atleast_Nd(tensor.astype("float64"), n=ndim) for tensor in tensors]
    batch = []
    for axis in range(ndim - 1):
        wide = [t for t in tensors if t.type.shape[axis] != 1]
        known = [t.type.shape[axis] for t in wide if t.type.shape[axis] is not None]
        batch.append(known[0] if known else wide[0].shape[axis] if wide else 1)
    narrow = (any(t.type.broadcastable[:-1]) for t in tensors)
    return [
        pt.broadcast_to(t, (*batch, t.shape[-1])) if widen else t
        for t, widen in zip(tensors, narrow, strict=True)
    ], tuple(batch)
