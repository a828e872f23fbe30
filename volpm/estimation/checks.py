"""Samples that cannot be estimated are refused before the search."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from volpm.data.calendar import check_overlaps, distinct_correlation, pairwise_correlation
from volpm.data.sample import Term
from volpm.errors import DataError, ModelError
from volpm.models.tree.likelihood import Likelihood
from volpm.models.tree.programs import ModelProgram
from volpm.models.tree.specification import Specification

FEWEST_OBSERVATIONS = 20
OBSERVATIONS_PER_PARAMETER = 3

#: For each role of a term's coefficient, the role that a constant term would repeat.
_INTERCEPTS = {"mean": "intercept", "covariate": "level", "multiplier": "level"}


def fewest_observations(model: Specification, program: ModelProgram, fixed: int) -> int:
    free = len(model.labels) - fixed - len(model.derived)
    longest = max([lag for _, lag in program.slots] + [t.lag for t in model.terms] + [0])
    return max(FEWEST_OBSERVATIONS, OBSERVATIONS_PER_PARAMETER * free + longest * bool(free))


def check_estimable(likelihood: Likelihood, fixed: Mapping[int, float]) -> None:
    """Enough observations, returns that vary, and covariates that can be told apart."""
    model, sample = likelihood.model, likelihood.sample
    subject = "The returns" if sample.name is None else f"The returns {sample.name!r}"
    named = "" if sample.name is None else f" of {sample.name!r}"
    free = len(model.labels) - len(fixed)
    needed = fewest_observations(model, likelihood.program, len(fixed))
    if likelihood.nobs < needed:
        raise DataError(
            f"Too few observations{named}: {likelihood.nobs}, where {model.name} with {free} "
            f"parameters needs at least {needed}. Use a longer sample or a smaller model."
        )
    y = sample.y
    # The first two values nearly always settle it, without a pass over the rest.
    first, second = y[:2].tolist()
    if abs(second - first) <= 1e-9 * abs(first) and np.ptp(y) <= 1e-9 * abs(first):
        raise DataError(
            f"{subject} are constant ({first:g} throughout), so there is no volatility to model. "
            "Check the column."
        )

    for role, intercept in _INTERCEPTS.items() if model.terms else ():
        kept = [
            term for term, at in model.term_positions if at not in fixed and model.roles[at] == role
        ]
        centred = any(at not in fixed for at in np.flatnonzero(model.having(intercept)))
        if kept := list(dict.fromkeys(kept)):
            columns = [sample.columns[k] for k in kept]
            _check_distinct([sample.terms[k] for k in kept], columns, centred)
    variance = likelihood.mean_start[1]
    if not 1e-100 < variance < 1e100 or (
        variance < 1e-24 * first**2 and "intercept" in model.roles
    ):
        raise DataError(
            f"{subject} leave residuals of variance {variance:g}, which is beyond what can be "
            "estimated. Rescale them, and check that the mean does not explain them exactly."
        )


def check_panel(likelihood: Likelihood, fixed: Mapping[int, float]) -> None:
    """Enough periods for so many series, and series that vary and differ."""
    model = likelihood.model
    if likelihood.sample.ragged:
        for own in likelihood.margins:
            check_estimable(own, {})
        check_overlaps(np.equal(likelihood.sample.spans, 1), model.layout.series)  # type: ignore[arg-type]
    if model.layout.memory:
        return _check_dynamic(likelihood)
    if (correlation := model.layout.correlation) and max(fixed, default=-1) >= correlation.first:
        raise ModelError(
            "The correlations cannot be fixed, as they must form a positive definite matrix. "
            "Test them with test_zero(), or give every parameter to vp.filter."
        )
    size = max(len(model.layout.lower[at]) for at in model.layout.equations) + model.width - 1
    needed = max(FEWEST_OBSERVATIONS, OBSERVATIONS_PER_PARAMETER * size)
    if likelihood.nobs < needed:
        raise DataError(
            f"{model.width:,} series are more than {likelihood.nobs:,} observations can carry: "
            f"with {size:,} parameters and correlations for each, they need at least {needed:,}. "
            "Use fewer series or a longer sample, and check that time runs down the rows."
        )
    for own in likelihood.margins:
        check_estimable(own, dict.fromkeys(range(len(own.model.labels)), 0.0))
    returns = likelihood.sample.y[:, likelihood.skip :]
    if not (varying := np.nanmax(returns, axis=1) > np.nanmin(returns, axis=1)).all():
        name = model.layout.series[int(varying.argmin())]
        raise DataError(
            f"The returns {name!r} are constant, so there is no volatility to model. Check the "
            "column."
        )
    _check_series_differ(returns, model.layout.series, likelihood.sample.ragged)


def _check_dynamic(likelihood: Likelihood) -> None:
    """A shrunk target takes any number of series, but no duplicates."""
    model: Any = likelihood.model
    for own in likelihood.margins:
        check_estimable(own, dict.fromkeys(range(len(own.model.labels)), 0.0))
    if not model.shrink and likelihood.nobs < OBSERVATIONS_PER_PARAMETER * model.width:
        raise DataError(
            f"{model.width:,} series are more than {likelihood.nobs:,} observations can carry. "
            "Pass shrink=True, and check that time runs down the rows."
        )
    by_pairs = model.shrink or likelihood.sample.ragged
    _check_series_differ(likelihood.sample.y, model.layout.series, by_pairs)


def _check_series_differ(returns: np.ndarray, names: Sequence[str], by_pairs: bool) -> None:
    if by_pairs:
        sizes = np.abs(pairwise_correlation(returns - np.nanmean(returns, axis=1)[:, None]))
        closest = list(divmod(int((sizes - 2 * np.eye(len(sizes))).argmax()), len(sizes)))
        returns, names = returns[closest], [names[k] for k in closest]
        returns = returns[:, ~np.isnan(returns).any(axis=0)]
    distinct_correlation(returns - returns.mean(axis=1, keepdims=True), names)


def _check_distinct(terms: Sequence[Term], columns: Sequence[np.ndarray], centred: bool) -> None:
    # Pre-sample rows may be stand-ins, which would hide an exact relation.
    design = np.array(columns)[:, max(term.lag for term in terms) :]
    size = np.abs(design).max(axis=1)
    if centred:
        design -= design.mean(axis=1, keepdims=True)
    design /= np.where(size > 0, size, 1.0)[:, None]
    products = design @ design.T
    norms = np.sqrt(products.diagonal())
    if (flat := norms <= 1e-12 * np.sqrt(design.shape[1])).any():
        term = terms[int(flat.argmax())]
        raise DataError(
            f"Covariate {term.words or repr(term.name)} is constant, so it is collinear with the "
            "intercept. Drop it."
        )
    values, vectors = np.linalg.eigh(products / np.outer(norms, norms))
    if values[0] < 1e-11:
        collinear = [
            t.words or repr(t.label)
            for t, weight in zip(terms, vectors[:, 0], strict=True)
            if abs(weight) > 1e-4
        ]
        among = " (with each other or the intercept)" if centred else ""
        raise DataError(
            f"The covariates {', '.join(collinear)} are collinear{among}, so their coefficients "
            "cannot be told apart. Drop one of them."
        )
