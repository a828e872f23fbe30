"""A model's closed forms, and the exact asymptotic variance of Gaussian QML that they give."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from volpm.errors import ModelError
from volpm.models.core.forms import Forms, Point
from volpm.models.core.quadrature import QuadratureLaw, ResidualLaw
from volpm.models.families.family import Family, ask
from volpm.models.univariate.declared import Declared


def closed_forms(
    model: Declared,
    theta: np.ndarray,
    law: QuadratureLaw,
    covariates: Sequence[np.ndarray] | None = None,
) -> Forms:
    """The closed forms of a model at `theta`, with a column for each of its covariate terms."""
    p, family = model.layout.named(theta.tolist()), model.family
    point = Point(p, law, model.covariate_terms, covariates, family.label, model.label)
    return ask(family, Family.closed_forms, point) if isinstance(family, Family) else Forms(point)


def _require_plain(model: Declared) -> None:
    if model.multipliers:
        raise ModelError("The exact asymptotic variance allows no multipliers. Use 'iid'.")
    if any(block.labels for block in model.mean.parameters()):
        raise ModelError(
            "The exact asymptotic variance is that of a model with a zero mean. Drop the mean, "
            "or use the covariance 'iid'."
        )


def asymptotic_variance(model: Declared, theta: np.ndarray, law: QuadratureLaw) -> np.ndarray:
    """``V = (E z^4 - 1) B^-1``, over the family's parameters."""
    _require_plain(model)
    information = closed_forms(model, theta, law).information()
    return np.asarray((sum(law.partial_moments(4.0)) - 1) * np.linalg.inv(information))


def asymptotic_sandwich(
    model: Declared, theta: np.ndarray, residuals: np.ndarray, nobs: int
) -> tuple[np.ndarray, np.ndarray, str | None]:
    """The bread and the meat of the covariance "asymptotic", under standardised `residuals`.

    Where the variance does not exist at `theta` they are NaN, and the third item says why.
    A model that has no such covariance is refused.
    """
    if not model.shocks.gaussian:
        raise ModelError(
            "The covariance 'asymptotic' is that of Gaussian QML. Use Normal shocks, or 'iid'."
        )
    _require_plain(model)
    forms = closed_forms(model, theta, ResidualLaw(residuals))
    try:
        finite = forms.finite_information()
    except ModelError:
        raise ModelError(
            "The covariance 'asymptotic' is known for EGARCH(1,1) without covariates. Use 'iid', "
            "which estimates the same matrix."
        ) from None
    if not finite.holds:
        nothing = np.full((len(theta),) * 2, math.nan)
        return nothing, nothing, f"The asymptotic variance does not exist here. {finite.reason}"
    total, kurtosis = nobs * forms.information(), sum(forms.law.partial_moments(4.0))
    return total / 2, total * (kurtosis - 1) / 4, None
