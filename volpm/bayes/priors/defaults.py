"""Weakly informative priors, read off each parameter's declared bounds and units."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from volpm.bayes.evaluating import known_shape, known_value
from volpm.bayes.ops.density import check_density
from volpm.bayes.priors.tapered import Taper, Tapered, taper_of
from volpm.errors import DataError, ModelError, unknown_name
from volpm.models.core.parameter import MEAN_ROLES, VARIANCE_ROLES
from volpm.models.lowering import family_of
from volpm.models.tree import long_run
from volpm.models.tree.likelihood import Likelihood
from volpm.models.tree.specification import Specification, picked
from volpm.models.univariate.options import check_can_rest, starts_from_means

#: The prior's deviation for a coefficient without units, and for the mean's and a multiplier's in
#: their own unit.
WEIGHT_SCALE = 0.5
MEAN_SCALE = 2.5


@dataclass(frozen=True)
class Defaults:
    """What the default priors take from the data, by label: numbers, or symbols for them.

    A parameter's scale is ``scale * exp(slope * power)``, if its units name a parameter.
    """

    model: Specification
    #: The model's first starting point.
    start: np.ndarray
    centre: Any
    scale: Any
    slope: Any
    taper: Taper | None

    @classmethod
    def of(cls, likelihood: Likelihood, tapered: bool = False) -> Defaults:
        """Only priors that are drawn from need to be `tapered`."""
        model = likelihood.model
        if not all(0 < own.mean_start[1] < math.inf for own in likelihood.margins):
            raise DataError("The returns do not vary, so priors cannot follow their units.")
        offset, slopes = model.units(likelihood)
        start, centre = np.zeros((2, len(offset)))
        scale = np.exp(offset) * np.where(model.having("spillover"), WEIGHT_SCALE, 1.0)
        parts = zip(
            likelihood.margins, (margin.parameters for margin in model.margins), strict=True
        )
        for own, at in parts if model.margins else [(likelihood, slice(None))]:
            start[at] = next(own.model.initial_points(own))
            rule = _of_family if starts_from_means(own.model) else _of_recursion
            centre[at], scale[at] = rule(own, start[at], scale[at])
        if last := list(model.dependence.maximised):
            start[last] = next(model.initial_points(likelihood))[last]
        return cls(
            model, start, centre, scale, slopes.sum(axis=1), taper_of(model) if tapered else None
        )

    def law(self, k: int, theta: Sequence[Any]) -> tuple[Any, dict[str, Any]]:
        """The distribution class and its arguments at position `k`; `theta` supplies any power."""
        owners = self.model.layout.owners
        block, scale = owners[k], self.scale[k]
        lower, upper = block.lower, block.upper
        if isinstance(block.units, str):
            series = next(at for at in self.model.layout.equations if k in range(len(owners))[at])
            (power,) = (j for j in range(len(owners))[series] if owners[j].name == block.units)
            scale = scale * pt.exp(self.slope[k] * theta[power])
        if lower > 0 and upper > 10 * lower and not block.units:
            typical = np.log(self.start[[owner == block for owner in owners]].clip(lower, upper))
            ends = {"lower": lower, "upper": upper if math.isfinite(upper) else None}
            return pm.Truncated, {"dist": pm.LogNormal.dist(np.mean(typical), 1.0), **ends}
        if self.taper and k == self.taper.position:
            return Tapered, {"lower": lower, "upper": upper, **self.taper.edges(theta)}
        if math.isfinite(upper - lower):
            return pm.Uniform, {"lower": lower, "upper": upper}
        if lower == 0:
            return pm.HalfNormal, {"sigma": scale}
        if math.isfinite(lower):
            return pm.TruncatedNormal, {"mu": lower, "sigma": scale, "lower": lower}
        if math.isfinite(upper):
            return pm.TruncatedNormal, {"mu": upper, "sigma": scale, "upper": upper}
        return pm.Normal, {"mu": self.centre[k], "sigma": scale}

    def in_words(self, k: int) -> str:
        """`law`, with any power at its starting value."""
        law, arguments = self.law(k, self.start.tolist())
        values = ", ".join(f"{name}={_shown(value)}" for name, value in arguments.items())
        units = self.model.layout.owners[k].units
        return f"{law.__name__}({values})" + (
            f", scaled with {units}" if isinstance(units, str) else ""
        )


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


def _of_family(own: Likelihood, start: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, ...]:
    """Centres and scales, where each parameter's part in the model is known."""
    model, (mean, variance), scale = own.model, own.mean_start, unit.copy()
    least_squares = model.layout.assign(mean)
    for k, (block, role) in enumerate(zip(model.layout.owners, model.roles, strict=True)):
        if k in least_squares and role != "arma":
            scale[k] = MEAN_SCALE * max(scale[k], abs(least_squares[k]))
        elif role in VARIANCE_ROLES and block.lags is None and not family_of(model).state_units:
            # The intercept of a logarithm shifts with the logarithm of the data's unit.
            scale[k] *= 1 + abs(math.log(variance))
        elif role == "multiplier":
            scale[k] *= MEAN_SCALE
        elif not block.units and role != "covariate":
            scale[k] *= WEIGHT_SCALE
    return np.where(model.having(*MEAN_ROLES), 0.0, start), scale


def _of_recursion(own: Likelihood, start: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, ...]:
    """Only its unit and its starting value tell a parameter's size, so the scales are wider."""
    layout = own.model.layout
    scale = np.maximum(unit, 2 * np.abs(start))
    scale[own.model.having(*MEAN_ROLES)] *= MEAN_SCALE
    # Any of these may be the intercept of a logarithm.
    free = np.isinf(layout.lower) & [not b.units and b.lags is None for b in layout.owners]
    scale[free] = np.maximum(scale[free], 1 + abs(math.log(own.mean_start[1])))
    return start, scale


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


def persistence(model: Specification, parameters: Sequence[Any], variance: Any) -> Any:
    """Of regimes, the largest of theirs."""
    each = [
        long_run.persistence(own, picked(parameters, at), variance)
        for own, at, _ in model.parts or model.margins
    ]
    return reduce(pt.maximum, each)
