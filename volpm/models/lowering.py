"""From whatever users pass as a model, to a specification and its data."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import Any, cast

import numpy as np

from volpm.data.sample import Sample, blank_sample, covariate_columns
from volpm.engine.building import BUILDING
from volpm.engine.graph.nodes import describe
from volpm.errors import ModelError
from volpm.models.core.declaration import Declaration
from volpm.models.families.aparch import GARCH
from volpm.models.families.family import Family
from volpm.models.joint import JointModel
from volpm.models.laws import ShockLaw
from volpm.models.means import Mean
from volpm.models.recursions.recursion import Recursion
from volpm.models.snapshots import snapshot
from volpm.models.tree.programs import ModelProgram
from volpm.models.tree.specification import Specification
from volpm.models.univariate.model import Model

#: A `Model`, a model of several series, a bare `Family` or a `Recursion`.
ModelLike = Specification | Declaration


def lowered(model: ModelLike) -> Specification:
    """A bare family stands for its model with a zero mean and Gaussian shocks.

    A user's own objects stay live in it, so this is for what wraps a model. All else calls
    `as_model`.
    """
    if isinstance(model, Specification):
        return model
    if isinstance(model, type) and issubclass(model, Specification | Declaration):
        raise ModelError(f"model needs an instance: write {model.__name__}() with its brackets.")
    wide = isinstance(model, Recursion) and model.width != 1
    return JointModel(model) if wide else Model(model)  # type: ignore[arg-type]


_remembered = lru_cache(maxsize=256)(lowered)


def as_model(model: ModelLike) -> Specification:
    """The model as it is at this call: each part of the user's own is a snapshot."""
    if isinstance(model, Declaration):
        return _remembered(snapshot(model, _graph))
    return _frozen(model) if isinstance(model, Specification) else lowered(model)  # type: ignore[no-any-return]


def _frozen(option: Any) -> Any:
    if isinstance(option, tuple):
        return tuple(map(_frozen, option))
    if isinstance(option, Specification) and option.is_live:
        options = tuple((name, _frozen(value)) for name, value in option.options.items())
        return _made(type(option), options)  # type: ignore[arg-type]
    if isinstance(option, ShockLaw):
        return option._frozen()
    return snapshot(option, _graph) if isinstance(option, Declaration | Mean) else option


@lru_cache(maxsize=256)
def _made(kind: type, options: tuple[tuple[str, Any], ...]) -> Any:
    return kind(**dict(options))


def _graph(part: Declaration | Mean) -> str:
    model = Model(GARCH(), mean=part) if isinstance(part, Mean) else lowered(part)
    with BUILDING:
        nodes = ModelProgram(model, "sample", False, False, False).nodes
        return f"{model.layout.owners} {describe([*chain(*nodes.values())])}"


def of_one_series(model: ModelLike) -> Specification:
    """As `as_model`, for a call that has no meaning for several series."""
    if (own := as_model(model)).width > 1:
        raise ModelError(
            "This is for a model of one series, such as vp.GJR(). A model of several goes to "
            "vp.fit, filter, simulate, select, backtest, monte_carlo, sample, priors, graph and "
            "Process."
        )
    return own


def with_family(model: ModelLike) -> Model:
    """As `as_model`, for what reads a family's own coefficients."""
    if not (isinstance(own := of_one_series(model), Model) and isinstance(own.family, Family)):
        raise ModelError(
            f"This reads the coefficients of one family, such as vp.GJR(), which {own.name} is "
            "not. Pass such a family, or a vp.Model of one."
        )
    return own


def family_of(model: Specification) -> Family:
    return cast(Family, with_family(model).family)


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
    if settled.width > 1:
        names = settled.layout.series
        sample = replace(sample, y=np.zeros((settled.width, len(sample))), name=names)
    return settled, sample
