"""A posterior in the saved format: its sample, and ArviZ's groups as plain arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from volpm.bayes.posterior.idata import parameters_in
from volpm.bayes.versions import datasets, inference_data
from volpm.errors import DataError
from volpm.io.archive.labels import describe_index, restore_index
from volpm.models.tree.likelihood import Likelihood
from volpm.models.tree.specification import Specification
from volpm.notes import Note, coded
from volpm.results.formats import likelihoods
from volpm.results.formats.likelihoods import Entry, check_labels, check_loglik
from volpm.results.formats.specs import describe_spec

Priors = tuple[tuple[str, str], ...]


def describe(
    likelihood: Likelihood, idata: Any, notes: tuple[Note, ...], priors: Priors
) -> dict[str, Any]:
    return {
        "kind": "posterior",
        "model": describe_spec(likelihood.model),
        **likelihoods.describe_likelihood(likelihood),
        "groups": [{"name": n, **_describe_group(group)} for n, group in datasets(idata).items()],
        "loglik": likelihood.loglik(parameters_in(idata, likelihood.model.layout)[0, 0]),
        "priors": [{"label": label, "law": law} for label, law in priors],
        "posterior_notes": notes,
        "posterior_note_codes": [note.code for note in coded("posterior", notes)],
    }


def restore(
    document: Entry, model: Specification
) -> tuple[Likelihood, Any, tuple[Note, ...], None, Priors]:
    """The fields of a `Posterior`."""
    likelihood = likelihoods.restore_likelihood(document, model)
    groups = {entry["name"]: _restore_group(entry) for entry in document["groups"]}
    held = groups.get("constant_data", ())
    check_labels([*groups["posterior"], *held], model.layout.blocks, exactly=False)
    idata = inference_data(groups)
    loglik = likelihood.loglik(parameters_in(idata, model.layout)[0, 0])
    check_loglik(float(document["loglik"]), loglik, likelihood.nobs)
    notes = document["posterior_notes"]
    codes = document.get("posterior_note_codes", ["posterior"] * len(notes))
    said = tuple(Note(str(c), str(n)) for c, n in zip(codes, notes, strict=True))
    priors = tuple((str(each["label"]), str(each["law"])) for each in document.get("priors", ()))
    return likelihood, idata, said, None, priors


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
