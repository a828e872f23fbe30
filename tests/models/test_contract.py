"""Every family, mean and shock law passes one contract; the combinations cover all pairs."""

import numpy as np
import pytest

import volpm as vp
from examples.component_garch import Component
from tests import oracles

POWER = {"omega": 0.1, "alpha_pos[1]": 0.04, "alpha_neg[1]": 0.12, "beta[1]": 0.8}
LOG = {"omega": 0.05, "alpha_pos[1]": 0.05, "alpha_neg[1]": 0.08, "beta[1]": 0.85}
EXPONENTIAL = {"omega": -0.1, "gamma[1]": -0.06, "alpha[1]": 0.15, "beta[1]": 0.9}

# The family, its parameters, its oracle, and what the oracle needs besides the parameters.
FAMILIES = {
    "garch": (vp.GARCH(), {"omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8}, oracles.Aparch(2), {}),
    "gjr": (vp.GJR(), POWER, oracles.Aparch(2), {}),
    "tarch": (vp.TARCH(), POWER, oracles.Aparch(1), {}),
    "aparch": (vp.APARCH(), POWER | {"power": 1.4}, oracles.Aparch(), {}),
    "log": (vp.LogGARCH(), LOG, oracles.LogGarch(), {}),
    "egarch": (vp.EGARCH(), EXPONENTIAL, oracles.Egarch(), {}),
    "ewma": (vp.EWMA(None), {"decay": 0.9}, oracles.Aparch(2), {"alpha[1]": 0.1, "beta[1]": 0.9}),
    "window": (
        vp.RollingWindow(10),
        {},
        oracles.Aparch(2),
        {f"alpha[{lag}]": 0.1 for lag in range(1, 11)},
    ),
}
MEANS = {
    "zero": (vp.Zero(), {}),
    "constant": (vp.Constant(), {"mu": 0.05}),
    "arma": (
        vp.ARMA(ar=[1, 3], ma=1, regressors={"a": [0, 1]}),
        {
            "mu": 0.05,
            "ar[1]": 0.3,
            "ar[3]": -0.1,
            "ma[1]": 0.2,
            "coef[a.L0]": 0.1,
            "coef[a.L1]": -0.2,
        },
    ),
    "in-mean": (None, {"mu": 0.02, "premium": 0.05}),
}
LAWS = {
    "Normal": {},
    "StudentT": {"nu": 7.0},
    "SkewT": {"nu": 7.0, "skew": -0.2},
    "GED": {"nu": 1.4},
}
# A Latin square: each family meets each mean and each law, and each mean meets each law.
CASES = [
    (family, mean, list(LAWS)[(i + j) % 4])
    for i, family in enumerate(FAMILIES)
    for j, mean in enumerate(MEANS)
]


def check(model, params, oracle, extra=None):
    def loop(y, x):
        return oracles.run(oracle, params | (extra or {}), y, x, model.mean.in_mean)

    def reference(y, x):
        variance, e = loop(y, x)
        terms = oracles.loglik_terms(type(model.shocks).__name__, params, variance, e)
        assert vp.filter(model, params, y, x).loglik == pytest.approx(terms.sum(), rel=1e-11)
        return variance

    vp.check_family(model, params, reference=reference)


@pytest.mark.parametrize(("family", "mean", "law"), CASES)
def test_combination(family, mean, law):
    spec, params, oracle, extra = FAMILIES[family]
    location, mean_params = MEANS[mean]
    if mean == "in-mean" and family == "log":
        location, mean_params = vp.ARMA(ma=1), {"mu": 0.02, "ma[1]": 0.2}
    elif mean == "in-mean":
        form = ("variance", "volatility", "log")[list(FAMILIES).index(family) % 3]
        location = vp.Constant(in_mean=form)
    model = vp.Model(spec, mean=location, shocks=getattr(vp, law)())
    check(model, params | mean_params | LAWS[law], oracle, extra)


COVARIATES = {
    "a": [0, 2],
    "rv": vp.Covariate(form="variance"),
    "signed": vp.Covariate(form="squared"),
}
PI = {"pi[a.L0]": 0.02, "pi[a.L2]": 0.03, "pi[rv.L1]": 0.05, "pi[signed.L1]": 0.01}
MORE = {"alpha_pos[3]": 0.01, "alpha_neg[3]": 0.02, "beta[2]": 0.04}
ORDERS = {"arch": [1, 3], "garch": 2}


@pytest.mark.parametrize(
    ("family", "params", "oracle"),
    [
        (vp.APARCH(**ORDERS), POWER | MORE | {"power": 0.8}, oracles.Aparch()),
        (vp.APARCH(power=1.5), POWER, oracles.Aparch(1.5)),
        (
            vp.GARCH(arch=2, garch=0),
            {"omega": 1, "alpha[1]": 0.2, "alpha[2]": 0.1},
            oracles.Aparch(2),
        ),
        (vp.LogGARCH(**ORDERS, zeros="floor"), LOG | MORE, oracles.LogGarch("floor")),
        (
            vp.LogGARCH(symmetric=True),
            {"omega": 0.1, "alpha[1]": 0.1, "beta[1]": 0.8},
            oracles.LogGarch(),
        ),
        (
            vp.EGARCH(**ORDERS),
            EXPONENTIAL | {"gamma[3]": 0.01, "alpha[3]": 0.05, "beta[2]": -0.1},
            oracles.Egarch(),
        ),
    ],
    ids=lambda value: getattr(value, "label", ""),
)
def test_orders_and_covariates(family, params, oracle):
    check(
        vp.Model(family, covariates=COVARIATES, mean=vp.Constant()),
        params | PI | {"mu": 0.1},
        oracle,
    )


@pytest.mark.parametrize(
    ("family", "params", "oracle"),
    [
        (vp.LogGARCH(), LOG, oracles.LogGarch()),
        (vp.LogGARCH(zeros="floor"), LOG, oracles.LogGarch("floor")),
        (vp.APARCH(), POWER | {"power": 0.7}, oracles.Aparch()),
    ],
)
def test_exact_zeros_and_tiny_returns(family, params, oracle):
    y = oracles.garch_sample(300, seed=1)
    y[::7], y[5] = 0.0, 1e-12
    variance, _ = oracles.run(oracle, params, y)
    np.testing.assert_allclose(vp.filter(family, params, y).volatility ** 2, variance, rtol=1e-11)


def test_two_states():
    params = {"omega": 0.02, "alpha": 0.07, "beta": 0.7, "phi": 0.03, "rho": 0.98}

    def reference(y, x):
        square = h = q = np.mean(y**2)
        variances = []
        for value in y:
            trend = 0.02 + 0.98 * q + 0.03 * (square - h)
            h, q, square = trend + 0.07 * (square - q) + 0.7 * (h - q), trend, value**2
            variances.append(h)
        return variances

    vp.check_family(Component(), params, reference=reference)


def test_the_contract_can_fail():
    class WrongLink(vp.GARCH):
        def variance(self, p, state):
            return 2 * state.h

    params = FAMILIES["garch"][1]
    with pytest.raises(AssertionError, match="must undo"):
        vp.check_family(WrongLink(), params)
    with pytest.raises(AssertionError, match="reference"):
        vp.check_family(vp.GARCH(), params, reference=lambda y, x: np.ones(len(y)))
