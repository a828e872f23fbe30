"""A model at given parameters, under a law for its shocks: what every theoretical result reads."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from volpm.errors import DataError
from volpm.models.model import Model
from volpm.models.theory import closed_forms
from volpm.models.theory.forms import Forms, LinearForms
from volpm.models.theory.law import Law, ModelLaw, ResidualLaw
from volpm.paths.simulation import resting_variance


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A model at `theta`.

    Attributes
    ----------
    columns : sequence of arrays, or None
        A sample of each of the model's terms. Wherever a path is run, they stay at their means.
    residuals : array or None
        Standardised residuals, to stand in for the model's shock law.
    """

    model: Model
    theta: np.ndarray
    columns: Sequence[np.ndarray] | None = None
    residuals: np.ndarray | None = None

    @cached_property
    def law(self) -> Law:
        if self.residuals is None:
            return ModelLaw(self.model, self.theta)
        return ResidualLaw(self.residuals)

    @cached_property
    def forms(self) -> Forms:
        own = None if self.columns is None else self.columns[len(self.model.mean.terms) :]
        return closed_forms(self.model, self.theta, self.law, own)

    @property
    def linear(self) -> LinearForms | None:
        """The closed forms, if the family has them."""
        return self.forms if isinstance(self.forms, LinearForms) else None

    @cached_property
    def levels(self) -> list[float]:
        """Where each term is held."""
        if self.columns is not None:
            return [float(column.mean()) for column in self.columns]
        if self.model.covariate_terms:
            raise DataError("The level of the variance depends on the covariates. Pass x.")
        return [0.0] * len(self.model.terms)

    @cached_property
    def first_variance(self) -> float:
        """A variance of the right size to start from."""
        level = self.linear and self.linear.resting_variance()
        return level or resting_variance(self.model, self.theta, self.levels)
