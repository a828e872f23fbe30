"""Replicates of the returns, and checks of a model against them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from volpm.inference.diagnostics.portmanteau import check_lags
from volpm.models.tree.likelihood import Likelihood
from volpm.paths.simulation import drawn_paths


def one_step(likelihood: Likelihood, thetas: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each return of one series drawn given the observed past, as ``(draw, period)``."""
    ((form, arguments),) = likelihood.laws(thetas)
    return form.sample(rng, arguments)


def whole_path(likelihood: Likelihood, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """From the sample's own start and covariates: returns, variances and means, each by series."""
    model, start = likelihood.model, ("state", likelihood.state(theta, final=False))
    terms, size = likelihood.columns[model.width :], (len(likelihood.sample),)
    return drawn_paths(model, theta, start, terms, size, rng)[:, : model.width]  # type: ignore[arg-type]


def box_pierce(z: np.ndarray, lags: int) -> np.ndarray:
    """Of the squared shocks summed over the series, for 1, 2, ... `lags`."""
    u = (squares := np.sum(z**2, axis=0)) - squares.mean()
    moments = np.array([u[lag:] @ u[:-lag] for lag in range(1, check_lags(lags, len(u)) + 1)])
    return np.asarray(len(u) * np.cumsum((moments / (u @ u)) ** 2))


def portmanteau_table(observed: np.ndarray, replicated: np.ndarray) -> pd.DataFrame:
    """From statistics as ``(draw, lag)``. A replicate that has broken down is left out."""
    kept = np.isfinite(replicated).all(axis=1)
    columns = {
        "statistic": observed.mean(axis=0),
        "replicated": replicated[kept].mean(axis=0),
        "pvalue": (replicated >= observed)[kept].mean(axis=0),
    }
    return pd.DataFrame(columns, pd.RangeIndex(1, observed.shape[1] + 1, name="lags"))
