"""Leave-future-out cross-validation with Pareto smoothing (Bürkner, Gabry and Vehtari, 2020)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from volpm.arguments import fixed_seed, whole_number
from volpm.bayes.sampling.chains import Request
from volpm.bayes.sampling.diagnostics import troubles_of
from volpm.bayes.sampling.importance import Weights
from volpm.errors import ModelError
from volpm.estimation.checks import FEWEST_OBSERVATIONS
from volpm.inference.covariance.sandwich import newey_west
from volpm.models.tree.likelihood import Likelihood
from volpm.models.tree.programs import density_of, scalars_of
from volpm.notes import coded

COLUMNS = ["elpd", "pareto_k", "sampled"]


@dataclass(frozen=True, eq=False, repr=False)
class FutureOut:
    """One-step log predictive densities, each from the returns before it.

    Attributes
    ----------
    pointwise : DataFrame
        By date: ``elpd``, the ``pareto_k`` of its weights, and whether it was ``sampled`` anew.
    notes : tuple of str
    """

    pointwise: pd.DataFrame
    notes: tuple[str, ...]

    @property
    def elpd(self) -> float:
        """The sum of the log predictive densities; higher is better."""
        return float(self.pointwise["elpd"].sum())

    @property
    def std_error(self) -> float:
        """The standard error of `elpd`, by Newey and West."""
        return _error_of_sum(self.pointwise["elpd"].to_numpy())

    def difference(self, other: FutureOut) -> tuple[float, float]:
        """This `elpd` less another model's on the same dates, and its standard error."""
        if not self.pointwise.index.equals(other.pointwise.index):
            raise ModelError("The two cover different dates. Give both the same returns and first.")
        gaps = (self.pointwise["elpd"] - other.pointwise["elpd"]).to_numpy()
        return float(gaps.sum()), _error_of_sum(gaps)

    def __repr__(self) -> str:
        return (
            f"<FutureOut: elpd {self.elpd:.2f} (standard error {self.std_error:.2f}) over "
            f"{len(self.pointwise):,} periods, sampled {self.pointwise['sampled'].sum()} time(s)>"
        )


def _error_of_sum(terms: np.ndarray) -> float:
    return math.sqrt(newey_west((terms - terms.mean())[:, None]).item())


def _checked(likelihood: Likelihood, first: int, threshold: float) -> int:
    if not isinstance(threshold, Real) or not threshold <= 1:
        raise ModelError(f"threshold is a Pareto k of at most 1, such as 0.7, not {threshold!r}.")
    least, most = FEWEST_OBSERVATIONS + likelihood.skip, len(likelihood.sample) - 1
    return whole_number("first", first, least, most)


def backward(likelihood: Likelihood, terms: np.ndarray, first: int, threshold: float) -> FutureOut:
    """From draws given all the returns, and their `terms`: the later ones are divided out."""
    log_ratios, rows, index = np.zeros(len(terms)), [], likelihood.sample.index
    for row in reversed(range(_checked(likelihood, first, threshold), len(index))):
        log_ratios -= terms[:, row]
        if not (weights := Weights.of(log_ratios)).k <= threshold:
            raise ModelError(
                f"Without the last {len(index) - row:,} returns the weights of the draws have "
                f"collapsed (Pareto's k is {weights.k:.2f}). Pass first={row + 1} or more; for "
                "earlier periods, sample your model on the returns up to there."
            )
        rows.append((float(logsumexp(terms[:, row], b=weights.values)), weights.k, False))
    return FutureOut(pd.DataFrame(rows[::-1], index[first:], COLUMNS), ())


def leave_future_out(
    likelihood: Likelihood, request: Request, first: int, threshold: float, seed: Any
) -> FutureOut:
    sample, generator = likelihood.sample, np.random.default_rng(fixed_seed(seed))
    known = _checked(likelihood, first, threshold)
    request = replace(request, options=replace(request.options, progressbar=False))
    continuing = density_of(likelihood.model, "state").values("loglik")
    rows: list[tuple[float, float, bool]] = []
    notes: list[str] = []
    while known < len(sample):
        # The start-up and the default priors see the known returns alone.
        window = replace(likelihood, sample=sample.rows(0, known))
        draws = request.draw(window, generator)
        troubles = troubles_of(draws)
        notes += [f"On the first {known:,} returns: {trouble}" for trouble in troubles]
        thetas = draws.thetas.reshape(-1, draws.thetas.shape[-1])
        scalars = scalars_of(thetas, 0, window.state(thetas))
        future = continuing(scalars, [column[known:] for column in likelihood.columns])[1][0]
        future[np.isnan(future)] = -np.inf

        log_ratios = np.zeros(len(thetas))
        weights, shape = np.full(len(thetas), 1 / len(thetas)), math.nan
        for step, terms in enumerate(future.T):
            if step:
                weights, shape = Weights.of(log_ratios)
                if not shape <= threshold:
                    break
            rows.append((float(logsumexp(terms, b=weights)), shape, not step))
            log_ratios += terms
            known += 1
    return FutureOut(pd.DataFrame(rows, sample.index[first:], COLUMNS), coded("sampler", notes))
