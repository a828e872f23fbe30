"""The same models in other parameters: Ding, Granger and Engle's, and the arch package's.

Values may be complex, so that a complex step differentiates each change of form. Where one is
singular, the imaginary part comes back as NaN.
"""

from __future__ import annotations

import math
import re
from typing import Any

from volpm.errors import ModelError
from volpm.models.core.family import Family
from volpm.models.families.aparch import APARCH, GARCH, GJR, TARCH
from volpm.models.families.baselines import EWMA
from volpm.models.families.egarch import EGARCH, MEAN_SIZE
from volpm.models.laws.shocks import GED, Normal, SkewT, StudentT
from volpm.models.means import ARMA, Constant, Mean, Zero
from volpm.models.model import Model
from volpm.models.theory import built_in

Values = dict[str, Any]

ARCH_LAWS: dict[str, Any] = {
    "Normal": Normal,
    "StudentsT": StudentT,
    "SkewStudent": SkewT,
    "GeneralizedError": GED,
}
ARCH_IN_MEAN = {
    "vol": "volatility",
    "var": "variance",
    "log": "log",
    1: "volatility",
    2: "variance",
}


def _singular(value: Any, *sources: Any) -> Any:
    moved = any(isinstance(source, complex) for source in sources)
    return complex(value.real, math.nan) if moved else value


def _centred(up: Any, down: Any, power: Any) -> tuple[Any, Any]:
    """``alpha`` and ``gamma`` from the weights of the two signs."""
    if not up.real and not down.real:  # gamma is not identified
        return _singular(0.0, up, down), _singular(0.0, up, down)
    low, high = up ** (1 / power), down ** (1 / power)
    pair = ((low + high) / 2) ** power, (high - low) / (high + low)
    if power == 1 or (up.real and down.real):
        return pair
    return _singular(pair[0], up, down), _singular(pair[1], up, down)


def _sided(alpha: Any, gamma: Any, power: Any) -> tuple[Any, Any]:
    """The weights of a positive and of a negative shock."""
    if not (abs(gamma.real) <= 1 and power.real > 0):
        raise ModelError(
            f"gamma must lie in [-1, 1] and the power above 0, not at {gamma:g} and {power:g}."
        )
    up, down = (
        alpha * side**power if side.real or power == 1 else _singular(0.0, gamma)
        for side in (1 - gamma, 1 + gamma)
    )
    return up, down


def _aparch(model: Model) -> Any:
    if built_in(model.family) is not APARCH:
        raise ModelError(
            f"The AGARCH form is for GARCH, GJR, TARCH and APARCH, not {model.family.label}."
        )
    return model.family


def to_agarch(model: Model, values: Values) -> Values:
    family, changed = _aparch(model), dict(values)
    for lag in () if family.symmetric else family.arch_lags:
        up, down = f"alpha_pos[{lag}]", f"alpha_neg[{lag}]"
        power = family.power or values["power"]
        changed[up], changed[down] = _centred(values[up], values[down], power)
    return {
        re.sub(r"^alpha_neg", "gamma", re.sub(r"^alpha_pos", "alpha", label)): changed[label]
        for label in model.labels
    }


def from_agarch(model: Model, values: Values) -> Values:
    family, changed = _aparch(model), dict(values)
    for lag in () if family.symmetric else family.arch_lags:
        changed[f"alpha_pos[{lag}]"], changed[f"alpha_neg[{lag}]"] = _sided(
            values[f"alpha[{lag}]"], values[f"gamma[{lag}]"], family.power or values["power"]
        )
    return {label: changed[label] for label in model.labels}


def _arch_names(model: Model) -> dict[str, str]:
    """arch's name for each of our labels that differs in name only."""
    if built_in(model.family) not in (APARCH, EGARCH, EWMA):
        raise ModelError(
            f"arch has no {model.family.label}. It has GARCH, APARCH, EGARCH and EWMA."
        )
    if model.covariate_terms or model.mean.ma:
        raise ModelError("arch has neither covariates in the volatility nor MA terms. Drop them.")
    names = {"premium": "kappa", "power": "delta", "decay": "lam"}
    if model.mean.ar or model.mean.terms or model.mean.in_mean:
        names["mu"] = "Const"
    names |= {f"ar[{lag}]": f"y[{lag}]" for lag in model.mean.ar}
    names |= {f"coef[{t.label}]": t.label if t.lag else t.name for t in model.mean.terms}
    return names | ({"nu": "eta", "skew": "lambda"} if isinstance(model.shocks, SkewT) else {})


def _is_threshold(family: Family) -> bool:
    """Whether arch writes the family as ``alpha |e|^d + gamma |e|^d 1{e < 0}``."""
    return isinstance(family, GJR | TARCH)


def to_arch(model: Model, values: Values) -> Values:
    family: Any = model.family
    names, changed = _arch_names(model), dict(values)
    if _is_threshold(family):
        for lag in family.arch_lags:
            up, down = changed.pop(f"alpha_pos[{lag}]"), changed.pop(f"alpha_neg[{lag}]")
            changed |= {f"alpha[{lag}]": up, f"gamma[{lag}]": down - up}
    elif isinstance(family, APARCH):
        changed = to_agarch(model, values)
    elif isinstance(family, EGARCH):
        changed["omega"] += MEAN_SIZE * sum(values[f"alpha[{lag}]"] for lag in family.arch_lags)
    own = ["decay"] if "decay" in values else []
    if "omega" in values:
        # arch has every lag up to the order.
        arch, garch = (max(lags, default=0) for lags in (family.arch_lags, family.garch_lags))
        orders = {"alpha": arch, "gamma": 0 if isinstance(family, GARCH) else arch, "beta": garch}
        lagged = [f"{name}[{k + 1}]" for name, order in orders.items() for k in range(order)]
        own = ["omega", *lagged, *(["power"] if "power" in values else [])]
    mean = [label for block in model.mean.parameters() for label in block.labels]
    order = [*mean, *own, *(block.name for block in model.shocks.parameters())]
    result = {names.get(label, label): changed.get(label, 0.0) for label in order}
    if len(result) < len(order):
        raise ModelError("A regressor has the name of one of arch's parameters. Rename it.")
    return result


def from_arch(model: Model, values: Values, threshold: bool = False) -> Values:
    """`values` may lack what arch's model leaves out, which is zero."""
    family: Any = model.family
    labels = {name: label for label, name in _arch_names(model).items() if label in model.labels}
    changed = {labels.get(name, name): value for name, value in values.items()}
    for name, value in changed.items():
        if found := re.fullmatch(r"(alpha|gamma|beta)\[(\d+)\]", name):
            lags = family.garch_lags if found[1] == "beta" else family.arch_lags
            if int(found[2]) not in lags and value.real:
                raise ModelError(f"{family.label} has no {name}, but it is {value:g}. Add the lag.")
    changed.setdefault("mu", changed.get("Const", 0.0))
    for lag in getattr(family, "arch_lags", ()):
        alpha = changed.setdefault(f"alpha[{lag}]", 0.0)
        gamma = changed.setdefault(f"gamma[{lag}]", changed.get("gamma", 0.0))
        if isinstance(family, EGARCH):
            changed["omega"] -= MEAN_SIZE * alpha
        elif threshold or _is_threshold(family):
            down = alpha + gamma
            # arch's optimiser meets alpha + gamma >= 0 only to its tolerance.
            down -= down.real if -1e-6 < down.real < 0 else 0.0
            changed |= {f"alpha_pos[{lag}]": alpha, f"alpha_neg[{lag}]": down}
    if isinstance(family, APARCH) and not (threshold or _is_threshold(family)):
        return from_agarch(model, changed)
    return {label: changed[label] for label in model.labels}


def _read_family(process: Any, names: list[str]) -> Family:
    kind = type(process).__name__
    if kind == "EWMAVariance":
        return EWMA(None if names else process.lam)
    if kind not in ("ARCH", "GARCH", "APARCH", "EGARCH"):
        raise ModelError(f"volpm has no built-in {kind}. Write it as a vp.Family.")
    orders: dict[str, Any] = {"arch": max(process.p, process.o), "garch": process.q}
    if kind == "EGARCH":
        return EGARCH(**orders, invertible=False)
    if kind == "APARCH":
        if "gamma" in names and process.o < process.p:
            raise ModelError("A common gamma for only some lags is not converted. Set o = p.")
        return APARCH(**orders, power=None if "delta" in names else process.delta)
    if process.power == 2:
        return GJR(**orders) if process.o else GARCH(**orders)
    return TARCH(**orders) if process.power == 1 else APARCH(**orders, power=process.power)


def _read_mean(peer: Any, names: list[str]) -> tuple[Mean, dict[str, str]]:
    kind = type(peer).__name__
    if kind not in ("ZeroMean", "ConstantMean", "ARX", "LS", "ARCHInMean"):
        raise ModelError(f"volpm has no {kind} mean. Write its terms as regressors.")
    options: dict[str, Any] = {}
    if kind == "ARCHInMean":
        form = peer.form.lower() if isinstance(peer.form, str) else peer.form
        if form not in ARCH_IN_MEAN:
            raise ModelError(f"The volatility enters the mean to the power 1 or 2, not {form}.")
        options["in_mean"], names = ARCH_IN_MEAN[form], names[:-1]
    shape = getattr(peer.x, "shape", (0, 0))
    first_regressor = len(names) - (shape[1] if len(shape) > 1 else 1)
    options["regressors"] = dict.fromkeys(names[first_regressor:], 0)
    lags = {n: int(n[n.rindex("[") + 1 : -1]) for n in names[int(peer.constant) : first_regressor]}
    if lags:
        return ARMA(ar=list(lags.values()), **options), {n: f"y[{k}]" for n, k in lags.items()}
    return (Constant if peer.constant else Zero)(**options), {}


def read_arch(peer: Any, names: list[str]) -> tuple[Model, dict[str, str], bool]:
    """Our model for one of arch's, what to rename, and whether its asymmetry is a threshold."""
    law = type(peer.distribution).__name__
    if law not in ARCH_LAWS:
        raise ModelError(f"volpm has no shock law {law}. It has {', '.join(ARCH_LAWS)}.")
    if len(set(names)) < len(names):
        raise ModelError(f"arch's parameters repeat a name: {names}. Rename the data's columns.")
    own = peer.volatility.parameter_names()
    mean, renamed = _read_mean(peer, names[: len(names) - len(own) - peer.distribution.num_params])
    family = _read_family(peer.volatility, own)
    model = Model(family, mean=mean, shocks=ARCH_LAWS[law]())
    return model, renamed, type(peer.volatility).__name__ in ("ARCH", "GARCH")
