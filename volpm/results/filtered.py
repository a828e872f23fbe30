"""A model's paths on a sample, at given parameters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from volpm.inference.diagnostics.notes import path_notes
from volpm.models.core.likelihood import Likelihood
from volpm.models.model import Model
from volpm.qml.given import broken_constraints
from volpm.results.forecast_methods import ForecastMethods
from volpm.results.output_methods import OutputMethods
from volpm.results.theory_methods import TheoryMethods


@lru_cache(maxsize=256)
def label_index(labels: tuple[str, ...]) -> pd.Index:
    """Building an index of text costs as much as a pass over the sample, so it is kept."""
    return pd.Index(labels)


@dataclass(frozen=True, eq=False, repr=False)
class Filtered(ForecastMethods, TheoryMethods, OutputMethods):
    """The paths and the likelihood of a model at given parameters, from `volpm.filter`.

    Each path is dated by its own period: the volatility on a date is the one that was expected
    for it, from the data before it.

    Attributes
    ----------
    loglik : float
        The log-likelihood, with its constant.
    """

    _likelihood: Likelihood
    _theta: np.ndarray
    loglik: float

    def __repr__(self) -> str:
        facts = f"{self.nobs:,} observations, log-likelihood {self.loglik:.3f}"
        return f"<{type(self).__name__}: {self.model.label}; {facts}>"

    @property
    def model(self) -> Model:
        """The model, with its covariates named."""
        return self._likelihood.model

    @property
    def nobs(self) -> int:
        """The number of terms in the likelihood."""
        return self._likelihood.nobs

    @property
    def params(self) -> pd.Series:
        """The parameters by label, in the units of the data."""
        return self._by_label(self._theta, "params")

    @property
    def returns(self) -> pd.Series:
        """The returns that were used."""
        return self._by_date(self._likelihood.sample.y, "returns")

    @property
    def volatility(self) -> pd.Series:
        """The conditional standard deviation ``s``."""
        return self._by_date(self._paths[0], "volatility")

    @property
    def residuals(self) -> pd.Series:
        """The returns less their conditional mean, ``e``."""
        return self._by_date(self._paths[1], "residuals")

    @property
    def std_residuals(self) -> pd.Series:
        """The standardised residuals ``e / s``."""
        return self._by_date(self._paths[1] / self._paths[0], "std_residuals")

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know before relying on the result."""
        return self._notes

    @cached_property
    def _notes(self) -> tuple[str, ...]:
        broken = broken_constraints(self._likelihood, self._theta)
        return (
            *path_notes(self._likelihood, self._theta, self._paths[1]),
            *(f"These parameters break a constraint of the model: {name}." for name in broken),
            *self._theory_notes(),
        )

    @cached_property
    def _paths(self) -> np.ndarray:
        return self._likelihood.paths(self._theta, "volatility", "e")

    def _by_label(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(
            values.copy(), label_index(self.model.labels).view(), name=name, copy=False
        )

    def _by_date(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values.copy(), self._likelihood.sample.index, name=name, copy=False)
