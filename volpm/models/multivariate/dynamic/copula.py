"""Between normal scores and other laws: Student's, and each margin's own."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from volpm.errors import ModelError
from volpm.models.multivariate.dynamic.elliptical import elliptical

#: A margin's quantile function; None for the normal law's.
Quantile = Callable[[np.ndarray], np.ndarray] | None

#: The least probability of a tail that a float can tell from 1, and its normal score.
EDGE, FARTHEST = 1e-16, 8.3

#: The knots of a spline that stands for a dear function of very many values, to about 1e-9.
KNOTS = 2049


def normal_scores(probabilities: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    return np.asarray(ndtri(np.clip(probabilities, EDGE, 1 - EDGE)))


def probabilities_of(scores: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr

    return np.asarray(np.clip(ndtr(scores), EDGE, 1 - EDGE))


def bent(scores: np.ndarray, quantile: Quantile) -> np.ndarray:
    """The shocks of a law that have these normal scores."""
    from scipy.interpolate import CubicSpline

    if quantile is None or scores.size <= KNOTS:
        return scores if quantile is None else quantile(probabilities_of(scores))
    # Farther out, the rounding of the probability would show.
    grid = np.linspace(-5, 5, KNOTS)
    shocks = CubicSpline(grid, quantile(probabilities_of(grid)))(scores)
    if (far := np.abs(scores) > 5).any():
        shocks[far] = quantile(probabilities_of(scores[far]))
    return np.asarray(shocks)


def _student_table(nu: float) -> tuple[np.ndarray, np.ndarray]:
    """Normal scores, and ``arcsinh`` of the standardised Student shocks that have them."""
    from scipy.special import ndtri_exp, stdtr

    grid = np.sinh(np.linspace(0, 4, KNOTS))
    tails = stdtr(nu, -np.sinh(grid) * math.sqrt(nu / (nu - 2)))
    kept = tails > 1e-300
    return -ndtri_exp(np.log(tails[kept])), grid[kept]


def student_shocks(scores: np.ndarray, nu: float) -> tuple[np.ndarray, np.ndarray]:
    """Those that have these normal scores, and the logarithms of their slopes by the scores."""
    from scipy.interpolate import CubicSpline

    normal, student = _student_table(nu)
    x = np.sign(scores) * np.sinh(CubicSpline(normal, student)(np.abs(scores).clip(max=normal[-1])))
    return x, elliptical(scores**2, math.inf, 1)[0] - elliptical(x**2, nu, 1)[0]


def scores_of_student(x: np.ndarray, nu: float) -> np.ndarray:
    from scipy.interpolate import CubicSpline

    normal, student = _student_table(nu)
    return np.asarray(np.sign(x) * CubicSpline(student, normal)(np.arcsinh(np.abs(x))))


class Pearson:
    """The correlations of the margins' shocks, as a function of the copula's.

    By Mehler's formula that is ``sum(a_k b_k r^k)``, in the Hermite coefficients of two shocks as
    functions of normal draws. Student's copula is a mixture of those, over a common scale.
    """

    def __init__(self, quantiles: Sequence[Quantile], nu: float) -> None:
        hermite = np.polynomial.hermite_e
        nodes, weights = hermite.hermegauss(64)
        basis = hermite.hermevander(nodes, 15) / np.sqrt([math.factorial(k) for k in range(16)])
        scores, shares = nodes[None], np.ones(1)
        if math.isfinite(nu):
            from scipy.special import chdtri

            levels, shares = hermite.hermegauss(13)
            scales = np.sqrt((nu - 2) / chdtri(nu, probabilities_of(levels)))
            scores = scores_of_student(np.outer(scales, nodes), nu)
        shocks = np.array([bent(scores, quantile) for quantile in quantiles])
        own = shocks * (weights / weights.sum()) @ basis * np.sqrt(shares / shares.sum())[:, None]
        self.coefficients = own / np.sqrt((own**2).sum(axis=(1, 2), keepdims=True))

    def of_pairs(self, first: np.ndarray, second: np.ndarray, copula: np.ndarray) -> np.ndarray:
        """`copula` has a first axis of pairs."""
        products = np.einsum("pwk,pwk->kp", self.coefficients[first], self.coefficients[second])
        return np.asarray(np.polynomial.polynomial.polyval(copula.T, products, tensor=False).T)

    def matrix(self, copula: np.ndarray) -> np.ndarray:
        i, j = np.triu_indices(len(copula), 1)
        matrix = np.eye(len(copula))
        matrix[i, j] = matrix[j, i] = self.of_pairs(i, j, copula[i, j])
        return matrix

    def implied(self, wanted: np.ndarray) -> np.ndarray:
        """The inverse of `matrix`."""
        low, high = -np.ones(wanted.shape), np.ones(wanted.shape)
        for _ in range(45):
            short = self.matrix(middle := (low + high) / 2) < wanted
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        np.fill_diagonal(low, 1.0)
        if np.linalg.eigvalsh(low)[0] < 1e-10:
            raise ModelError(
                "No Gaussian copula gives these shock laws such strong correlations. Drop "
                "copula='implied', or forecast with method='bootstrap'."
            )
        return low
