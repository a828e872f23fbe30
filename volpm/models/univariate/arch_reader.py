"""The models of the arch package's objects."""

from __future__ import annotations

from typing import Any

from volpm.errors import ModelError
from volpm.models.families.aparch import APARCH, GARCH, GJR, TARCH
from volpm.models.families.baselines import EWMA
from volpm.models.families.egarch import EGARCH
from volpm.models.families.family import Family
from volpm.models.laws import GED, Normal, SkewT, StudentT
from volpm.models.means import ARMA, Constant, Mean, Zero
from volpm.models.univariate.model import Model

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


def read_arch(peer: Any, names: list[str]) -> tuple[Model, dict[str, str], Family]:
    """Our model for one of arch's, what to rename, and the family that reads its values."""
    law = type(peer.distribution).__name__
    if law not in ARCH_LAWS:
        raise ModelError(f"volpm has no shock law {law}. It has {', '.join(ARCH_LAWS)}.")
    if len(set(names)) < len(names):
        raise ModelError(f"arch's parameters repeat a name: {names}. Rename the data's columns.")
    own = peer.volatility.parameter_names()
    mean, renamed = _read_mean(peer, names[: len(names) - len(own) - peer.distribution.num_params])
    family = _read_family(peer.volatility, own)
    model = Model(family, mean=mean, shocks=ARCH_LAWS[law]())
    if type(family) is APARCH and type(peer.volatility).__name__ != "APARCH":
        # At any power, arch's GARCH writes the asymmetry as it does for GJR.
        return model, renamed, GJR(arch=family.arch, garch=family.garch)
    return model, renamed, family
