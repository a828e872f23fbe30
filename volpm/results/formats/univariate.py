"""Fits, filtered paths and updated paths of one series in the saved format."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from volpm.inference.covariance.information import check_kind
from volpm.models.core.likelihood import Likelihood
from volpm.models.model import Model
from volpm.paths.origin import Origin
from volpm.paths.updating import joined
from volpm.results.filtered import Filtered
from volpm.results.fit import Fit
from volpm.results.formats import likelihoods as parts
from volpm.results.formats.specs import describe_spec
from volpm.results.updated import Updated


def describe(result: Filtered) -> dict[str, Any]:
    if isinstance(result, Updated):
        return describe(result._base) | {"update": _describe_update(result)}
    document = {"model": describe_spec(result.model)}
    if isinstance(result, Fit):
        document |= {"estimate": parts.describe_estimate(result._estimate), "cov": result.cov_kind}
    else:
        params = parts.describe_params(result.model, result._theta)
        document["given"] = {"params": params, "loglik": result.loglik}
    return document | parts.describe_likelihood(result._likelihood)


def restore(document: parts.Entry, model: Model) -> Filtered:
    likelihood = parts.restore_likelihood(document, model)
    path: Filtered
    if "estimate" in document:
        estimate = parts.restore_estimate(document["estimate"], likelihood)
        path = Fit._of(estimate, check_kind(document["cov"]))
    else:
        theta = parts.restore_params(document["given"]["params"], model)
        path = Filtered(likelihood, theta, float(document["given"]["loglik"]))
    parts.check_loglik(path.loglik, parts.loglik_at(likelihood, path._theta), path.nobs)
    return _restore_update(document["update"], path) if "update" in document else path


def _describe_update(result: Updated) -> dict[str, Any]:
    origin = result._origin
    return {
        "sample": parts.describe_sample(joined(result._pieces)),
        "loglik": result.loglik,
        # Sums gathered update by update round otherwise than one sum would.
        "covariates": [
            {"name": name, "totals": totals, "last": parts.floats([origin.last[name]], 1)}
            for name, totals in origin.totals.items()
        ],
    }


def _restore_update(entry: parts.Entry, base: Filtered) -> Updated:
    model, theta, before = base.model, base._theta, base._origin
    added = parts.restore_sample(entry["sample"], model)
    likelihood = Likelihood(model, added, "state", tuple(before.state[0].tolist()))
    loglik, nobs = float(entry["loglik"]), base.nobs + len(added)
    parts.check_loglik(loglik, base.loglik + parts.loglik_at(likelihood, theta), nobs)
    depth = max([1, *(term.lag for term in model.terms)])
    known = {covariate["name"]: covariate for covariate in entry["covariates"]}
    origin = replace(
        Origin.after(model, added, before.theta, likelihood.final_state(theta)[None]),
        index=before.index.append(added.index[-depth:])[-depth:],
        totals={name: parts.floats(known[name]["totals"], 3) for name in added.history},
        last={name: parts.floats(known[name]["last"], 1).item() for name in added.history},
    )
    return Updated(base, (added, ()), origin, nobs, loglik)
