"""One period for many paths at once, which vectorises where one path over time cannot."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt

from volpm.engine.building import BUILDING
from volpm.engine.codegen.kernel import Call, Kernel
from volpm.engine.program import Program
from volpm.models.core.step import Read, Tensors, scan
from volpm.models.tree.programs import program_of
from volpm.models.tree.specification import Specification


def is_narrow(model: Specification) -> bool:
    """Whether it observes one series, and carries scalars alone."""
    return len(model.drivers) == 1 and not program_of(model, "state", True).step.shapes


def across(
    model: Specification,
    theta: np.ndarray,
    state: np.ndarray,
    x: np.ndarray,
    count: int,
    shocks: Iterable[np.ndarray],
) -> Iterator[np.ndarray]:
    """For each step: the returns, variances and means of `count` paths for each row of `theta`.

    Each overwrites the last, and so stays in the cache.
    """
    program = program_of(model, "state", True)
    z, *slots = np.empty((1 + len(program.slots), len(theta), count))
    for slot, value in zip(slots, state.T, strict=True):
        slot[:] = value[:, None]
    scalars = np.column_stack([theta, np.empty((len(theta), x.shape[1]))])
    call = Call(_period(model), scalars, [z, *slots])
    now, past = call.paths, dict(zip(program.slots, slots, strict=True))
    past |= {(name, 0): value for name, value in zip(program.depths, now[3:], strict=True)}
    moves = [(past[name, lag], past[name, lag - 1]) for name, lag in reversed(program.slots)]
    for row, own in zip(x, shocks, strict=False):
        call.scalars[:, theta.shape[1] :], z[:] = row, own
        call.run()
        for older, newer in moves:
            older[:] = newer
        yield now[:3]


@lru_cache(maxsize=256)
def _period(model: Specification) -> Kernel:
    """Scalars are the parameters and the terms; columns are the shock and the slots. It gives the
    return, the variance, the mean, and each series that later periods read.
    """
    with BUILDING:
        parameters, x = ([pt.dscalar() for _ in part] for part in (model.labels, model.terms))
        step = model.lower(parameters)

        def period(_: Read, z: Any, *lagged: Any) -> tuple[Tensors, Tensors]:
            past = dict(zip(step.slots, lagged, strict=True))
            (seen,), carried, _states = step.period(lambda *slot: past[slot], [z], x, True)
            values = (seen.y, seen.law.variance, seen.law.mean, *map(carried.get, step.taps))
            return {}, {str(k): value for k, value in enumerate(values)}

        columns = [pt.dvector() for _ in range(1 + len(step.slots))]
        outputs = scan(period, columns)[1]
        return Program(parameters, x, columns, outputs).values(*outputs)
