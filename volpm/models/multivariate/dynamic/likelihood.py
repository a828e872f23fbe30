"""The likelihood of the correlations, given the margins' standardised residuals."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from volpm.models.core.correlation import unit_diagonal
from volpm.models.multivariate.dynamic.copula import student_shocks
from volpm.models.multivariate.dynamic.elliptical import elliptical
from volpm.models.multivariate.dynamic.entries import Entries
from volpm.models.multivariate.dynamic.gaps import Gaps
from volpm.models.multivariate.dynamic.recursion import Form, Weights, scales
from volpm.models.multivariate.dynamic.state import State
from volpm.models.multivariate.dynamic.sweep import Sweep


class Pull(NamedTuple):
    """The terms, and their sum's gradient by the `Weights`, by the entries of the target, and by
    ``z`` if that was asked for.
    """

    terms: np.ndarray
    weights: np.ndarray
    target: np.ndarray
    z: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Profile(ABC):
    """The likelihood with the target at its moment estimate, as a function of the `Weights`.

    `offset` is the matrix that shrinkage adds to that estimate. Where the form is tied, `z` holds
    the residuals over their root mean squares. A ``Q`` that is not positive definite gives NaN.

    In any `gaps`, `z` holds expectations, which the recursion reads and the density does not.
    """

    form: Form
    entries: Entries
    z: np.ndarray
    skip: int
    offset: np.ndarray | float
    gaps: Gaps | None = field(default=None, kw_only=True)

    @abstractmethod
    def height(self, p: Weights) -> float: ...

    @abstractmethod
    def pull(self, p: Weights, by_z: bool = False) -> Pull: ...

    def gradient(self, p: Weights) -> tuple[float, np.ndarray]:
        """The height, and its gradient by the `Weights`."""
        pull = self.pull(p)
        return pull.terms.sum(), pull.weights

    def at(self, p: Weights) -> Profile:
        """That of the shocks that the recursion reads."""
        return self

    @cached_property
    def usual(self) -> Any:
        """The mean of ``n n'``, or 0."""
        return _mean_products(np.minimum(self.z, 0)) if self.form.asymmetric else 0.0

    @cached_property
    def _moments(self) -> np.ndarray:
        return _mean_products(self.z)

    def sweep(self, p: Weights) -> tuple[Sweep, np.ndarray]:
        """And the mean products of its news, at the entries."""
        u, gaps, width = self.z, self.gaps, len(self.z)
        if self.form.scaled:
            usual = self.entries.of(self.usual)[:width]
            roots = np.sqrt(scales(self.form, p, u, gaps, usual, np.ones(width)))
            u, gaps = u * roots, gaps and gaps.scaled(roots)
        moments = _mean_products(u) if self.form.scaled else self._moments
        target = unit_diagonal(moments) + self.offset
        start = State(target, self.usual, target)
        return Sweep(self.form, self.entries, p, self.z, u, start, gaps), self.entries.of(moments)


def _mean_products(values: np.ndarray) -> np.ndarray:
    return np.asarray(values @ values.T / values.shape[1])


@dataclass(frozen=True, eq=False)
class StudentCopula(Profile):
    """`z` holds normal scores, and the recursion reads the Student shocks that have those."""

    joint: Profile

    @cached_property
    def _counted(self) -> np.ndarray:
        counted = np.arange(self.z.shape[1]) >= self.skip
        return counted & ~self.gaps.missing if self.gaps else counted

    def at(self, p: Weights) -> Profile:
        return replace(self.joint, z=student_shocks(self.z, p.nu)[0])

    def height(self, p: Weights) -> float:
        x, logs = student_shocks(self.z, p.nu)
        return float(replace(self.joint, z=x).height(p) + np.sum(logs * self._counted))

    def pull(self, p: Weights, by_z: bool = False) -> Pull:
        (x, logs), step = student_shocks(self.z, p.nu), 1e-3 * (p.nu - 2)
        terms, by_weights, by_target, by_x = replace(self.joint, z=x).pull(p, True)
        counted, (_, weight, by_nu) = self._counted, elliptical(x**2, p.nu, 1)
        # The margins' own Student densities are taken out.
        by_x = by_x + weight * x * counted
        up, down = (student_shocks(self.z, p.nu + move)[0] for move in (step, -step))
        by_weights[3] += np.sum(by_x * (up - down)) / (2 * step) - np.sum(by_nu * counted)
        by_scores = by_x * np.exp(logs) - self.z * counted if by_z else None
        return Pull(terms + (logs * counted).sum(axis=0), by_weights, by_target, by_scores)
