"""Slow covariates and realized measures, as users have them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import volpm as vp
from tests.models.further import CASES, SHORT_RUN, beta_weights, fitted

DAYS = pd.bdate_range("2019-01-01", "2020-12-31")
Y = pd.Series(np.random.default_rng(0).standard_normal(len(DAYS)), DAYS)
MONTHS = pd.period_range("2018-01", "2020-12", freq="M")
MACRO = pd.Series(np.random.default_rng(1).standard_normal(len(MONTHS)), MONTHS)
MODEL, PARAMS = vp.GARCHMIDAS("macro", lags=6), SHORT_RUN | {"m": 0.1, "theta": 0.7}
EVERY_DAY = pd.date_range("2018-01-01", "2020-12-31")


def path(macro=MACRO, y=Y, model=MODEL):
    return vp.filter(model, PARAMS, y, {"macro": macro})


def tau_of(month):
    return np.exp(0.1 + 0.7 * beta_weights(PARAMS, 6) @ MACRO[: month - 1].to_numpy()[:-7:-1])


@pytest.mark.parametrize(
    "macro",
    [
        MACRO,
        MACRO.to_timestamp(),
        MACRO.to_timestamp(how="end"),
        MACRO.to_timestamp().shift(14, "D").tz_localize("Asia/Tokyo"),
        MACRO.reindex(EVERY_DAY.to_period("M")).set_axis(EVERY_DAY),
        MACRO.to_timestamp().reindex(EVERY_DAY),
    ],
    ids=["periods", "first days", "last days", "zoned", "repeated daily", "blank between"],
)
def test_any_dating_gives_the_ended_months(macro):
    found = path(macro)
    assert_allclose(found.states["tau"], [tau_of(month) for month in DAYS.to_period("M")])
    assert not [note for note in found.notes if note.code == "data"]


@given(st.integers(6, 35), st.sampled_from(["M", "Q"]))
def test_no_value_is_used_before_its_period_has_ended(position, period):
    model, dated = vp.GARCHMIDAS("macro", lags=2, period=period), MACRO.to_timestamp()
    changed = dated + (np.arange(len(dated)) == position)
    moved = path(changed, model=model).volatility != path(dated, model=model).volatility
    end = dated.index[position].to_period(period).end_time
    assert not moved[:end].any() and (end < DAYS[0] or moved[end:][:1].all())


@pytest.mark.parametrize(("last", "month"), [("2020-10-29", "2020-10"), ("2020-10-30", "2020-11")])
def test_a_forecast_knows_when_the_month_has_ended(last, month):
    now = path(y=Y[:last])
    following = now.update(Y[last:][1:2], {"macro": MACRO})
    assert following.states["tau"].iloc[-1] == pytest.approx(tau_of(pd.Period(month)))
    assert now.forecast().volatility[1] == pytest.approx(following.volatility.iloc[-1])
    assert now.forecast(2000).variance[2000] == pytest.approx(tau_of(pd.Period(month)))


def test_a_backtest_over_many_steps_sees_no_later_month():
    def forecasts(macro):
        options = {"window": 400, "horizon": 30, "refit_every": None, "fixed": PARAMS}
        return vp.backtest(MODEL, Y, {"macro": macro}, **options).forecasts.set_index("origin")

    same = forecasts(MACRO) == forecasts(MACRO + (MONTHS >= "2020-09"))
    assert same["variance"][:"2020-09-29"].all() and not same["variance"]["2020-09-30":].any()


@pytest.mark.parametrize(
    ("macro", "model", "words", "cure"),
    [
        (
            MACRO.drop(MONTHS[20]),
            MODEL,
            "no value for 1 of .* first 2019-09",
            lambda x: x.to_timestamp().resample("MS").last().ffill(),
        ),
        (MACRO.to_timestamp(), vp.GARCHMIDAS("macro", lags=6, period="W"), "longer period=", None),
        (MACRO[-5:], MODEL, "too short for its 6 lags", None),
        (MACRO.reset_index(drop=True), MODEL, "must have dates", None),
        (MACRO.to_numpy(), MODEL, "its own dates", None),
        (MACRO, vp.GARCHMIDAS("macro", period="fortnight"), "nor a column", None),
        (MACRO.where(MONTHS != "2019-03", np.inf), MODEL, "infinite at 2019-03", None),
    ],
)
def test_a_bad_slow_covariate(macro, model, words, cure):
    with pytest.raises(vp.DataError, match=words):
        path(macro, model=model)
    assert path(cure(macro) if cure else MACRO).nobs == len(Y)


@pytest.mark.parametrize(
    ("macro", "period", "words"),
    [
        (MACRO["2019-01":], "M", "first 129 return"),
        (MACRO[:"2020-10"], "M", "last 23 return"),
        (MACRO[:"2020-11"], "M", "no value for 2020-12 yet"),
        (pd.Series(np.sin(np.arange(len(EVERY_DAY))), EVERY_DAY), "M", "each period has its mean"),
        (MACRO.to_timestamp().resample("W").last().ffill(), "W", "W-SAT"),
    ],
)
def test_a_doubtful_slow_covariate(macro, period, words):
    found = path(macro, model=vp.GARCHMIDAS("macro", lags=6, period=period))
    assert any(words in note for note in found.notes)


@pytest.mark.parametrize("name", ["realized", "har"])
@pytest.mark.parametrize(("value", "word"), [(0.0, "zero"), (-1.0, "negative")])
def test_a_measure_must_be_positive(name, value, word):
    _, y, x = fitted(name)
    rv = x["rv"].where(y.index != "2015-03-02", value)
    with pytest.raises(vp.DataError, match=f"'rv' is {word} on 2015-03-02"):
        vp.fit(CASES[name].model, y, {"rv": rv})
    assert vp.fit(CASES[name].model, y[rv > 0], {"rv": rv}).converged


@pytest.mark.parametrize(
    ("spoil", "scale", "cure"),
    [
        (lambda rv: rv / 1e4, 1, "multiply it by 10000"),
        (np.sqrt, 0.01, "square it"),
        (lambda rv: 2520 * rv, 1, "annual"),
    ],
)
def test_a_measure_in_other_units(spoil, scale, cure):
    _, y, x = fitted("realized")
    with pytest.warns(vp.VolpmWarning, match=cure):
        fit = vp.fit(vp.RealizedGARCH("rv"), scale * y, {"rv": spoil(scale**2 * x["rv"])})
    assert any(cure in note for note in fit.notes)
