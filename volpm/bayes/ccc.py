"""The posterior of several series."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from volpm.bayes.ccc_density import density_program
from volpm.bayes.ccc_posterior import JointPosterior
from volpm.bayes.ccc_priors import JointBelief, split_priors
from volpm.bayes.diagnostics import ONE_CHAIN, sampler_notes
from volpm.bayes.drawing import Draws
from volpm.bayes.record import record_several
from volpm.bayes.samplers import SAMPLERS, Options
from volpm.bayes.target import LogDensity, Whitened, chosen_jets, inner_mode
from volpm.bayes.transport import Transport, backward, forward
from volpm.engine.codegen.kernel import Call
from volpm.engine.solve.quadratic import positive_definite
from volpm.errors import VolpmWarning
from volpm.inference.joint_doubts import joint_path_notes, listed
from volpm.qml.joint_estimate import JointEstimate, estimate_joint
from volpm.qml.joint_likelihood import JointLikelihood
from volpm.qml.joint_objective import JointObjective, correlation_factor


@dataclass(frozen=True, eq=False)
class JointTarget(Whitened):
    """`centre` holds the equations' parameters, then `JointObjective`'s coordinates of ``R``."""

    belief: JointBelief
    eta: float

    @classmethod
    def around(cls, found: JointEstimate, belief: JointBelief, eta: float) -> JointTarget:
        """Move from the QML estimate to the posterior's mode, and measure the curvature there."""
        objective, size = (
            JointObjective(found.likelihood, found.theta, found.free),
            len(found.theta),
        )
        free, count = np.flatnonzero(found.free), len(objective.rows)
        unit = np.append(objective.units[objective.rows], np.ones(len(free) - count))
        lower, upper = (ends[free] / unit for ends in belief.bounds)
        lower[count:], upper[count:] = -math.inf, math.inf
        entries, factors = chosen_jets(free, unit, size)

        def evaluate(point: np.ndarray) -> np.ndarray:
            jets = objective(point)
            if np.isfinite(jets).all():
                jets[0] += (
                    belief.call(objective.theta(point), hessian=True).run()[entries] * factors
                )
            return jets

        def curvature(jets: np.ndarray) -> np.ndarray:
            observed = positive_definite(-jets[0, len(free) + 1 :].reshape(len(free), -1))
            return np.asarray(observed + np.diag(0.1 + 12 / (upper - lower) ** 2))

        start = objective.point(found.theta)
        mode = inner_mode(evaluate, start, curvature(objective(start)), lower, upper)
        # Against a bound the density decays exponentially, at the rate of its slope there.
        precision = curvature(mode.jets) + np.diag(mode.jets[0, 1 : len(free) + 1] ** 2)
        centre, covariance = found.theta.copy(), np.linalg.inv(precision) * np.outer(unit, unit)
        centre[free] = mode.point * unit
        transport = Transport.of(free, centre[free], covariance, lower * unit, upper * unit)
        return cls(belief, centre, transport, eta)

    def log_density(self) -> LogDensity:
        likelihood, size = self.belief.likelihood, len(self.centre)
        kernel = density_program(likelihood.model, True).derivatives("density", hessian=False)
        data = Call(kernel, [*self.centre, likelihood.skip, self.eta], likelihood.columns)
        prior, tape = self.belief.call(self.centre, hessian=False), np.empty((2, self.size))
        theta, copy = data.scalars[:size], prior.scalars[:size]

        def evaluate(v: np.ndarray) -> tuple[float, np.ndarray]:
            value = forward(v, *self.transport, theta, tape)
            copy[:] = theta
            jet = data.run() + prior.run()
            if not math.isfinite(value := value + jet.item(0)):
                return -math.inf, np.zeros(len(v))
            return value, backward(jet[1:], *self.transport, tape)

        return evaluate

    def parameters(self, coordinates: np.ndarray) -> np.ndarray:
        layout, thetas = self.belief.likelihood.model.layout, super().parameters(coordinates)
        for theta in thetas:
            factor = correlation_factor(layout, theta[layout.correlations])
            theta[layout.correlations] = (factor @ factor.T)[layout.pairs]
        return thetas


def sample_joint(
    likelihood: JointLikelihood,
    priors: Mapping[str, Any] | None,
    fixed: Mapping[str, Any] | None,
    stationary: bool,
    options: Options,
    generator: np.random.Generator,
) -> JointPosterior:
    """What `volpm.sample` does for several series."""
    model = likelihood.model
    given, eta = split_priors(model, priors, stationary)
    held = {} if fixed is None else model.layout.checked(fixed, "fixed")
    found = estimate_joint(likelihood, held, None, "joint")
    target = JointTarget.around(found, JointBelief(likelihood, given, held, False), eta)
    chains = SAMPLERS[options.sampler](target, options, int(generator.integers(2**31)))
    thetas = target.parameters(chains.coordinates.reshape(-1, target.size))
    draws = Draws(thetas.reshape(options.chains, options.draws, -1), chains.statistics, found)

    notes = sampler_notes(model.labels, draws)
    for trouble in notes:
        warnings.warn(trouble, VolpmWarning, stacklevel=3)
    notes += joint_path_notes(likelihood, found.theta, likelihood.paths(found.theta)[1])
    if found.binding:
        notes.append(
            f"The likelihood presses against {listed(found.binding)}. Every draw meets that, and "
            "the sampler reports a divergence where it runs into it."
        )
    if options.chains == 1:
        notes.append(ONE_CHAIN)
    return JointPosterior(
        likelihood, record_several(likelihood, draws, options.sampler), tuple(notes)
    )
