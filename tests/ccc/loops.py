"""CCC-GARCH as a plain NumPy loop, and the samples that the tests share."""

from functools import cache

import numpy as np
from scipy.stats import multivariate_normal

import volpm as vp

NAMES = ["a", "b", "c"]
TRUTH = {
    "omega": np.array([0.05, 0.1, 0.08]),
    "alpha": np.array([[0.08, 0.04, 0.03], [0.05, 0.1, 0.04], [0.03, 0.05, 0.07]]),
    "beta": np.diag([0.8, 0.7, 0.78]),
    "rho": np.array([[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]]),
}
MODEL = vp.CCC(series=NAMES)


@cache
def sample(n=2500, seed=1):
    return vp.simulate(MODEL, TRUTH, n, seed=seed)["returns"]


@cache
def fitted(estimator):
    return vp.fit(MODEL, sample(), estimator=estimator)


def variances(y, omega, positive, negative, memory, ahead=0):
    """Matrices are given by lag. Before the sample, every term is its sample mean."""
    y = np.asarray(y)
    up, down = np.maximum(y, 0) ** 2, np.minimum(y, 0) ** 2
    h = np.tile(np.asarray(omega, dtype=float), (len(y) + ahead, 1))
    means = [terms.mean(axis=0) for terms in (up, down, y**2)]
    for t in range(len(h)):
        for matrices, terms, mean in zip(
            (positive, negative, memory), (up, down, h), means, strict=True
        ):
            for lag, matrix in matrices.items():
                h[t] += matrix @ (terms[t - lag] if t >= lag else mean)
    return h


def period_logliks(y, h, correlation):
    z = np.asarray(y) / np.sqrt(h)
    return multivariate_normal(cov=correlation).logpdf(z) - np.log(h).sum(axis=1) / 2


def unpack(values):
    """The default model's vector for three series: omega, A, B and R."""
    rows, a, r = np.reshape(values[:15], (3, 5)), np.zeros((3, 3)), np.eye(3)
    for i, row in enumerate(rows):
        a[i, [i, *(j for j in range(3) if j != i)]] = row[[1, 3, 4]]
    r[[0, 0, 1], [1, 2, 2]] = r[[1, 2, 2], [0, 0, 1]] = values[15:]
    return rows[:, 0], a, np.diag(rows[:, 2]), r


def differences(function, point, step=1e-6):
    """Central differences, with the parameters on the last axis."""
    moves = step * np.eye(len(point))
    return np.stack([(function(point + m) - function(point - m)) / (2 * step) for m in moves], -1)
