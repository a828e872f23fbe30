"""What joins the shocks of a model's series."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from volpm.errors import ModelError
from volpm.models.core.names import Tensor, Tensors
from volpm.models.tree.observed import Observed

#: A path's last state, which ends in that of its dependence; None for one that starts from rest.
Past = Sequence[float] | np.ndarray | None


class Correlations(Protocol):
    """The correlations of the returns along a sample."""

    @property
    def target(self) -> np.ndarray:
        """The matrix that they keep, or to which they return."""

    def at(self, row: int) -> np.ndarray:
        """The matrix of one period."""

    def of_pairs(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """As ``(pair, period)``."""


class Joined(NamedTuple):
    """Draws for the returns, as ``(series, *size)``: shocks, or else the normal scores of a copula,
    which each series turns into a shock of its own law.
    """

    values: np.ndarray
    are_scores: bool = False


class Dependence(ABC):
    """`theta` is one vector of the whole model's parameters. `paths` are the volatilities and the
    residuals by series, where the caller has them.

    Shocks are *white* once they have lost what their own dates did to their correlations, so that
    those of any date can drive any other.
    """

    #: The positions of the parameters that a last maximum decides, given the margins.
    maximised: tuple[int, ...] = ()
    #: Whether the step's own laws hold the dependence, so that its program has the likelihood.
    in_step = False
    #: Whether it has Student's tails of its own.
    student = False
    #: Whether a joint law takes the place of the margins' own.
    replaces_laws = False

    @abstractmethod
    def log_density(
        self, observed: Observed, theta: np.ndarray, paths: np.ndarray | None = None
    ) -> np.ndarray:
        """That of each period's observations."""

    @abstractmethod
    def symbolic_density(
        self, parameters: Sequence[Tensor], z: Sequence[Tensor]
    ) -> tuple[Tensor, Tensors]:
        """That of each period's shocks, and its constraints."""

    @abstractmethod
    def along(self, observed: Observed, theta: np.ndarray) -> Correlations: ...

    @abstractmethod
    def state(self, observed: Observed, theta: np.ndarray, periods: int) -> np.ndarray:
        """What it adds to the state after so many periods."""

    @abstractmethod
    def expected(self, theta: np.ndarray, past: Past, steps: int) -> np.ndarray | None:
        """The returns' correlations so many steps after the next; None if the step has them."""

    @abstractmethod
    def draw(
        self, theta: np.ndarray, past: Past, size: tuple[int, ...], generator: np.random.Generator
    ) -> Joined | None:
        """None where each law is drawn from by itself."""

    @abstractmethod
    def mixed(self, theta: np.ndarray, uncorrelated: np.ndarray) -> np.ndarray:
        """The shocks of a path from rest, out of a user's own."""

    @abstractmethod
    def whiten(self, observed: Observed, theta: np.ndarray) -> np.ndarray:
        """The white shocks of every observed series, as ``(series, period)``."""

    @abstractmethod
    def colour(
        self, theta: np.ndarray, past: Past, white: np.ndarray, first: int = 0
    ) -> np.ndarray:
        """The shocks that drive the steps, from white ones as ``(series, path, step)``.

        Their `first` step comes so many after the next.
        """

    def joint_shape(self, theta: np.ndarray) -> list[np.ndarray] | None:
        """Where every weighted sum of the shocks has one law in each period: no shape for the
        normal law, and Student's ``nu``. `theta` may have a row for each draw.
        """
        return None


class InStep(Dependence):
    """Each law of the step is given the observations before it, so its shocks are independent.
    That holds for one series, and for a recursion that states a joint law.
    """

    in_step = True

    def log_density(
        self, observed: Observed, theta: np.ndarray, paths: np.ndarray | None = None
    ) -> np.ndarray:
        return np.asarray(observed.paths(theta, "loglik")[0])

    def symbolic_density(
        self, parameters: Sequence[Tensor], z: Sequence[Tensor]
    ) -> tuple[Tensor, Tensors]:
        raise NotImplementedError("The step's program has it.")

    def along(self, observed: Observed, theta: np.ndarray) -> Correlations:
        if (width := len(observed.sample.names)) == 1:
            raise ModelError("One series has no correlation. Fit several, with vp.DCC.")
        entries = observed.paths(theta, *covariance_names(width))
        return _Stated(correlations_of(entries, width))

    def state(self, observed: Observed, theta: np.ndarray, periods: int) -> np.ndarray:
        return np.empty(0)

    def expected(self, theta: np.ndarray, past: Past, steps: int) -> None:
        return None

    def draw(
        self, theta: np.ndarray, past: Past, size: tuple[int, ...], generator: np.random.Generator
    ) -> None:
        return None

    def mixed(self, theta: np.ndarray, uncorrelated: np.ndarray) -> np.ndarray:
        return uncorrelated

    def whiten(self, observed: Observed, theta: np.ndarray) -> np.ndarray:
        return np.asarray(observed.by_series(theta, "z")[0])

    def colour(
        self, theta: np.ndarray, past: Past, white: np.ndarray, first: int = 0
    ) -> np.ndarray:
        return white


def covariance_names(width: int) -> list[str]:
    """A program's outputs for the covariances that its step states, row by row."""
    return [f"covariance:{i},{j}" for i in range(width) for j in range(width)]


def correlations_of(entries: np.ndarray, width: int) -> np.ndarray:
    """From the outputs of `covariance_names` along the first axis, to matrices in the last two."""
    matrices = np.moveaxis(entries, 0, -1).reshape(*entries.shape[1:], width, width)
    roots = np.sqrt(matrices.diagonal(axis1=-2, axis2=-1))
    return np.asarray(matrices / roots[..., None] / roots[..., None, :])


class _Stated(NamedTuple):
    matrices: np.ndarray

    @property
    def target(self) -> np.ndarray:
        return np.asarray(self.matrices.mean(axis=0))

    def at(self, row: int) -> np.ndarray:
        return np.asarray(self.matrices[row])

    def of_pairs(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.asarray(self.matrices[:, first, second].T)
