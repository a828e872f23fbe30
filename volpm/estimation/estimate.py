"""An estimate is a list of stages: each maximises a likelihood, given the stages before it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from volpm.data.calendar import distinct_correlation
from volpm.engine.solve.newton import maximise
from volpm.errors import DataError, ModelError, VolpmError
from volpm.estimation.checks import check_estimable, check_panel
from volpm.estimation.objective import Objective
from volpm.estimation.restarts import admissible, climb
from volpm.models.core.likelihood import Jets, Likelihood
from volpm.models.core.specification import Part

#: Values by position, as `Layout.checked` gives them.
Values = Mapping[int, float]


@dataclass(frozen=True, eq=False)
class Stage:
    """The maximum of one likelihood. Vectors cover each of its own labels, held or not.

    Attributes
    ----------
    part : Part
        The likelihood, and where its parameters stand in the whole model.
    free, at_bound : arrays of bool
        The parameters that this stage decided, and those of them that ended on a bound.
    binding : tuple of str
        The constraints that hold with equality.
    """

    part: Part
    theta: np.ndarray
    free: np.ndarray
    at_bound: np.ndarray
    loglik: float
    converged: bool
    binding: tuple[str, ...] = ()
    evaluations: int = 0

    @property
    def likelihood(self) -> Likelihood:
        return self.part.likelihood

    @cached_property
    def jets(self) -> Jets:
        return self.likelihood.jets(self.theta)

    @cached_property
    def shocks(self) -> np.ndarray:
        """The standardised residuals of the periods that count, as ``(series, period)``."""
        return self.likelihood.shocks(self.theta)

    @property
    def held(self) -> dict[int, float]:
        return {k: float(self.theta[k]) for k in np.flatnonzero(~self.free).tolist()}


@dataclass(frozen=True, eq=False)
class Estimate:
    """A model's parameters, from `stages`. Correlations that none covers are a last stage: they
    are those of the residuals.

    Attributes
    ----------
    estimated, at_bound : arrays of bool
        The parameters that the data decided, and those of them that ended on a bound.
    """

    likelihood: Likelihood
    stages: tuple[Stage, ...]
    theta: np.ndarray
    estimated: np.ndarray
    at_bound: np.ndarray
    loglik: float

    @classmethod
    def of(cls, likelihood: Likelihood, stages: Sequence[Stage]) -> Estimate:
        last, model = stages[-1], likelihood.model
        if len(stages) == 1:
            return cls(likelihood, (last,), last.theta, last.free, last.at_bound, last.loglik)
        # A spare last entry takes the parameters that the model lacks.
        theta = np.zeros(len(model.layout) + 1)
        estimated, at_bound = np.zeros((2, len(theta)), dtype=bool)
        for stage in stages:
            positions = stage.part.positions
            theta[positions] = stage.theta
            estimated[positions] |= stage.free
            at_bound[positions] |= stage.at_bound
        theta, estimated, at_bound, loglik = theta[:-1], estimated[:-1], at_bound[:-1], last.loglik
        if (correlation := model.correlation) is not None:
            own = {stage.part.series: stage for stage in stages}.values()
            paths = np.hstack([s.likelihood.by_series(s.theta, "volatility", "e") for s in own])
            z = (paths[1] / paths[0])[:, likelihood.skip :]
            theta[correlation.first :] = distinct_correlation(z, correlation.names)[
                correlation.pairs
            ]
            estimated[correlation.first :] = True
            loglik = float(likelihood.logliks(theta, paths)[likelihood.skip :].sum())
        return cls(likelihood, tuple(stages), theta, estimated, at_bound, loglik)

    @property
    def estimator(self) -> str:
        return "joint" if len(self.stages) == 1 else "two-step"

    @property
    def by_moments(self) -> bool:
        """Whether the last stage is the residuals' correlations, and no maximum."""
        return self.stages[-1].part.series is not None

    @property
    def converged(self) -> bool:
        return all(stage.converged for stage in self.stages)

    @property
    def binding(self) -> tuple[str, ...]:
        """The constraints that hold with equality."""
        series = self.likelihood.model.layout.series
        return tuple(
            name if stage.part.series is None else f"{name} for {series[stage.part.series]}"
            for stage in self.stages
            for name in stage.binding
        )

    @property
    def evaluations(self) -> int:
        return sum(stage.evaluations for stage in self.stages)

    @property
    def fixed(self) -> dict[int, float]:
        return {k: float(self.theta[k]) for k in np.flatnonzero(~self.estimated).tolist()}

    @cached_property
    def shocks(self) -> np.ndarray:
        """The standardised residuals of the periods that count, as ``(series, period)``."""
        if not self.by_moments:
            return self.stages[-1].shocks
        return np.vstack([s.shocks for s in {s.part.series: s for s in self.stages}.values()])


def estimate(
    likelihood: Likelihood,
    fixed: Values | None = None,
    initial: Values | None = None,
    estimator: str | None = None,
) -> Estimate:
    """Estimate a model, stage by stage."""
    model, known, stages = likelihood.model, dict(fixed or {}), []
    parts = model.stages(likelihood, known, estimator)
    if model.several:
        check_panel(likelihood)
    if len(parts) == 1:
        return Estimate.of(likelihood, [maximum(parts[0], known, initial or {})])
    for part in parts:
        try:
            stage = maximum(part, _within(known, part), _within(initial or {}, part))
        except VolpmError as error:
            if part.series is None:
                raise
            name = model.layout.series[part.series]
            raise type(error)(f"In the equation of {name!r}: {error}") from None
        stages.append(stage)
        known |= dict(zip(part.positions.tolist(), stage.theta.tolist(), strict=True))
        known.pop(-1, None)
    return Estimate.of(likelihood, stages)


def _within(values: Values, part: Part) -> dict[int, float]:
    if not values:
        return {}
    return {k: values[at] for k, at in enumerate(part.positions.tolist()) if at in values}


def maximum(part: Part, fixed: Values, initial: Values) -> Stage:
    """Maximise one likelihood. `fixed` and `initial` are by its own positions."""
    likelihood, model = part.likelihood, part.likelihood.model
    if not model.several:
        check_estimable(likelihood, fixed)
    objective = Objective(likelihood, fixed)
    best = climb(objective, model, _starts(likelihood, fixed, initial))
    if best is None and likelihood.constraints:  # Fixed values may put every start outside them.
        starts = (admissible(objective, start) for start in _starts(likelihood, fixed, initial))
        best = climb(objective, model, starts)
    if best is None:
        likelihood.check_laws(next(model.starts(likelihood)))
        raise DataError(
            f"The likelihood of {model.family.label} is not finite at any starting point: the "
            "variance reaches zero or overflows. Look for long runs of zero returns or for wild "
            "values, check any fixed values, or pass a starting point in initial=."
        )
    if not (best.converged or model.gaussian or model.several) and model.moving_mean:
        # A kink in the density, as in Laplace's, hides the curvature in the mean from the Hessian.
        scoring = Objective(likelihood, fixed, scoring=True)
        again = maximise(scoring, best.point, objective.lower, objective.upper)
        if again is not None and again.converged:
            best = replace(again, evaluations=best.evaluations + again.evaluations)
    constraints = likelihood.constraints
    if not best.feasible and fixed:
        broken = constraints[int(best.jets[1:, 0].argmin())]
        raise ModelError(f"No estimate satisfies {broken} with these fixed values. Change them.")
    at_bound = np.zeros(len(objective.free), dtype=bool)
    if ends := objective.on_bounds(best.point):
        at_bound[objective.free.nonzero()[0][ends]] = True
    prices = zip(constraints, best.multipliers.tolist(), strict=True)
    binding = tuple(name for name, price in prices if price > 0)
    theta, converged = objective.theta(best.point), best.converged and best.feasible
    likelihood.check_laws(theta)
    found = (theta, objective.free, at_bound, best.value, converged, binding, best.evaluations)
    return Stage(part, *found)


def _starts(likelihood: Likelihood, fixed: Values, initial: Values) -> Iterator[np.ndarray]:
    """The user's point, completed from the data; then each of the model's."""
    size = len(likelihood.model.layout)
    if len(initial) == size:
        yield np.array([initial[k] for k in range(size)], dtype=float)
        initial = {}
    starts = likelihood.model.starts(likelihood)
    if simpler := likelihood.model.simpler(likelihood):
        (part, estimator), first = simpler, np.zeros(size)
        first[part.positions] = estimate(part.likelihood, _within(fixed, part), {}, estimator).theta
        starts = chain([first], starts)
    for start in starts:
        if initial:
            yield np.array([initial.get(k, value) for k, value in enumerate(start)])
            initial = {}
        yield start
