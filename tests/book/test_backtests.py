"""Backtests over several periods, of portfolios that change, and of series with gaps."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import volpm as vp
from tests.book.test_gaps import Y as RAGGED
from volpm.inference.evaluation.basel import traffic_light

Y = vp.log_returns(vp.datasets.ecb_rates()[["USD", "JPY", "GBP"]]).iloc[:1100]
PLAN = {"window": 1000, "refit_every": 50, "horizon": 5, "paths": 1000}


@pytest.mark.parametrize("horizon", [1, 5])
def test_a_step_keeps_some_origins(horizon):
    every, some = (
        vp.backtest(vp.GJR(), Y["USD"], **PLAN | {"horizon": horizon}, step=k) for k in (1, 7)
    )
    pd.testing.assert_frame_equal(some.forecasts, every.forecasts[::7])
    assert_allclose(some.value_at_risk(cumulative=True), every.value_at_risk(cumulative=True)[::7])
    assert_allclose(some.cumulative_returns, Y["USD"].rolling(horizon).sum()[some.returns.index])
    assert_allclose(some.returns, Y["USD"][some.returns.index])


def test_weights_by_date_and_the_covariances():
    table = pd.DataFrame([[1, 0], [0.5, -2.0]], Y.index[[0, 1040]], ["JPY", "USD"])
    test = vp.backtest(vp.DCC(), Y, **PLAN, step=10, weights=table)
    held = test.weights
    assert held.to_numpy().tolist() == [[0, 1, 0]] * 5 + [[-2, 0.5, 0]] * 5
    assert_allclose(test.cumulative_returns, (Y.rolling(5).sum() * held).dropna().sum(axis=1))
    ahead = vp.fit(vp.DCC(), Y[50:1050]).update(Y[1050:1060]).forecast(5)
    target = Y.index[1064]
    for summed, column in ((False, "variance"), (True, "cumulative_variance")):
        matrix, w = test.covariances(cumulative=summed).loc[target], held.loc[target]
        assert_allclose(matrix, ahead.covariance(5, cumulative=summed), 1e-4)
        assert w @ matrix @ w == pytest.approx(test.forecasts.loc[target, column])
    for wrong, message in [
        (table[1:], "begin after the first origin"),
        (table.rename(columns={"USD": "EUR"}), "'EUR'"),
        (table.mask(table < 0), "'USD' is missing"),
    ]:
        with pytest.raises(vp.DataError, match=message):
            vp.backtest(vp.DCC(), Y, **PLAN, weights=wrong)


@pytest.mark.parametrize(
    ("exceptions", "zone", "probability"),
    [(4, "green", 0.8922), (5, "yellow", 0.9588), (9, "yellow", 0.9997), (10, "red", 0.9999)],
)
def test_the_zones_are_those_of_the_basel_committee(exceptions, zone, probability):
    """Table 2 of its supervisory framework for backtesting, 1996."""
    last = traffic_light(pd.Series(np.arange(300)[::-1] < exceptions), 0.01, 250).iloc[-1]
    assert last.tolist() == [250, exceptions, pytest.approx(probability, abs=6e-5), zone]


def test_risk_over_several_periods_is_tested_on_those_that_do_not_overlap():
    params = {"omega": 0.05, "alpha": 0.08, "beta": 0.87, "dcc_a": 0.03, "dcc_b": 0.9, "rho": 0.5}
    y = vp.simulate(vp.DCC(series=["a", "b"]), params, 2000, seed=0)["returns"]
    test = vp.backtest(
        vp.DCC(), y, **PLAN | {"refit_every": 200, "horizon": 4}, step=2, weights=[1, 1]
    )
    limits = test.value_at_risk(0.1, cumulative=True)
    hits = (test.cumulative_returns < -limits)[::-2]
    assert test.traffic_light(0.1).iloc[-1, :2].tolist() == [len(hits), hits.sum()]
    table = vp.evaluation.risk_tests(test, 0.1)
    assert (table["pvalue"] > 0.01).all()
    apart = vp.evaluation.kupiec(test.cumulative_returns[::-2], value_at_risk=limits, level=0.1)
    assert table.loc["kupiec", "statistic"] == pytest.approx(apart.statistic)
    assert np.mean((test.pit < 0.1) == (test.cumulative_returns < -limits)) > 0.97
    with pytest.raises(vp.DataError, match="overlap"):
        vp.evaluation.kupiec(test.cumulative_returns, value_at_risk=limits, level=0.1)


def test_gaps_in_a_backtest():
    y = RAGGED["GBP"]
    test = vp.backtest(vp.GARCH(), y, window=1200, refit_every=None)
    path = vp.fit(vp.GARCH(), y[: y.dropna().index[1199]]).update(y[y.dropna().index[1199] :][1:])
    assert_allclose(test.returns, y.dropna()[1200:])
    assert_allclose(test.returns / test.forecasts["variance"] ** 0.5, path.std_residuals[1200:])
    joint = vp.backtest(vp.DCC(), RAGGED, window=1380, refit_every=None, weights=[1, 1, 1, 1])
    assert_allclose(joint.returns, RAGGED[1380:].sum(axis=1))
    ahead = vp.fit(vp.DCC(), RAGGED[:1380]).update(RAGGED[1380:-1]).forecast().portfolio([1] * 4)
    assert joint.value_at_risk().iloc[-1] == pytest.approx(ahead.value_at_risk()[1], rel=1e-4)


TIMES = pd.date_range("2024-01-01", periods=1100, freq="h", tz="America/New_York")


@pytest.mark.parametrize(
    ("model", "y", "options"),
    [
        (vp.GJR(), RAGGED["GBP"][:1150], {"fixed": {"beta": 0.9}, "horizon": 1}),
        (vp.GARCH(), Y["USD"], {"x": Y[["JPY"]] ** 2, "x_rule": "last", "start": "estimate"}),
        (vp.GARCH(), Y["USD"].set_axis(TIMES), {"time_of_day": True, "target_variance": True}),
        (vp.DCC(), RAGGED[:1100], {"weights": "minimum_variance", "start": "backcast"}),
        (vp.DCC(), Y, {"weights": Y.abs(), "expanding": True}),
    ],
)
def test_a_saved_backtest(model, y, options, tmp_path):
    test = vp.backtest(model, y, **PLAN | {"step": 10} | options)
    test.save(tmp_path / "test")
    again = vp.load(tmp_path / "test")
    pd.testing.assert_frame_equal(again.forecasts, test.forecasts)
    assert again.params.equals(test.params) and repr(again) == repr(test)
    assert_allclose(again.cumulative_returns, test.cumulative_returns)
    assert_allclose(*(own.expected_shortfall(cumulative=True) for own in (again, test)))


@pytest.mark.slow
def test_the_dow_s_value_at_risk_holds(shared):
    y = 100 * pd.read_csv(shared / "data" / "dji30.csv", index_col=0, parse_dates=True)
    test = vp.backtest(vp.DCC(), y, window=1000, refit_every=250, weights=[1 / 30] * 30)
    assert (test.returns < -test.value_at_risk()).mean() < 0.013
