"""rugarch's fits, converted: the same likelihood, or a difference with a known cause."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import volpm as vp
from tests.oracles import jacobian

convert = vp.convert.from_rugarch
GARCH, GJR, EGARCH = vp.GARCH(), vp.GJR(), vp.EGARCH(invertible=False)


def model(family, shocks=None, mean=None, covariates=()):
    options = {"mean": mean or vp.Constant(), "shocks": shocks or vp.Normal()}
    return vp.Model(family, covariates=dict.fromkeys(covariates, 0), **options)


MODELS = {
    "s": model(GARCH),
    "s21": model(vp.GARCH(arch=2)),
    "gjr": model(GJR),
    "ap": model(vp.APARCH()),
    "ap1": model(vp.TARCH()),
    "tgarch": model(vp.TARCH()),
    "e": model(EGARCH),
    "e21": model(replace(EGARCH, arch=2)),
    "s_std": model(GARCH, vp.StudentT()),
    "s_ged": model(GARCH, vp.GED()),
    "s_sstd": model(GARCH, vp.SkewT()),
    "e_std": model(EGARCH, vp.StudentT()),
    "e_ged": model(EGARCH, vp.GED()),
    "gjr_std": model(GJR, vp.StudentT()),
    "ap_std": model(vp.APARCH(), vp.StudentT()),
    "ar1": model(GARCH, mean=vp.ARMA(ar=1)),
    "ar2": model(GARCH, mean=vp.ARMA(ar=2)),
    "ma1": model(GARCH, mean=vp.ARMA(ma=1)),
    "arma11": model(GARCH, mean=vp.ARMA(ar=1, ma=1)),
    "mx": model(GARCH, mean=vp.Constant(regressors={"dv": 0})),
    "vx": model(GARCH, covariates=["r2"]),
    "gjr_vx": model(GJR, covariates=["r2"]),
    "e_vx": model(EGARCH, covariates=["dv"]),
    "inmean": model(GARCH, mean=vp.Constant(in_mean="volatility")),
    "ar1_mx": model(GARCH, mean=vp.ARMA(ar=1, regressors={"r2": 0})),
    "ar1_inmean": model(GARCH, mean=vp.ARMA(ar=1, in_mean="volatility")),
}
OTHER_MODELS = ("ar1_mx", "ar1_inmean")
#: rugarch holds its first two variances, and smooths the absolute value in TGARCH.
GAPS = {"s21": 1, "e21": 1, "ar2": 1, "tgarch": 1e-3} | dict.fromkeys(OTHER_MODELS, 0.1)


@pytest.fixture(scope="module")
def peers(shared):
    return json.loads((shared / "peers.json").read_text())


@pytest.fixture(scope="module")
def data(shared):
    bars = pd.read_csv(shared / "data" / "sp500.csv")
    x = {
        "r2": (100 * np.log(bars["high"] / bars["low"])) ** 2,
        "dv": np.log(bars["volume"]).diff().fillna(0),
    }
    return vp.log_returns(bars["close"]).to_numpy(), {k: v.to_numpy()[:-1] for k, v in x.items()}


def test_every_fit_has_a_model(peers):
    assert set(peers["mapping_fits"]["fits"]) == set(MODELS)


@pytest.mark.parametrize("name", MODELS)
def test_rugarchs_fit(name, peers, data):
    peer, (y, x), own = peers["mapping_fits"]["fits"][name], data, MODELS[name]
    with warnings.catch_warnings(record=True, action="always") as caught:
        ours = convert(own, peer["rugarch_params"])
    assert len(caught) == len(ours.notes) == (name in OTHER_MODELS)
    options = {"x": x if own.terms else None, "start": peer["rugarch_first_variance"]}
    given, fit = vp.filter(own, ours.params, y, **options), vp.fit(own, y, **options)
    assert given.loglik == pytest.approx(peer["rugarch_loglik"], abs=GAPS.get(name, 1e-6))
    if name == "gjr_vx":  # rugarch's search stopped at the fit without the regressor.
        assert fit.loglik > given.loglik + 80
    else:
        assert given.loglik - 1e-7 <= fit.loglik < given.loglik + 0.02
        assert_allclose(fit.params, ours.params, atol=2e-3)


def test_two_held_variances_explain_the_gap(peers, data):
    peer, y = peers["mapping_fits"]["fits"]["s21"], data[0]
    p = convert(MODELS["s21"], peer["rugarch_params"]).params
    e, h = y - p["mu"], np.full(len(y), peer["rugarch_first_variance"])
    mu, omega, first, second, beta = p
    for t in range(2, len(y)):
        h[t] = omega + first * e[t - 1] ** 2 + second * e[t - 2] ** 2 + beta * h[t - 1]
    loglik = -(np.log(2 * np.pi * h) + (y - mu) ** 2 / h).sum() / 2
    assert loglik == pytest.approx(peer["rugarch_loglik"], abs=1e-6)


def test_aparch_starts_from_the_mean_power_of_the_residuals(peers, data):
    peer = peers["mapping_fits"]["fits"]["ap"]
    p = peer["rugarch_params"]
    first = np.mean(np.abs(data[0] - p["mu"]) ** p["delta"]) ** (2 / p["delta"])
    assert first == pytest.approx(peer["rugarch_first_variance"], rel=1e-8)


@pytest.mark.parametrize(
    ("name", "own"),
    [
        ("iGARCH", model(vp.GARCH(integrated=True))),
        ("NAGARCH", model(vp.NAGARCH())),
        ("NGARCH", model(vp.APARCH())),
        ("AVGARCH", model(vp.Hentschel())),
        ("ALLGARCH", model(vp.Hentschel())),
        ("gjrGARCH_jsu", model(GJR, vp.JohnsonSU())),
        ("gjrGARCH_nig", model(GJR, vp.NIG())),
        ("gjrGARCH_sged", model(GJR, vp.SkewGED())),
    ],
)
def test_further_models(name, own, peers, data):
    peer = peers["records"][f"rugarch_{name}"]
    given = vp.filter(
        own, convert(own, peer["params"]).params, data[0], start=peer["first_sigma"] ** 2
    )
    expected = peer.get("loglik_with_plain_abs_numpy", peer["loglik"])
    assert given.loglik == pytest.approx(expected, abs=1e-6)


def test_figarch_differs_by_its_truncation(peers, data):
    peer, own = peers["records"]["rugarch_fiGARCH"], model(vp.FIGARCH())
    with pytest.warns(vp.VolpmWarning, match="truncates"):
        ours = convert(own, peer["params"])
    last = vp.filter(own, ours.params, data[0]).volatility.iloc[-1]
    assert last == pytest.approx(peer["last_sigma"], rel=1e-3)


def test_the_delta_method_reaches_the_shape_in_omega():
    own = model(EGARCH, vp.SkewT())
    coef = pd.Series(
        {
            "mu": 0.1,
            "omega": 0.0,
            "alpha1": -0.1,
            "beta1": 0.9,
            "gamma1": 0.2,
            "skew": 0.8,
            "shape": 5,
        }
    )
    slopes = jacobian(
        lambda v: convert(own, pd.Series(v, coef.index)).params.to_numpy(), coef.to_numpy()
    )
    found = convert(own, coef, cov=pd.DataFrame(np.eye(7), coef.index, coef.index))
    assert_allclose(found.cov, slopes @ slopes.T, atol=1e-7)


@pytest.mark.parametrize(
    ("own", "extra", "said"),
    [
        (GARCH, {"gamma1": 0.1}, "no place for rugarch's gamma1"),
        (GARCH, {"mu": 0.1, "vxreg1": 0.0, "shape": 5}, "mu, vxreg1, shape"),
        (vp.TARCH(), {"gamma1": 0.1}, "power 2"),
        (GJR, {"gamma1": 0.1, "delta": 1.3}, "power 1.3"),
        (vp.GARCH(arch=2), {}, "needs rugarch's alpha2"),
        (vp.APARCH(), {"eta11": 0.1}, "no power"),
        (vp.LogGARCH(), {}, "rugarch has no"),
    ],
)
def test_another_model_than_the_fits_is_refused(own, extra, said):
    with pytest.raises(vp.ModelError, match=said):
        convert(own, {"omega": 0.1, "alpha1": 0.1, "beta1": 0.8} | extra)
