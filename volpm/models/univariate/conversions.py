"""The same models in other parameters: Ding, Granger and Engle's, and the arch package's."""

from __future__ import annotations

import re
from collections.abc import Collection

from volpm.errors import ModelError
from volpm.models.families.family import Family, Values, ask
from volpm.models.laws import GED, Normal, SkewT, StudentT
from volpm.models.univariate.declared import Declared


def _in_order(model: Declared, values: Values) -> Values:
    return {label: values[label] for label in model.layout.labels}


def to_agarch(model: Declared, values: Values) -> Values:
    return ask(model.family, Family.to_agarch, _in_order(model, values))


def from_agarch(model: Declared, values: Values) -> Values:
    return _in_order(model, ask(model.family, Family.from_agarch, values))


def _arch_names(model: Declared) -> dict[str, str]:
    """arch's name for each label of the mean and the shocks that it spells otherwise."""
    if model.covariate_terms or model.multipliers or model.mean.ma:
        raise ModelError(
            "arch has neither covariates in the volatility nor MA terms. Drop them; or, for "
            "rugarch's coefficients, use vp.convert.from_rugarch."
        )
    names = {"premium": "kappa"} if model.mean.in_mean else {}
    if model.mean.intercept and (model.mean.ar or model.mean.terms or model.mean.in_mean):
        names["mu"] = "Const"
    names |= {f"ar[{lag}]": f"y[{lag}]" for lag in model.mean.ar}
    names |= {f"coef[{t.label}]": t.label if t.lag else t.name for t in model.mean.terms}
    return names | ({"nu": "eta", "skew": "lambda"} if isinstance(model.shocks, SkewT) else {})


def to_arch(model: Declared, values: Values) -> Values:
    own, names = ask(model.family, Family.to_arch, values), _arch_names(model)
    mean, shape = (
        [(names.get(n, n), values[n]) for block in part.parameters() for n in block.labels]
        for part in (model.mean, model.shocks)
    )
    pairs = [*mean, *own.items(), *shape]
    if len(dict(pairs)) < len(pairs):
        raise ModelError("A regressor has the name of one of arch's parameters. Rename it.")
    return dict(pairs)


def arch_notes(model: Declared) -> list[str]:
    known = {law.log_density for law in (Normal, StudentT, SkewT, GED)}
    if type(model.shocks).log_density in known:
        return []
    return [
        f"arch has no law like {model.shocks.label}. Under any of its own, these parameters give "
        "another likelihood and other quantiles."
    ]


def from_arch(model: Declared, values: Values, reader: Family | None = None) -> Values:
    """`reader` is the family in whose form arch wrote `values`, by default the model's own."""
    labels = {name: label for label, name in _arch_names(model).items()}
    changed = {labels.get(name, name): value for name, value in values.items()}
    changed.setdefault("mu", changed.get("Const", 0.0))
    return _in_order(model, ask(reader or model.family, Family.from_arch, changed))


def full_names(given: Collection[str], expected: Collection[str]) -> dict[str, str]:
    """The name in `expected` that each of the user's stands for."""
    names = {n: f"{n}[1]" if f"{n}[1]" in expected else n for n in given}
    for name in set(given).difference(expected):
        if name in ("mu", "Const"):
            names[name] = "mu" if name == "Const" and "mu" in expected else "Const"
        # arch names a lag of the returns after their series.
        lag = re.fullmatch(r"(?!alpha|beta|gamma).*(\[\d+\])", str(name))
        if lag and f"y{lag[1]}" in expected:
            names[name] = f"y{lag[1]}"
    return names
