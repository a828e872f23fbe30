"""A model's program for PyMC, and tensors of any batch shape as the inputs of its loops."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, reduce
from importlib import import_module
from importlib.util import find_spec
from operator import and_
from typing import Any

import pytensor.tensor as pt

from volpm.bayes.loops import Source
from volpm.engine.program import BUILDING, Program
from volpm.models.core.parameter import Parameter
from volpm.models.core.programs import StartKind, program_of
from volpm.models.model import Model

# Importing these tells each back end how to run the loops.
import_module("volpm.bayes.numba_loops")
if find_spec("jax"):
    with suppress(ImportError, RuntimeError):  # A broken JAX must not stop the other back ends.
        import_module("volpm.bayes.jax_loops")

SERIES = ("volatility", "e", "loglik")


@lru_cache(maxsize=256)
def guarded_program(model: Model, start: StartKind) -> Program:
    """`SERIES`, the constraints, and ``density``: minus infinity outside the parameter space."""
    with BUILDING:
        program = program_of(model, start)
        names = [f"constraint:{name}" for name in program.constraints]
        outputs = {name: program.outputs[name] for name in (*SERIES, *names)}
        total = program.outputs["total"]
        # Every comparison is false for a NaN.
        holds = [pt.abs(total) < math.inf, *within_bounds(model.layout.owners, program.parameters)]
        holds += [outputs[name] >= 0 if "=" in name else outputs[name] > 0 for name in names]
        outputs["density"] = pt.switch(reduce(and_, holds), total, -math.inf)
        return Program(program.parameters, program.settings, program.columns, outputs)


def within_bounds(owners: Sequence[Parameter], values: Sequence[Any]) -> Iterator[Any]:
    for block, value in zip(owners, values, strict=True):
        yield value > block.lower if block.excludes("lower") else value >= block.lower
        yield value < block.upper if block.excludes("upper") else value <= block.upper


def source_of(model: Model, start: StartKind) -> Source:
    return Source(guarded_program, (model, start))


def held_back(model: Model, start: StartKind) -> int:
    """How many of the first returns the start-up conditions on."""
    return max(model.mean.ar, default=0) if start == "backcast" else 0


def loop_inputs(
    model: Model, start: StartKind, parameters: Any, settings: Any, columns: Sequence[Any]
) -> tuple[list[Any], Any]:
    """The inputs of a loop, and the batch shape that their one batch axis stands for."""
    if count := held_back(model, start):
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
