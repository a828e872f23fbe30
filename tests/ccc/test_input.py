import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import volpm as vp
from tests.ccc.loops import MODEL, NAMES, TRUTH, fitted, sample

DATES = pd.bdate_range("2020-01-01", periods=300)
PRICES = np.exp(sample()[:300].cumsum() / 100).set_axis(DATES)


def own_calendars(holidays):
    return {name: vp.log_returns(PRICES[name].drop(DATES[rows])) for name, rows in holidays.items()}


def test_different_holidays_are_named():
    y = own_calendars({"a": [10], "b": [20, 40], "c": []})
    with pytest.raises(
        vp.DataError, match="'a' lacks 2020-01-15; 'b' lacks 2020-01-29, 2020-02-26"
    ):
        vp.fit(MODEL, y)


@pytest.mark.filterwarnings("ignore::volpm.VolpmWarning")
@given(st.fixed_dictionaries(dict.fromkeys(NAMES, st.lists(st.integers(2, 298), max_size=20))))
def test_common_dates_give_the_returns_of_the_common_prices(holidays):
    found = vp.filter(MODEL, TRUTH, own_calendars(holidays), common_dates=True)
    expected = vp.log_returns(PRICES.drop(DATES[sum(holidays.values(), [])]))  # noqa: RUF017
    pd.testing.assert_frame_equal(found.returns, expected, check_freq=False)


def test_returns_lost_across_a_holiday_earn_a_warning():
    prices = PRICES.copy()
    prices.iloc[[10, 50], 0] = np.nan
    with pytest.warns(vp.VolpmWarning, match="missing from 'a'"):
        vp.filter(MODEL, TRUTH, 100 * np.log(prices).diff(), common_dates=True)


def test_an_update_loses_no_return_to_a_holiday_at_the_seam():
    y = pd.DataFrame(own_calendars({"a": [200], "b": [], "c": []}))
    first = vp.filter(MODEL, TRUTH, y[: DATES[190]], common_dates=True)
    first = first.update(y[DATES[191] : DATES[200]])
    with pytest.raises(vp.DataError, match="not been read"):
        first.update(y[DATES[201] :])
    assert_allclose(first.update(y[DATES[200] :]).returns.sum(), y.sum())


def test_every_kind_of_table_gives_the_same_fit():
    y, padded = sample(), sample().reindex(range(-3, 2502))
    padded.iloc[:3, 0] = 1.0
    columns = {name: y[name].to_numpy() for name in NAMES}
    for table in (y.to_numpy(), pl.DataFrame(columns), columns, y.assign(text="x"), padded):
        assert vp.fit(MODEL, table).params.equals(fitted("joint").params)
    assert vp.fit(vp.CCC(), y.set_axis([7, 8, 9], axis=1)).volatility.columns.tolist() == [7, 8, 9]


@pytest.mark.filterwarnings("ignore::volpm.VolpmWarning")
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y.assign(c=y["a"]), "'a', 'c' are duplicates"),
        (lambda y: y.assign(c=1 - 3 * y["b"]), "'b', 'c' are duplicates, or perfectly"),
        (lambda y: y.assign(c=y["a"] - y["b"]), "'a', 'b', 'c' are collinear"),
        (lambda y: y.assign(c=y["a"].abs()), "of 'b'.*'a' squared, 'c' squared are collinear"),
        (lambda y: y.assign(c=0.0), "'c' are constant"),
        (lambda y: y.assign(c=np.nan), "No returns at all in 'c'"),
        (lambda y: y.assign(c=np.inf), "'c' at 0 is infinite"),
        (lambda y: y.assign(c="text"), "'c' must hold numbers"),
        (lambda y: y.set_axis(["a", "b", "a"], axis=1), "Two series are called 'a'"),
        (lambda y: y[:40].to_numpy().T, "40 series are more than 3 observations"),
        (lambda y: y[["a"]], "at least two series"),
        (lambda y: y["a"], "a column for each series"),
        (lambda y: y[::-1], "not sorted"),
        (lambda y: y[:0], "no observations"),
    ],
)
def test_bad_returns(change, message):
    with pytest.raises(vp.DataError, match=message):
        vp.fit(vp.CCC(), change(sample()))


def test_prices_earn_a_warning():
    with pytest.warns(vp.VolpmWarning, match="a, b, c: .*prices"):
        vp.filter(MODEL, TRUTH, PRICES)


WIDE = np.random.default_rng(0).standard_normal((500, 9))
STUDENT = vp.CCC(diagonal=vp.Model(vp.GARCH(), shocks=vp.StudentT()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: vp.CCC(diagonal=True, full_b=True), "no full B"),
        (lambda y: vp.CCC(diagonal=vp.GJR(), arch=2), "orders and asymmetry of their own"),
        (lambda y: vp.CCC(diagonal=vp.GJR), "with its brackets"),
        (lambda y: vp.CCC(diagonal="yes"), "must be a univariate model"),
        (lambda y: vp.CCC(arch=0), "no shock can spill"),
        (lambda y: vp.fit(vp.CCC(diagonal={"a": vp.GJR(), "b": vp.GJR()}), y), "one for each"),
        (
            lambda y: vp.fit(vp.CCC(), WIDE, estimator="joint"),
            "135 parameters, above the limit of 120",
        ),
        (lambda y: vp.fit(vp.CCC(full_b=True), y, estimator="two-step"), "one by one"),
        (lambda y: vp.fit(STUDENT, y, estimator="joint"), "Gaussian returns, and 'a' has"),
        (lambda y: vp.fit(vp.CCC(diagonal=True), y, estimator="joint", start=1.0), "two-step"),
        (lambda y: vp.fit(MODEL, y, estimator="both"), "Unknown estimator"),
        (lambda y: vp.fit(MODEL, y, y**2), "has no covariates"),
        (lambda y: vp.fit(MODEL, y, fixed={"rho": 0.0}), "cannot be fixed"),
        (lambda y: vp.fit(MODEL, y, start="backcast"), "depend on one another"),
        (lambda y: vp.fit(vp.GARCH(), y["a"], common_dates=True), "for several series"),
        (lambda y: vp.filter(MODEL, TRUTH | {"rho": -0.6}, y), "positive definite"),
        (lambda y: vp.filter(MODEL, TRUTH | {"rho": np.triu(TRUTH["rho"])}, y), "symmetric"),
        (lambda y: vp.filter(MODEL, TRUTH | {"beta": TRUTH["alpha"]}, y), "holds at zero"),
        (lambda y: vp.filter(MODEL, TRUTH | {"alpha": 0.1}, y), "own effects and spillovers"),
        (lambda y: vp.filter(MODEL, TRUTH | {"alpha": -TRUTH["alpha"]}, y), "outside its range"),
        (lambda y: vp.simulate(MODEL, TRUTH | {"alpha": np.ones((3, 3))}, 5000), "not stationary"),
        (lambda y: vp.simulate(vp.CCC(), {"omega": 0.1}, 5), "how many series"),
    ],
)
def test_bad_models(call, message):
    with pytest.raises(vp.ModelError, match=message):
        call(sample())


@pytest.mark.parametrize(
    "call",
    [
        lambda y: vp.backtest(vp.CCC(), y, window=100),
        lambda y: vp.fit_many(vp.CCC(), y),
    ],
)
def test_calls_for_one_series_say_where_the_model_goes(call):
    with pytest.raises(vp.ModelError, match=r"goes to vp\.fit"):
        call(vp.log_returns(vp.datasets.ecb_rates())[:200])
