"""The law of durations that are estimated by quasi-likelihood."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from volpm.models.core.names import Named, Tensor
from volpm.models.laws.base import Values
from volpm.models.laws.shocks import BuiltIn
from volpm.models.tree.specification import Leaf, Specification
from volpm.models.univariate.model import Model


class Exponential(BuiltIn):
    """The root of an exponential duration, with a fair sign: ``f(z) = |z| exp(-z^2)``."""

    def log_density(self, p: Named, z: Tensor) -> Tensor:
        return pt.log(pt.abs(z)) - z * z

    def _density(self, z: Values) -> Values:
        return np.abs(z) * np.exp(-z * z)

    def _cdf(self, z: Values) -> Values:
        tail = np.exp(-z * z) / 2
        return np.where(z < 0, tail, 1 - tail)[()]

    def _quantile(self, probability: Values) -> Values:
        tail = np.minimum(probability, 1 - probability)
        return np.sign(probability - 0.5) * np.sqrt(-np.log(2 * tail))

    def _mean_below(self, z: Values) -> Values:
        from scipy.special import gamma, gammaincc

        return -gamma(1.5) * gammaincc(1.5, z * z) / 2

    def _sample(self, rng: np.random.Generator, size: Any) -> np.ndarray:
        signed = rng.laplace(size=size)
        return np.asarray(np.sign(signed) * np.sqrt(np.abs(signed)))

    def _partial_moments(self, order: Values) -> tuple[Values, Values]:
        from scipy.special import gamma

        half = gamma(1 + order / 2) / 2
        return half, half


def quasi_durations(model: Specification) -> bool:
    """Whether the model is of durations, and the user chose no law for them."""
    return model.durations and all(leaf.gaussian for leaf in model.leaves)


def with_duration_law(model: Specification) -> Specification:
    """The model to draw from. Gaussian QML on the roots of durations is exponential QML on these,
    and a normal root would make them chi-square.
    """
    return model.mapped(_with_law) if any(own.durations for own in model.families) else model


def _with_law(leaf: Leaf) -> Specification:
    if isinstance(leaf, Model) and leaf.durations and leaf.shocks is not None and leaf.gaussian:
        return replace(leaf, shocks=Exponential()).under(leaf.rules)
    return leaf
