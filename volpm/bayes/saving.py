"""A posterior in the saved format: its sample, and ArviZ's groups as plain arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from volpm.bayes.ccc_posterior import JointPosterior
from volpm.bayes.posterior import Posterior
from volpm.bayes.sampled import Sampled
from volpm.bayes.versions import datasets, inference_data
from volpm.errors import DataError
from volpm.io.archive.labels import describe_index, restore_index
from volpm.models.multivariate.ccc import CCC
from volpm.results.formats import joint, likelihoods
from volpm.results.formats.likelihoods import Entry, check_labels, check_loglik
from volpm.results.formats.specs import describe_spec


def describe(result: Sampled) -> dict[str, Any]:
    groups, likelihood = datasets(result.idata), result._likelihood
    parts = joint if isinstance(result.model, CCC) else likelihoods
    return {
        "model": describe_spec(result.model),
        **parts.describe_likelihood(likelihood),
        "groups": [{"name": name, **_describe_group(group)} for name, group in groups.items()],
        "loglik": parts.loglik_at(likelihood, result._thetas[0]),
        "posterior_notes": result.notes,
    }


def restore(document: Entry, model: Any) -> Sampled:
    parts, kind = (joint, JointPosterior) if isinstance(model, CCC) else (likelihoods, Posterior)
    likelihood = parts.restore_likelihood(document, model)
    groups = {entry["name"]: _restore_group(entry) for entry in document["groups"]}
    held = groups.get("constant_data", ())
    check_labels([*groups["posterior"], *held], model.layout.blocks, exactly=False)
    result = kind(likelihood, inference_data(groups), tuple(map(str, document["posterior_notes"])))
    found = parts.loglik_at(likelihood, result._thetas[0])
    check_loglik(float(document["loglik"]), found, result.nobs)
    return result


def _describe_group(group: xr.Dataset) -> dict[str, Any]:
    variables = []
    for name, variable in group.variables.items():
        if name in group.indexes:
            continue
        if variable.dtype.kind not in "biuf":
            raise DataError(f"{name!r} in idata is not numbers, so it cannot be saved. Drop it.")
        entry = {"name": name, "dims": variable.dims, "values": np.asarray(variable)}
        variables.append(entry | {"coordinate": name in group.coords})
    return {
        "indexes": [describe_index(index.rename(name)) for name, index in group.indexes.items()],
        "variables": variables,
        "attributes": [[k, v] for k, v in group.attrs.items() if isinstance(v, str | int)],
    }


def _restore_group(entry: Entry) -> xr.Dataset:
    variables = entry["variables"]
    group = xr.Dataset(
        {each["name"]: (each["dims"], each["values"]) for each in variables},
        {index.name: index for index in map(restore_index, entry["indexes"])},
        dict(entry["attributes"]),
    )
    return group.set_coords([each["name"] for each in variables if each["coordinate"]])
