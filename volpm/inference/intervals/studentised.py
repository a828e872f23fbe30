"""Intervals whose multiple of the standard error comes from a bootstrap of the t-ratios."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from volpm.estimation.batches import Batch
from volpm.inference.covariance.information import Information, batch_covariances
from volpm.inference.hypotheses.bootstrap import Resampling, failures
from volpm.inference.hypotheses.boundary import near_zero
from volpm.inference.hypotheses.zero import expand
from volpm.notes import Note


def bootstrap_multiples(
    information: Information, kind: str, level: float, critical: float, samples: int, seed: object
) -> tuple[np.ndarray, tuple[Note, ...]]:
    """For each parameter, the quantile of ``|estimate - truth| / error``; and notes.

    A bootstrap from an estimate that is near its bound misses the bound's effect, so such
    coefficients are simulated at zero (Cavaliere, Nielsen, Pedersen and Rahbek, 2022). Their own
    intervals must also cover values off the bound, so their multiple is at least `critical`.
    """
    estimate, model, theta = (
        information.estimate,
        information.model,
        information.estimate.theta.copy(),
    )
    expansion = expand(information, kind, np.flatnonzero(information.varying).tolist())
    near = (model.labels.index(expansion.labels[j]) for j in near_zero(expansion))
    zeros = [k for k in near if model.layout.owners[k].admits(0.0)]
    theta[zeros] = 0
    theta = estimate.likelihood.completed(theta)
    wanted = np.flatnonzero(information.varying & ~model.having("start"))
    wanted = np.append(wanted, np.array(model.derived, dtype=int))
    plan = Resampling(
        estimate, replace(estimate, theta=theta), "covariance" if kind == "robust" else None
    )
    rows = plan.rows(partial(_ratios, theta, wanted, kind), samples, seed)
    notes, multiples = failures(samples, len(rows)), np.full(len(theta), np.nan)
    multiples[wanted] = np.quantile(rows, level, axis=0, method="weibull")
    multiples[zeros] = np.maximum(multiples[zeros], critical)
    return multiples, notes


def _ratios(truth: np.ndarray, wanted: np.ndarray, kind: str, batch: Batch) -> np.ndarray:
    """A parameter without a standard error has no interval, which counts as one that covers."""
    variances = batch_covariances(batch, kind).diagonal(axis1=1, axis2=2)[:, wanted]
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.abs(batch.theta - truth)[:, wanted] / np.sqrt(variances), posinf=0)
