"""Whether a filter forgets its start (Wintenberger and Cai, 2011, section 2)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from volpm.errors import ModelError
from volpm.models.core.forms import Condition, LinearForms, dominant_root
from volpm.models.tree.likelihood import Likelihood
from volpm.models.univariate.model import Model
from volpm.theoretical import lyapunov as product
from volpm.theoretical.dynamics import Dynamics
from volpm.theoretical.stepping import Path, carried_along, jacobian_along, simulated_path, step_of


@dataclass(frozen=True)
class Invertibility:
    """How the filter treats an error in its start.

    Attributes
    ----------
    invertible : bool or None
        Whether the exponent is negative; None if a simulated one lies within three standard
        errors of zero.
    exponent, exponent_error : float
        The top Lyapunov exponent of the filter's Jacobians: a small error in the start is
        multiplied by about ``exp(exponent * t)``. The standard error is 0 unless it is simulated.
    statistic : float or None
        Wintenberger and Cai's statistic, for EGARCH(1,1) without covariates. With
        ``alpha >= abs(gamma)`` and ``beta >= 0``, a negative one suffices for errors of any size.
    """

    invertible: bool | None
    exponent: float
    exponent_error: float
    statistic: float | None


@dataclass(frozen=True)
class Regions:
    """Whether a point of EGARCH(1,1) lies in Wintenberger and Cai's two regions.

    Attributes
    ----------
    invertibility : Condition
        Their sufficient condition for invertibility, and so for consistency.
    asymptotic_normality : Condition
        That condition, and a finite asymptotic variance.
    """

    invertibility: Condition
    asymptotic_normality: Condition


def _scalar_filter(dynamics: Dynamics) -> LinearForms | None:
    """The closed forms, unless the volatility feeds back through the mean."""
    return None if dynamics.model.leaves[0].mean.in_mean else dynamics.linear


def _scalar_terms(forms: LinearForms, z: np.ndarray) -> np.ndarray:
    slopes = forms.filter_slopes(z)
    with np.errstate(divide="ignore"):
        if any(np.ndim(slope) for slope in slopes.values()):
            own = product.growth_terms(product.autoregression(slopes))
        else:
            own = np.log([dominant_root(slopes)])
        # The residuals' own filter does not read the variance, so the slower of the two decides.
        return max(own, np.log([forms.residual_root]), key=np.mean)


def _statistic(dynamics: Dynamics, e: np.ndarray) -> float | None:
    statistic = dynamics.forms.lipschitz_terms(e)
    return None if statistic is None else float(statistic)


def along_sample(
    dynamics: Dynamics, likelihood: Likelihood, volatility: np.ndarray, e: np.ndarray
) -> Invertibility:
    """The exponent along the path of a sample, which has this volatility and these residuals."""
    if forms := _scalar_filter(dynamics):
        terms = _scalar_terms(forms, e / volatility)
    else:
        step, sample = step_of(dynamics.model, False), likelihood.sample
        if len(sample) <= max(step.depths.values(), default=0):
            return Invertibility(None, math.nan, 0.0, None)
        carried = carried_along(likelihood, dynamics.theta)
        jacobian = jacobian_along(step, dynamics.theta, likelihood.columns, carried)
        terms = product.growth_terms(jacobian)
    value = float(terms.mean())
    if isinstance(dynamics.model, Model) and dynamics.model.multipliers:
        e = e / np.sqrt(
            dynamics.model.multiplier(dynamics.theta, np.transpose(likelihood.sample.columns))
        )
    return Invertibility(product.negative(value, 0.0), value, 0.0, _statistic(dynamics, e))


def _stationary_path(
    dynamics: Dynamics, length: int, seed: int | None, whole: bool = False
) -> Path:
    if not dynamics.independent:
        raise ModelError(
            "Invertibility is judged along a long path, which a law that moves gives too slowly. "
            "Judge it on a sample: vp.filter(...).invertibility()."
        )
    if not (path := simulated_path(dynamics, length, seed, whole)).lasted:
        raise ModelError(
            "Invertibility is judged along a stationary path, and at these parameters the "
            "variance explodes or dies out. Judge it on a sample: vp.filter(...).invertibility()."
        )
    return path


def under_law(dynamics: Dynamics, seed: int | None) -> Invertibility:
    """The exponent along a long path of the model itself."""
    statistic = None
    if forms := _scalar_filter(dynamics):
        length = product.periods_for(len(forms.filter_slopes(np.ones(1))))
        terms = _scalar_terms(forms, dynamics.law.draw(length, seed))
    else:
        step = step_of(dynamics.model, False)
        length = product.periods_for(len(step.names) * (len(step.inputs) + 1))
        path = _stationary_path(dynamics, length, seed, whole=True)
        columns = list(path.columns)
        for k, values in zip(step.drivers, path.y, strict=True):
            columns[k] = values
        terms = product.growth_terms(jacobian_along(step, dynamics.theta, columns, path.carried))
    if _statistic(dynamics, np.ones(1)) is not None:
        statistic = _statistic(dynamics, _stationary_path(dynamics, product.PERIODS, seed).e)
    value, error = product.mean_and_error(product.settled(terms))
    return Invertibility(product.negative(value, error), value, error, statistic)


def regions(dynamics: Dynamics, seed: int | None) -> Regions:
    finite = dynamics.forms.finite_information()
    if failure := dynamics.forms.lipschitz_failure():
        invertible = Condition(False, f"The condition {failure}.")
    else:
        e = _stationary_path(dynamics, product.PERIODS, seed).e
        batches = dynamics.forms.lipschitz_terms(e.reshape(product.BATCHES, -1))
        value, error = product.mean_and_error(np.asarray(batches))
        invertible = Condition(
            product.negative(value, error),
            f"The expected log Lipschitz constant is {product.in_words(value, error)} under "
            f"{dynamics.law.name}; the region is where it is negative.",
        )
    both = finite.holds and invertible.holds
    return Regions(invertible, Condition(both, f"{finite.reason} {invertible.reason}"))
