"""The plan and the refits of a backtest, in the saved format."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from volpm.data.dates import as_dates
from volpm.data.sessions import market_zone
from volpm.models.tree.likelihood import Begun, Likelihood
from volpm.models.tree.specification import Rules, Specification
from volpm.notes import Note
from volpm.results.formats.estimates import describe_params, restore_params
from volpm.results.formats.likelihoods import Entry, describe_likelihood, restore_likelihood
from volpm.results.formats.specs import describe_spec
from volpm.studies.rolling import Plan, Refit

_OPTIONS = (
    *("window", "expanding", "start", "skip", "horizon", "step", "rule"),
    *("method", "source", "paths", "seed", "weights", "least", "posterior"),
)


def describe_backtest(
    plan: Plan, index: pd.Index, stops: range, outcomes: Sequence[Refit | str], moments: np.ndarray
) -> dict[str, Any]:
    model = plan.model.declared
    sample = replace(plan.sample, index=index, labelled=True)
    refits = [
        {"error": own, "code": getattr(own, "code", "failures")}
        if isinstance(own, str)
        else {
            "params": describe_params(plan.model, own.centre.theta),
            "draws": own.theta if plan.posterior else None,
            "start": own.start,
            "begun": own.begun,
        }
        for own in outcomes
    ]
    options = {name: getattr(plan, name) for name in _OPTIONS} | plan.model.rules._asdict()
    options |= {"refit_every": stops.step, "time_of_day": plan.times is not None}
    options["fixed"] = {model.labels[k]: value for k, value in plan.fixed.items()}
    head = {"kind": "backtest", "model": describe_spec(model)}
    whole = {"options": options, "refits": refits, "forecasts": moments}
    return head | describe_likelihood(Likelihood(model, sample)) | whole


def restore_backtest(
    document: Entry, model: Specification
) -> tuple[Plan, pd.Index, range, tuple[Refit | str, ...], np.ndarray]:
    """The state after each window follows from its estimate, so a file does not keep it."""
    sample, options = restore_likelihood(document, model).sample, document["options"]
    times = as_dates(sample.index) if options["time_of_day"] else None
    estimated = model.under(Rules(*(bool(options[name]) for name in Rules._fields)))
    plan = Plan(
        estimated,
        replace(sample, index=pd.RangeIndex(len(sample)), labelled=False),
        fixed=estimated.held(options["fixed"]),
        known=model.known_in_advance,
        times=times,
        zone=None if times is None else market_zone(times),
        **{name: options[name] for name in _OPTIONS if name in options},
    )
    stops = range(plan.window, len(sample) - plan.horizon + 1, options["refit_every"])

    def restored(stop: int, entry: Entry) -> Refit | str:
        if "error" in entry:
            return Note(entry["code"], entry["error"])
        begun = tuple(Begun(kind, tuple(map(float, at)), free) for kind, at, free in entry["begun"])
        theta, season = restore_params(entry["params"], estimated), plan.season(stop)
        theta = np.asarray(entry["draws"], dtype=float) if plan.posterior else theta
        refit = Refit(theta, theta[:0], season, entry["start"], begun)
        likelihood, whole = plan.divided(season).of_refit(stop, refit)
        return refit._replace(state=likelihood.state(whole))

    outcomes = tuple(restored(*pair) for pair in zip(stops, document["refits"], strict=True))
    moments = np.asarray(document["forecasts"], dtype=float)
    if moments.shape != (3 + plan.least * model.width, len(plan.origins)):
        raise ValueError("its forecasts are not those of its origins")
    return plan, sample.index, stops, outcomes, moments
