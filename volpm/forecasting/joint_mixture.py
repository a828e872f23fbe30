"""The forecast of several series under parameter uncertainty: an equal mixture over draws."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from volpm.arguments import fixed_seed, whole_number
from volpm.forecasting.joint_forecast import JointForecast, forecast_joint
from volpm.qml.joint_likelihood import JointLikelihood


@dataclass(frozen=True, eq=False, repr=False)
class JointMixture(JointForecast):
    """Expectations are the means over the draws, and risk comes from all their paths."""

    _members: tuple[JointForecast, ...]

    def _covariance(self, row: int) -> np.ndarray:
        return np.asarray(np.mean([member._covariance(row) for member in self._members], axis=0))

    def _first_tails(self, weights: np.ndarray, level: float) -> None:
        return None

    def _without_shortfall(self, held: np.ndarray) -> np.ndarray:
        return np.asarray(np.any([member._without_shortfall(held) for member in self._members], 0))

    @cached_property
    def _paths(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        y, volatility, e = np.concatenate([member._paths for member in self._members], axis=2)
        return y, volatility, e


def forecast_mixture(
    likelihood: JointLikelihood,
    thetas: np.ndarray,
    horizon: int,
    x: Any,
    method: str | None,
    paths: int,
    seed: Any,
) -> JointMixture:
    each = math.ceil(whole_number("paths", paths, 1) / len(thetas))
    seeds = np.random.default_rng(fixed_seed(seed)).spawn(len(thetas))
    members = tuple(
        forecast_joint(likelihood, theta, horizon, x, method, each, own)
        for theta, own in zip(thetas, seeds, strict=True)
    )
    state = {field.name: getattr(members[0], field.name) for field in fields(JointForecast)}
    state["_moments"] = np.mean([member._moments for member in members], axis=0)
    state["_count"] = each * len(members)
    return JointMixture(**state, _members=members)
