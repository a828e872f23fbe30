"""Quasi-maximum likelihood: starting values, the search, and restarts when it is in doubt."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.linalg.lapack import dposv

from volpm.errors import DataError, ModelError
from volpm.models.aparch import GARCH
from volpm.models.model import Model
from volpm.qml.checks import check_estimable
from volpm.qml.likelihood import Likelihood
from volpm.qml.newton import Maximum, maximise
from volpm.qml.objective import Objective
from volpm.qml.quadratic import STIFF

#: A likelihood this flat may have other maxima: the largest standard error of a family's
#: parameter, in its natural unit and relative to its size where that exceeds 1.
FLAT = 0.04


@dataclass(frozen=True, eq=False)
class Estimate:
    """The maximum of a likelihood. Vectors and matrices cover every label, fixed or not.

    Attributes
    ----------
    free, at_bound : arrays of bool
        The parameters that were estimated, and those of them that ended on a bound.
    binding : tuple of str
        The constraints that hold with equality.
    first_step : Estimate or None
        The least-squares fit that supplied the mean, for a family that is not smooth in it. The
        mean's parameters then count as fixed here.
    """

    likelihood: Likelihood
    theta: np.ndarray
    free: np.ndarray
    at_bound: np.ndarray
    loglik: float
    converged: bool
    binding: tuple[str, ...] = ()
    evaluations: int = 0
    first_step: Estimate | None = None

    @property
    def model(self) -> Model:
        return self.likelihood.model

    @cached_property
    def estimated(self) -> np.ndarray:
        """The parameters that the data decided, in either step."""
        estimated = self.free.copy()
        if self.first_step is not None:
            # The mean's parameters come first in both; the first step's last is its variance.
            estimated[: len(self.first_step.free) - 1] = self.first_step.free[:-1]
        return estimated

    @cached_property
    def _derivatives(self) -> np.ndarray:
        return self.likelihood.run(self.likelihood.program.likelihood_jets(), self.theta)[0]

    @property
    def gradient(self) -> np.ndarray:
        """The gradient of the log-likelihood."""
        return self._derivatives[1 : len(self.theta) + 1]

    @property
    def hessian(self) -> np.ndarray:
        """The Hessian of the log-likelihood."""
        size = len(self.theta)
        return self._derivatives[size + 1 : size + 1 + size**2].reshape(size, size)

    @cached_property
    def shocks(self) -> np.ndarray:
        """The standardised residuals of the periods that count."""
        return np.asarray(self.likelihood.paths(self.theta, "z")[0, self.likelihood.skip :])


def estimate(
    likelihood: Likelihood,
    fixed: Mapping[int, float] | None = None,
    initial: Mapping[int, float] | None = None,
) -> Estimate:
    """Maximise a likelihood. `fixed` and `initial` are by position, as `Layout.checked` gives."""
    model, fixed = likelihood.model, dict(fixed or {})
    check_estimable(likelihood, fixed)
    first_step = None if model.family.smooth_in_mean else _mean_alone(likelihood, fixed)
    if first_step is not None:
        fixed |= dict(enumerate(first_step.theta[:-1].tolist()))

    objective = Objective(likelihood, fixed)
    best, evaluations = None, 0
    for start in _starts(likelihood, initial or {}):
        found = maximise(objective, objective.point(start), objective.lower, objective.upper)
        if found is None:
            continue
        evaluations += found.evaluations
        if best is None and not _in_doubt(found, objective, model):
            best = found
            break
        if best is None or _rank(found) > _rank(best):
            best = found
    if best is None:
        raise DataError(
            f"The likelihood of {model.family.label} is not finite at any starting point: the "
            "variance reaches zero or overflows. Look for long runs of zero returns or for wild "
            "values, check any fixed values, or pass a starting point in initial=."
        )
    constraints = likelihood.program.constraints
    if not best.feasible and fixed:
        broken = constraints[int(best.jets[1:, 0].argmin())]
        raise ModelError(f"No estimate satisfies {broken} with these fixed values. Change them.")

    at_bound = np.zeros_like(objective.free)
    at_bound[objective.free] = (best.point == objective.lower) | (best.point == objective.upper)
    binding = tuple(
        name for name, price in zip(constraints, best.multipliers, strict=True) if price > 0
    )
    converged = best.converged and best.feasible and (first_step is None or first_step.converged)
    theta = objective.theta(best.point)
    return Estimate(
        likelihood,
        theta,
        objective.free,
        at_bound,
        best.value,
        converged,
        binding,
        evaluations,
        first_step,
    )


def _rank(found: Maximum) -> tuple[bool, float]:
    """Of two ends of about the same height, prefer the one that converged."""
    return found.feasible, found.value + 1e-4 * found.converged


def _mean_alone(likelihood: Likelihood, fixed: Mapping[int, float]) -> Estimate | None:
    """Least squares for the mean, as the Gaussian fit with a constant variance."""
    model = Model(GARCH(arch=0, garch=0), mean=likelihood.model.mean)
    own = {k: value for k, value in fixed.items() if k < len(model.labels) - 1}
    if len(own) == len(model.labels) - 1:
        return None
    count = len(model.terms)
    sample = replace(
        likelihood.sample, terms=model.terms, columns=likelihood.sample.columns[:count]
    )
    return estimate(replace(likelihood, model=model, sample=sample), own)


def _starts(likelihood: Likelihood, initial: Mapping[int, float]) -> Iterator[np.ndarray]:
    """The user's point, completed from the data; then each of the family's."""
    model, layout = likelihood.model, likelihood.model.layout
    if len(initial) == len(layout):
        yield np.array([initial[k] for k in range(len(layout))], dtype=float)
        initial = {}
    mean, variance = likelihood.mean_start
    common: dict[str, Any] = mean | model.shocks.initial_values()
    if model.covariate_terms:
        common["pi"] = 0.0
    where = f"{type(model.family).__name__}.initial_values()"
    candidates = model.family.initial_values(variance)
    for candidate in [candidates] if isinstance(candidates, Mapping) else candidates:
        values = layout.assign({**common, **candidate}, where)
        if len(values) < len(layout):
            missing = [label for k, label in enumerate(layout.labels) if k not in values]
            raise ModelError(f"{where} gives no value for {', '.join(missing)}. Add it.")
        start = np.array([values[k] for k in range(len(layout))], dtype=float)
        if initial:
            yield np.array([initial.get(k, value) for k, value in enumerate(start)])
            initial = {}
        yield start


def _in_doubt(found: Maximum, objective: Objective, model: Model) -> bool:
    """Whether another start might climb higher."""
    if not found.converged:
        return True
    point, size = found.point.tolist(), len(found.point)
    positions = np.flatnonzero(objective.free).tolist()
    watched = [k for k, position in enumerate(positions) if position in _watched(model)]
    if not watched:
        return False
    curvature = -found.jets[0, size + 1 :].reshape(size, size)
    ends = zip(point, objective.lower.tolist(), objective.upper.tolist(), strict=True)
    bound = [k for k, (value, *limits) in enumerate(ends) if value in limits]
    # A news coefficient at zero is usual. Any other bound, or many zeros, suggest a corner.
    corner = [point[k] for k in bound if k in watched]
    if any(corner) or 2 * len(corner) >= len(watched):
        return True
    for k in bound:
        curvature[k, k] = STIFF
    if found.multipliers.any():
        curvature -= (found.multipliers @ found.jets[1:, size + 1 :]).reshape(size, size)
    _, covariance, failed = dposv(curvature, np.eye(size))
    variances = covariance.diagonal().tolist()
    return bool(failed) or any(variances[k] > FLAT**2 * max(point[k] ** 2, 1) for k in watched)


@lru_cache(maxsize=256)
def _watched(model: Model) -> frozenset[int]:
    """The family's parameters, except a power, which is loosely known in the best of samples."""
    owners = model.layout.owners
    powers = {block.units for block in owners}
    return frozenset(
        k for k, block in enumerate(owners) if model.family_mask[k] and block.name not in powers
    )
