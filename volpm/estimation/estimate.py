"""Quasi-maximum likelihood: starting values, the search, and restarts when it is in doubt."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from volpm.errors import DataError, ModelError
from volpm.estimation.checks import check_estimable
from volpm.estimation.objective import Objective
from volpm.estimation.restarts import climb
from volpm.models.core.likelihood import Likelihood
from volpm.models.families.aparch import GARCH
from volpm.models.model import Model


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
    best = climb(objective, model, _starts(likelihood, initial or {}))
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

    at_bound = np.zeros(len(objective.free), dtype=bool)
    if ends := objective.on_bounds(best.point):
        at_bound[objective.free.nonzero()[0][ends]] = True
    binding = tuple(
        name
        for name, price in zip(constraints, best.multipliers.tolist(), strict=True)
        if price > 0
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
        best.evaluations,
        first_step,
    )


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
    if not isinstance(candidates, Iterable):
        raise ModelError(f"{where} must return a list of dicts from names to values.")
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
