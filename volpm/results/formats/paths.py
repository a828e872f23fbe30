"""Fits, filtered paths and updated paths in the saved format."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from volpm.estimation.estimate import Estimate
from volpm.inference.covariance.sandwich import check_kind
from volpm.models.tree.likelihood import Likelihood
from volpm.models.tree.specification import Rules, Specification, with_step
from volpm.paths.updating import Track
from volpm.results.formats import estimates, likelihoods
from volpm.results.formats.likelihoods import Entry, check_loglik, floats
from volpm.results.formats.seasons import describe_season
from volpm.results.formats.specs import describe_spec
from volpm.results.time_of_day import TimeOfDay


def describe_path(
    track: Track, estimate: Estimate | None, kind: str, season: TimeOfDay | None
) -> dict[str, Any]:
    model, first = track.first.model, track.first
    with_step(model, "A saved file")
    document = {"kind": "joint" if model.width > 1 else "univariate", "model": describe_spec(model)}
    document |= {} if season is None else {"time_of_day": describe_season(season)}
    if not track.chain:
        return (
            document
            | _describe_first(track, estimate, kind)
            | likelihoods.describe_likelihood(first)
        )
    before = Track(first, track.theta, estimate.loglik if estimate else first.loglik(track.theta))
    earlier = _describe_first(before, estimate, kind)
    # Sums gathered update by update round otherwise than one sum would.
    covariates = [
        {"name": name, "totals": totals, "last": floats([track.origin.last[name]], 1)}
        for name, totals in track.origin.totals.items()
    ]
    update = {"loglik": track.loglik, "covariates": covariates}
    if model.width == 1:
        update["sample"] = likelihoods.describe_sample(track.updates)
        return document | earlier | likelihoods.describe_likelihood(first) | {"update": update}
    # Several series are written whole, and `earlier` says where the updates began.
    document |= _describe_first(track, None, kind) | likelihoods.describe_likelihood(
        track.likelihood
    )
    earlier |= {"rows": len(first.sample), "update": update}
    return document | ({"earlier": earlier} if first.start == "sample" else {})


def _describe_first(track: Track, estimate: Estimate | None, kind: str) -> dict[str, Any]:
    if estimate:
        entry = {"estimate": estimates.describe_estimate(estimate), "cov": kind}
        options = {
            "auto_start": estimate.auto_start,
            **estimate.likelihood.model.rules._asdict(),
        }
        return entry | {name: True for name, chosen in options.items() if chosen}
    params = estimates.describe_params(track.first.model, track.theta)
    return {"given": {"params": params, "loglik": track.loglik}}


def restore_path(document: Entry, model: Specification) -> tuple[Track, Estimate | None, str]:
    """The path, the estimate that its parameters came from if any, and the kind of covariance."""
    likelihood, estimate = likelihoods.restore_likelihood(document, model), None
    if "earlier" in document:
        document, whole = document["earlier"], likelihood.sample
        if not isinstance(rows := document["rows"], int) or not likelihood.skip < rows < len(whole):
            raise ValueError(f"its updates begin at row {rows!r}")
        likelihood = Likelihood(
            model, whole.rows(0, rows), skip=likelihood.skip, begun=likelihood.begun
        )
        added = whole.rows(rows)
    elif "update" in document:
        added = likelihoods.restore_sample(document["update"]["sample"], model)
    if "estimate" in document:
        rules = Rules(*(bool(document.get(name)) for name in Rules._fields))
        estimated = replace(likelihood, model=model.under(rules))
        if rules.estimated_start and model.width == 1:
            estimated = Likelihood(estimated.model, likelihood.sample, skip=likelihood.skip)
        estimate = estimates.restore_estimate(
            document["estimate"], estimated, bool(document.get("auto_start"))
        )
        track = Track(likelihood, estimate.theta[: len(model.labels)], estimate.loglik)
    else:
        theta = estimates.restore_params(document["given"]["params"], model)
        track = Track(likelihood, theta, float(document["given"]["loglik"]))
    check_loglik(track.loglik, likelihood.loglik(track.theta), likelihood.nobs * model.width)
    if update := document.get("update"):
        track, loglik = track.over(added), float(update["loglik"])
        check_loglik(loglik, track.loglik, (likelihood.nobs + len(added)) * model.width)
        known = {covariate["name"]: covariate for covariate in update["covariates"]}
        totals = {name: floats(known[name]["totals"], 3) for name in added.history}
        last = {name: floats(known[name]["last"], 1).item() for name in added.history}
        track = replace(track, loglik=loglik, end=replace(track.origin, totals=totals, last=last))
    return track, estimate, check_kind(document["cov"]) if estimate else "robust"
