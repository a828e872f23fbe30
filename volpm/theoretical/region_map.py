"""The edges of Wintenberger and Cai's (2011) regions in the plane of gamma and alpha.

Along a ray from the origin inside ``alpha >= abs(gamma)``, each condition holds up to a point and
not beyond it, so an edge is found by bisection on each ray.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from volpm.theoretical.dynamics import Dynamics
from volpm.theoretical.stepping import simulated_path

#: ``gamma / alpha`` on each ray.
RAYS = np.linspace(-1, 1, 17)
PERIODS = 50_000
#: The range of ``alpha`` that is searched, and the halvings that place an edge within 0.3%.
NEAREST, FARTHEST, HALVINGS = 1e-5, 100.0, 12


def region_edges(dynamics: Dynamics, residuals: np.ndarray | None = None) -> dict[str, np.ndarray]:
    """By region, the ``alpha`` at its edge on each of `RAYS`; the other parameters are held.

    "invertibility" and "normality" are under the shock law. With `residuals`, "sample" is the
    empirical condition, which the estimator imposes.
    """
    model = dynamics.model
    positions = [model.labels.index(label) for label in dynamics.forms.region_axes()]

    def edge(holds: Callable[[np.ndarray], object]) -> np.ndarray:
        theta, alphas = dynamics.theta.copy(), []
        for ray in RAYS:
            inside, outside = NEAREST, FARTHEST
            for _ in range(HALVINGS):
                alpha = np.sqrt(inside * outside)
                theta[positions] = ray * alpha, alpha
                inside, outside = (alpha, outside) if holds(theta) else (inside, alpha)
            alphas.append(0.0 if inside == NEAREST else np.sqrt(inside * outside))
        return np.array(alphas)

    def contracts(theta: np.ndarray, e: np.ndarray) -> bool:
        statistic = replace(dynamics, theta=theta).forms.lipschitz_terms(e)
        return statistic is not None and bool(statistic < 0)

    def invertible(theta: np.ndarray) -> bool:
        # One seed for all points keeps the edge smooth.
        path = simulated_path(replace(dynamics, theta=theta), PERIODS, 0)
        return path.lasted and contracts(theta, path.e)

    with np.errstate(all="ignore"):
        edges = {"invertibility": edge(invertible)}
        finite = edge(lambda t: replace(dynamics, theta=t).forms.finite_information().holds)
        edges["normality"] = np.minimum(edges["invertibility"], finite)
        if residuals is not None:
            edges["sample"] = edge(lambda theta: contracts(theta, residuals))
    return edges
