"""From whatever users pass as a model, to a specification and its data."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from volpm.data.sample import Sample, blank_sample, covariate_columns
from volpm.errors import ModelError
from volpm.models.core.declaration import Declaration
from volpm.models.core.specification import Rules, Specification
from volpm.models.recursions.model import RecursionModel
from volpm.models.recursions.recursion import Recursion
from volpm.models.univariate.estimated import estimated
from volpm.models.univariate.model import Model

#: A `Model`, a model of several series, a bare `Family` or a `Recursion`.
ModelLike = Specification | Declaration


def _lowered(declared: Any) -> Specification:
    if isinstance(declared, type) and issubclass(declared, Specification | Declaration):
        raise ModelError(f"model needs an instance: write {declared.__name__}() with its brackets.")
    return RecursionModel(declared) if isinstance(declared, Recursion) else Model(declared)


_remembered = lru_cache(maxsize=256)(_lowered)


def as_model(model: ModelLike) -> Specification:
    """A bare family stands for its model with a zero mean and Gaussian shocks."""
    if isinstance(model, Specification):
        return model
    try:
        return _remembered(model)
    except TypeError:  # It cannot be hashed, and the constructor says why.
        return _lowered(model)


def of_one_series(model: ModelLike) -> Specification:
    """As `as_model`, for a call that has no meaning for several series."""
    if (lowered := as_model(model)).several:
        raise ModelError(
            "This is for a model of one series, such as vp.GJR(). A model of several goes to "
            "vp.fit, filter, simulate, backtest, monte_carlo, sample, priors, graph and Process."
        )
    return lowered


def with_family(model: ModelLike) -> Model:
    """As `as_model`, for what needs the variance as a function of the state, and its inverse."""
    if not isinstance(lowered := of_one_series(model), Model):
        lowered.require_step("This")
        if lowered.regimes > 1:
            raise ModelError(
                "This is for a model of one regime. Pass a regime's family and parameters to "
                "vp.theory, or study the whole model with vp.simulate."
            )
        raise ModelError(
            f"This needs a family's variance() and state_at(), which the recursion "
            f"{lowered.family.label} lacks. Write the model as a vp.Family, or study it with "
            "vp.simulate."
        )
    return lowered


def with_theory(model: ModelLike) -> Model:
    """As `with_family`, for what follows the variance through its one kind of shock."""
    if len((lowered := with_family(model)).drivers) > 1:
        raise ModelError(
            f"This is theory of returns alone, and {lowered.family.label} observes a measure too. "
            "Study it with vp.simulate."
        )
    return lowered


def estimating(model: Specification, start: Any, rules: Rules | None = None) -> Specification:
    """The model to estimate under the user's options. It may add parameters after its labels.

    Without `rules`, any that it has stay.
    """
    free, rules = (
        isinstance(start, str) and start == "estimate",
        model.rules if rules is None else rules,
    )
    if isinstance(declared := model.declared, Model) and (free or any(rules)):
        return estimated(declared, free, rules)
    if any(rules):
        raise ModelError(
            f"{'target_variance' if rules.target_variance else 'stationary'}=True is for one "
            f"series under a family such as vp.GJR(), not for {model.label}. Drop it."
        )
    return declared


def prepare(
    model: ModelLike, y: Any, x: Any = None, common_dates: bool = False
) -> tuple[Specification, Sample]:
    """The model with its series and covariates settled, and the checked data that it reads."""
    return as_model(model).prepare(y, x, common_dates)


def prepare_blank(
    model: ModelLike, x: Any, length: int, params: Any = None
) -> tuple[Specification, Sample]:
    """As `prepare`, without returns: on the rows of `x`, or on `length` periods without it."""
    if isinstance(x, Sample):  # That of a result of this very model.
        return as_model(model), x
    columns = covariate_columns(x)
    settled = as_model(model).using(list(columns), params)
    sample = blank_sample(columns, settled.terms, length)
    settled.check_terms(sample)
    if settled.several:
        names = settled.layout.series
        sample = replace(sample, y=np.zeros((settled.width, len(sample))), name=names)
    return settled, sample
