"""The priors as variables of the user's PyMC model."""

from __future__ import annotations

import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform
from pymc.pytensorf import floatX

from volpm.bayes.accepted import check_not_frozen
from volpm.bayes.evaluating import initial_values
from volpm.bayes.priors.defaults import Defaults, checked_priors, persistence
from volpm.bayes.priors.tapered import Taper, persistence_slopes
from volpm.bayes.symbolic.data import filled
from volpm.bayes.symbolic.dated import by_rows
from volpm.errors import ModelError, VolpmError, VolpmWarning
from volpm.estimation.estimate import estimate_model
from volpm.models.core.correlation import Correlation
from volpm.models.core.layout import Layout
from volpm.models.core.step import real
from volpm.models.lowering import ModelLike, prepare
from volpm.models.tree.likelihood import Likelihood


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
    model: ModelLike,
    y: Any,
    x: Any = None,
    *,
    priors: Mapping[str, Any] | None = None,
    stationary: bool = False,
) -> dict[str, Any]:
    """Add the default priors to the enclosing PyMC model, and return them as `params`.

    Each block becomes one variable, with a coordinate ``<block>_lag`` if it has lags, and
    ``<block>_entry`` if it is a vector or belongs to several series. A block whose entries follow
    different laws is split (``beta``, ``beta_2``), and its entries come back by label.

    ==============================  ==========================================================
    between two bounds (``beta``)   uniform; a family's one ``beta`` tapers off where the
                                    recursion explodes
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

    In a `Recursion` a scale is the unit or twice the starting value, whichever is larger. For a
    signed scalar without units it is at least 1 + abs(log variance).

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
        ``pm.sample`` reports a divergence whenever it meets the edge. Also if the QML estimate
        lies where ``beta`` tapers off.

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
            "vp.sample has default priors of its own."
        )
    check_not_frozen(context, "priors")
    likelihood = Likelihood.of(*prepare(model, filled(by_rows(y)), x))
    settled, layout = likelihood.model, likelihood.model.layout
    given, eta, _ = checked_priors(settled, priors, stationary)
    defaults = Defaults.of(likelihood, not stationary)
    taper = defaults.taper
    taper = None if taper and layout.owners[taper.position].name in given else taper
    if (
        constrained := any(own.program.constraints for own in likelihood.margins or [likelihood])
    ) or taper:
        _warn_of_edges(likelihood, taper)
    theta: list[Any] = [pt.constant(0.0, dtype="float64")] * len(layout)
    variables: dict[tuple[int, ...], Any] = {}

    def dims_of(name: str, at: Sequence[int]) -> str | None:
        for dims, entries in coordinate(layout, name, at).items():
            context.add_coord(context.name_for(dims), entries)
            return str(context.name_for(dims))
        return None

    def room() -> Any:
        """What the variables so far leave of a persistence of 1."""
        return 1 - persistence(settled, theta, pt.as_tensor(np.float64(likelihood.mean_start[1])))

    closing = persistence_slopes(settled)[0] if stationary else None
    last = (
        None
        if closing is None or layout.owners[closing].name in given
        else layout.owners[closing].name
    )
    for name, at in _groups(defaults, given, last):
        block, dims = layout.owners[at[0]], dims_of(name, at)
        shape = (len(at),) if dims else ()
        if set(at) <= set(layout.derived):
            values = [real(layout.completed(theta)[k]) for k in at]
            variable = pm.Deterministic(name, pt.stack(values) if dims else values[0], dims=dims)
        elif (dist := given.get(block.name)) is not None:
            dist = change_dist_size(dist, () if dist.owner.op.ndim_supp else shape)
            variable = context.register_rv(dist, name, dims=dims)
        else:
            laws, each = zip(*(defaults.law(k, theta) for k in at), strict=True)
            arguments = {key: _joined(key, [own[key] for own in each]) for key in each[0]}
            if name == last:
                # Its range shrinks to what the others leave, so the sampler never meets the edge.
                left = pt.minimum(room(), block.upper) - block.lower
                arguments["upper"] = block.lower + pt.maximum(left, 1e-12)
                pm.Potential("stationary", pt.switch(left > 0, pt.log(pt.abs(left)), -np.inf))
            elif constrained and laws[0] is pm.Normal and not block.units:
                arguments["default_transform"] = Scaled()
            arguments |= {
                key: _end(arguments[key]) for key in arguments.keys() & {"lower", "upper"}
            }
            variable = laws[0](name, **arguments, dims=dims, shape=shape)
        variables[at] = variable
        for number, k in enumerate(at):
            theta[k] = variable[number] if dims else variable
    if walled := stationary and last is None:
        pm.Potential("stationary", pt.switch(room() > 0, 0.0, -np.inf))
    # Only where it is needed: pm.do and pm.observe refuse a model with starting values.
    if walled or (constrained and _starts_outside(context, likelihood, variables)):
        for at, variable in variables.items():
            own = layout.owners[at[0]].name not in given and at[0] not in layout.derived
            if own and (values := defaults.centre[[*at]]).all():
                variable.tag.default = values if variable.ndim else values[0]
                context.set_initval(variable, variable.tag.default)
    for at, variable in variables.items() if settled.layout.memory else ():
        # The uniform priors would start on the edge of dcc_a + dcc_b < 1.
        if at[0] in settled.dependence.maximised and layout.owners[at[0]].name not in given:
            variable.tag.default = defaults.start[at[0]]
            context.set_initval(variable, variable.tag.default)
    if settled.layout.correlation:
        name = layout.owners[-1].name
        at = layout.positions[name]
        variables[at] = _lkj(name, settled.layout.correlation, eta, dims_of(name, at))
    params: dict[str, Any] = {}
    for name in layout.blocks:
        at = layout.positions[name]
        params |= (
            {name: variables[at]} if at in variables else {layout.labels[k]: theta[k] for k in at}
        )
    return params


def coordinate(layout: Layout, name: str, at: Sequence[int]) -> dict[str, list[Any]]:
    """The dimension and its entries for a variable of these positions; none for a scalar."""
    block = layout.owners[at[0]]
    if layout.series and "[" in layout.labels[at[0]]:
        return {f"{name}_entry": [layout.labels[k].partition("[")[2][:-1] for k in at]}
    if block.lags is None:
        return {}
    return {f"{name}_{'entry' if block.size else 'lag'}": list(block.lags)}


def _groups(
    defaults: Defaults, given: Mapping[str, Any], last: str | None
) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Each variable's name and positions, after those that its unit or its range depends on."""
    owners, groups, seen = defaults.model.layout.owners, defaultdict(list), Counter[str]()
    derived = defaults.model.derived
    for k in np.flatnonzero(
        ~defaults.model.having("correlation") | bool(defaults.model.layout.memory)
    ).tolist():
        law, arguments = defaults.law(k, defaults.start.tolist())
        kind = (law, *arguments, owners[k] if "dist" in arguments else None)
        groups[owners[k].name, k in derived, None if owners[k].name in given else kind].append(k)

    def turn(at: list[int]) -> tuple[bool, bool]:
        return owners[at[0]].name == last or at[0] in derived, any(
            isinstance(owners[k].units, str) for k in at
        )

    for at in sorted(groups.values(), key=turn):
        seen[name := owners[at[0]].name] += 1
        yield name if seen[name] == 1 else f"{name}_{seen[name]}", tuple(at)


def _joined(key: str, values: list[Any]) -> Any:
    """One argument of a law, for all of a variable's entries."""
    return values[0] if key == "dist" or len(set(values)) == 1 else pt.stack([*map(real, values)])


def _end(value: Any) -> Any:
    """PyMC's transform has the precision of an interval's ends, which must be the variable's."""
    return floatX(value) if isinstance(value, pt.TensorVariable) else value


def _lkj(name: str, correlation: Correlation, eta: float, dims: str | None) -> Any:
    """Correlations from independent partial ones (Lewandowski, Kurowicka and Joe, 2009).

    PyMC's own LKJCorr is a vector in one release and a Cholesky factor in the next.
    """
    size, (first, second) = len(correlation.names), correlation.pairs
    weight = eta + (size - 2 - first) / 2
    partial = 2 * pm.Beta(f"{name}_vine", weight, weight, dims=dims) - 1
    below = pt.set_subtensor(pt.zeros((size, size), dtype="float64")[second, first], partial)
    left = pt.exp(pt.log1p(-(below**2)) @ np.triu(np.ones((size, size)), 1) / 2)
    factor = (below + np.eye(size)) * left
    return pm.Deterministic(name, (factor @ factor.T)[first, second], dims=dims)


def _starts_outside(
    context: pm.Model, likelihood: Likelihood, variables: Mapping[tuple[int, ...], Any]
) -> bool:
    """Whether the priors' own starting point fails to lie strictly inside the constraints."""
    theta, program = np.zeros(len(likelihood.model.layout)), likelihood.program
    for at, value in zip(variables, initial_values(context, [*variables.values()]), strict=True):
        theta[[*at]] = value
    return not (likelihood.run(program.values(*program.slacks), theta)[0] > 0).all()


def _warn_of_edges(likelihood: Likelihood, taper: Taper | None) -> None:
    try:
        estimate = estimate_model(likelihood)
    except VolpmError:  # A sample too short for QML can still have priors.
        return
    if taper and taper.binds(estimate.theta):
        name = likelihood.model.layout.owners[taper.position].name
        lower, upper = (
            ends[taper.position]
            for ends in (
                estimate.likelihood.model.layout.lower,
                estimate.likelihood.model.layout.upper,
            )
        )
        warnings.warn(
            f"On these data the recursion is nearly explosive, where the default prior of {name} "
            f"tapers off, so that prior will move the posterior. Pass priors={{{name!r}: "
            f"pm.Uniform.dist({lower:g}, {upper:g})}}.",
            VolpmWarning,
            stacklevel=3,
        )
    if binding := estimate.binding:
        warnings.warn(
            f"On these data the likelihood presses against {' and '.join(binding)}, and pm.sample "
            "will diverge at that edge. vp.sample does not. "
            f"{likelihood.model.relaxing}".strip(),
            VolpmWarning,
            stacklevel=3,
        )
