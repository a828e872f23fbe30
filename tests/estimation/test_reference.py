"""Published and independently computed fits."""

import arch.data.sp500
import numpy as np
import pandas as pd
import pytest

import volpm as vp


def dated(shared, name):
    return pd.read_csv(shared / "data" / f"{name}.csv", index_col=0, parse_dates=True)


def errors(fit, kind):
    covariance = fit.cov(kind)
    return pd.Series(np.sqrt(np.diag(covariance)), covariance.index)


def assert_near(ours, expected, rtol=0.0, atol=0.0):
    np.testing.assert_allclose(ours[list(expected)], list(expected.values()), rtol=rtol, atol=atol)


def assert_independent(fit, expected):
    assert fit.converged
    assert_near(fit.params, expected["params"], rtol=2e-5, atol=1e-4)
    if "loglik" in expected:
        assert fit.loglik == pytest.approx(expected["loglik"], abs=0.001)
    for name, values in expected.items():
        if name.startswith("se_"):
            assert_near(errors(fit, name[3:]), values, rtol=5e-4)


def test_fiorentini_calzolari_panattoni(shared, reference):
    y = pd.read_csv(shared / "data" / "dmbp.csv")["rate"]
    fit = vp.fit(vp.Model(vp.GARCH(), mean=vp.Constant()), y)
    published = reference["fcp_garch"]["published"]
    assert_near(fit.params, published["params"], rtol=1e-5)
    for kind in ("hessian", "opg", "sandwich"):
        assert_near(errors(fit, kind), published[f"se_{kind}"], rtol=1e-5)
    assert fit.loglik == pytest.approx(reference["fcp_garch"]["independent"]["loglik"], abs=1e-6)


def test_laurent(shared, reference):
    y = pd.read_csv(shared / "data" / "nikkei_returns.csv")["value"]
    fit = vp.fit(vp.Model(vp.APARCH(), mean=vp.Constant()), y)
    assert_independent(fit, reference["laurent_aparch"]["independent"])
    p = fit.params
    up, down = p["alpha_pos[1]"] ** (1 / p["power"]), p["alpha_neg[1]"] ** (1 / p["power"])
    p["alpha"], p["gamma"] = ((up + down) / 2) ** p["power"], (down - up) / (down + up)
    p["beta"] = p["beta[1]"]
    assert_near(p, reference["laurent_aparch"]["published"]["params"], rtol=1e-4)


@pytest.mark.parametrize("name", ["garch", "gjr", "tarch"])
def test_sp500(reference, name):
    y = vp.log_returns(arch.data.sp500.load()["Adj Close"])
    fit = vp.fit(getattr(vp, name.upper())(), y)
    assert_independent(fit, reference["sp500_1999_2018"]["independent"][name])
    if name != "garch":
        assert fit.params["alpha_pos[1]"] == 0
        assert fit.pvalues["alpha_pos[1]"] == 0.5


def test_francq_thieu(shared, reference):
    prices, case = dated(shared, "sp500"), reference["francq_thieu_sp500"]
    y = vp.log_returns(prices["close"])["1985-01-04":"2011-08-26"]
    volume = (prices["volume"] / prices["volume"].rolling(20).mean().shift() - 1).abs()
    x = pd.DataFrame({"range": prices["high"] / prices["low"] - 1, "volume": volume})
    fit = vp.fit(vp.TARCH(), y, x)
    assert_independent(fit, case["independent"])
    for label, value in case["published"]["params"].items():
        assert abs(fit.params[label] - value) < 1.5 * case["published"]["se_semistrong"][label]
    for power, loglik in case["independent"]["loglik_by_power"].items():
        assert vp.fit(vp.APARCH(power=float(power)), y, x).loglik == pytest.approx(loglik, abs=0.01)


def test_realized_variance(shared, reference):
    data, case = dated(shared, "sp500_oxfordman"), reference["gjr_x_realized"]
    fit = vp.fit(vp.GJR(), 100 * data["open_to_close"].iloc[1:], x={"rv": 1e4 * data["rv5"]})
    assert_independent(fit, case["independent"])
    assert_near(fit.params, case["r_garchx_1_6"], atol=0.005)


@pytest.mark.parametrize("currency", ["USD", "JPY", "GBP", "CHF", "CAD"])
def test_exchange_rates(reference, currency):
    case = reference["exchange_rates"]["series"][currency]
    y = vp.log_returns(vp.datasets.ecb_rates()[currency][:"2012-01-18"])

    def fitted(family):
        fit = vp.fit(family, y, start=y.iloc[:5].var(), skip=10)
        assert fit.converged
        return fit, 2 * fit.loglik / fit.nobs + np.log(2 * np.pi)

    fit, _ = fitted(vp.LogGARCH(zeros="floor"))
    for label, value in case["published"]["log_garch"].items():
        assert abs(fit.params[label] - value) < 1.5 * case["published"]["log_garch_se_iid"][label]
    for name, invertible in (("egarch_invertible", True), ("egarch_free", False)):
        fit, minus_q = fitted(vp.EGARCH(invertible=invertible))
        assert minus_q >= case["independent"][f"{name}_minus_q"] - 5e-6  # its rounding
        assert_near(fit.params, case["independent"][name], atol=1e-4)
        assert any("invertible=False" in n and "binds" in n for n in fit.notes) == invertible


def test_wintenberger_cai(shared, reference):
    case = reference["wintenberger_cai_sp500"]
    y = vp.log_returns(dated(shared, "sp500")["close"], percent=False)["2000-01-04":"2003-07-22"]
    fit = vp.fit(vp.EGARCH(invertible=True), y, start=float((y**2).mean()))
    assert fit.nobs == 890
    assert_near(fit.params, case["independent"], atol=1e-4)
    for label, value in case["published"].items():
        assert fit.params[label] == pytest.approx(value, abs=0.03 if label == "omega" else 0.005)
    assert fit.params["alpha[1]"] == pytest.approx(-fit.params["gamma[1]"], abs=1e-8)
    assert any("alpha[1] >= -gamma[1]" in note for note in fit.notes)
