"""What a reader should know before trusting a joint estimate, in words."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from volpm.estimation.estimate import Estimate
from volpm.inference.diagnostics.notes import NOT_CONVERGED, estimate_notes, path_notes
from volpm.inference.joint_stationarity import expected_slopes
from volpm.models.core.forms import spectral_radius
from volpm.qml.joint_estimate import JointEstimate
from volpm.qml.joint_likelihood import JointLikelihood


def listed(names: Iterable[str], most: int = 12) -> str:
    names = list(names)
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def _by_series(names: Iterable[str], notes: Iterable[Iterable[str]]) -> Iterator[str]:
    """A note that several series share is said once."""
    series: dict[str, list[str]] = {}
    for name, own in zip(names, notes, strict=True):
        for note in own:
            series.setdefault(note, []).append(name)
    return (f"{listed(shared)}: {note}" for note, shared in series.items())


def joint_path_notes(
    likelihood: JointLikelihood, theta: np.ndarray, residuals: np.ndarray
) -> Iterator[str]:
    """Notes on the data and the model, whoever chose the parameters."""
    model = likelihood.model
    yield from likelihood.notes
    parts = zip(likelihood.own, model.layout.equations, residuals, strict=True)
    own = (path_notes(item, theta[part][: len(item.model.labels)], e) for item, part, e in parts)
    yield from _by_series(model.names, own)
    if not all(item.shocks.gaussian for item in model.own_models):
        yield (
            "Each shock law serves its own series. The joint log-likelihood, AIC and BIC are "
            "Gaussian, at the variances that those laws gave."
        )
    if model.diagonal:
        return
    if (
        memory := spectral_radius(
            sum(model.layout.matrices(theta, "beta").values(), np.zeros((1, 1)))
        )
    ) >= 1:
        yield (
            f"The spectral radius of B is {memory:.6g}, not below 1: the filter never forgets its "
            "start, and the model is not stationary."
        )
    elif (persistence := spectral_radius(expected_slopes(model, theta).sum(axis=0))) >= 1:
        yield (
            f"The persistence is {persistence:.6g}, so some variance is infinite and long "
            "forecasts grow without limit. stationarity() says whether the model is still "
            "strictly stationary."
        )


def joint_estimate_notes(estimate: JointEstimate, paths: np.ndarray) -> Iterator[str]:
    """Notes on where the search ended, and on what the data could not decide."""
    model, layout = estimate.model, estimate.model.layout
    labels = np.array(layout.labels)
    if not estimate.converged:
        stuck = [
            n for n, e in zip(model.names, estimate.equations, strict=False) if not e.converged
        ]
        yield f"{listed(stuck)}: {NOT_CONVERGED}" if stuck else NOT_CONVERGED
    if not estimate.free.all():
        yield f"Fixed, so without a standard error: {listed(labels[~estimate.free])}."
    if (zero := estimate.at_bound & (estimate.theta == 0)).any():
        yield f"Estimated at exactly zero, on the boundary: {listed(labels[zero])}."
    if (bound := estimate.at_bound & ~zero).any():
        yield (
            "At the bound of their range, where the usual inference on them does not hold: "
            f"{listed(labels[bound])}."
        )
    if estimate.binding:
        yield (
            f"The estimate is held by a constraint that binds: {listed(estimate.binding)}. The "
            "standard errors ignore that."
        )
    yield from _by_series(model.names, _equation_notes(estimate, paths))
    if model.full_b:
        yield (
            "The variances move together, so a full B is weakly identified and the likelihood "
            "may have other maxima. Read its entries as a whole, not one by one."
        )


def _equation_notes(estimate: JointEstimate, paths: np.ndarray) -> Iterator[Iterable[str]]:
    """What a univariate fit would say of identification; the rest has been said by label."""
    likelihood, parts = estimate.likelihood, estimate.model.layout.equations
    for k, (own, part) in enumerate(zip(likelihood.own, parts, strict=True)):
        mine = slice(part.start, part.start + len(own.model.labels))
        every = np.ones(len(own.model.labels), dtype=bool)
        alone = Estimate(own, estimate.theta[mine], estimate.free[mine], ~every, 0.0, True)
        if estimate.equations:
            alone = replace(alone, first_step=estimate.equations[k].first_step)
        notes = estimate_notes(alone, paths[1, k], paths[0, k])
        yield [note for note in notes if not note.startswith("Fixed")]
