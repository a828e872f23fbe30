"""The examples against other packages' fits, each under that package's start-up rule."""

import json

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import volpm as vp
from examples.figarch import FIGARCH
from examples.realized_garch import RealizedGARCH
from examples.regime_switching import RegimeSwitching


@pytest.fixture(scope="module")
def peers(shared):
    return json.loads((shared / "peers.json").read_text(encoding="utf-8"))["records"]


@pytest.mark.parametrize("unit", [100, 1])
def test_realized_garch_against_rugarch(shared, peers, unit):
    peer, data = peers["rugarch_realGARCH"], pd.read_csv(shared / "data" / "spyreal.csv")
    x = {"log_rv": np.log(100 * data["SPY_RK"] * (unit / 100) ** 2)}
    fit = vp.fit(RealizedGARCH(), unit * data["SPY_OC"], x, cov="hessian")
    assert fit.loglik + fit.nobs * np.log(unit / 100) == pytest.approx(peer["loglik"], abs=1e-5)
    if unit == 100:
        names = ["omega", "beta1", "alpha1", "xi", "delta", "eta11", "eta21", "lambda"]
        assert_allclose(fit.params, [peer["params"][name] for name in names], atol=1e-4)
        assert_allclose(fit.std_errors, [peer["hessian_se"][name] for name in names], rtol=1e-3)
        sandwich = [peer["sandwich_se_numpy"][name] for name in names]
        assert_allclose(np.sqrt(np.diag(fit.cov("sandwich"))), sandwich, rtol=1e-3)
        exact = peer["geometric_sigma_forecast_numpy"]["1"]
        assert fit.forecast().volatility[1] == pytest.approx(exact, rel=1e-4)


class AsMSGARCH(RegimeSwitching):
    """Each regime starts at its own long-run variance, moved on by a return before the sample."""

    def __init__(self, before):
        self.before = before

    def start(self, p, data):
        h = p.omega + p.alpha * self.before**2 + p.beta * p.omega / (1 - p.alpha - p.beta)
        return super().start(p, data) | {"h": h}


def test_switching_against_msgarch(shared, peers):
    peer, y = peers["MSGARCH_sGARCH_norm"], pd.read_csv(shared / "data" / "smi.csv")["SMI"]
    theirs, blocks = peer["params"], {"omega": "alpha0", "alpha": "alpha1", "beta": "beta"}
    params = {ours: [theirs[f"{name}_{k}"] for k in (1, 2)] for ours, name in blocks.items()}
    params["stay"] = [theirs["P_1_1"], 1 - theirs["P_2_1"]]
    path = vp.filter(AsMSGARCH(y[0]), params, y[1:])
    assert path.loglik == pytest.approx(peer["loglik"], abs=1e-6)
    ahead = path.forecast(10, paths=20_000)
    for step, exact in peer["exact_sigma_forecast_numpy"].items():
        error = 4 * ahead.mc_error[int(step)] + 1e-9
        assert ahead.variance[int(step)] == pytest.approx(exact**2, abs=error)
    assert vp.fit(AsMSGARCH(y[0]), y[1:]).loglik > peer["loglik"] - 1e-6


class AsArch(FIGARCH):
    """With a constant mean, and arch's backcast for the squares before the sample."""

    def __init__(self, backcast):
        self.backcast = backcast

    def parameters(self):
        return [vp.Parameter("mu", units=1), *super().parameters()]

    def initial_values(self, variance):
        return [{"mu": 0.0, **point} for point in super().initial_values(variance)]

    def start(self, p, data):
        return {"squares": pt.full(1000, np.float64(self.backcast))}

    def laws(self, p, state, now):
        return {"y": vp.Normal().at(p.mu, super().laws(p, state, now)["y"].deviation)}

    def update(self, p, state, now):
        return {"squares": pt.concatenate([[(now.y - p.mu) ** 2], state.squares[:-1]])}


def test_figarch_against_arch(shared, peers):
    peer = peers["arch_FIGARCH"]
    y = vp.log_returns(pd.read_csv(shared / "data" / "sp500.csv")["close"])
    fit = vp.fit(AsArch(peer["backcast"]), y, cov="sandwich")
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-4)
    assert_allclose(fit.params, list(peer["params"].values()), atol=1e-3)
    assert_allclose(fit.std_errors, list(peer["robust_se"].values()), rtol=0.01)
    assert fit.forecast().volatility[1] == pytest.approx(peer["sigma_forecast"]["1"], rel=1e-4)
