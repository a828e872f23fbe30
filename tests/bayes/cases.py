"""Models that between them use every family, mean, shock law and form of covariate."""

import numpy as np

import volpm as vp
from examples.component_garch import Component
from tests import oracles

Y = oracles.garch_sample(300, seed=3)
RV = np.random.default_rng(4).gamma(4, 0.25, 300)

GARCH = {"omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8}
POWER = {"omega": 0.1, "alpha_pos[1]": 0.04, "alpha_neg[1]": 0.12, "beta[1]": 0.8}
EGARCH = {"omega": -0.1, "gamma[1]": -0.06, "alpha[1]": 0.15, "beta[1]": 0.7}
ARMA = {"mu": 0.05, "ar[1]": 0.3, "ar[3]": -0.1, "ma[1]": 0.2, "coef[rv.L0]": 0.1}
MEASURE = {"rv": vp.Covariate([1, 2], form="variance")}

#: The model, its parameters, and its loop in NumPy if there is one.
CASES = {
    "garch": (vp.Model(vp.GARCH()), GARCH, oracles.Aparch(2)),
    "gjr-x": (vp.Model(vp.GJR(), covariates=["rv"]), POWER | {"pi[rv.L1]": 0.05}, None),
    "tarch": (
        vp.Model(vp.TARCH(), mean=vp.ARMA(ar=[1, 3], ma=1, regressors={"rv": 0}), shocks=vp.GED()),
        ARMA | POWER | {"nu": 1.4},
        None,
    ),
    "aparch": (
        vp.Model(vp.APARCH(), covariates=MEASURE, shocks=vp.SkewT()),
        POWER | {"power": 1.4, "pi[rv.L1]": 0.05, "pi[rv.L2]": 0.02, "nu": 7.0, "skew": -0.2},
        oracles.Aparch(),
    ),
    "log": (vp.Model(vp.LogGARCH(), shocks=vp.StudentT()), POWER | {"nu": 7.0}, oracles.LogGarch()),
    "egarch": (
        vp.Model(vp.EGARCH(invertible=True), mean=vp.Constant(in_mean="volatility")),
        {"mu": 0.02, "premium": 0.05} | EGARCH,
        oracles.Egarch(),
    ),
    "ewma": (vp.Model(vp.EWMA(None)), {"decay": 0.9}, None),
    "window": (vp.Model(vp.RollingWindow(4), mean=vp.Constant()), {"mu": 0.1}, None),
    "own": (
        vp.Model(Component()),
        {"omega": 0.02, "alpha": 0.05, "beta": 0.7, "phi": 0.03, "rho": 0.98},
        None,
    ),
}


def covariates(model, values=RV):
    return {"rv": values} if model.terms else None
