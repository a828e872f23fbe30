"""Joint laws of several returns, as a chain of laws of one given those before it."""

from __future__ import annotations

from collections.abc import Sequence

import pytensor.tensor as pt

from volpm.errors import ModelError
from volpm.models.core.correlation import dot
from volpm.models.core.law import scalar
from volpm.models.core.names import Tensor
from volpm.models.core.step import real, shape_of
from volpm.models.laws.base import Located
from volpm.models.laws.shocks import Normal, StudentT


class MvNormal:
    """The normal law of a vector of returns, for a `Recursion` of several series.

    Parameters
    ----------
    mean : vector or number
    covariance : matrix
        Symmetric and positive definite.

    Examples
    --------
    >>> MvNormal(0, [[1.0, 0.5], [0.5, 2.0]]).width
    2
    """

    def __init__(self, mean: Tensor, covariance: Tensor) -> None:
        where, matrix, centre = f"vp.{type(self).__name__}", _tensor(covariance), _tensor(mean)
        if len(shape := shape_of(matrix)) != 2 or shape[0] != shape[1]:
            raise ModelError(
                f"The covariance of {where} has the shape {shape}. Give a square matrix, with a "
                "row for each series."
            )
        self.width = shape[0]
        if shape_of(centre) not in ((), (self.width,)):
            raise ModelError(
                f"The mean of {where} must be a number, or {self.width}: one a series."
            )
        self.means = [centre[k] if centre.ndim else centre for k in range(self.width)]
        self.rows = [[matrix[i, j] for j in range(self.width)] for i in range(self.width)]

    def given(self, earlier: Sequence[Tensor]) -> Located:
        """The law of the next series, given the values of those before it."""
        factor: list[list[Tensor]] = []
        white: list[Tensor] = []
        for k, row in enumerate(self.rows[: len(earlier) + 1]):
            loads: list[Tensor] = []  # A row of Cholesky's factor, without its diagonal.
            for entry, above in zip(row, factor, strict=False):
                loads.append((entry - dot(loads, above)) / above[-1])
            mean, variance = self.means[k] + dot(loads, white), row[k] - dot(loads, loads)
            factor.append([*loads, pt.sqrt(variance)])
            white += [(value - mean) / factor[-1][-1] for value in earlier[k : k + 1]]
        law = self._located(mean, variance, white)
        law.marginal, law.covariances = self._located(self.means[k], row[k], []), tuple(row)
        return law

    def _located(self, mean: Tensor, variance: Tensor, white: Sequence[Tensor]) -> Located:
        return Located.of_variance(Normal(), mean, variance, {})


class MvStudentT(MvNormal):
    """Student's law of a vector of returns, with ``nu > 2`` degrees of freedom.

    `covariance` is that of the returns, and not the scale matrix of ``pm.MvStudentT``.

    Examples
    --------
    >>> MvStudentT(0, [[1.0, 0.5], [0.5, 2.0]], nu=5).width
    2
    """

    def __init__(self, mean: Tensor, covariance: Tensor, nu: Tensor) -> None:
        super().__init__(mean, covariance)
        self.nu = scalar(nu, "nu in vp.MvStudentT")

    def _located(self, mean: Tensor, variance: Tensor, white: Sequence[Tensor]) -> Located:
        # Each series that is known adds a degree of freedom, and tells of the common scale.
        nu = self.nu + len(white) if white else self.nu
        factor = (self.nu - 2 + dot(white, white)) / (nu - 2) if white else 1.0
        return Located.of_variance(StudentT(), mean, variance * factor, {"nu": nu})


def _tensor(value: Tensor) -> Tensor:
    """Nested lists of tensors too."""
    return pt.stack([*map(_tensor, value)]) if isinstance(value, list | tuple) else real(value)
