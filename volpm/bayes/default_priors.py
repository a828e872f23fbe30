"""Weakly informative priors, read off each parameter's declared bounds and units."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from volpm.bayes.evaluating import known_shape
from volpm.errors import DataError, ModelError, unknown_name
from volpm.estimation.objective import natural_units
from volpm.models.core.likelihood import Likelihood
from volpm.models.core.parameter import Parameter
from volpm.models.core.step import Recursion
from volpm.models.model import Model

#: The prior's deviation for a coefficient without units, and for the mean's in their own unit.
WEIGHT_SCALE = 0.5
MEAN_SCALE = 2.5

STATIONARY = "persistence < 1"


@dataclass(frozen=True)
class Defaults:
    """What the default priors take from the data, by label: numbers, or symbols for them.

    A parameter's scale is ``scale * exp(slope * power)``, if its units name a parameter.
    """

    centre: Any
    scale: Any
    slope: Any

    @classmethod
    def of(cls, likelihood: Likelihood) -> Defaults:
        model, layout = likelihood.model, likelihood.model.layout
        mean, variance = likelihood.mean_start
        if not 0 < variance < math.inf:
            raise DataError("The returns do not vary, so priors cannot follow their units.")
        offset, slopes = natural_units(likelihood)
        scale, centre = np.exp(offset), starting_values(model, variance)
        least_squares = layout.assign(mean)
        for k, block in enumerate(layout.owners):
            own = model.family_mask[k]
            if k in least_squares and block.name not in ("ar", "ma"):
                scale[k] = MEAN_SCALE * max(scale[k], abs(least_squares[k]))
            elif own and block.lags is None and not model.family.state_units:
                # The intercept of a logarithm shifts with the logarithm of the data's unit.
                scale[k] *= 1 + abs(math.log(variance))
            elif not block.units and block.name != "pi":
                scale[k] *= WEIGHT_SCALE
        return cls(centre, scale, slopes.sum(axis=1))

    def law(
        self, model: Model, block: Parameter, at: Any, power: Any
    ) -> tuple[Any, dict[str, Any]]:
        """The distribution class and its arguments, for the coefficients at `at` of a block."""
        lower, upper, scale = block.lower, block.upper, self.scale[at]
        if isinstance(block.units, str):
            scale = scale * pt.exp(self.slope[at] * power)
        if lower > 0 and upper > 10 * lower and not block.units:
            typical = np.log(np.clip(starting_values(model, 1.0)[at], lower, upper))
            ends = {"lower": lower, "upper": upper if math.isfinite(upper) else None}
            return pm.Truncated, {"dist": pm.LogNormal.dist(np.mean(typical), 1.0), **ends}
        if math.isfinite(upper - lower):
            return pm.Uniform, {"lower": lower, "upper": upper}
        if lower == 0:
            return pm.HalfNormal, {"sigma": scale}
        if math.isfinite(lower):
            return pm.TruncatedNormal, {"mu": lower, "sigma": scale, "lower": lower}
        if math.isfinite(upper):
            return pm.TruncatedNormal, {"mu": upper, "sigma": scale, "upper": upper}
        return pm.Normal, {"mu": self.centre[at], "sigma": scale}


def starting_values(model: Model, variance: float) -> np.ndarray:
    """The first starting point of the family and of the shock law, and zero elsewhere."""
    found = model.family.initial_values(variance)
    first = found if isinstance(found, Mapping) else next(iter(found))
    values = model.layout.assign({**first, **model.shocks.initial_values()})
    return np.array([values.get(k, 0.0) for k in range(len(model.labels))])


def checked_priors(model: Model, priors: Any) -> dict[str, Any]:
    """The user's distributions, each for a block of the model and of a shape that fits it."""
    if priors is None:
        return {}
    example = "{'beta': pm.Beta.dist(20, 1.5)}"
    if not isinstance(priors, Mapping):
        raise ModelError(f"priors must map blocks to distributions, as in {example}.")
    for name, dist in priors.items():
        if name not in model.layout.blocks:
            raise ModelError(unknown_name("block of parameters", name, model.layout.blocks))
        if not hasattr(getattr(getattr(dist, "owner", None), "op", None), "ndim_supp"):
            raise ModelError(
                f"The prior of {name} must be a distribution made with .dist(), as in {example}, "
                f"not {dist!r:.60}. To hold a parameter at a value, use fixed=."
            )
        if any(item.name and hasattr(item.owner.op, "ndim_supp") for item in _made(dist)):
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
    return dict(priors)


def _made(dist: Any) -> list[Any]:
    return [item for item in ancestors([dist]) if item.owner is not None]


def persistence(model: Model, parameters: Sequence[Any], variance: Any) -> Any:
    """How much of a lasting rise in the first state is passed on, under shocks of 1 and -1.

    It is ``alpha + beta`` in GARCH, ``(alpha_pos + alpha_neg) / 2 + beta`` in GJR and log-GARCH,
    and ``beta`` in EGARCH, each summed over its lags.
    """
    recursion, level = Recursion(model, parameters), pt.dscalar()
    resting, first = recursion.resting_start(level), recursion.state_names[0]
    row = [pt.constant(1.0, dtype="float64")] * len(model.terms)
    following = recursion.step(recursion.past(lambda name, _: resting[name]), row)[first]
    passed_on = pt.grad(following, level, disconnected_inputs="ignore")
    return graph_replace(passed_on / pt.grad(resting[first], level), {level: variance})
