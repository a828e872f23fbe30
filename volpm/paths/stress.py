"""A scenario: some series' returns at step 1 are given, and the others follow their law."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from volpm.data.returns import as_floats
from volpm.errors import DataError, ModelError, unknown_name
from volpm.models.multivariate.dependence import Correlated
from volpm.models.multivariate.dynamic import copula
from volpm.models.tree.dependence import Joined
from volpm.models.tree.programs import series_laws, series_paths
from volpm.paths.origin import Origin


@dataclass(frozen=True, eq=False)
class Stress:
    """Under an elliptical law, the other shocks are a regression on the given ones plus a residual.
    Student's residual grows with the size of the given ones.

    Attributes
    ----------
    y, x : arrays by series
        The given returns, and the shocks that the dependence reads of them; NaN for the others.
    first : array
        The mean and the volatility of step 1 before anything is given.
    lawful : bool
        Whether the model's law gives the shocks, and not its residuals.
    """

    dependence: Correlated
    theta: np.ndarray
    past: np.ndarray
    y: np.ndarray
    x: np.ndarray
    first: np.ndarray
    lawful: bool

    @classmethod
    def of(cls, origin: Origin, given: Any, row: list[np.ndarray], lawful: bool) -> Stress:
        """`row` has the columns of step 1."""
        model, (theta,), (past,) = origin.model, origin.theta, origin.state
        if not isinstance(dependence := model.dependence, Correlated):
            raise ModelError(
                "given= is for series that correlations join, as in vp.DCC. Otherwise take the "
                "scenario as a new return: fit.update(...).forecast()."
            )
        y = _checked(given, model.layout.series)
        first = series_paths(model, "state", theta, past, row, ("mean", "volatility"))[
            :, : model.width, 0
        ]
        x = (y - first[0]) / first[1]
        if lawful and dependence.form.copula:
            for k, (form, arguments) in enumerate(series_laws(model, "state", theta, past, row)):
                if dependence.bends[k] and not math.isnan(y[k]):
                    x[k] = copula.normal_scores(form.cdf(y[k], arguments))[0]
                    if abs(x[k]) > 8:
                        raise DataError(_TOO_FAR.format(model.layout.series[k]))
            x = dependence.read(x, dependence.weights(theta).nu)[0]
        return cls(dependence, theta, past, y, x, first, lawful)

    @cached_property
    def _known(self) -> np.ndarray:
        return np.asarray(~np.isnan(self.y))

    @cached_property
    def _regression(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The matrix, the inverse of its given block, and the slopes of every series on those."""
        matrix = self.dependence.next_matrix(self.theta, self.past)
        precision = np.linalg.inv(matrix[np.ix_(self._known, self._known)])
        return matrix, precision, matrix[:, self._known] @ precision

    @property
    def _nu(self) -> float:
        return self.dependence.weights(self.theta).nu if self.lawful else math.inf

    def _size(self, x: np.ndarray) -> Any:
        """What Student's squared residual is proportional to, at these given shocks."""
        return self._nu - 2 + np.einsum("i...,ij,j...->...", x, self._regression[1], x)

    def _conditioned(self, x: np.ndarray) -> np.ndarray:
        """From draws of step 1, as ``(series, path)``."""
        slopes, given = self._regression[2], self.x[self._known]
        residuals = x - slopes @ x[self._known]
        if math.isfinite(self._nu):
            residuals *= np.sqrt(self._size(given) / self._size(x[self._known]))
        return np.asarray(
            np.where(self._known, self.x, slopes @ given)[:, None]
            + residuals * ~self._known[:, None]
        )

    @cached_property
    def covariance(self) -> np.ndarray:
        """That of the shocks at step 1."""
        (matrix, _, slopes), known = self._regression, self._known
        left = (matrix - slopes @ matrix[known]) * np.outer(~known, ~known)
        if math.isfinite(self._nu):
            left *= self._size(self.x[known]) / (self._nu - 2 + known.sum())
        return np.asarray(left)

    def first_moments(self, mean: np.ndarray, variance: np.ndarray) -> list[np.ndarray]:
        """Those of the returns at step 1, in place of simulated ones where they are known."""
        if not self.lawful or self.dependence.joint_shape(self.theta) is not None:
            mean = self.first[0] + self.first[1] * (self._regression[2] @ self.x[self._known])
            variance = self.first[1] ** 2 * self.covariance.diagonal()
        return [np.where(self._known, self.y, mean), variance * ~self._known]

    @cached_property
    def later(self) -> np.ndarray:
        """The state of the dependence after step 1."""
        return self.dependence.after(self.theta, self.past, self.x)

    def colour(self, white: np.ndarray, first: int) -> np.ndarray:
        """As `Dependence.colour`."""
        colour, width = self.dependence.colour, len(self.y)
        if first:
            return colour(self.theta, self.later, white, first - 1)
        head = colour(self.theta, self.past, white[..., :1]).copy()
        head[:width, :, 0] = self._conditioned(head[:width, :, 0])
        return np.concatenate([head, colour(self.theta, self.later, white[..., 1:])], axis=-1)

    def draw(self, size: tuple[int, ...], generator: np.random.Generator) -> Joined:
        """As `Dependence.draw`."""
        dependence, (count, steps) = self.dependence, size
        head = dependence.drawn(self.theta, self.past, (count, 1), generator)[..., 0]
        parts = [self._conditioned(head)[..., None]]
        if steps > 1:
            parts.append(dependence.drawn(self.theta, self.later, (count, steps - 1), generator))
        return dependence.as_joined(self.theta, np.concatenate(parts, axis=-1))


_TOO_FAR = (
    "The return given for {!r} has no probability under its law. Check its units, or pass "
    "tails='residuals'."
)


def _checked(given: Any, names: tuple[str, ...]) -> np.ndarray:
    if not hasattr(given, "items") or not len(given):
        raise DataError("given needs the returns of some series by name, as in {'JPM': -7}.")
    y = np.full(len(names), np.nan)
    for name, value in given.items():
        if str(name) not in names:
            raise DataError(unknown_name("series", str(name), names))
        if not np.isnan(y[k := names.index(str(name))]):
            raise DataError(f"The series {name!r} is given twice. Keep one return.")
        if (number := as_floats([value])).shape != (1,) or not np.isfinite(number[0]):
            raise DataError(f"The return given for {name!r} must be one finite number.")
        y[k] = number[0]
    return y
