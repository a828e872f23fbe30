"""A model's parameters from those of rugarch, which were checked against its version 1.5-4."""

from __future__ import annotations

import re
from functools import partial
from typing import Any

from volpm.errors import ModelError
from volpm.models.core.rugarch import Rugarch
from volpm.models.families.family import Family, Values, ask
from volpm.models.laws import GED, NIG, JohnsonSU, Normal, SkewGED, SkewT, StudentT
from volpm.models.univariate.declared import Declared

LAWS = (Normal, StudentT, GED, SkewT, SkewGED, JohnsonSU, NIG)


def from_rugarch(model: Declared, values: Values) -> Values:
    if model.multipliers:
        raise ModelError("rugarch has no multipliers. Convert for the model without them.")
    theirs = Rugarch(values, lambda: _mean_size(model, shape))
    shape = _shape(model, theirs)
    ours = ask(model.family, Family.from_rugarch, theirs) | _mean(model, theirs) | shape
    for k, term in enumerate(model.covariate_terms, 1):
        if term.form != "level":
            raise ModelError("rugarch adds a regressor as it stands. Give it form='level'.")
        ours[f"pi[{term.label}]"] = theirs.take(f"vxreg{k}")
    # rugarch has every lag up to an order, and may hold some at zero.
    left = [
        name
        for name, value in values.items()
        if name not in theirs.taken
        and (value.real or not re.fullmatch(r"(ar|ma|alpha|beta|gamma)\d+", name))
    ]
    if left:
        raise ModelError(
            f"{model.label} has no place for rugarch's {', '.join(left)}. Pass a vp.Model with "
            "the fit's orders, mean=, shocks= and, for vxreg1, covariates={'name': 0}."
        )
    return {label: ours[label] for label in model.layout.labels}


def rugarch_notes(model: Declared) -> list[str]:
    """Where the same parameters give another model."""
    notes = list(getattr(model.family, "unlike_rugarch", ()))
    if model.mean.ar and (model.mean.terms or model.mean.in_mean):
        notes.append(
            "rugarch's AR terms act on the returns less the regression and the premium, and "
            "volpm's on the returns. This is another model: use these values as initial=."
        )
    return notes


def _mean(model: Declared, theirs: Rugarch) -> Values:
    mean = model.mean
    ours = (ar := theirs.lagged("ar", mean.ar)) | theirs.lagged("ma", mean.ma)
    if mean.intercept:  # rugarch's is the mean of the returns.
        ours["mu"] = theirs.take("mu", 0.0) * (1 - sum(ar.values()))
    if mean.in_mean == "log":
        raise ModelError("rugarch's premium is on the 'volatility' (archpow 1) or the 'variance'.")
    if mean.in_mean:
        ours["premium"] = theirs.take("archm")
    return ours | {
        f"coef[{t.label}]": theirs.take(f"mxreg{k}") for k, t in enumerate(mean.terms, 1)
    }


def _shape(model: Declared, theirs: Rugarch) -> Values:
    if (law := type(model.shocks)) not in LAWS:
        raise ModelError(f"rugarch has no law like {model.shocks.label}.")
    names = [block.name for block in model.shocks.parameters()]
    shape = {name: theirs.take("skew" if name == "skew" else "shape") for name in names}
    if law in (SkewT, SkewGED):  # From Fernandez and Steel's ratio of the two scales to Hansen's.
        if not (xi := shape["skew"]).real > 0:
            raise ModelError(f"The skew of sstd and sged is positive, not {xi:g}. Check shocks=.")
        shape["skew"] = (xi**2 - 1) / (xi**2 + 1)
    return shape


def _mean_size(model: Declared, shape: Values) -> Any:
    """The laws take no complex step, so a difference carries it."""
    moments = partial(model.shocks.partial_moments, 1)
    size = sum(moments(**(real := {name: value.real for name, value in shape.items()})))
    for name, value in shape.items():
        if value.imag:
            up, down = (sum(moments(**real | {name: value.real + h})) for h in (1e-5, -1e-5))
            size += 1j * value.imag * (up - down) / 2e-5
    return size
