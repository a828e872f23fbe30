"""The exact asymptotic variance of the Gaussian QML estimator, where a family has one."""

from __future__ import annotations

import math

import numpy as np

from volpm.errors import ModelError
from volpm.estimation.estimate import Estimate
from volpm.theory.dynamics import Dynamics


def _require_zero_mean(dynamics: Dynamics) -> None:
    if any(block.labels for block in dynamics.model.mean.parameters()):
        raise ModelError(
            "The exact asymptotic variance is that of a model with a zero mean. Drop the mean, "
            "or use the covariance 'iid'."
        )


def _information_and_kurtosis(dynamics: Dynamics) -> tuple[np.ndarray, float]:
    _require_zero_mean(dynamics)
    return dynamics.forms.information(), sum(dynamics.law.partial_moments(4.0))


def asymptotic_variance(dynamics: Dynamics) -> np.ndarray:
    """``V = (E z^4 - 1) B^-1``, over the family's parameters."""
    information, kurtosis = _information_and_kurtosis(dynamics)
    return np.asarray((kurtosis - 1) * np.linalg.inv(information))


def asymptotic_sandwich(estimate: Estimate) -> tuple[np.ndarray, np.ndarray, str | None]:
    """The bread and the meat of the covariance "asymptotic", under the estimate's residuals.

    Where the variance does not exist at this estimate they are NaN, and the third item says why.
    A model that has no such covariance is refused.
    """
    dynamics = Dynamics(estimate.model, estimate.theta, residuals=estimate.shocks)
    if not estimate.model.shocks.gaussian:
        raise ModelError(
            "The covariance 'asymptotic' is that of Gaussian QML. Use Normal shocks, or 'iid'."
        )
    _require_zero_mean(dynamics)
    try:
        finite = dynamics.forms.finite_information()
    except ModelError:
        raise ModelError(
            "The covariance 'asymptotic' is known for EGARCH(1,1) without covariates. Use 'iid', "
            "which estimates the same matrix."
        ) from None
    if not finite.holds:
        nothing = np.full((len(estimate.theta),) * 2, math.nan)
        return nothing, nothing, f"The asymptotic variance does not exist here. {finite.reason}"
    information, kurtosis = _information_and_kurtosis(dynamics)
    total = estimate.likelihood.nobs * information
    return total / 2, total * (kurtosis - 1) / 4, None
