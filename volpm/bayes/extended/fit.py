"""`volpm.fit_pymc`."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from volpm.bayes.accepted import check_model, check_tensors
from volpm.bayes.extended.building import graph_model
from volpm.bayes.extended.fenced import fenced_maximum
from volpm.bayes.extended.model import GraphModel
from volpm.bayes.extended.result import GraphFit
from volpm.errors import ModelError, VolpmWarning
from volpm.estimation.estimate import Estimate
from volpm.estimation.plateaus import without_runaway
from volpm.inference.covariance.sandwich import check_kind
from volpm.inference.diagnostics.notes import failure_note
from volpm.models.tree.likelihood import Likelihood
from volpm.results.fit import Fit


def fit_pymc(
    pm_model: pm.Model,
    *,
    initial: Mapping[str, Any] | None = None,
    residuals: Any = None,
    cov: str | None = None,
) -> Fit:
    """Maximise the likelihood of a PyMC model, ignoring its priors.

    The likelihood is the observed variables and the potentials that have a term for each period.
    The parameters are the free variables, untransformed. They stay where the model's transforms,
    priors and potentials allow, and within the parameter space of any volatility model that they
    enter. Its scans run on the compiled loops, with exact derivatives.

    Parameters
    ----------
    initial : mapping, optional
        Values to start from, by variable or by label. They replace any ``initval``.
    residuals : str or tensor, optional
        The standardised residuals, for the portmanteau test and the diagnostics: a tensor, or the
        name of a ``Deterministic`` or of an observed variable. By default those of the one
        `Process`, of several pooled, or of the one observed variable with a location and a scale.
    cov : str, optional
        The covariance behind the standard errors and the tests. By default it is "robust", as in
        `volpm.fit`, where every term is the density of a series with shocks of one law. Otherwise
        it is "sandwich": ``H^-1 (sum of s_t s_t') H^-1``, with the score of a period's terms.

    Examples
    --------
    >>> import pymc as pm, volpm as vp
    >>> y = vp.log_returns(vp.datasets.ecb_rates()["USD"])[:1000]
    >>> with pm.Model() as garch:
    ...     _ = vp.Process("returns", vp.GARCH(), vp.priors(vp.GARCH(), y), observed=y)
    >>> fit_pymc(garch).params.index.tolist()
    ['omega', 'alpha[1]', 'beta[1]']
    """
    check_model(pm_model, "fit_pymc", "Otherwise use vp.fit.")
    check_tensors(residuals=residuals)
    check_kind("robust" if cov is None else cov)
    model, limits = graph_model(pm_model, residuals)
    model = _started(model, initial) if initial else model
    graph = model.source
    likelihood = Likelihood(model, graph.sample, "sample", graph.settings, graph.skip)
    if not any(np.isfinite(likelihood.loglik(point)) for point in model.points):
        raise ModelError(
            "The likelihood is not finite at the starting point "
            f"{dict(zip(model.labels, model.start.tolist(), strict=True))}. Pass another in "
            "initial=."
        )
    stage = without_runaway(fenced_maximum(model, likelihood))
    estimate = Estimate.of(likelihood, [stage])
    if stage.converged:
        limits.check(stage.theta)
    else:
        warnings.warn(failure_note(estimate), VolpmWarning, stacklevel=2)
    return GraphFit._of(estimate, cov or ("robust" if model.shock_laws else "sandwich"))


def _started(model: GraphModel, initial: Mapping[str, Any]) -> GraphModel:
    flat = {n: v.ravel() if isinstance(v, np.ndarray) else v for n, v in initial.items()}
    given = model.layout.assign(flat, "initial")
    start = model.start.copy()
    chosen = model.chosen.copy()
    start[[*given]], chosen[[*given]] = [*given.values()], True
    return replace(model, start=start.clip(model.layout.lower, model.layout.upper), chosen=chosen)
