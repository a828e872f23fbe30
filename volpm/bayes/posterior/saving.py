"""A posterior in the saved format: its sample, and ArviZ's groups as plain arrays."""

from __future__ import annotations

from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from volpm.bayes.posterior.by_draw import ByDraw
from volpm.bayes.posterior.idata import parameters_in
from volpm.bayes.posterior.sampled import Sampled
from volpm.bayes.priors.choices import Choices
from volpm.bayes.priors.density import Prior
from volpm.bayes.sampling.chains import Request
from volpm.bayes.sampling.nuts import Options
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


class Sampling(NamedTuple):
    """How a posterior was asked for, and the prior that it has."""

    request: Request
    prior: Prior

    def on(self, likelihood: Likelihood) -> Sampling:
        """For other returns. The prior's model may be stricter than the one asked for."""
        own = replace(likelihood, model=self.prior.likelihood.model)
        return self._replace(prior=replace(self.prior, likelihood=own))

    @property
    def renewing(self) -> Request:
        options = replace(self.request.options, sampler="importance", progressbar=False)
        return replace(self.request, options=options)


def describe(drawn: Sampled, sampling: Sampling | None, priors: Priors) -> dict[str, Any]:
    likelihood, by_draw, (first, theta) = drawn._likelihood, drawn._by_draw, drawn._at(0)
    groups = datasets(drawn.idata)
    document = {
        "kind": "posterior",
        "model": describe_spec(likelihood.model),
        **likelihoods.describe_likelihood(likelihood),
        "groups": [{"name": name, **_describe_group(group)} for name, group in groups.items()],
        "loglik": first.loglik(theta),
        "priors": [{"label": label, "law": law} for label, law in priors],
        "posterior_notes": drawn.notes,
        "posterior_note_codes": [note.code for note in coded("posterior", drawn.notes)],
    }
    if by_draw.varies:
        document["by_draw"] = by_draw._asdict() | {"columns": [*by_draw.columns.items()]}
    if sampling and not (choices := sampling.request.priors).given:
        document["sampling"] = {
            "options": asdict(sampling.request.options),
            "eta": choices.eta,
            "stationary": choices.stationary,
            "fixed": [likelihood.model.labels[k] for k in sampling.request.fixed],
            "fell_back": sampling.prior.likelihood.model != likelihood.model,
        }
    return document


def restore(document: Entry, model: Specification) -> tuple[Any, ...]:
    """The fields of a `Posterior`."""
    likelihood = likelihoods.restore_likelihood(document, model)
    groups = {entry["name"]: _restore_group(entry) for entry in document["groups"]}
    held = groups.get("constant_data", ())
    check_labels([*groups["posterior"], *held], model.layout.blocks, exactly=False)
    idata, by_draw = inference_data(groups), ByDraw()
    if own := document.get("by_draw"):
        by_draw = ByDraw(dict(own["columns"]), own["settings"], bool(own["shifted"]))
    thetas = np.concatenate(parameters_in(idata, model.layout))
    loglik = by_draw.of(likelihood, 0).loglik(thetas[0])
    check_loglik(float(document["loglik"]), loglik, likelihood.nobs)
    notes = document["posterior_notes"]
    codes = document.get("posterior_note_codes", ["posterior"] * len(notes))
    said = tuple(Note(str(c), str(n)) for c, n in zip(codes, notes, strict=True))
    priors = tuple((str(each["label"]), str(each["law"])) for each in document.get("priors", ()))
    sampling = None
    if own := document.get("sampling"):
        sampling = _restore_sampling(own, likelihood, thetas)
        # A later release may have other defaults, which these draws do not follow.
        saved = groups["sample_stats"]["log_prior"].to_numpy().ravel()[:20]
        sampling = sampling if np.allclose(sampling.prior.judge(thetas[:20])[1], saved) else None
    return likelihood, idata, said, by_draw, sampling, priors


def _restore_sampling(entry: Entry, likelihood: Likelihood, thetas: np.ndarray) -> Sampling:
    model, choices = likelihood.model, Choices({}, float(entry["eta"]), bool(entry["stationary"]))
    still = np.flatnonzero(np.ptp(thetas, axis=0) == 0).tolist()
    held = {k: float(thetas[0, k]) for k in still if k not in model.derived}
    fixed = {k: value for k, value in held.items() if model.labels[k] in entry["fixed"]}
    own = replace(likelihood, model=(entry["fell_back"] and model.fallback) or model)
    return Sampling(Request(choices, fixed, Options(**entry["options"])), Prior(own, choices, held))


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
