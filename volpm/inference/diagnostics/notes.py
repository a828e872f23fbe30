"""What a reader should know before trusting an estimate, in words."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from volpm.estimation.estimate import Estimate
from volpm.models.core.likelihood import Likelihood

NOT_CONVERGED = (
    "The search did not converge: the first-order conditions fail at these estimates, so neither "
    "they nor their standard errors can be trusted. Try a smaller model or a longer sample, look "
    "for outliers and stale prices, or pass another starting point in initial=."
)

#: The share of zero returns from which they earn a note.
MANY_ZEROS = 0.1


def price_warning(likelihood: Likelihood) -> str | None:
    """Returns have both signs. A positive series that wanders, or has no mean, is a price."""
    y, mean = likelihood.sample.y, likelihood.model.mean
    if len(y) < 20 or y[0] <= 0 or y[1] <= 0 or y.min() <= 0:
        return None
    if mean.intercept and np.var(np.diff(y)) > 0.4 * np.var(y):
        return None
    return (
        "Every value is positive, so these look like prices, not returns. "
        "Pass vp.log_returns(prices) instead."
    )


def path_notes(likelihood: Likelihood, theta: np.ndarray, residuals: np.ndarray) -> Iterator[str]:
    """Notes on the data and the model, whoever chose the parameters."""
    model, sample = likelihood.model, likelihood.sample
    yield from sample.notes
    if warning := price_warning(likelihood):
        yield warning
    if (share := np.count_nonzero(sample.y == 0) / len(sample)) >= MANY_ZEROS:
        yield (
            f"{share:.0%} of the returns are exactly zero, as with stale prices or a coarse tick. "
            "No continuous shock law describes that: read the shape and any quantile with care."
        )
    if likelihood.program.foreign:
        yield (
            f"The step uses {', '.join(likelihood.program.foreign)}, which the loop generator "
            "cannot take. It runs through PyTensor instead: right, but far slower."
        )
    yield from model.family.notes(dict(zip(model.labels, theta.tolist(), strict=True)), residuals)


def estimate_notes(
    estimate: Estimate, residuals: np.ndarray, volatility: np.ndarray
) -> Iterator[str]:
    """Notes on where the search ended, and on what the data could not decide."""
    model, labels = estimate.model, np.array(estimate.model.labels)
    if not estimate.converged:
        yield NOT_CONVERGED
    if not estimate.estimated.all():
        yield f"Fixed, so without a standard error: {', '.join(labels[~estimate.estimated])}."
    if estimate.first_step is not None:
        yield (
            f"The mean was estimated first, by least squares, because {model.family.label} has a "
            "pole at a zero residual. The other standard errors take it as known."
        )
    if (zero := estimate.at_bound & (estimate.theta == 0)).any():
        yield f"Estimated at exactly zero, on the boundary: {', '.join(labels[zero])}."
    for k in np.flatnonzero(estimate.at_bound & ~zero):
        yield (
            f"{labels[k]} = {estimate.theta[k]:.6g} is at the bound of its range "
            f"{model.layout.owners[k].range_text}, where the usual inference on it does not hold."
        )
    if estimate.binding:
        yield (
            f"The estimate is held by a constraint that binds: {'; '.join(estimate.binding)}. "
            f"The standard errors ignore that. {model.family.relaxing}".rstrip()
        )
    skip = estimate.likelihood.skip
    yield from _unidentified_memory(estimate, residuals[skip:], volatility[skip:])
    yield from _covariates_that_repeat_news(estimate)


def _unidentified_memory(
    estimate: Estimate, e: np.ndarray, volatility: np.ndarray
) -> Iterator[str]:
    """Without news or covariates the variance is a constant, which any beta can produce."""
    from scipy.special import chdtri

    model = estimate.model
    if not estimate.free[list(model.layout.positions.get("beta", ()))].any():
        return
    drivers = max(int((estimate.free & model.family_mask).sum()) - 1, 1) + len(
        model.covariate_terms
    )
    z = e / volatility
    ratio = len(e) * (np.log(np.mean(e**2)) + 1) - z @ z - 2 * np.log(volatility).sum()
    # A low level, since the largest ratio over all beta has a heavier tail than the chi-square.
    if ratio < chdtri(drivers, 0.002):
        yield (
            "There is no clear sign of changing volatility (the Gaussian likelihood ratio against "
            f"a constant variance is {max(ratio, 0):.1f}), so beta is not identified: its "
            "estimate and standard error mean little."
        )


def _covariates_that_repeat_news(estimate: Estimate) -> Iterator[str]:
    likelihood, model = estimate.likelihood, estimate.model
    program = likelihood.program
    names = [name for name in program.news_names if name in program.depths]
    if not names or not model.covariate_terms:
        return
    news = likelihood.paths(estimate.theta, *(f"carried:{name}" for name in names))
    depth = max(program.depths[name] for name in names)
    columns = likelihood.sample.columns[len(model.mean.terms) :]
    positions = model.layout.positions["pi"]
    for term, column, k in zip(model.covariate_terms, columns, positions, strict=True):
        if not estimate.free[k] or not 1 <= term.lag <= depth:
            continue
        target = column[term.lag :]
        if term.form == "variance" and not isinstance(model.family.state_units, str):
            target = target ** (model.family.state_units / 2 or 1)
        design = news[:, : -term.lag].T
        left = target - design @ np.linalg.lstsq(design, target)[0]
        if left @ left < 1e-10 * (target @ target):
            yield (
                f"Covariate {term.name!r} repeats the model's own news, so pi[{term.label}] is not "
                f"identified beside {' and '.join(names)}: only their sum is. Drop the covariate."
            )
