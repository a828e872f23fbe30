"""Risk beyond step 1, the limits of a forecast, and the time of day."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import volpm as vp

PARAMS = {"omega": 0.05, "alpha": 0.15, "beta": 0.8}


@pytest.mark.parametrize("probability", [0.01, 0.9])
@pytest.mark.parametrize("nu", [None, 6.0])
def test_step_two_against_quadrature(nu, probability):
    law = stats.t(nu, scale=np.sqrt((nu - 2) / nu)) if nu else stats.norm()
    model = vp.Model(vp.GARCH(), mean=vp.Constant(), shocks=vp.StudentT() if nu else vp.Normal())
    ahead = vp.filter(model, PARAMS | {"mu": 0.3} | ({"nu": nu} if nu else {}), [1.0]).forecast(2)
    z = law.ppf((np.arange(20000) + 0.5) / 20000)
    s = np.sqrt(0.05 + (0.15 * z**2 + 0.8) * ahead.variance[1])
    q = optimize.brentq(lambda v: law.cdf(v / s).mean() - probability, -20, 20)
    assert ahead.quantile(probability)[2] - 0.3 == pytest.approx(q, rel=5e-3)
    if not nu and probability < 0.5:
        shortfall = (s * law.pdf(q / s)).mean() / probability
        assert ahead.expected_shortfall(probability)[2] + 0.3 == pytest.approx(shortfall, rel=5e-3)


@pytest.mark.parametrize("sizes", [{"horizon": 10**20}, {"paths": 10**12}, {"horizon": 10**5}])
def test_a_forecast_beyond_the_limits_is_refused(sizes):
    with pytest.raises(vp.ModelError, match="limit"):
        vp.filter(vp.GARCH(), PARAMS, [1.0]).forecast(**{"horizon": 2} | sizes).value_at_risk()


def bars(days, pattern=True, seed=0):
    opens = pd.bdate_range("2021-01-04 10:00", periods=days, normalize=False)
    times = opens.repeat(40) + pd.to_timedelta(np.tile(np.arange(40), days) * 10, "min")
    factors = np.r_[5, 1 + np.linspace(-1, 1, 39) ** 2] if pattern else np.ones(40)
    plain = vp.simulate(vp.GARCH(), PARAMS, len(times), seed=seed)["returns"].to_numpy()
    return pd.Series(plain * np.tile(factors, days), times), factors / np.sqrt(np.mean(factors**2))


def codes(fit):
    return {note.code for note in fit.notes}


def test_the_cure_for_the_time_of_day_works():
    y, factors = bars(500)
    season, plain = vp.time_of_day(y), vp.fit(vp.GARCH(), y)
    cured = vp.fit(vp.GARCH(), season.remove(y))
    assert_allclose(season.factors, factors, rtol=0.12)
    assert "time-of-day" in codes(plain) - codes(cured)
    breached = [
        (y < -2.326 * s)[::40].mean() for s in (plain.volatility, season.restore(cured.volatility))
    ]
    assert breached[0] > 0.15
    assert breached[1] < 0.025


def test_no_note_without_a_pattern():
    fits = (vp.fit(vp.GARCH(), bars(30, False, seed)[0]) for seed in range(20))
    assert not any("time-of-day" in codes(fit) for fit in fits)


@pytest.mark.parametrize("mean", [vp.Constant(), vp.ARMA(ar=1)])
def test_the_factors_go_back_into_a_forecast(mean):
    y = bars(40)[0][:-2]
    season = vp.time_of_day(y)
    params = PARAMS | {"mu": 0.2} | ({"ar": 0.6} if mean.ar else {})
    plain = vp.filter(vp.Model(vp.GARCH(), mean=mean), params, y).forecast(4, paths=10**5)
    ahead, f = season.restore(plain), season.factors.to_numpy()[[38, 39, 0, 1]]
    assert_allclose(ahead.value_at_risk(), f * plain.value_at_risk(), 1e-6)
    assert_allclose(ahead.variance_quantile(), f**2 * plain.variance_quantile())
    assert_allclose([ahead.mean, ahead.volatility], [f * plain.mean, f * plain.volatility])
    totals = (plain.simulated_returns.to_numpy() * f[:, None]).cumsum(axis=0)
    assert_allclose(ahead.cumulative_variance, totals.var(axis=1), 0.02)


def test_notes_on_a_short_sample_and_on_further_columns():
    y = bars(10, False)[0].to_numpy()
    assert "short" in codes(vp.fit(vp.GARCH(), y[:40])) - codes(vp.fit(vp.GARCH(), y))
    x, mean = {"market": y[::-1], "size": np.abs(y)}, vp.Constant(regressors=["market"])
    assert "'size') are covariates" in str(vp.fit(vp.Model(vp.GARCH(), mean=mean), y, x).notes)
    assert "size" not in vp.fit(vp.Model(vp.GARCH(), mean=mean, covariates=[]), y, x).summary()


@pytest.mark.parametrize("ar", [0.05, 0.9])
def test_step_two_of_an_autoregression_against_quadrature(ar):
    model = vp.Model(vp.GARCH(), mean=vp.ARMA(ar=1))
    ahead = vp.filter(model, PARAMS | {"mu": 0.3, "ar": ar}, [0.0, 1.0]).forecast(2, paths=10**5)
    e = stats.norm.ppf((np.arange(20000) + 0.5) / 20000) * ahead.volatility[1]
    m, s = 0.3 + ar * (ahead.mean[1] + e), np.sqrt(0.05 + 0.15 * e**2 + 0.8 * ahead.variance[1])
    q = optimize.brentq(lambda v: stats.norm.cdf(v, m, s).mean() - 0.01, -20, 20)
    shortfall = (s * stats.norm.pdf((q - m) / s) - m * stats.norm.cdf(q, m, s)).mean() / 0.01
    found = ahead.value_at_risk()[2], ahead.expected_shortfall()[2]
    assert_allclose(found, [-q, shortfall], 1e-3 if ar < 0.5 else 1e-2)


def test_later_risk_is_smooth_for_several_series_and_their_portfolio():
    calm = {"omega": 0.005, "alpha": 0.01 * np.eye(2), "beta": 0.985, "rho": 0.5}
    both = vp.filter(vp.CCC(), calm, [[0.5, 0.4]]).forecast(10)
    for ahead in (both, both.portfolio([0.3, 0.7])):
        assert_allclose(ahead.value_at_risk() / ahead.volatility, 2.3263, 3e-3)


def test_later_risk_of_draws_with_different_shapes():
    from volpm.models.laws import LocatedForm
    from volpm.paths.tails import path_mixture_tails

    rng = np.random.default_rng(0)
    nu = 4 + rng.lognormal(1, 0.7, 500)
    m, s, each = rng.normal(0, 0.3, 5000), rng.lognormal(0, 0.3, 5000), nu.repeat(10)
    law = stats.t(each, m, s * np.sqrt((each - 2) / each))
    q = optimize.brentq(lambda v: law.cdf(v).mean() - 0.01, -20, 20)
    found = path_mixture_tails(LocatedForm(vp.StudentT()), nu[None], m[None], s[None] ** 2, 0.01)
    assert found[0, 0] == pytest.approx(q, rel=2e-3)
