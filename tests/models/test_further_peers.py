"""The further models against rugarch, arch, MSGARCH, mfGARCH and least squares, on real data."""

import json
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import volpm as vp

STEPS = [1, 5, 10]


@pytest.fixture(scope="module")
def peers(shared):
    return json.loads((shared / "peers.json").read_text())["records"]


@pytest.fixture(scope="module")
def read(shared):
    return lambda name: pd.read_csv(shared / "data" / f"{name}.csv", index_col=0, parse_dates=True)


@pytest.fixture(scope="module")
def sp500(read):
    return vp.log_returns(read("sp500")["close"])


def with_mean(family):
    return vp.Model(family, mean=vp.Constant())


def renamed(params, **names):
    return {ours: params[theirs] for ours, theirs in names.items()}


def assert_forecast(path, volatilities, rtol=1e-6):
    ahead = path.forecast(10, method="analytic").volatility[STEPS]
    assert_allclose(ahead, [*volatilities.values()], rtol=rtol)


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("FIGARCH", vp.FIGARCH()),
        ("HARCH", vp.HARCH()),
        ("MIDAS", vp.MIDAS()),
        ("MIDAS_asym", vp.MIDAS(asymmetric=True)),
    ],
)
def test_archs_fits(name, family, peers, sp500):
    peer = peers[f"arch_{name}"]
    fit = vp.fit(with_mean(family), sp500, start="backcast", cov="sandwich")
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-6)
    assert_forecast(fit, peer["sigma_forecast"])
    shared = [label for label in peer["params"] if label in fit.params]
    assert_allclose(fit.params[shared], [peer["params"][n] for n in shared], rtol=1e-4)
    assert_allclose(fit.std_errors[shared], [peer["robust_se"][n] for n in shared], rtol=5e-3)


def test_integrated(peers, sp500):
    peer, model = peers["rugarch_iGARCH"], with_mean(vp.GARCH(integrated=True))
    options = {"start": peer["first_sigma"] ** 2}
    params = renamed(peer["params"], mu="mu", omega="omega", alpha="alpha1")
    given, fit = vp.filter(model, params, sp500, **options), vp.fit(model, sp500, **options)
    assert given.loglik == pytest.approx(peer["loglik"], abs=1e-6) and fit.loglik >= given.loglik
    assert_forecast(given, peer["sigma_forecast"])
    errors = [*peer["sandwich_se_numpy"].values()]
    assert_allclose(np.sqrt(np.diag(fit.cov("sandwich"))), [*errors, errors[-1]], rtol=2e-3)


def test_a_variance_target(peers, sp500):
    peer, fit = (
        peers["rugarch_sGARCH_vt"],
        vp.fit(with_mean(vp.GARCH()), sp500, target_variance=True),
    )
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-6)
    assert_allclose(
        fit.params, [peer["params"][n] for n in ("mu", "omega", "alpha1", "beta1")], 1e-5
    )
    assert_forecast(fit, peer["sigma_forecast"])


@dataclass(frozen=True)
class StartedAsRugarch(vp.ComponentGARCH):
    starts_at_mean_square = True

    def imposed_state(self, p, variance, state):
        return {"q": p.omega / (1 - p.rho), "h": variance + p.omega / (1 - p.rho)}


def test_component(peers, sp500):
    peer = peers["rugarch_csGARCH"]
    params = vp.convert.from_rugarch(with_mean(vp.ComponentGARCH()), peer["params"]).params
    alike = vp.fit(with_mean(StartedAsRugarch()), sp500, cov="sandwich")
    assert alike.loglik == pytest.approx(peer["loglik"], abs=1e-6)
    assert alike.std_errors["rho"] == pytest.approx(peer["sandwich_se_numpy"]["eta11"], rel=5e-3)
    model = with_mean(vp.ComponentGARCH())
    assert vp.fit(model, sp500).loglik > peer["loglik"]
    assert_forecast(vp.filter(model, params, sp500), peer["exact_sigma_forecast_numpy"])


def test_realized(peers, read):
    peer, data = peers["rugarch_realGARCH"], 100 * read("spyreal")
    fit = vp.fit(vp.RealizedGARCH("SPY_RK"), data["SPY_OC"], data, cov="sandwich")
    order = ("omega", "beta1", "alpha1", "xi", "delta", "eta11", "eta21", "lambda")
    assert fit.loglik == pytest.approx(peer["loglik"], abs=1e-6)
    assert_allclose(fit.params, vp.convert.from_rugarch(fit.model, peer["params"]).params, 1e-4)
    assert_allclose(fit.std_errors, [peer["sandwich_se_numpy"][name] for name in order], rtol=1e-3)
    geometric = peer["geometric_sigma_forecast_numpy"]
    assert fit.forecast().volatility[1] == pytest.approx(geometric["1"], rel=1e-6)
    logs = np.log(fit.forecast(10, paths=100_000)._outlook.variances[0, -1])
    assert np.exp(logs.mean() / 2) == pytest.approx(geometric["10"], rel=3e-3)


@pytest.mark.parametrize("form", ["levels", "logs", "quarticity"])
def test_har_is_least_squares(form, read):
    y, rv = (column for _, column in read("sp500_oxfordman").items())
    y, x = 100 * y, {"rv": 1e4 * rv, "rq": (1e4 * rv).clip(upper=10) ** 2}
    target = np.log(x["rv"]) if form == "logs" else x["rv"]
    design = [target.rolling(days).mean() for days in (1, 5, 22)]
    design += [np.sqrt(x["rq"]) * target] if form == "quarticity" else []
    design = sm.add_constant(pd.concat(design, axis=1).to_numpy()[21:])
    ols = sm.OLS(target.to_numpy()[22:], design[:-1]).fit(cov_type="HC0")
    fit = vp.fit(
        vp.HAR("rv", log=form == "logs", quarticity="rq" if form == "quarticity" else None), y, x
    )
    assert_allclose(fit.params[:-2], ols.params, rtol=1e-6)
    assert_allclose(fit.std_errors[:-2], ols.bse, rtol=1e-5)
    ahead, notes = design[-1] @ ols.params, [note.code for note in fit.notes]
    ahead = np.exp(ahead + fit.params["sigma_u"] ** 2 / 2) if form == "logs" else ahead
    assert fit.forecast().observed["rv"][1] == pytest.approx(ahead, rel=1e-6)
    assert fit.nobs == ols.nobs and ("heavy-tails" in notes) == (form != "logs")


@pytest.mark.parametrize("period", ["week", "W-THU"])
def test_garch_midas(period, peers, read):
    peer, data = peers["mfGARCH_nfci"], read("sp500_nfci")
    model, y = with_mean(vp.GARCHMIDAS("nfci", lags=52, period=period)), data["return"]
    params = renamed(
        peer["params"], mu="mu", alpha_pos="alpha", beta="beta", m="m", theta="theta", w="w2"
    )
    params["alpha_neg"] = params["alpha_pos"] + peer["params"]["gamma"]
    first = y.var() * vp.filter(model, params, y, data).states["tau"].iloc[0]
    given = vp.filter(model, params, y, data, start=first)
    assert given.nobs == peer["nobs"] and given.loglik == pytest.approx(peer["loglik"], abs=1e-6)
    assert_forecast(given, peer["sigma_forecast_with_full_gamma_numpy"])
    assert vp.fit(model, y, data, start=first).loglik >= peer["loglik"]
    assert vp.fit(model, y, data).loglik > peer["loglik"]


def started_as_msgarch(model, first):
    """Each regime starts at its own unconditional variance, which the `first` return then moves."""

    def presample(step, *_):
        p = step.p
        alpha = p.alpha[1] if "alpha" in p else (p.alpha_pos[1] + p.alpha_neg[1]) / 2
        before = step.state_at(p.omega / pt.maximum(1 - alpha - p.beta[1], 1e-9))
        return before | step.news(pt.constant(first), before)

    class Switching(vp.MarkovSwitching):
        def lower(self, parameters):
            step = super().lower(parameters)
            for regime in step.regimes:
                regime.presample = partial(presample, regime)
            return step

    return Switching(model)


@pytest.mark.parametrize(
    ("name", "model"),
    [("sGARCH_norm", vp.GARCH()), ("gjrGARCH_std", vp.Model(vp.GJR(), shocks=vp.StudentT()))],
)
def test_msgarch(name, model, peers, read):
    peer, y, values = peers[f"MSGARCH_{name}"], read("smi")["SMI"], []
    p, alike, y = peer["params"], started_as_msgarch(model, y.iloc[0]), y[1:]
    for k in "12":
        own = [p[f"alpha0_{k}"], p[f"alpha1_{k}"], p[f"beta_{k}"]]
        if "nu_1" in p:
            own = [*own[:2], own[1] + p[f"alpha2_{k}"], own[2], p[f"nu_{k}"]]
        values += own
    params = dict(zip(alike.labels, [*values, 1 - p["P_1_1"], p["P_2_1"]], strict=True))
    given = vp.filter(alike, params, y)
    assert given.loglik == pytest.approx(peer["loglik"], abs=1e-6)
    assert_allclose(given.regimes("filtered").iloc[-1], peer["last_filtered_probabilities"], 1e-6)
    # The peer also counts the first return.
    assert_allclose(np.bincount(given.likeliest_regimes()), peer["viterbi_counts"], atol=1)
    assert_forecast(given, peer["exact_sigma_forecast_numpy"])
    highest = peer["loglik"] + peer["loglik_gain_of_own_search_numpy"]
    assert vp.fit(alike, y).loglik > highest - 1e-4
