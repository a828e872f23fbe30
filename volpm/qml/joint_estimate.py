"""The two estimators of a joint model: equation by equation, and all at once."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from volpm.data.calendar import distinct_correlation
from volpm.engine.solve.newton import maximise
from volpm.errors import DataError, ModelError, VolpmError, unknown_name
from volpm.estimation.checks import FEWEST_OBSERVATIONS, OBSERVATIONS_PER_PARAMETER, check_estimable
from volpm.estimation.estimate import Estimate, estimate
from volpm.models.core.layout import MAX_PARAMETERS
from volpm.models.multivariate.ccc import CCC
from volpm.qml.joint_likelihood import JointLikelihood
from volpm.qml.joint_objective import JointObjective, joint_jets, joint_units

ESTIMATORS = ("joint", "two-step")


@dataclass(frozen=True, eq=False)
class JointEstimate:
    """An estimate of a joint model. Vectors cover every label, fixed or not.

    Attributes
    ----------
    free, at_bound : arrays of bool
        The parameters that were estimated, and those of them that ended on a bound.
    binding : tuple of str
        The constraints that hold with equality.
    equations : tuple of Estimate
        The first of two steps; empty for the joint estimator.
    """

    likelihood: JointLikelihood
    theta: np.ndarray
    free: np.ndarray
    at_bound: np.ndarray
    loglik: float
    converged: bool
    binding: tuple[str, ...] = ()
    equations: tuple[Estimate, ...] = ()

    @property
    def model(self) -> CCC:
        return self.likelihood.model

    @property
    def estimated(self) -> np.ndarray:
        """The parameters that the data decided."""
        return self.free

    @property
    def estimator(self) -> str:
        return "two-step" if self.equations else "joint"

    @cached_property
    def shocks(self) -> np.ndarray:
        """The standardised residuals of the periods that count, as ``(period, series)``."""
        volatility, e = self.likelihood.paths(self.theta)
        return np.asarray((e / volatility).T[self.likelihood.skip :])

    @cached_property
    def _jets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return joint_jets(self.likelihood, self.theta, joint_units(self.likelihood, self.theta))

    @property
    def gradient(self) -> np.ndarray:
        """The gradient of the joint log-likelihood."""
        return np.asarray(self._jets[1][0])

    @property
    def hessian(self) -> np.ndarray:
        """The Hessian of the joint log-likelihood."""
        return np.asarray(self._jets[2][0])


def estimate_joint(
    likelihood: JointLikelihood,
    fixed: Mapping[int, float] | None = None,
    initial: Mapping[int, float] | None = None,
    estimator: str | None = None,
) -> JointEstimate:
    """Estimate by one of `ESTIMATORS`, or by the one that suits the model's size."""
    model, fixed, initial = likelihood.model, dict(fixed or {}), dict(initial or {})
    estimator = _chosen(model, estimator)
    if any(position >= model.layout.correlations.start for position in (*fixed, *initial)):
        raise ModelError(
            "The correlations cannot be fixed or started by hand, as they must form a positive "
            "definite matrix. Test them with test_zero(), or give every parameter to vp.filter."
        )
    check_panel(likelihood)
    if estimator == "two-step":
        return _two_steps(likelihood, fixed, initial)

    start = (
        _nested_start(likelihood, fixed)
        if model.full_b
        else _two_steps(likelihood, fixed, {}).theta
    )
    starts = [start]
    if initial:
        starts.insert(0, np.array([initial.get(k, value) for k, value in enumerate(start)]))
    ends = [found for point in starts if (found := _all_at_once(likelihood, point, fixed))]
    if not ends:
        raise DataError(
            "The joint likelihood is not finite at the starting point. Look for long runs of zero "
            "returns or for wild values, and check any fixed values."
        )
    return max(ends, key=lambda found: found.loglik + 1e-4 * found.converged)


def joint_obstacle(model: CCC) -> str | None:
    """Why the model has no joint loop, if so."""
    if len(model.layout) > MAX_PARAMETERS:
        return (
            f"{len(model.names)} series give this model {len(model.layout):,} parameters, above "
            f"the limit of {MAX_PARAMETERS} for the joint likelihood."
        )
    for name, own in zip(model.names, model.own_models, strict=True):
        if not own.shocks.gaussian:
            return f"The joint likelihood is Gaussian, and the shocks of {name!r} are not."
        if not own.family.smooth_in_mean and any(b.labels for b in own.mean.parameters()):
            return f"The mean of {name!r} must be estimated before its {own.family.label}."
    return None


def _chosen(model: CCC, estimator: str | None) -> str:
    if estimator is None:
        small = not model.diagonal and not joint_obstacle(model)
        estimator = "joint" if small or model.full_b else "two-step"
    if estimator not in ESTIMATORS:
        raise ModelError(unknown_name("estimator", estimator, ESTIMATORS))
    if estimator == "two-step" and model.full_b:
        raise ModelError(
            "A full B ties the equations together, so they cannot be estimated one by one. Use "
            "estimator='joint', or drop full_b."
        )
    if estimator == "joint" and (obstacle := joint_obstacle(model)):
        cure = "Use fewer series, or drop full_b." if model.full_b else "Use estimator='two-step'."
        raise ModelError(f"{obstacle} {cure}")
    return estimator


def check_panel(likelihood: JointLikelihood) -> None:
    """Enough periods for so many series, and series that vary and differ."""
    model = likelihood.model
    count = len(model.names)
    size = max(part.stop - part.start for part in model.layout.equations) + count - 1
    needed = max(FEWEST_OBSERVATIONS, OBSERVATIONS_PER_PARAMETER * size)
    if likelihood.nobs < needed:
        raise DataError(
            f"{count:,} series are more than {likelihood.nobs:,} observations can carry: with "
            f"{size:,} parameters and correlations for each, they need at least {needed:,}. Use "
            "fewer series or a longer sample, and check that time runs down the rows."
        )
    for own in likelihood.own:
        check_estimable(own, dict.fromkeys(range(len(own.model.labels)), 0.0))
    returns = likelihood.returns[:, likelihood.skip :]
    distinct_correlation(returns - returns.mean(axis=1, keepdims=True), model.names)


def _within(values: Mapping[int, float], part: slice) -> dict[int, float]:
    return {k - part.start: value for k, value in values.items() if part.start <= k < part.stop}


def _two_steps(
    likelihood: JointLikelihood, fixed: Mapping[int, float], initial: Mapping[int, float]
) -> JointEstimate:
    model, layout, equations = likelihood.model, likelihood.model.layout, []
    for name, equation, part in zip(
        model.names, likelihood.equations(), layout.equations, strict=True
    ):
        try:
            equations.append(estimate(equation, _within(fixed, part), _within(initial, part)))
        except VolpmError as error:
            raise type(error)(_in_equation(model, name, str(error))) from None
    paths = np.stack([e.likelihood.paths(e.theta, "volatility", "e") for e in equations], axis=1)
    z = (paths[1] / paths[0])[:, likelihood.skip :]
    rho = distinct_correlation(z, model.names)[layout.pairs]
    theta = np.concatenate([*(found.theta for found in equations), rho])
    return JointEstimate(
        likelihood,
        theta,
        np.concatenate([*(found.estimated for found in equations), np.ones(len(rho), bool)]),
        np.concatenate([*(found.at_bound for found in equations), np.zeros(len(rho), bool)]),
        likelihood.loglik(theta, paths),
        all(found.converged for found in equations),
        tuple(
            f"{constraint} for {name}"
            for name, found in zip(model.names, equations, strict=True)
            for constraint in found.binding
        ),
        tuple(equations),
    )


def _in_equation(model: CCC, name: str, message: str) -> str:
    """An equation's error, with its numbered covariates called by their series."""
    if not model.diagonal:
        others = [other for other in model.names if other != name for _ in model.shock_blocks]
        message = re.sub(r"'x(\d+)(\.L\d+)?'", lambda x: f"{others[int(x[1])]!r} squared", message)
    return f"In the equation of {name!r}: {message}"


def _nested_start(likelihood: JointLikelihood, fixed: Mapping[int, float]) -> np.ndarray:
    """The maximum with ``B`` diagonal, so that a full ``B`` can only do better."""
    layout, nested = likelihood.model.layout, replace(likelihood.model, full_b=False)
    kept = [layout.positions[label][0] for label in nested.labels]
    held = {k: fixed[position] for k, position in enumerate(kept) if position in fixed}
    start = np.zeros(len(layout))
    start[kept] = estimate_joint(replace(likelihood, model=nested), held, None, "joint").theta
    return start


def _all_at_once(
    likelihood: JointLikelihood, start: np.ndarray, fixed: Mapping[int, float]
) -> JointEstimate | None:
    start, free = start.copy(), np.ones(len(start), dtype=bool)
    start[list(fixed)], free[list(fixed)] = list(fixed.values()), False
    objective = JointObjective(likelihood, start, free)
    found = maximise(objective, objective.point(start), objective.lower, objective.upper)
    if found is None:
        return None
    at_bound = np.zeros_like(free)
    at_bound[free] = (found.point == objective.lower) | (found.point == objective.upper)
    prices = zip(likelihood.program.constraints, found.multipliers, strict=True)
    binding = [
        f"{text} for {likelihood.model.names[k]}" for (k, text), price in prices if price > 0
    ]
    theta, converged = objective.theta(found.point), found.converged and found.feasible
    return JointEstimate(likelihood, theta, free, at_bound, found.value, converged, tuple(binding))
