"""A family, a mean, a shock law and covariates, joined."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from volpm.data.sample import Sample, Term, align, covariate_columns
from volpm.errors import DataError, ModelError
from volpm.models.core.covariates import declare, terms_of
from volpm.models.core.family import Family
from volpm.models.core.layout import Layout
from volpm.models.core.parameter import Parameter
from volpm.models.laws import Normal, ShockLaw
from volpm.models.means import Mean, Zero


@dataclass(frozen=True)
class Model:
    """The returns ``y = mean + s z``, with a recursion for ``s`` and a law for ``z``.

    Parameters
    ----------
    family : Family
        The recursion of the volatility.
    covariates : list or mapping, optional
        The columns of `x` that enter the recursion: names, at lag 1, or a mapping from name to a
        lag, a list of lags or a `Covariate`. By default, every column that the mean does not use.
    mean : Zero, Constant or ARMA
    shocks : Normal, StudentT, SkewT or GED

    Examples
    --------
    >>> import volpm as vp
    >>> Model(vp.GARCH(), covariates={"rv": [1, 2]}, mean=vp.Constant()).labels
    ('mu', 'omega', 'alpha[1]', 'beta[1]', 'pi[rv.L1]', 'pi[rv.L2]')
    """

    family: Family
    _: KW_ONLY
    covariates: Any = None
    mean: Mean = field(default_factory=Zero)
    shocks: ShockLaw = field(default_factory=Normal)

    def __post_init__(self) -> None:
        _require("family", self.family, Family, "vp.GJR()")
        _require("mean", self.mean, Mean, "vp.Constant()")
        _require("shocks", self.shocks, ShockLaw, "vp.StudentT()")
        self.shocks.check()
        if self.covariates is not None:
            object.__setattr__(self, "covariates", declare(self.covariates))
        if self.mean.in_mean and not self.family.smooth_in_mean:
            raise ModelError(
                f"{self.family.label} has a pole at a zero residual, so its mean is estimated "
                "first and cannot hold the volatility. Drop in_mean, or use EGARCH."
            )
        try:
            hash(self.family)
        except TypeError:
            raise ModelError(
                f"{type(self.family).__name__} must be hashable: declare it with "
                "@dataclass(frozen=True), and keep its options in tuples, not lists or arrays."
            ) from None
        _ = self.layout  # A model past the limits is refused at once.

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(tuple(self.__getstate__().values()))

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @cached_property
    def covariate_terms(self) -> tuple[Term, ...]:
        return terms_of(self.covariates or ())

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """The columns that the model reads: the mean's regressors, then the covariates."""
        return (*self.mean.terms, *self.covariate_terms)

    @cached_property
    def layout(self) -> Layout:
        own = self.family.parameters()
        if not isinstance(own, Sequence) or not all(isinstance(item, Parameter) for item in own):
            raise ModelError(
                f"{type(self.family).__name__}.parameters() must return a list of vp.Parameter."
            )
        blocks = [*self.mean.parameters(), *own]
        if self.covariate_terms:
            lags = tuple(term.label for term in self.covariate_terms)
            lower = -math.inf if self.family.signed_covariates else 0.0
            blocks.append(Parameter("pi", lags=lags, lower=lower, units=self.family.state_units))
        layout = Layout([*blocks, *self.shocks.parameters()])
        for block in layout.blocks.values():
            if isinstance(block.units, str) and len(layout.positions.get(block.units, ())) != 1:
                raise ModelError(
                    f"The units of {block.name} must be a number or the name of a scalar "
                    f"parameter, not {block.units!r}."
                )
        return layout

    @cached_property
    def family_mask(self) -> np.ndarray:
        """Which of the parameters are the family's own."""
        own = {block.name for block in self.family.parameters()}
        return np.array([block.name in own for block in self.layout.owners], dtype=bool)

    @property
    def labels(self) -> tuple[str, ...]:
        """The labels of the parameters, in the order of every result."""
        return self.layout.labels

    @property
    def label(self) -> str:
        """The model in words."""
        name = self.family.label + " with covariates" * bool(self.covariate_terms)
        return f"{name}, {self.mean.label}, {type(self.shocks).__name__} shocks"

    def using(self, names: Sequence[str]) -> Model:
        """This model with its covariates settled, given the names of the columns of `x`."""
        if self.covariates is None and names:
            return _with_covariates(self, tuple(names))
        return self

    def check_signs(self, sample: Sample) -> None:
        """Refuse a covariate that could make the variance negative or undefined."""
        signed = self.family.signed_covariates
        for term, column in zip(
            self.covariate_terms, sample.columns[len(self.mean.terms) :], strict=True
        ):
            if signed and term.form != "variance":
                continue
            wrong = column <= 0 if signed else column < 0
            if wrong.any():
                row = int(wrong.argmax())
                cure = (
                    "A variance must be positive: it enters by its logarithm."
                    if signed
                    else f"{self.family.label} needs non-negative covariates: shift it, enter it "
                    "as vp.Covariate(form='squared'), or use LogGARCH or EGARCH."
                )
                raise DataError(
                    f"Covariate {term.name!r} is {'negative' if column[row] else 'zero'} "
                    f"({column[row]:g}) {sample.place(row - term.lag)}. {cure}"
                )


def _require(name: str, value: Any, kind: type, example: str) -> None:
    if isinstance(value, type) and issubclass(value, kind):
        raise ModelError(f"{name} needs an instance: write {value.__name__}() with its brackets.")
    if not isinstance(value, kind):
        raise ModelError(f"{name} must be like {example}, not {value!r:.60}.")


@lru_cache(maxsize=256)
def _with_covariates(model: Model, names: tuple[str, ...]) -> Model:
    regressors = dict(model.mean.regressors)
    rest = [name for name in names if name not in regressors]
    return replace(model, covariates=rest) if rest else model


@lru_cache(maxsize=256)
def _bare(family: Family) -> Model:
    return Model(family)


def as_model(model: Model | Family) -> Model:
    """A bare family stands for its model with a zero mean and Gaussian shocks."""
    if isinstance(model, Model):
        return model
    if hasattr(model, "spillovers"):
        raise ModelError(
            "This is for a model of one series, such as vp.GJR(). A CCC model goes to vp.fit, "
            "filter, simulate, monte_carlo, sample, priors and Process."
        )
    try:
        return _bare(model)
    except TypeError:  # It cannot be hashed, and the constructor says why.
        return Model(model)


def prepare(
    model: Model | Family, y: Any, x: Any = None, *, returns: bool = True
) -> tuple[Model, Sample]:
    """The model with its covariates settled, and the checked data that it reads.

    With ``returns=False``, `y` only marks the periods, and the family does not read it.
    """
    columns = covariate_columns(x)
    settled = as_model(model).using(list(columns))
    y, notes = settled.family.observations(y) if returns else (y, ())
    sample = align(y, columns, settled.terms)
    if notes:
        sample = replace(sample, notes=(*notes, *sample.notes))
    settled.check_signs(sample)
    return settled, sample
