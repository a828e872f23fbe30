"""The long run of a switching model: that of its process, in which the regime is known."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import numpy as np

from volpm.arguments import random_generator
from volpm.errors import ModelError
from volpm.models.core.forms import spectral_radius
from volpm.models.core.quadrature import QuadratureLaw
from volpm.models.regimes import chain
from volpm.models.regimes.switching import KnownRegimes, switching
from volpm.models.tree.specification import Start, picked
from volpm.theoretical.dynamics import Dynamics
from volpm.theoretical.lyapunov import as_matrix
from volpm.theoretical.responses import ExpectedStep
from volpm.theoretical.stationarity import Stationarity, assembled, exponent, half_life


@dataclass(frozen=True, eq=False)
class Process(Dynamics):
    """Its laws and levels are those of one `regime`, and its paths move among all."""

    regime: int = 0

    @classmethod
    def of(cls, dynamics: Dynamics) -> Process:
        model = switching(dynamics.model)
        if dynamics.residuals is not None or not all(own.shock_laws for own in model.models):
            raise ModelError(
                "The long run of regimes needs each one's own shocks, of a fixed law, and the "
                "residuals mix those. Use law='model', or study it with vp.simulate."
            )
        known = KnownRegimes(model.model, model.regimes)
        return cls(known, dynamics.theta[: len(known.labels)], dynamics.columns)

    @cached_property
    def matrix(self) -> np.ndarray:
        return np.array(switching(self.model).transitions(self.theta))

    @cached_property
    def each(self) -> list[Process]:
        return [replace(self, regime=k) for k in range(len(self.matrix))]

    @cached_property
    def laws(self) -> list[QuadratureLaw]:
        model, at, _ = self.model.parts[self.regime]
        return Dynamics(model, self.theta[at]).laws

    @cached_property
    def levels(self) -> list[float]:
        others = range(1, len(self.matrix))
        return [*super().levels[: -len(others)], *(float(k == self.regime) for k in others)]

    @cached_property
    def start(self) -> Start:
        """Where the calmest regime would rest, as one may have no rest by itself."""
        columns = [np.array([level]) for level in self.levels]
        parts = (Dynamics(m, self.theta[at], picked(columns, x)) for m, at, x in self.model.parts)
        return "first", (min(own.first_variance for own in parts),)

    def drawn(self, length: int, seed: int | None) -> list[np.ndarray]:
        generator, count = random_generator(seed), len(self.matrix)
        moves = (generator.random((length, 1, 1)) > self.matrix.cumsum(axis=1)[:, :-1]).sum(axis=2)
        path = np.array([*accumulate(moves.tolist(), lambda k, row: row[k], initial=0)][1:])
        columns = np.array([Dynamics.drawn(own, length, generator) for own in self.each])  # type: ignore[arg-type]
        return list(np.einsum("kct,kt->ct", columns, path == np.arange(count)[:, None]))


def in_mean(process: Process) -> tuple[float, float]:
    """The rate at which the expected effect of a shock changes, and the variance; NaN if the
    expected step is not linear, where that rate holds near a typical state only.

    Both come from the system that moves ``E[state 1{the regime is j}]`` on (Haas, Mittnik and
    Paolella, 2004).
    """
    steps = [ExpectedStep(own) for own in process.each]
    values, program = steps[0].at(process.first_variance), steps[0].step
    slots = [slot for slot in program.slots if slot[0] in program.needed]
    slopes = np.array([as_matrix(step.slopes(values, whole=True), slots) for step in steps])
    system = np.einsum("jl,jab->lajb", process.matrix, slopes).reshape(
        len(steps) * len(slots), len(steps) * len(slots)
    )
    root = spectral_radius(system)
    if process.has_covariates or not all(step.is_affine(values) for step in steps):
        return root, math.nan
    if root >= 1 - 1e-12:
        return root, math.inf
    past, chances = steps[0].constant(values), np.array(chain.stationary(process.matrix.tolist()))
    moves = [[step.after(past, step.expected(past))[s] - past[s] for s in slots] for step in steps]
    pushes = np.einsum("j,jl,ja->la", chances, process.matrix, np.reshape(moves, (len(steps), -1)))
    gaps = np.linalg.solve(np.eye(len(system)) - system, pushes.ravel()).reshape(pushes.shape)
    means = (
        past | {s: past[s] + gap for s, gap in zip(slots, own, strict=True)}
        for own in gaps / chances[:, None]
    )
    return root, float(
        chances @ [step.expected(own)[-1] for step, own in zip(steps, means, strict=True)]
    )


def stationarity(dynamics: Dynamics, seed: int | None) -> Stationarity:
    process = Process.of(dynamics)
    growth, (root, variance) = exponent(process, seed), in_mean(process)
    if growth[2].holds is None and variance < math.inf:
        growth = (*growth[:2], replace(growth[2], holds=True))
    if growth[2].holds is False or variance < math.inf:
        level: tuple[float, float, str | None]
        level = math.nan if growth[2].holds is False else variance, 0.0, None
    else:
        level = (
            variance,
            0.0,
            f"The variance is {'infinite' if variance > 0 else 'not known to exist'}.",
        )
    return assembled(process, growth, (root, half_life(root)), level)
