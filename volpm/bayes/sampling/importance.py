"""Draws from weighted ones, where Pareto's k says that the weights can be trusted."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from volpm.bayes.sampling.nuts import Chains, Options
from volpm.bayes.sampling.proposals import Proposal
from volpm.bayes.sampling.target import Target
from volpm.bayes.versions import smoothed_weights

#: Above this, the weights have so heavy a tail that means converge too slowly (Vehtari and others).
LARGEST_K = 0.7

#: A proposal is adapted on pilots of so many draws, in turn, until their weights are efficient.
PILOTS, EFFICIENT = (500, 1000, 2000, 4000, 8000, 8000, 16000, 16000, 16000), 0.6

MOST_PARTS = 16

#: Proposals are added until this share of the draws is distinct, up to so many for each draw.
DISTINCT, MOST_PROPOSALS = 0.95, 25


class Weights(NamedTuple):
    """Smoothed and normalised, with Pareto's k."""

    values: np.ndarray
    k: float

    @classmethod
    def of(cls, log_ratios: np.ndarray) -> Weights:
        values, finite = np.zeros(len(log_ratios)), np.isfinite(log_ratios)
        if finite.sum() < 30 or np.ptp(log_ratios[finite]) < 1e-9:
            return cls(finite / max(finite.sum(), 1), 0.0 if finite.all() else math.inf)
        with np.errstate(all="ignore"):
            logs, k = smoothed_weights(log_ratios[finite])
        values[finite] = np.exp(logs)
        return cls(values / values.sum(), k if math.isfinite(k) else math.inf)

    @property
    def effective(self) -> float:
        return float(1 / (self.values @ self.values)) if self.values.any() else 0.0

    def distinct(self, count: int) -> float:
        """The share of so many `resampled` rows that differ."""
        return float(np.minimum(self.values * count, 1).sum() / count)

    def resampled(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Systematically. Copies lie together, so an effective sample size allows for them."""
        edges = self.values.cumsum()
        return np.searchsorted(edges, (rng.random() + np.arange(count)) / count * edges[-1])


def reweighted(
    thetas: np.ndarray, log_ratios: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """The rows of a resample; None if the weights are unsound, or leave too few distinct draws."""
    if not (weights := Weights.of(log_ratios)).k <= LARGEST_K:
        return None
    rows = weights.resampled(len(thetas), rng)
    changes = np.diff(thetas[rows], axis=0).any(axis=1)
    copies = np.diff(np.flatnonzero([True, *changes, True]))
    return rows if copies @ copies <= 2 * len(rows) else None


def by_importance(
    target: Target, options: Options, seed: int, known: np.ndarray | None = None
) -> Chains | None:
    """Independent draws from a proposal around the mode, or around `known` rows of parameters.

    None if its weights stay unsound.
    """
    rng, size, count = np.random.default_rng(seed), target.size, options.chains * options.draws
    proposal, pilots = Proposal.standard(size), PILOTS[: len(PILOTS) if size <= 20 else 5]
    if known is not None:
        v, pilots = target.transport.coordinates(known), pilots[4:]
        proposal = Proposal.fitted(v, np.ones(len(v)), MOST_PARTS, rng)

    def proposed(number: int) -> tuple[np.ndarray, np.ndarray]:
        thetas, logs = target.transport.parameters(v := proposal.draw(number, rng), target.centre)
        return v, target.prior.log_posterior(thetas) + logs - proposal.log_density(v)

    best = (0.0, proposal)
    for pilot in pilots:
        v, logs = proposed(pilot)
        weights = Weights.of(logs)
        if (efficiency := weights.effective / pilot) > 0.8 * best[0]:
            best = (efficiency, proposal)
        if (efficiency > EFFICIENT and weights.k <= LARGEST_K) or np.isfinite(
            logs
        ).sum() < 30 * size:
            break
        # A few draws would give too narrow a law, so their weights are tempered.
        while weights.effective < min(10 * size, np.isfinite(logs).sum() / 2):
            weights = Weights.of(logs := logs / 2)
        parts = min(int(weights.effective / (40 * size)), MOST_PARTS) if pilot > PILOTS[0] else 1
        proposal = Proposal.fitted(v, weights.values, max(parts, 1), rng)
    if best[0] * MOST_PROPOSALS < 1:
        return None
    # The pilots chose the proposal, so their draws are not kept.
    proposal, v, logs, pilot = best[1], v[:0], logs[:0], PILOTS[1]
    number = max(math.ceil(count / best[0] ** 0.75), pilot)
    while len(v) < MOST_PROPOSALS * max(count, pilot):
        v, logs = map(np.concatenate, zip((v, logs), proposed(number), strict=True))
        if (weights := Weights.of(logs)).k > LARGEST_K and len(v) > 4 * max(count, pilot):
            break
        if weights.k <= LARGEST_K and weights.distinct(count) >= DISTINCT:
            rows, shape = weights.resampled(count, rng), (options.chains, options.draws)
            statistics = {"diverging": np.zeros(shape, bool), "pareto_k": np.full(shape, weights.k)}
            return Chains(v[rows].reshape(*shape, size), statistics)
        number = len(v) // 8
    return None
