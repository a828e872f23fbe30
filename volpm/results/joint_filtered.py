"""A joint model's paths on a sample, at given parameters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from volpm.errors import ModelError, unknown_name
from volpm.inference import joint_stationarity
from volpm.inference.joint_doubts import joint_path_notes
from volpm.models.multivariate.ccc import CCC
from volpm.qml.joint_likelihood import JointLikelihood
from volpm.results.filtered import Filtered, label_index
from volpm.results.output_methods import OutputMethods
from volpm.results.theory_methods import LAWS, LawName

if TYPE_CHECKING:
    from volpm.forecasting.joint_forecast import JointForecast


@dataclass(frozen=True, eq=False, repr=False)
class JointFiltered(OutputMethods):
    """The paths and the likelihood of a `CCC` model at given parameters, from `volpm.filter`.

    Paths are frames with a column for each series, each row dated by its own period.

    Attributes
    ----------
    loglik : float
        The joint Gaussian log-likelihood, with its constant.
    """

    _likelihood: JointLikelihood
    _theta: np.ndarray
    loglik: float

    def __repr__(self) -> str:
        facts = f"{len(self.model.names)} series of {self.nobs:,}, log-likelihood {self.loglik:.3f}"
        return f"<{type(self).__name__}: {self.model.label}; {facts}>"

    @property
    def model(self) -> CCC:
        """The model, with its series named."""
        return self._likelihood.model

    @property
    def nobs(self) -> int:
        """The number of periods in the likelihood."""
        return self._likelihood.nobs

    @property
    def params(self) -> pd.Series:
        """The parameters by label, in the units of the data."""
        return self._by_label(self._theta, "params")

    @property
    def correlation(self) -> pd.DataFrame:
        """The conditional correlation matrix ``R``."""
        return self._by_pair(self.model.layout.correlation(self._theta))

    def matrix(self, block: str, lag: int = 1) -> pd.DataFrame:
        """``A`` ("alpha", "alpha_pos", "alpha_neg") or ``B`` ("beta") at one lag.

        The entry in row ``i`` and column ``j`` is the effect of series ``j`` on series ``i``.
        """
        layout = self.model.layout
        lagged = dict.fromkeys(c.block for c in layout.equation_cells if isinstance(c.lag, int))
        if block not in lagged:
            raise ModelError(unknown_name("block with lags", block, lagged))
        matrices = layout.matrices(self._theta, block)
        if lag not in matrices:
            raise ModelError(f"{block} has the lags {list(matrices)}, not {lag!r}.")
        return self._by_pair(matrices[lag])

    @property
    def returns(self) -> pd.DataFrame:
        """The returns that were used."""
        return self._by_date(self._likelihood.returns)

    @property
    def volatility(self) -> pd.DataFrame:
        """The conditional standard deviations ``s``."""
        return self._by_date(self._paths[0])

    @property
    def residuals(self) -> pd.DataFrame:
        """The returns less their conditional means, ``e``."""
        return self._by_date(self._paths[1])

    @property
    def std_residuals(self) -> pd.DataFrame:
        """The standardised residuals ``e / s``, which are still correlated by ``R``."""
        return self._by_date(self._paths[1] / self._paths[0])

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know before relying on the result."""
        return self._notes

    def forecast(
        self,
        horizon: int = 1,
        x: Any = None,
        *,
        method: str | None = None,
        paths: int = 10_000,
        seed: Any = 0,
    ) -> JointForecast:
        """Forecast variances, covariance matrices and portfolios, with the options of a `Fit`.

        "bootstrap" resamples whole rows of the standardised residuals.

        Examples
        --------
        >>> import volpm as vp
        >>> params = {"omega": 0.1, "alpha": [[0.1, 0.1], [0, 0.1]], "beta": 0.8, "rho": 0.5}
        >>> ahead = vp.filter(vp.CCC(), params, [[1.0, 1.0]]).forecast(2)
        >>> ahead.covariance(1).round(3).to_numpy().tolist()
        [[1.18, 0.543], [0.543, 1.0]]
        >>> print(ahead.portfolio([0.5, 0.5]).value_at_risk(0.01)[1].round(2))
        2.1
        """
        from volpm.forecasting.joint_forecast import forecast_joint

        return forecast_joint(self._likelihood, self._theta, horizon, x, method, paths, seed)

    def update(self, y: Any, x: Any = None) -> JointFiltered:
        """Take in the rows of returns that follow the last one, at these parameters.

        The result covers the joined sample, from the same start-up values. It has no standard
        errors, which belong to the earlier sample.

        Examples
        --------
        >>> import volpm as vp
        >>> y = vp.log_returns(vp.datasets.ecb_rates()[["USD", "GBP"]])
        >>> vp.fit(vp.CCC(), y[:1000]).update(y[1000:1250]).nobs
        1250
        """
        from volpm.forecasting.joint_updating import extended

        likelihood = extended(self._likelihood, self._theta, y, x)
        return JointFiltered(likelihood, self._theta, likelihood.loglik(self._theta))

    def stationarity(
        self, *, law: LawName = "model", seed: int | None = 0
    ) -> joint_stationarity.JointStationarity:
        """The top Lyapunov exponent, the persistence, the half-life and the variances.

        The exponent is the growth rate of products of ``A diag(z^2) + B``, and the model is
        strictly stationary when it is negative. `law` is "model" or "residuals".
        """
        if law not in LAWS:
            raise ModelError(unknown_name("law", law, LAWS))
        if self.model.diagonal:
            parts = [own.stationarity(law=law, seed=seed) for own in self._separate]
            return joint_stationarity.of_separate_series(parts, self._columns)
        z = (self._paths[1] / self._paths[0]).T[self._likelihood.skip :]
        residuals = z if law == "residuals" else None
        return joint_stationarity.with_spillovers(
            self.model, self._theta, residuals, seed, self._columns
        )

    @cached_property
    def _separate(self) -> list[Filtered]:
        """The series of a diagonal model, each on its own."""
        parts = zip(self._likelihood.own, self.model.layout.equations, strict=True)
        return [Filtered(own, self._theta[part], np.nan) for own, part in parts]

    @cached_property
    def _path_notes(self) -> tuple[str, ...]:
        notes = list(joint_path_notes(self._likelihood, self._theta, self._paths[1]))
        if self.model.diagonal:
            for name, own in zip(self.model.names, self._separate, strict=True):
                notes += [f"{name}: {note}" for note in own._theory_notes()]
        return tuple(notes)

    @cached_property
    def _notes(self) -> tuple[str, ...]:
        return self._path_notes

    @cached_property
    def _paths(self) -> np.ndarray:
        return self._likelihood.paths(self._theta)

    @property
    def _columns(self) -> pd.Index:
        names = tuple(own.sample.name for own in self._likelihood.own)
        return label_index(names).view() if names == self.model.names else pd.Index(list(names))

    def _by_label(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values.copy(), label_index(self.model.labels).view(), name=name)

    def _by_date(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values.T, self._likelihood.sample.index, self._columns, copy=True)

    def _by_pair(self, matrix: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(matrix, self._columns, self._columns)
