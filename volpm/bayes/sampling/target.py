"""The density that `volpm.sample` runs on: the posterior, in whitened coordinates.

A sampler that meets the edge of a constraint ``g > 0`` diverges. So the density goes on beyond
the edge, multiplied there by ``exp(-(g / width)^2 / 2)``, and the draws beyond it are discarded.
Inside nothing has changed, so the draws that remain follow the constrained posterior exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from volpm.arguments import random_generator
from volpm.bayes.priors.density import Prior
from volpm.bayes.sampling.transport import Transport, backward, forward
from volpm.engine.codegen.kernel import Call
from volpm.engine.solve.newton import Reason
from volpm.errors import ModelError
from volpm.estimation.estimate import Stage
from volpm.estimation.maxima import maximise
from volpm.inference.covariance.stage import stage_information

#: How far inside its bounds the centre lies, in standard errors.
INSIDE = 0.1

#: A wall's width, relative to the distance from it over which the posterior changes.
WALL = 0.7

LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Target:
    """A posterior as the samplers take it: a density of nearly standard normal coordinates."""

    prior: Prior
    centre: np.ndarray
    transport: Transport
    #: Of the wall at each constraint: the model's, then the prior's.
    widths: np.ndarray

    @property
    def size(self) -> int:
        return len(self.transport.order)

    @classmethod
    def around(cls, estimate: Stage, prior: Prior) -> Target:
        """Move from the QML estimate to the posterior's mode, and measure the curvature there."""
        likelihood, free = estimate.likelihood, np.flatnonzero(estimate.free)
        offset, slopes = likelihood.model.units(likelihood)
        unit = np.exp(offset + slopes @ estimate.theta)[free]
        lower, upper = (ends[free] / unit for ends in prior.bounds)
        size, pairs = len(estimate.theta), np.ix_(free, free)

        def theta_at(point: np.ndarray) -> np.ndarray:
            theta = estimate.theta.copy()
            theta[free] = point * unit
            return theta

        def precision_at(point: np.ndarray) -> np.ndarray:
            moved = replace(estimate, theta=theta_at(point))
            # Correlations that are not truly constant put the expectation far from the curvature.
            kind = "hessian" if likelihood.model.width > 1 else "robust"
            expected = stage_information(moved, likelihood.model.labels).bread(kind)[pairs]
            values, vectors = np.linalg.eigh(np.nan_to_num(expected) * np.outer(unit, unit))
            known = (vectors * np.abs(values)) @ vectors.T
            return np.asarray(known + np.diag(0.1 + 12 / (upper - lower) ** 2))

        # Where a value, gradient and Hessian have their free entries, and the factors into `unit`.
        entries = [0, *(1 + free), *(1 + size + (free[:, None] * size + free).ravel())]
        factors = np.concatenate([[1.0], unit, np.outer(unit, unit).ravel()])

        def parts(point: np.ndarray) -> list[np.ndarray]:
            theta = theta_at(point)
            both = (likelihood.flat_jets(theta), prior.call(theta, hessian=True).run())
            return [jets.reshape(-1, 1 + size + size**2)[:, entries] * factors for jets in both]

        def evaluate(point: np.ndarray) -> np.ndarray:
            data, added = parts(point)
            return np.vstack([data[0] + added[0], data[1:], added[1:]])

        start = estimate.theta[free] / unit
        gap = INSIDE / np.sqrt(precision_at(start).diagonal())
        mode = maximise(evaluate, start, lower + gap, upper - gap)
        if mode.reason in (Reason.NOT_FINITE, Reason.INFEASIBLE):
            raise ModelError(
                "The priors, the fixed values and the model's constraints leave no point with a "
                "finite density near the QML estimate. Widen the priors, and check their units."
            )
        point, count, jets = mode.point, len(free), evaluate(mode.point)
        normals, margins = jets[1:, 1 : count + 1], jets[1:, 0]
        prior_curvature = -parts(point)[1][0, count + 1 :].reshape(count, count).diagonal()
        # Against a bound the density decays exponentially, at the rate of its slope there.
        pressure = jets[0, 1 : count + 1] + mode.multipliers @ normals
        precision = precision_at(point) + np.diag(prior_curvature.clip(0) + pressure**2)

        variances = np.einsum("ij,ji->i", normals, np.linalg.solve(precision, normals.T))
        # A constraint that is flat here has no scale of its own: its margin stands in.
        variances = np.maximum(variances, (margins / 10) ** 2 + 1e-24)
        stiffness = mode.multipliers**2 + 1 / variances
        near = margins**2 < variances
        precision += (normals.T * (near * stiffness)) @ normals
        covariance = np.linalg.inv(precision) * np.outer(unit, unit)
        transport = Transport.of(free, point * unit, covariance, *(e[free] for e in prior.bounds))
        return cls(prior, theta_at(point), transport, WALL / np.sqrt(stiffness))

    def parameters(self, coordinates: np.ndarray) -> np.ndarray:
        """The parameter vector of each row of coordinates."""
        return self.transport.parameters(coordinates, self.centre)[0]

    def jittered(self, seed: int) -> np.ndarray:
        """A start twice as dispersed as the posterior, or less where the density ends."""
        generator, density = random_generator(seed), self.log_density()
        height = density(np.zeros(self.size))[0]
        for spread in 2 * 0.8 ** np.arange(60):
            v = spread * generator.standard_normal(self.size)
            if density(v)[0] > height - 50 * self.size:
                break
        return np.asarray(v)

    def log_density(self) -> LogDensity:
        """A function from coordinates to the log density and its gradient, for one thread."""
        likelihood, size = self.prior.likelihood, len(self.centre)
        kernel = likelihood.density.derivatives("total", *likelihood.density.slacks, hessian=False)
        data = Call(kernel, likelihood.scalars(self.centre), likelihood.columns)
        prior = self.prior.call(self.centre, hessian=False)
        theta, copy = data.scalars[:size], prior.scalars[:size]
        (first, *own), (second, *added) = (c.results.reshape(-1, size + 1) for c in (data, prior))
        walls = list(zip([*own, *added], (self.widths**-2).tolist(), strict=True))
        (order, table, slopes), tape = self.transport, np.empty((2, self.size))
        jet = np.empty(size + 1)
        gradient = jet[1:]

        def evaluate(v: np.ndarray) -> tuple[float, np.ndarray]:
            value = forward(v, order, table, slopes, theta, tape)
            copy[:] = theta
            data.run()
            prior.run()
            np.add(first, second, jet)
            value += jet.item(0)
            for wall, stiffness in walls:
                if not (margin := wall.item(0)) >= 0:
                    value -= stiffness * margin * margin / 2
                    if math.isfinite(value):
                        np.subtract(gradient, stiffness * margin * wall[1:], gradient)
            if not math.isfinite(value):
                return -math.inf, np.zeros(len(v))
            return value, backward(gradient, order, table, slopes, tape)

        return evaluate
