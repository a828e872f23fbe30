"""Parameters and estimates in the saved format."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from volpm.estimation.correlations import Correlations
from volpm.estimation.estimate import Estimate, Margin, Rival, Stage
from volpm.models.tree.likelihood import Likelihood, Problem
from volpm.models.tree.specification import Specification
from volpm.results.formats.likelihoods import Entry, check_labels, floats


def describe_params(model: Specification, theta: np.ndarray) -> dict[str, float]:
    """By label. JSON keeps every digit of a float."""
    return dict(zip(model.labels, theta.tolist(), strict=True))


def restore_params(entry: Entry, model: Specification) -> np.ndarray:
    check_labels(entry, model.labels)
    return floats([entry[label] for label in model.labels], len(entry))


def _describe_search(
    model: Specification, free: np.ndarray, end: Stage | Estimate
) -> dict[str, Any]:
    labels = np.array(model.labels, dtype=object)
    return {
        "params": describe_params(model, end.theta),
        "loglik": end.loglik,
        "fixed": labels[~free].tolist(),
        "at_bound": labels[end.at_bound].tolist(),
        "binding": end.binding,
        "converged": end.converged,
    }


def _describe_stage(stage: Stage) -> dict[str, Any]:
    model, rival = stage.likelihood.model, stage.rival
    return _describe_search(model, stage.free, stage) | {
        "doubtful": stage.doubtful,
        "rival": rival and {"params": describe_params(model, rival.theta), "loglik": rival.loglik},
        "fell_back": stage.fell_back,
        "runaway": stage.runaway,
    }


def _restore_stage(entry: Entry, problem: Problem) -> Stage:
    model, fixed, at_bound = problem.likelihood.model, set(entry["fixed"]), set(entry["at_bound"])
    if rival := entry.get("rival"):
        rival = Rival(restore_params(rival["params"], model), float(rival["loglik"]))
    return Stage(
        problem,
        restore_params(entry["params"], model),
        np.array([label not in fixed for label in model.labels], dtype=bool),
        np.array([label in at_bound for label in model.labels], dtype=bool),
        float(entry["loglik"]),
        bool(entry["converged"]),
        tuple(map(str, entry["binding"])),
        doubtful=bool(entry.get("doubtful")),
        rival=rival,
        fell_back=bool(entry.get("fell_back")),
        runaway=str(entry.get("runaway", "")),
    )


def describe_estimate(estimate: Estimate) -> dict[str, Any]:
    """That of a series holds that of a mean that was fitted first."""
    model = estimate.likelihood.model
    if not estimate.margins:
        *first, last = map(_describe_stage, estimate.stages)
        if model.width > 1:
            return last | {"equations": []}
        return last | {"mean_step": first[0] if first else None}
    entries = [
        describe_estimate(own) | {"estimated_start": own.estimates_start}
        for own, _ in estimate.margins
    ]
    whole = _describe_search(model, estimate.estimated, estimate) | {"equations": entries}
    if moving := estimate.correlations:
        whole["correlations"] = dict(zip(moving._fields[:3], moving, strict=False))
    return whole


def restore_estimate(entry: Entry, likelihood: Likelihood, auto_start: bool) -> Estimate:
    last = _restore_stage(entry, Problem.whole(likelihood))
    if not (equations := entry.get("equations")):
        earlier = entry.get("mean_step") and [
            _restore_stage(entry["mean_step"], likelihood.problems({})[0])
        ]
        return replace(Estimate.of(likelihood, [*(earlier or ()), last]), auto_start=auto_start)
    moving, estimator = None, "two-step"
    if ended := entry.get("correlations"):
        moving = Correlations(
            str(ended["estimator"]), bool(ended["converged"]), tuple(map(str, ended["binding"]))
        )
        estimator = moving.estimator if likelihood.model.layout.memory else estimator
    if likelihood.begun:
        pairs = zip(likelihood.begun, equations, strict=True)
        likelihood = replace(
            likelihood,
            begun=tuple(b._replace(estimated=bool(e.get("estimated_start"))) for b, e in pairs),
        )
    margins = [
        Margin(
            restore_estimate(own, problem.likelihood, auto_start),
            problem.within(problem.likelihood),
        )
        for own, problem in zip(equations, likelihood.equations(estimator), strict=True)
    ]
    stages = tuple(stage for own, _ in margins for stage in own.stages)
    whole = (last.theta, last.free, last.at_bound, last.loglik)
    return Estimate(likelihood, stages, *whole, tuple(margins), moving, auto_start)
