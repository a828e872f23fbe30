"""A model under the options of an estimate: a free start, a variance target, stationarity."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from volpm.errors import ModelError
from volpm.models.core.forms import Condition
from volpm.models.core.quadrature import ResidualLaw
from volpm.models.tree.likelihood import Likelihood
from volpm.models.tree.specification import Rules, Specification
from volpm.models.univariate import expectations
from volpm.models.univariate.closed_forms import closed_forms
from volpm.models.univariate.model import Model
from volpm.notes import Note


def estimating(model: Specification, start: object, rules: Rules | None = None) -> Specification:
    """The model to estimate under the user's options. Without `rules`, any that it has stay."""
    free = isinstance(start, str) and start == "estimate"
    rules = (model.rules if rules is None else rules)._replace(estimated_start=free)
    return _checked(model.declared, rules) if any(rules) else model.declared


@lru_cache(maxsize=256)
def _checked(model: Specification, rules: Rules) -> Specification:
    """Rules that the model cannot meet are refused."""
    if model.width > 1:
        model.check_margins_apart(option_of(rules))
        for margin in dict.fromkeys(part.model for part in model.margins):
            _checked(margin, rules)
    elif rules.target_variance or rules.stationary:
        check_can_rest(model, option_of(rules))
    if rules.target_variance and model.width == 1:
        _check_target(model)
    return model.under(rules)


def option_of(rules: Rules) -> str:
    """The first of those that are set, as users write it."""
    words = ("target_variance=True", "stationary=True", "start='estimate'")
    return words[list(map(bool, rules)).index(True)]


def check_can_rest(model: Specification, option: str) -> None:
    for family in model.families:
        if family.unit_persistence:
            raise ModelError(
                f"{family.label} has a persistence of 1 by design, so it cannot take {option}. "
                "Drop that, or use vp.GARCH()."
            )


def _check_target(model: Specification) -> None:
    if model.parts or model.having("level").sum() > 1:
        raise ModelError(
            f"target_variance=True decides one level by one sample variance, and {model.name} has "
            "several. Drop the option."
        )
    point, in_mean = np.nan_to_num(next(model.points_at(1.0))), model.leaves[0].mean.in_mean
    linear = model.having("level").any() and expectations.is_linear_in_variance(model, point)
    if in_mean or not linear or len(model.drivers) > 1:
        reason = "has the volatility in its mean" if linear and in_mean else "is not"
        raise ModelError(
            "target_variance=True needs a variance that is omega plus a linear function of past "
            f"variances and squared residuals, as in GARCH and GJR. This {model.name} {reason}, so "
            "its unconditional variance has no closed form. Drop the option."
        )
    if model.having("multiplier").any():
        raise ModelError(
            "target_variance=True sets one level for the variance, which multipliers move. Drop it."
        )
    if isinstance(model, Model) and model.has_own_mean:
        raise ModelError(
            f"target_variance=True needs the residuals before the fit, and {model.name} has a mean "
            "in its own law. Take it out of there, and write vp.Model(recursion, mean=...)."
        )


def starts_from_means(model: Specification) -> bool:
    """Whether its start-up is the one that ``start="auto"`` may replace. A recursion has its own,
    and regimes each start where they would rest.
    """
    return isinstance(model, Model) and model.shocks is not None


def target_surprises(likelihood: Likelihood, theta: np.ndarray) -> np.ndarray:
    """Surprises and their loadings by period, whose products' mean is the target's error.

    ``mean(e^2)`` errs by the mean of ``e^2 - h``, and of each surprise in the news times its effect
    on all later variances (Francq, Horvath and Zakoian, 2011, for GARCH).
    """
    volatility, e = likelihood.by_series(theta, "volatility", "e")[:, 0]
    surprises = (z := e / volatility) ** 2 - 1
    surprises += expectations.lasting_surprises(likelihood.model, theta, z)
    return np.array([surprises, volatility**2 / np.mean(e**2)])[:, likelihood.skip :]


def target_notes(likelihood: Likelihood, theta: np.ndarray) -> Iterator[Note]:
    if not (isinstance(model := likelihood.model, Model) and model.rules.target_variance):
        return
    (z,), (surprises, _) = likelihood.shocks(theta), target_surprises(likelihood, theta)
    if closed_forms(model, theta, ResidualLaw(z)).moment(4.0, Condition(True, "")).holds is False:
        yield Note(
            "heavy-tails",
            "Variance targeting needs returns with a fourth moment, and at these estimates "
            "they have none. The target is then imprecise, and the intervals of omega and of "
            "the persistence miss too often. Drop target_variance=.",
        )
    # What is left beside z^2 - 1 has the mean zero only if the law shares z^2 rightly by sign.
    design = np.column_stack([np.ones(len(z)), z**2 - 1])
    (bias, _), left = np.linalg.lstsq(design, surprises)[:2]
    if bias**2 * len(z) ** 2 > 6.0 * left.sum() > 1e-9:
        yield Note(
            "wrong-law",
            "The target holds under the model's shock law, but falls make up another share of "
            "the squared shocks than under that law, so the estimates are biased. Use "
            "shocks=vp.SkewT(), or drop target_variance=.",
        )
