"""The influence of each period on the parameters that join the margins.

For those of a maximum it is the inverse curvature times three parts: the period's score, its pull
through the target, and its pull through each margin's estimate. All slopes are differences of
exact gradients. Constant correlations are moments, which the same estimates pull on.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from volpm.estimation.correlations import difference_steps, over_their_sizes
from volpm.estimation.estimate import Estimate
from volpm.inference.covariance.curvature import across_bounds
from volpm.inference.covariance.sandwich import pseudo_inverse
from volpm.inference.covariance.stage import StageInformation
from volpm.models.core.correlation import correlation_surprises
from volpm.models.multivariate.dependence import Correlated
from volpm.models.multivariate.dynamic.copula import normal_scores
from volpm.models.multivariate.dynamic.likelihood import Profile
from volpm.models.multivariate.dynamic.recursion import Weights


def _dependence(estimate: Estimate) -> Correlated:
    dependence = estimate.likelihood.model.dependence
    assert isinstance(dependence, Correlated)
    return dependence


def _score_gradients(own: StageInformation, scored: bool) -> np.ndarray:
    """Of what the dependence reads of a margin, as ``(period, parameter)``. A distribution
    function is no part of the graph, so its slopes are differences.
    """
    if not scored:
        return own.gradients("z")
    likelihood, layout = own.likelihood, own.model.layout
    offset, powers = own.model.units(likelihood)
    gradients = np.zeros((likelihood.nobs, len(own.theta)))
    for k, step in enumerate(1e-5 * np.exp(offset + powers @ own.theta)):
        ends = np.clip(own.theta[k] + np.array([step, -step]), layout.lower[k], layout.upper[k])
        points = (np.where(np.arange(len(own.theta)) == k, end, own.theta) for end in ends)
        up, down = (normal_scores(likelihood.pit(point)[0]) for point in points)
        gradients[:, k] = np.nan_to_num(up - down)[likelihood.skip :] / (ends[0] - ends[1])
    return gradients


def _on_shared_dates(estimate: Estimate, series: int, own: StageInformation) -> np.ndarray:
    """Those, with zeros where the dependence does not read the margin."""
    sample, skip = estimate.likelihood.sample, estimate.likelihood.skip
    gradients = _score_gradients(own, _dependence(estimate).scored[series])
    if sample.spans is None:
        return gradients
    return np.asarray(
        sample.spread(series, gradients.T, 0.0) * (sample.spans[series, skip:] == 1)
    ).T


def moments_influence(
    estimate: Estimate,
    kind: str,
    positions: np.ndarray,
    of_margin: Callable[[int], tuple[StageInformation, np.ndarray]],
    on_nu: np.ndarray | None,
) -> np.ndarray:
    """On some constant correlations, given each margin's influence on its own parameters."""
    likelihood, dependence, theta = estimate.likelihood, _dependence(estimate), estimate.theta
    correlation = likelihood.model.layout.correlation
    nu = dependence.weights(theta).nu
    rho = theta[positions]
    assert correlation is not None
    a, b = (side[positions - correlation.first] for side in correlation.pairs)
    scores = estimate.shocks[: len(dependence.margins)]
    if any(dependence.scored) or likelihood.sample.ragged:
        scores = dependence.scores(likelihood, theta)[:, likelihood.skip :]
    x, logs = dependence.read(scores, nu)
    size, seen = np.sqrt(np.nanmean(x**2, axis=1, keepdims=True)), ~np.isnan(x.T)
    x, slopes = np.nan_to_num(x / size).T, np.nan_to_num(np.exp(logs) / size).T
    both = seen[:, a] & seen[:, b]
    surprises = correlation_surprises(x[:, a], x[:, b], rho) * both
    # The margins' errors move their residuals. If the model is right that cancels on average, in a
    # correlation normalised by their own variances, and two of the kinds assume so.
    plain = not (any(dependence.scored) or (dependence.form.copula and dependence.student))
    cancels = kind in ("iid", "semistrong") and plain
    if on_nu is not None:
        by_nu = (
            np.subtract(*(dependence.read(scores, nu + move)[0] for move in (1e-3, -1e-3))) / 2e-3
        )
    for moved, other in () if cancels else ((a, b), (b, a)):
        for k in np.unique(moved).tolist():
            mine, (own, errors) = np.flatnonzero(moved == k), of_margin(k)
            pulls = (x[:, other[mine]] - rho[mine] * x[:, [k]]) * both[:, mine]
            gradients = _on_shared_dates(estimate, k, own) * slopes[:, [k]]
            surprises[:, mine] += errors @ (gradients.T @ pulls)
            if on_nu is not None:
                surprises[:, mine] += on_nu * (np.nan_to_num(by_nu[k]) / size[k] @ pulls)
    return np.asarray(surprises / both.sum(axis=0))


class CorrelationInfluence:
    """What does not depend on the kind of covariance.

    Attributes
    ----------
    profile : Profile
        The likelihood of the last stage.
    scores : array
        The score and the pull through the target, as ``(period, parameter)``.
    crosses : list of arrays
        For each margin, the derivative of the score by its parameters.
    lost : list of int
        The parameters that have no standard error.
    """

    def __init__(self, estimate: Estimate, margins: Iterable[StageInformation]) -> None:
        likelihood, dependence = estimate.likelihood, _dependence(estimate)
        form = dependence.form
        at = dependence.own
        skip = likelihood.skip
        p = dependence.weights(estimate.theta)
        self.estimate, point = estimate, estimate.theta[at]
        assert estimate.correlations
        if (profile := estimate.correlations.profile) is None:
            z = (
                over_their_sizes(likelihood)[0]
                if form.tied
                else dependence.scores(likelihood, estimate.theta)
            )
            profile = dependence.profile(z, skip, estimate.correlations.estimator == "two-step", p)[
                0
            ]
        self.profile = profile
        # Without news b does nothing, and on its bound nu has no information.
        idle = np.array(Weights(False, not (p.a or p.g), False, estimate.at_bound[at[-1]]))[
            form.used
        ]
        self.lost = np.array(at)[idle & estimate.estimated[at]].tolist()
        moves = difference_steps(profile, point, free := estimate.estimated[at] & ~idle)

        by_z = not form.tied
        here, slopes = profile.pull(p, by_z), []
        for move in moves:
            pairs = zip(profile.pull(form.weights(point + move), by_z), here, strict=True)
            slopes.append([None if b is None else (a - b) / move.sum() for a, b in pairs])
        self.scores = np.zeros((likelihood.nobs, len(point)))
        self.inverse = np.zeros((len(point),) * 2)
        self.crosses = []
        if not slopes:
            return
        terms, hessian, by_target, by_shocks = zip(*slopes, strict=True)
        halves = np.array(hessian)[:, form.used][:, free] / -2
        bread = halves + halves.T
        own, held = np.transpose(terms)[skip:], estimate.at_bound[at][free]
        if not np.linalg.eigvalsh(bread)[0] > 0:
            bread = across_bounds(bread, own.T @ own, np.eye(len(held))[:, ~held])
        self.inverse[np.ix_(free, free)] = pseudo_inverse(bread)
        through = _through_target(profile.at(p), p, np.array(by_target))
        self.scores[:, free] = own + through[skip:]
        for k, margin in enumerate(margins if by_z else ()):
            moved = _on_shared_dates(estimate, k, margin)
            self.crosses.append(np.zeros((moved.shape[1], len(point))))
            self.crosses[-1][:, free] = moved.T @ np.transpose(
                [each[k, skip:] for each in by_shocks]
            )

    def by_period(self, of_margin: Callable[[int], np.ndarray]) -> np.ndarray:
        """On every parameter of the last stage, given each margin's influence on its own."""
        estimate, total = self.estimate, self.scores.copy()
        for k, cross in enumerate(self.crosses):
            total += of_margin(k) @ cross
        own = total @ self.inverse
        likelihood, model = estimate.likelihood, estimate.likelihood.model
        if not (copies := model.layout.copies):
            return np.asarray(own)
        # In BEKK omega is (1 - a - b) times a mean square, whose error is that of a GARCH target.
        volatility, e = likelihood.by_series(estimate.theta, "volatility", "e")[
            ..., likelihood.skip :
        ]
        whole = np.hstack([np.zeros((len(own), len(estimate.theta) - own.shape[1])), own])
        whole[:, list(copies)] = whole[:, list(copies.values())]
        targets = (1 - estimate.theta[model.layout.memory]) * (e**2 - volatility**2).T / len(own)
        whole[:, model.having("level")] = targets - np.outer(
            own[:, 0] + own[:, 1], over_their_sizes(likelihood)[1]
        )
        return whole


def _through_target(profile: Profile, p: Weights, by_target: np.ndarray) -> np.ndarray:
    """The mean of ``u u' - C`` is that of its one-step surprises, times ``(1 - b) / (1 - a - b)``.

    That is exact in the corrected form and in BEKK, and close otherwise.
    """
    (sweep, moments), entries, form, parts = profile.sweep(p), profile.entries, profile.form, []
    slopes = np.array([entries.through_scaling(row, moments) for row in by_target])
    if form.tied:  # The variances are targeted too, so the whole matrix of moments is the target.
        slopes = by_target
    for block, q in sweep.blocks():
        expected = q if form.corrected else entries.correlations(q)
        parts.append((slopes @ (sweep.news(block) - expected))[:, : block.count])
    return np.asarray(np.hstack(parts).T * (1 - p.b) / (1 - p.a - p.b) / profile.z.shape[1])
