"""Fits and filtered paths of several series in the saved format."""

from __future__ import annotations

from typing import Any

import numpy as np

from volpm.inference.covariance.information import check_kind
from volpm.io.archive.labels import describe_index, restore_index
from volpm.models.joint_programs import state_slots
from volpm.models.multivariate.ccc import CCC
from volpm.qml.joint_estimate import JointEstimate
from volpm.qml.joint_likelihood import JointLikelihood
from volpm.results.formats import likelihoods as parts
from volpm.results.formats.specs import describe_spec
from volpm.results.joint_filtered import JointFiltered
from volpm.results.joint_fit import JointFit


def describe(result: JointFiltered) -> dict[str, Any]:
    model, likelihood = result.model, result._likelihood
    document = {"model": describe_spec(model)}
    if isinstance(result, JointFit):
        equations = [parts.describe_estimate(found) for found in result._estimate.equations]
        estimate = parts.describe_search(result._estimate) | {"equations": equations}
        document |= {"estimate": estimate, "cov": result.cov_kind}
    else:
        params = parts.describe_params(model, result._theta)
        document["given"] = {"params": params, "loglik": result.loglik}
    return document | describe_likelihood(likelihood)


def describe_likelihood(likelihood: JointLikelihood) -> dict[str, Any]:
    series = [parts.describe_likelihood(own) for own in likelihood.own]
    for entry in series[1:]:
        entry["sample"]["index"] = None
    return {
        "series": series,
        "presample": dict(zip(_slots(likelihood.model), likelihood.state, strict=True)),
        "common_dates": likelihood.common_dates,
        "notes": likelihood.notes,
        "unread": None if likelihood.unread is None else describe_index(likelihood.unread),
    }


def restore_likelihood(document: parts.Entry, model: CCC) -> JointLikelihood:
    index = document["series"][0]["sample"]["index"]
    own = tuple(
        parts.restore_likelihood(entry | {"sample": entry["sample"] | {"index": index}}, each)
        for entry, each in zip(document["series"], model.own_models, strict=True)
    )
    state = tuple(float(document["presample"][slot]) for slot in _slots(model))
    notes = tuple(map(str, document["notes"]))
    unread = None if document["unread"] is None else restore_index(document["unread"])
    return JointLikelihood(model, own, state, bool(document["common_dates"]), notes, unread)


def restore(document: parts.Entry, model: CCC) -> JointFiltered:
    likelihood = restore_likelihood(document, model)
    result: JointFiltered
    if "estimate" in document:
        found = _restore_estimate(document["estimate"], likelihood)
        result = JointFit(likelihood, found.theta, found.loglik, found, check_kind(document["cov"]))
    else:
        theta = parts.restore_params(document["given"]["params"], model)
        result = JointFiltered(likelihood, theta, float(document["given"]["loglik"]))
    count = result.nobs * len(model.names)
    parts.check_loglik(result.loglik, loglik_at(likelihood, result._theta), count)
    return result


def loglik_at(likelihood: JointLikelihood, theta: np.ndarray) -> float:
    try:
        return likelihood.loglik(theta)
    except np.linalg.LinAlgError:
        raise ValueError("its correlations are not positive definite") from None


def _restore_estimate(entry: parts.Entry, likelihood: JointLikelihood) -> JointEstimate:
    pairs = (
        zip(entry["equations"], likelihood.equations(), strict=True) if entry["equations"] else ()
    )
    equations = tuple(parts.restore_estimate(*pair) for pair in pairs)
    search = parts.restore_search(entry, likelihood.model)
    return JointEstimate(likelihood, **search, equations=equations)


def _slots(model: CCC) -> list[str]:
    """A name for each pre-sample number, after the coefficient that reads it."""
    slots = [] if model.diagonal else state_slots(model)
    return [f"{block}[{model.names[series]},{lag}]" for block, series, lag in slots]
