"""The marginal likelihood, by bridge sampling (Meng and Wong, 1996)."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import arviz
import numpy as np
import pymc as pm
from scipy.special import expit, logsumexp

from volpm.bayes.evaluating import interpreted
from volpm.bayes.priors.density import Prior
from volpm.bayes.sampling.proposals import Proposal
from volpm.bayes.sampling.transport import Transport
from volpm.bayes.versions import datasets
from volpm.errors import ModelError
from volpm.models.core.step import replaced


class Evidence(NamedTuple):
    """The logarithm of the marginal likelihood, and its Monte Carlo standard error."""

    value: float
    error: float


def bridge(
    points: np.ndarray, log_density: Callable[[np.ndarray], np.ndarray], rng: np.random.Generator
) -> Evidence:
    """The integral of a density, from its draws in their order. Blocks of them take turns to fit
    the proposal and to be weighed, and the error is Frühwirth-Schnatter's (2004).
    """
    fitting = np.arange(len(points)) * 8 // len(points) % 2 == 0
    if len(np.unique(points[fitting], axis=0)) < max(50, 5 * points.shape[1]):
        raise ModelError(f"{len(points):,} draws are too few for the evidence. Raise draws.")
    parts = int(np.clip(fitting.sum() // (150 * points.shape[1]), 1, 4))
    proposal = Proposal.fitted(points[fitting], np.ones(fitting.sum()), parts, rng)
    own = points[~fitting]
    both = (own, proposal.draw(2 * len(own), rng))
    ours, theirs = (log_density(each) - proposal.log_density(each) for each in both)
    effective = min(float(arviz.ess(ours[None], method="mean")), len(ours))
    odds, value = math.log(effective / len(theirs)), float(np.median(ours))
    for _ in range(200):
        # The optimal bridge, as the probability that a point came from the other sample.
        up, down = expit(theirs - value + odds), expit(value - ours - odds)
        step = logsumexp(-np.logaddexp(0, value - theirs - odds)) - math.log(len(up) * down.mean())
        value += step - odds
        if abs(step - odds) < 1e-9:
            break
    spread = up.var() / up.mean() ** 2 / len(up) + down.var() / down.mean() ** 2 / effective
    return Evidence(float(value), math.sqrt(spread))


def of_prior(prior: Prior, thetas: np.ndarray, rng: np.random.Generator) -> Evidence:
    model = prior.likelihood.model
    if model.layout.correlation and max(prior.fixed, default=0) >= model.layout.correlation.first:
        raise ModelError("With a fixed correlation the others' prior has no known mass. Free it.")
    mass, error = prior.log_mass
    free = np.setdiff1d(np.arange(thetas.shape[1]), [*prior.fixed, *model.derived])
    alike = _exchangeable(prior, thetas)

    def ordered(rows: np.ndarray) -> np.ndarray:
        return np.all([np.ones(len(rows)), *((np.diff(rows[:, at]) > 0).all(1) for at in alike)], 0)

    thetas = thetas[ordered(thetas)]
    moments = thetas[:, free].mean(axis=0), np.atleast_2d(np.cov(thetas[:, free].T))
    transport = Transport.of(free, *moments, *(ends[free] for ends in prior.bounds))

    def log_density(v: np.ndarray) -> np.ndarray:
        rows, logs = transport.parameters(v, thetas[0])
        return np.where(ordered(rows), prior.log_posterior(rows) + logs, -np.inf)

    found = bridge(transport.coordinates(thetas), log_density, rng)
    orders = sum(math.lgamma(len(at) + 1) for at in alike)
    return Evidence(found.value + orders - mass, math.hypot(found.error, error))


def _exchangeable(prior: Prior, thetas: np.ndarray) -> list[list[int]]:
    """Equal regimes can swap labels, and the chains keep to one order. For each such set: the
    parameter that best tells them apart, in that order. Every order has the same integral.
    """
    model, sets, found = prior.likelihood.model, defaultdict(list), []
    for own, at, _ in model.parts if model.width == 1 and not prior.chain.known else ():
        sets[own].append(np.arange(thetas.shape[1])[at])
    for members in (np.transpose(each) for each in sets.values() if len(each) > 1):
        orders = [row[thetas[:, row].mean(axis=0).argsort()].tolist() for row in members]
        found.append(max(orders, key=lambda at: (np.diff(thetas[:, at]) > 0).all(axis=1).mean()))
    return found


def of_pymc(model: pm.Model, idata: Any, rng: np.random.Generator) -> Evidence:
    """Of a whole model, on the scale that its samplers use."""
    if flat := [rv.name for rv in model.free_RVs if "flat" in str(rv.owner.op).lower()]:
        raise ModelError(
            f"The prior of {flat[0]} is improper, so the model has no evidence. Sample again under "
            "a proper one, such as the default."
        )
    if discrete := model.discrete_value_vars:
        raise ModelError(f"Bridge sampling cannot take the discrete {discrete[0]}. Sum it out.")
    draws, swaps = datasets(idata)["posterior"], {rv: rv.type() for rv in model.free_RVs}
    transforms = ((rv, model.rvs_to_transforms[rv]) for rv in swaps)
    moved = [own.forward(rv, *rv.owner.inputs) if own else rv for rv, own in transforms]
    forward = interpreted([*swaps.values()], replaced(moved, swaps))
    values = [np.concatenate(draws[rv.name].transpose("chain", "draw", ...).data) for rv in swaps]
    points = [forward(*row) for row in zip(*values, strict=True)]
    names, logp = [model.rvs_to_values[rv].name for rv in swaps], model.compile_logp()
    ends = np.cumsum([own.size for own in points[0]])[:-1]

    def at(row: np.ndarray) -> float:
        parts = zip(names, np.split(row, ends), points[0], strict=True)
        return float(logp({name: own.reshape(like.shape) for name, own, like in parts}))

    flat_points = np.array([np.concatenate([*map(np.ravel, point)]) for point in points])
    return bridge(
        flat_points, lambda rows: np.nan_to_num([*map(at, rows)], nan=-np.inf, neginf=-np.inf), rng
    )
