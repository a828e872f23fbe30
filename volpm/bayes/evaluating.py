"""Small questions about a graph, answered without waiting for a compiler."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pymc.pytensorf import constant_fold
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from volpm.errors import ModelError
from volpm.models.core.step import replaced

INTERPRETED = Mode(linker="py", optimizer="fast_compile")


def without_compiler() -> Any:
    """A context in which folding a constant does not call the C compiler."""
    return pytensor.config.change_flags(cxx="")


def interpreted(
    inputs: Sequence[Any], outputs: Any, mode: Mode = INTERPRETED
) -> Callable[..., Any]:
    """A function that runs op by op in NumPy."""
    with without_compiler():
        return pytensor.function(  # type: ignore[no-any-return]
            list(inputs), outputs, mode=mode, on_unused_input="ignore", accept_inplace=True
        )


def as_written(inputs: Sequence[Any], outputs: Sequence[Any]) -> Callable[..., Any]:
    """As `interpreted`, for a graph that runs too seldom to repay rewrites it can do without."""
    steps = (v for v in ancestors(outputs) if v.owner)
    needed = any(hasattr(v.type, "dims") or isinstance(v.owner.op, OpFromGraph) for v in steps)
    return interpreted(inputs, outputs, INTERPRETED if needed else Mode("py", None))


def at_points(outputs: Sequence[Any], inputs: Sequence[Any], points: np.ndarray) -> np.ndarray:
    """Scalar outputs as ``(output, point)``, from a row of scalar inputs for each point."""
    function = as_written(inputs, [*map(pt.as_tensor, outputs)])
    with np.errstate(all="ignore"):
        return np.array([function(*point) for point in points], dtype=float).T


def without_checks(outputs: Sequence[Any]) -> list[Any]:
    """With minus infinity where PyMC's log densities would raise an error."""
    unchecked = in2out(local_check_parameter_to_ninf_switch)
    # PyTensor 2's own clone would copy the inputs too.
    return list(rewrite_graph(clone_replace(outputs), (), custom_rewrite=unchecked, clone=False))


def log_density(model: pm.Model, variable: Any, value: Any) -> Any:
    """Of one of a model's variables, given the others."""
    # Stand-ins keep PyMC from taking the parents for part of this distribution.
    parents = set(ancestors([variable])).intersection(model.basic_RVs) - {variable}
    stand_ins, own = {parent: parent.type() for parent in parents}, value.type()
    (alone,) = replaced([variable], stand_ins)
    restored = {new: old for old, new in stand_ins.items()}
    return replaced([pm.logp(alone, own)], restored | {own: value})[0]


def known_value(tensor: Any) -> np.ndarray | None:
    """The present value of a tensor made of constants and data; None if it is random or free."""
    if isinstance(tensor, Constant):
        return np.asarray(tensor.data)
    if isinstance(tensor, SharedVariable):
        return np.asarray(tensor.get_value())
    for root in (item for item in ancestors([tensor]) if item.owner is None):
        if isinstance(root.type, RandomType) or not isinstance(root, Constant | SharedVariable):
            return None
    return np.asarray(interpreted([], tensor)())


def known_shape(tensor: Any) -> tuple[int | None, ...]:
    """The present shape, with None for a length that only a call will tell."""
    if None not in tensor.type.shape:
        return tuple(tensor.type.shape)
    with without_compiler():
        lengths = constant_fold(list(tensor.shape), raise_not_constant=False)
    values = (known_value(pt.as_tensor(length)) for length in lengths)
    return tuple(None if value is None else int(value) for value in values)


def support(name: str, variable: Any) -> tuple[Any, Any]:
    """The ends of a distribution's support. An end that is itself random counts as infinite."""
    if not variable.dtype.startswith("float"):
        raise ModelError(f"{name} has a discrete distribution. Give it a continuous one.")
    transform = _default_transform(variable.owner.op, variable)
    if transform is None:
        return -math.inf, math.inf
    if isinstance(transform, LogTransform | LogOddsTransform):
        return 0.0, math.inf if isinstance(transform, LogTransform) else 1.0
    if not isinstance(transform, IntervalTransform):
        raise ModelError(
            f"The support of {name} is not an interval for each element. Write it as a function "
            "of variables whose support is, in a PyMC model of your own."
        )
    ends = transform.args_fn(*variable.owner.inputs)
    lower, upper = (None if end is None else known_value(pt.as_tensor(end)) for end in ends)
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def initial_values(model: pm.Model, variables: list[Any]) -> list[np.ndarray]:
    """The model's own initial point, in natural parameters."""
    with pytensor.config.change_flags(cxx="", mode=INTERPRETED):
        point = pm.initial_point.make_initial_point_fn(model=model, return_transformed=False)(0)
    return [point[rv.name] for rv in variables]
