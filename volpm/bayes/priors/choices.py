"""What the user says of the priors."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from volpm.bayes.evaluating import known_shape, known_value
from volpm.bayes.ops.density import check_density
from volpm.errors import ModelError, unknown_name
from volpm.models.tree.specification import Specification
from volpm.models.univariate.options import check_can_rest


class Choices(NamedTuple):
    """The user's distributions by block, LKJ's ``eta``, and whether to stay stationary."""

    given: Mapping[str, Any]
    eta: float
    stationary: bool


def checked_priors(model: Specification, priors: Any, stationary: bool) -> Choices:
    """Each distribution must be for a block of the model, and of a shape that fits it."""
    check_density(model)
    if stationary and model.width > 1:
        raise ModelError(
            "stationary=True is for one series. Drop it, and read the persistence of the draws "
            "with stationarity()."
        )
    if stationary:
        check_can_rest(model, "stationary=True")
    example = "{'beta': pm.Beta.dist(20, 1.5)}"
    if not isinstance(priors, Mapping | None):
        raise ModelError(f"priors must map blocks to distributions, as in {example}.")
    priors, eta = dict(priors or {}), 1.0
    if model.layout.correlation and (name := model.layout.owners[-1].name) in priors:
        eta = _lkj_eta(name, priors.pop(name), model.width)
    for name, dist in priors.items():
        if name not in model.layout.blocks:
            raise ModelError(unknown_name("block of parameters", name, model.layout.blocks))
        if not hasattr(getattr(getattr(dist, "owner", None), "op", None), "ndim_supp"):
            raise ModelError(
                f"The prior of {name} must be a distribution made with .dist(), as in {example}, "
                f"not {dist!r:.60}. To hold a parameter at a value, use fixed=."
            )
        if any(v.name and v.owner and hasattr(v.owner.op, "ndim_supp") for v in ancestors([dist])):
            raise ModelError(
                f"The prior of {name} is, or depends on, a variable of a PyMC model. Make it "
                "with .dist() and numbers, or write the whole model with vp.Process."
            )
        size, shape = len(model.layout.positions[name]), known_shape(dist)
        if shape not in ((), (1,), (size,)):
            raise ModelError(
                f"The prior of {name} has the shape {shape}, but the block has {size} "
                "coefficient(s). Give a scalar distribution, or one element for each."
            )
    return Choices(priors, eta, bool(stationary))


def _lkj_eta(name: str, dist: Any, size: int) -> float:
    node = getattr(dist, "owner", None)
    lkj = node is not None and type(node.op).__name__.startswith("LKJCorr")
    n, eta = (known_value(item) for item in node.inputs[-2:]) if node and lkj else (None, None)
    if n != size or eta is None or eta.ndim or not 0 < eta < np.inf:
        raise ModelError(
            f"The prior of {name} must be pm.LKJCorr.dist(n={size}, eta=...), with a positive "
            "number for eta."
        )
    return float(eta)


def _shown(value: Any) -> str:
    if (
        value is None
        or (number := value if isinstance(value, Real) else known_value(value)) is None
    ):
        return "None" if value is None else dist_in_words(value)
    return np.array2string(
        np.asarray(number).squeeze(), formatter={"all": "{:.6g}".format}, separator=", "
    )


def dist_in_words(dist: Any) -> str:
    """A distribution's name and its arguments, in the order and the form that PyTensor holds."""
    op = dist.owner.op
    given = op.dist_params(dist.owner) if hasattr(op, "dist_params") else ()
    name = getattr(op, "_print_name", (str(op),))[0]
    return f"{name}({', '.join(_shown(v) for v in given if isinstance(v, pt.TensorVariable))})"
