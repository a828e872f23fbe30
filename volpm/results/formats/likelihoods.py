"""Samples, start-up rules and estimates in the saved format."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from volpm.data.sample import Sample
from volpm.errors import ModelError
from volpm.estimation.estimate import Estimate
from volpm.io.archive.labels import describe_index, describe_label, restore_index, restore_label
from volpm.models.core.likelihood import Likelihood
from volpm.models.core.programs import program_of
from volpm.models.families.aparch import GARCH
from volpm.models.model import Model

Entry = Mapping[str, Any]


def floats(values: Any, length: int) -> np.ndarray:
    """A vector of a known length. The compiled loops trust that length."""
    vector = np.array(values, dtype=float)
    if vector.shape != (length,):
        raise ValueError(f"an array has the shape {vector.shape} instead of ({length},)")
    return vector


def describe_sample(sample: Sample) -> dict[str, Any]:
    return {
        "name": describe_label(sample.name),
        "index": describe_index(sample.index),
        "labelled": sample.labelled,
        "returns": sample.y,
        # Names from users are never keys, which could be mistaken for the format's own.
        "covariates": [{"name": name, "values": rows} for name, rows in sample.history.items()],
        "terms": [
            {"label": term.label, "values": column}
            for term, column in zip(sample.terms, sample.columns, strict=True)
        ],
        "notes": sample.notes,
    }


def restore_sample(entry: Entry, model: Model) -> Sample:
    index = restore_index(entry["index"])
    if not len(index) or [t["label"] for t in entry["terms"]] != [t.label for t in model.terms]:
        raise ValueError("its sample is not that of its model")
    given, history = {c["name"]: c["values"] for c in entry["covariates"]}, {}
    for name in dict.fromkeys(term.name for term in model.terms):
        depth = max(term.lag for term in model.terms if term.name == name)
        history[name] = floats(given[name], depth + len(index))
    return Sample(
        y=floats(entry["returns"], len(index)),
        index=index,
        labelled=bool(entry["labelled"]),
        name=restore_label(entry["name"]),
        terms=model.terms,
        history=history,
        columns=tuple(floats(term["values"], len(index)) for term in entry["terms"]),
        notes=tuple(map(str, entry["notes"])),
    )


def describe_likelihood(likelihood: Likelihood) -> dict[str, Any]:
    start: dict[str, Any] = {"rule": likelihood.start, "values": likelihood.settings}
    if likelihood.start == "state":
        start["names"] = _state_names(likelihood.model)
    return {"sample": describe_sample(likelihood.sample), "start": start, "skip": likelihood.skip}


def restore_likelihood(entry: Entry, model: Model) -> Likelihood:
    sample, start, skip = restore_sample(entry["sample"], model), entry["start"], entry["skip"]
    if not isinstance(skip, int) or not 0 <= skip < len(sample):
        raise ValueError(f"skip is {skip!r}")
    if start["rule"] == "state":
        by_name = dict(zip(start["names"], start["values"], strict=True))
        check_labels(by_name, names := _state_names(model))
        settings = floats([by_name[name] for name in names], len(names))
    else:
        counts = {"sample": 0, "first": 1, "backcast": 1 + max(model.mean.ar, default=0)}
        settings = floats(start["values"], counts[start["rule"]])
    return Likelihood(model, sample, start["rule"], tuple(settings.tolist()), skip)


def _state_names(model: Model) -> list[str]:
    return [f"{name}[{lag}]" for name, lag in program_of(model, "state").slots]


def check_labels(saved: Collection[str], needed: Collection[str], exactly: bool = True) -> None:
    if not (set(saved) == set(needed) if exactly else set(saved) >= set(needed)):
        raise ModelError(
            f"The saved result has {', '.join(saved)}, but its model now has {', '.join(needed)}. "
            "Pass the family that it was made with."
        )


def describe_params(model: Any, theta: np.ndarray) -> dict[str, float]:
    """By label. JSON keeps every digit of a float."""
    return dict(zip(model.labels, theta.tolist(), strict=True))


def restore_params(entry: Entry, model: Any) -> np.ndarray:
    check_labels(entry, model.labels)
    return floats([entry[label] for label in model.labels], len(entry))


def check_loglik(saved: float, found: float, nobs: int) -> None:
    """The likelihood is the fingerprint of a model: a changed recursion does not keep it."""
    if not math.isclose(saved, found, rel_tol=1e-8, abs_tol=1e-8 * nobs):
        raise ModelError(
            f"The saved log-likelihood is {saved:.6f}, but the model now gives {found:.6f}. If the "
            "family is your own, pass it as it was when the result was saved; otherwise the file "
            "has been edited."
        )


def loglik_at(likelihood: Likelihood, theta: np.ndarray) -> float:
    return float(likelihood.run(likelihood.program.values("total"), theta)[0][0])


def describe_search(estimate: Any) -> dict[str, Any]:
    """Where a search ended, for one series or for several."""
    labels = np.array(estimate.model.labels, dtype=object)
    return {
        "params": describe_params(estimate.model, estimate.theta),
        "loglik": estimate.loglik,
        "fixed": labels[~estimate.free].tolist(),
        "at_bound": labels[estimate.at_bound].tolist(),
        "binding": estimate.binding,
        "converged": estimate.converged,
    }


def restore_search(entry: Entry, model: Any) -> dict[str, Any]:
    fixed, at_bound = set(entry["fixed"]), set(entry["at_bound"])
    return {
        "theta": restore_params(entry["params"], model),
        "free": np.array([label not in fixed for label in model.labels], dtype=bool),
        "at_bound": np.array([label in at_bound for label in model.labels], dtype=bool),
        "loglik": float(entry["loglik"]),
        "converged": bool(entry["converged"]),
        "binding": tuple(map(str, entry["binding"])),
    }


def describe_estimate(estimate: Estimate) -> dict[str, Any]:
    first = estimate.first_step
    return describe_search(estimate) | {"mean_step": first and describe_search(first)}


def restore_estimate(entry: Entry, likelihood: Likelihood) -> Estimate:
    first_step = None
    if entry["mean_step"] is not None:
        alone, sample = Model(GARCH(arch=0, garch=0), mean=likelihood.model.mean), likelihood.sample
        sample = replace(sample, terms=alone.terms, columns=sample.columns[: len(alone.terms)])
        first_step = Estimate(
            replace(likelihood, model=alone, sample=sample),
            **restore_search(entry["mean_step"], alone),
        )
    return Estimate(likelihood, **restore_search(entry, likelihood.model), first_step=first_step)
