"""The priors as variables of the user's PyMC model."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform

from volpm.bayes.default_priors import Defaults, checked_priors, persistence
from volpm.bayes.evaluating import initial_values, interpreted
from volpm.errors import ModelError, VolpmError, VolpmWarning
from volpm.estimation.estimate import estimate
from volpm.models.core.family import Family
from volpm.models.core.likelihood import Likelihood
from volpm.models.model import Model, prepare
from volpm.models.multivariate.ccc import CCC


class Scaled(Transform):
    """PyMC jitters its start by 1. Under this transform that is 0.1, which constraints survive."""

    name = "scaled"
    factor = 0.1

    def forward(self, value: Any, *inputs: Any) -> Any:
        return value / self.factor

    def backward(self, value: Any, *inputs: Any) -> Any:
        return value * self.factor

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return pt.full_like(value, math.log(self.factor))


def priors(
    model: Model | Family | CCC,
    y: Any,
    x: Any = None,
    *,
    priors: Mapping[str, Any] | None = None,
    stationary: bool = False,
) -> dict[str, Any]:
    """Add the default priors to the enclosing PyMC model, and return them as `params`.

    Each block becomes one variable, with a coordinate ``<block>_lag`` if it has lags.

    ==============================  ==========================================================
    between two bounds (``beta``)   uniform
    non-negative, with units        half-normal; its scale is the data's unit (for ``omega``,
                                    the variance of the returns)
    non-negative, without           half-normal(0.5)
    the mean's ``mu``, ``coef``     normal(0, 2.5 units, or least-squares values if larger)
    a log family's ``omega``        normal(starting value, 1 + abs(log variance))
    other signed coefficients       normal(starting value, 0.5); ``pi``: normal(0, 1 unit)
    shapes (``nu``, ``power``)      log-normal(log starting value, 1), cut at the bounds
    `CCC`'s spillovers              half-normal(0.5 times the ratio of the two variances)
    `CCC`'s correlations            LKJ(1), which is uniform over correlation matrices
    ==============================  ==========================================================

    Parameters
    ----------
    priors : mapping, optional
        A ``.dist()`` for each block that should not have its default.
    stationary : bool
        Keep the persistence (``alpha + beta`` in GARCH) below 1.

    Warns
    -----
    VolpmWarning
        If a constraint of the model binds on these data. `volpm.sample` deals with that, and
        ``pm.sample`` reports a divergence whenever it meets the edge.

    Examples
    --------
    >>> import pymc as pm, volpm as vp
    >>> y = vp.log_returns(vp.datasets.ecb_rates()["USD"])
    >>> with pm.Model():
    ...     list(priors(vp.GARCH(), y))
    ['omega', 'alpha', 'beta']
    """
    context = pm.Model.get_context(error_if_none=False)
    if context is None:
        raise ModelError(
            "vp.priors adds variables to a PyMC model, so call it inside `with pm.Model():`. "
            "vp.sample uses the same priors by itself."
        )
    if isinstance(model, CCC):
        from volpm.bayes.ccc_priors import joint_priors

        return joint_priors(context, model, y, x, priors, stationary)
    likelihood = Likelihood.of(*prepare(model, y, x))
    settled, layout = likelihood.model, likelihood.model.layout
    given, defaults = checked_priors(settled, priors), Defaults.of(likelihood)
    constrained = bool(likelihood.program.constraints)
    if constrained:
        _warn_of_edges(likelihood)
    params: dict[str, Any] = {}

    def persistence_at(**changed: Any) -> Any:
        values = params | changed
        scalars = [
            pt.as_tensor(values[block.name]).ravel()[k]
            for block in layout.blocks.values()
            for k in range(len(block.labels))
        ]
        return persistence(settled, scalars, pt.as_tensor(np.float64(likelihood.mean_start[1])))

    last = _closing_block(likelihood, defaults.centre, given) if stationary else None
    # A block comes after those that its unit or its range depends on.
    for block in sorted(
        layout.blocks.values(), key=lambda b: (b.name == last, isinstance(b.units, str))
    ):
        name, positions = block.name, list(layout.positions[block.name])
        at: Any = positions[0] if block.lags is None else positions
        dims = None if block.lags is None else context.name_for(f"{name}_lag")
        if dims:
            context.add_coord(dims, block.lags)
        if name in given:
            dist = given[name]
            dist = change_dist_size(dist, () if dist.owner.op.ndim_supp else np.shape(at))
            params[name] = context.register_rv(dist, name, dims=dims)
            continue
        power = params[block.units].sum() if isinstance(block.units, str) else None
        law, arguments = defaults.law(settled, block, at, power)
        if name == last:
            # Its range shrinks to what the others leave, so the sampler never meets the edge.
            room = (
                pt.minimum(1 - persistence_at(**{name: np.float64(0)}), block.upper) - block.lower
            )
            arguments["upper"] = block.lower + pt.maximum(room, 1e-12)
            pm.Potential("stationary", pt.switch(room > 0, pt.log(pt.abs(room)), -np.inf))
        elif constrained and law is pm.Normal and not block.units:
            arguments["default_transform"] = Scaled()
        params[name] = law(name, **arguments, dims=dims, shape=np.shape(at))
    params = {name: params[name] for name in layout.blocks}
    if walled := stationary and last is None:
        pm.Potential("stationary", pt.switch(persistence_at() < 1, 0.0, -np.inf))
    # Only where it is needed: pm.do and pm.observe refuse a model with starting values.
    if walled or (constrained and _starts_outside(context, likelihood, params)):
        for name, variable in params.items():
            values = defaults.centre[list(layout.positions[name])]
            if name not in given and values.all():
                context.set_initval(variable, values if variable.ndim else values[0])
    return params


def _starts_outside(context: pm.Model, likelihood: Likelihood, params: Mapping[str, Any]) -> bool:
    """Whether the priors' own starting point fails to lie strictly inside the constraints."""
    theta = np.concatenate([np.ravel(v) for v in initial_values(context, list(params.values()))])
    names = (f"constraint:{name}" for name in likelihood.program.constraints)
    return not (likelihood.run(likelihood.program.values(*names), theta)[0] > 0).all()


def _closing_block(
    likelihood: Likelihood, centre: np.ndarray, given: Mapping[str, Any]
) -> str | None:
    """A single coefficient with a uniform default that simply adds to the persistence."""
    model, layout = likelihood.model, likelihood.model.layout
    scalars = [pt.dscalar() for _ in layout.labels]
    level = persistence(model, scalars, pt.as_tensor(np.float64(likelihood.mean_start[1])))
    slopes = interpreted(scalars, pt.grad(level, scalars, disconnected_inputs="ignore"))
    adds = np.isclose(slopes(*centre), 1, 0, 1e-10) & np.isclose(slopes(*0.9 * centre), 1, 0, 1e-10)
    for k, block in enumerate(layout.owners):
        uniform = block.lower <= 0 and math.isfinite(block.upper - block.lower)
        if adds[k] and uniform and len(block.labels) == 1 and block.name not in given:
            return block.name
    return None


def _warn_of_edges(likelihood: Likelihood) -> None:
    binding: tuple[str, ...] = ()
    with suppress(VolpmError):  # A sample too short for QML can still have priors.
        binding = estimate(likelihood).binding
    if binding:
        warnings.warn(
            f"On these data the likelihood presses against {' and '.join(binding)}, and pm.sample "
            "will diverge at that edge. vp.sample does not. "
            f"{likelihood.model.family.relaxing}".strip(),
            VolpmWarning,
            stacklevel=3,
        )
