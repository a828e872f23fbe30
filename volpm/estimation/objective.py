"""The likelihood as the optimiser sees it: free parameters only, and free of units."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from volpm.engine.codegen.kernel import Call
from volpm.models.core.likelihood import Likelihood
from volpm.models.model import Model

#: How far inside a strict bound an estimate stays, in its natural unit.
STRICT_GAP = 1e-10


def natural_units(likelihood: Likelihood) -> tuple[np.ndarray, np.ndarray]:
    """Each parameter's unit for this sample is ``exp(a + B @ theta)``; returns `a` and `B`.

    `B` is zero unless a unit depends on a parameter, as omega's does on an estimated power.
    """
    model, sample = likelihood.model, likelihood.sample
    fixed_power, variable_power = _powers(model)
    log_deviation = 0.5 * math.log(likelihood.mean_start[1])
    if not model.terms:
        return fixed_power * log_deviation, variable_power * log_deviation
    log_scale, offset = np.full(len(fixed_power), log_deviation), np.zeros(len(fixed_power))
    positions = (*model.layout.positions["coef"], *model.layout.positions.get("pi", ()))
    for k, term, column in zip(positions, model.terms, sample.columns, strict=True):
        log_size = math.log(float(np.abs(column).mean()) or 1.0)
        if term.form == "variance":
            log_scale[k] -= log_size / 2
        else:
            offset[k] = -log_size
    return offset + fixed_power * log_scale, variable_power * log_scale[:, None]


@lru_cache(maxsize=256)
def _powers(model: Model) -> tuple[np.ndarray, np.ndarray]:
    layout = model.layout
    fixed, variable = np.zeros(len(layout)), np.zeros((len(layout), len(layout)))
    for k, block in enumerate(layout.owners):
        if isinstance(block.units, str):
            variable[k, layout.positions[block.units][0]] = 1.0
        else:
            fixed[k] = block.units
    return fixed, variable


@lru_cache(maxsize=256)
def _gaps(model: Model) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = (
        np.array([STRICT_GAP * block.excludes(side) for block in model.layout.owners])
        for side in ("lower", "upper")
    )
    return lower, upper


class Objective:
    """A function of the free parameters, each divided by its natural unit.

    The data are never rescaled. The same search in other units passes through the same points.
    """

    def __init__(self, likelihood: Likelihood, fixed: Mapping[int, float]) -> None:
        layout, program = likelihood.model.layout, likelihood.program
        size = len(layout)
        self.free = np.array([k not in fixed for k in range(size)], dtype=bool)
        scalars = [*(fixed.get(k, 0.0) for k in range(size)), likelihood.skip, *likelihood.settings]
        self._select = np.flatnonzero(self.free) if fixed else slice(size)

        kernel = program.likelihood_jets()
        self._call = Call(kernel, scalars, likelihood.columns)
        self._jets = self._call.results.reshape(1 + len(program.constraints), -1)
        self._entries = None
        if fixed:
            rows = np.flatnonzero(self.free)
            pairs = (rows[:, None] * size + rows).ravel()
            self._entries = np.concatenate([[0], 1 + rows, 1 + size + pairs])

        offset, slopes = natural_units(likelihood)
        self._slopes = None
        if np.count_nonzero(slopes):
            offset = offset + slopes.dot(scalars[:size])
            self._slopes = slopes[self._select][:, self._select]
        self._unit = unit = np.exp(offset[self._select])
        units = unit.tolist()
        self._factors = np.array([1.0, *units, *(a * b for a in units for b in units)])
        inside_lower, inside_upper = _gaps(likelihood.model)
        self.lower = layout.lower[self._select] / unit + inside_lower[self._select]
        self.upper = layout.upper[self._select] / unit - inside_upper[self._select]
        self._bounds = layout.lower, layout.upper

    def point(self, theta: np.ndarray) -> np.ndarray:
        """The optimiser's coordinates of a parameter vector."""
        point = theta[self._select] / self._unit
        return point if self._slopes is None else point * np.exp(-self._slopes @ point)

    def theta(self, point: np.ndarray) -> np.ndarray:
        """The parameter vector, in the user's units and within its bounds to the last bit."""
        theta = self._call.scalars[: len(self.free)].copy()
        theta[self._select] = point * self._units_at(point)
        return np.minimum(np.maximum(theta, self._bounds[0]), self._bounds[1])

    def on_bounds(self, point: np.ndarray) -> list[int]:
        """The coordinates that lie on a bound."""
        ends = zip(point.tolist(), self.lower.tolist(), self.upper.tolist(), strict=True)
        return [k for k, (value, low, high) in enumerate(ends) if value in (low, high)]

    def _units_at(self, point: np.ndarray) -> np.ndarray:
        return self._unit if self._slopes is None else self._unit * np.exp(self._slopes @ point)

    def __call__(self, point: np.ndarray) -> np.ndarray:
        unit = self._units_at(point)
        self._call.scalars[self._select] = point * unit
        self._call.run()
        jets = self._jets if self._entries is None else self._jets[:, self._entries]
        if self._slopes is None:
            return np.asarray(jets * self._factors)

        # The chain rule for theta_i = point_i unit_i exp(B_i point).
        size, slopes, theta = len(point), self._slopes, point * unit
        jacobian = np.diag(unit) + theta[:, None] * slopes
        gradients, hessians = (
            jets[:, 1 : size + 1],
            jets[:, size + 1 :].reshape(len(jets), size, size),
        )
        cross = (gradients * unit)[:, :, None] * slopes
        bend = cross + cross.transpose(0, 2, 1) + (slopes.T * (gradients * theta)[:, None]) @ slopes
        hessians = jacobian.T @ hessians @ jacobian + bend
        return np.concatenate(
            [jets[:, :1], gradients @ jacobian, hessians.reshape(len(jets), -1)], 1
        )
