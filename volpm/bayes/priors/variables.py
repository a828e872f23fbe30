"""The priors as variables of the user's PyMC model."""

from __future__ import annotations

import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size

from volpm.bayes.accepted import check_not_frozen
from volpm.bayes.priors.blocks import BlockRV
from volpm.bayes.priors.choices import checked_priors
from volpm.bayes.priors.density import Prior
from volpm.bayes.symbolic.data import filled
from volpm.bayes.symbolic.dated import by_rows
from volpm.errors import ModelError, VolpmError, VolpmWarning
from volpm.estimation.estimate import estimate_model
from volpm.models.core.correlation import Correlation
from volpm.models.core.layout import Layout
from volpm.models.core.step import real, replaced
from volpm.models.lowering import ModelLike, prepare
from volpm.models.tree.likelihood import Likelihood


def priors(
    model: ModelLike,
    y: Any,
    x: Any = None,
    *,
    priors: Mapping[str, Any] | None = None,
    stationary: bool = False,
) -> dict[str, Any]:
    """Add the default priors to the enclosing PyMC model, and return them as `params`.

    They are those of `volpm.sample`: proper, weak, and the same in any units. Each block becomes
    one variable, with a coordinate ``<block>_lag`` if it has lags, and ``<block>_entry`` if it is
    a vector or belongs to several series. A block whose entries play different parts is split
    (``beta``, ``beta_2``), and its entries come back by label.

    ==============================  ==========================================================
    parts of the persistence        flat in all of them together, up to a persistence a little
                                    above 1; under 1% of the mass lies beyond
    the level (``omega``)           logistic; the long-run level is about the sample's, with a
                                    deviation of twice that, or of 1.5 in its logarithm
    covariates                      logistic about 0, by their size and the persistence
    the mean's ``mu``, ``coef``     logistic about 0, with a deviation of 2 units
    shapes (``nu``, ``power``)      log-logistic, cut at the bounds
    others between two ends         flat within the bounds and the linear constraints
    any other                       logistic about its starting value
    `CCC`'s correlations            LKJ(1), which is uniform over correlation matrices
    ==============================  ==========================================================

    The persistence and the level are read from the step's graph, for your own model too. Where
    a constraint cuts the prior, the potential ``prior_mass`` restores its mass of 1.

    Parameters
    ----------
    priors : mapping, optional
        A ``.dist()`` for each block that should not have its default. The others are then
        placed given that block.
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
            "vp.sample has default priors of its own."
        )
    check_not_frozen(context, "priors")
    likelihood = Likelihood.of(*prepare(model, filled(by_rows(y)), x))
    prior = Prior(likelihood, checked_priors(likelihood.model, priors, stationary), {})
    if prior.chain.curved:
        _warn_of_edges(likelihood)
    return as_variables(prior, context)


def as_variables(prior: Prior, context: pm.Model) -> dict[str, Any]:
    """The `params` of a `Process`."""
    layout, chain, given = prior.likelihood.model.layout, prior.chain, prior.choices.given
    theta = [real(prior.fixed.get(k, 0.0)) for k in range(len(layout))]
    variables, first = dict[tuple[int, ...], Any](), len(context.free_RVs)

    def dims_of(name: str, at: Sequence[int]) -> tuple[str] | None:
        for dims, entries in coordinate(layout, name, at).items():
            context.add_coord(context.name_for(dims), entries)
            return (str(context.name_for(dims)),)
        return None

    for name, at in _groups(prior):
        dims, dist = dims_of(name, at), given.get(layout.owners[at[0]].name)
        if at[0] in layout.derived:
            values = [real(layout.completed(theta)[k]) for k in at]
            variable = pm.Deterministic(name, pt.stack(values) if dims else values[0], dims=dims)
        elif dist is not None:
            dist = change_dist_size(
                dist, (len(at),) if dims and not dist.owner.op.ndim_supp else ()
            )
            variable = context.register_rv(dist, name, dims=dims)
        else:
            op = BlockRV(chain=chain, positions=at, scales=tuple(prior.scales), vector=bool(dims))
            variable = context.register_rv(op.given(theta), name, dims=dims)
        # A fit lists them in the model's order, and not in the chain's.
        variables[at], variable.tag.order = variable, (first, at[0])
        for number, k in enumerate(at):
            theta[k] = real(variable[number] if dims else variable)
    if prior.choices.stationary and not chain.keeps_stationary:
        swaps = zip(
            [*chain.theta, *chain.scales.flat], [*theta, *map(real, prior.scales)], strict=True
        )
        pm.Potential(
            "stationary", pt.switch(replaced(prior.stationary, dict(swaps)) > 0, 0.0, -math.inf)
        )
    with suppress(ModelError):  # An improper prior has no mass to restore.
        if (log_mass := prior.log_mass[0]) < -0.005:
            pm.Potential("prior_mass", real(-log_mass).copy())
    if layout.correlation:
        at = layout.positions[name := layout.owners[-1].name]
        variables[at] = _lkj(name, layout.correlation, prior.choices.eta, dims_of(name, at))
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
    return {
        f"{name}_{'entry' if block.size else 'lag'}": [
            block.lags[layout.positions[block.name].index(k)] for k in at
        ]
    }


def _groups(prior: Prior) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Each variable's name and positions, after those that its law depends on."""
    layout, stages = prior.likelihood.model.layout, prior.chain.stages
    groups, seen = defaultdict(list), Counter[str]()
    for k in (*sorted(prior.chain.known - {*prior.fixed}), *stages, *layout.derived):
        block = layout.owners[k]
        groups[block.name, k in layout.derived, stages.get(k), block.lower, block.upper].append(k)
    for (name, *_), at in groups.items():
        seen[name] += 1
        yield name if seen[name] == 1 else f"{name}_{seen[name]}", tuple(sorted(at))


def _lkj(name: str, correlation: Correlation, eta: float, dims: Any) -> Any:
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


def _warn_of_edges(likelihood: Likelihood) -> None:
    try:
        binding = estimate_model(likelihood).binding
    except VolpmError:  # A sample too short for QML can still have priors.
        return
    if binding:
        warnings.warn(
            f"On these data the likelihood presses against {' and '.join(binding)}, and pm.sample "
            "will diverge at that edge. vp.sample does not. "
            f"{likelihood.model.relaxing}".strip(),
            VolpmWarning,
            stacklevel=3,
        )
