"""What `fit`, `filter` and `simulate` do for several series."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from volpm.data.calendar import LOST_RETURNS
from volpm.data.sample import covariate_columns
from volpm.errors import DataError, ModelError, VolpmWarning
from volpm.forecasting.joint_simulation import draw_joint_shocks, simulate_paths
from volpm.inference.diagnostics.notes import NOT_CONVERGED, price_warning
from volpm.inference.joint_covariance import check_joint_kind
from volpm.inference.joint_doubts import listed
from volpm.models.multivariate.ccc import CCC
from volpm.qml.joint_estimate import estimate_joint
from volpm.qml.joint_likelihood import JointLikelihood
from volpm.results.joint_filtered import JointFiltered
from volpm.results.joint_fit import JointFit


def joint_likelihood(
    model: CCC, y: Any, x: Any, start: Any, skip: int, common_dates: bool
) -> JointLikelihood:
    likelihood = JointLikelihood.of(model, y, x, start, skip, common_dates)
    doubts = [note for note in likelihood.notes if note.startswith(LOST_RETURNS)]
    prices = dict(zip(likelihood.model.names, map(price_warning, likelihood.own), strict=True))
    if names := [name for name, warning in prices.items() if warning]:
        doubts.append(f"{listed(names)}: {prices[names[0]]}")
    for doubt in doubts:
        warnings.warn(doubt, VolpmWarning, stacklevel=3)
    return likelihood


def fit_joint(
    likelihood: JointLikelihood,
    fixed: Mapping[str, Any] | None,
    initial: Mapping[str, Any] | None,
    cov: str,
    estimator: str | None,
) -> JointFit:
    layout = likelihood.model.layout
    held = {} if fixed is None else layout.checked(fixed, "fixed")
    given = {} if initial is None else layout.checked(initial, "initial")
    found = estimate_joint(likelihood, held, given, estimator)
    check_joint_kind(cov, found.estimator)
    if not found.converged:
        warnings.warn(NOT_CONVERGED, VolpmWarning, stacklevel=3)
    return JointFit(likelihood, found.theta, found.loglik, found, cov)


def filter_joint(likelihood: JointLikelihood, params: Mapping[str, Any]) -> JointFiltered:
    theta = likelihood.model.layout.vector(params)
    return JointFiltered(likelihood, theta, likelihood.loglik(theta))


def simulate_joint(
    model: CCC,
    params: Mapping[str, Any],
    n: int,
    x: Any,
    seed: Any,
    burn: int | None,
    shocks: Any,
    start: Any,
) -> pd.DataFrame:
    if start is not None:
        raise ModelError("A CCC model starts where its variances rest. Drop start=.")
    covariates = covariate_columns(x)
    model = model.using(model.series_in(params), list(covariates))
    index, columns = None, [()] * len(model.names)
    if any(own.terms for own in model.own_models):
        dated = next((c for c in covariates.values() if isinstance(c, pd.Series)), None)
        rows = len(next(iter(covariates.values()), range(n)))
        periods = pd.DataFrame(1.0, range(rows) if dated is None else dated.index, model.names)
        samples = JointLikelihood.of(model, periods, covariates, returns=False).own
        if (complete := len(samples[0].sample)) < n:
            raise DataError(
                f"x has {complete:,} complete rows for {n:,} periods. Give it a row for each."
            )
        columns = [own.sample.rows(complete - n).columns for own in samples]  # type: ignore[misc]
        index = None if dated is None else samples[0].sample.index[-n:]
    theta = model.layout.vector(params)
    z = draw_joint_shocks(model, theta, n, burn, shocks, seed)
    paths = np.concatenate(list(simulate_paths(model, theta, z, columns, n)))
    header = pd.MultiIndex.from_product([["returns", "volatility"], model.names])
    return pd.DataFrame(paths.T, index, header)
