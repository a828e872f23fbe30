"""The time of day: its calendar and its zone, and its place in fits, files and backtests."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import volpm as vp
from tests.data.test_schedule import GARCH, NEW_YORK, noise, sessions

FIXTURES = Path(__file__).parents[1] / "saving" / "format_2"
#: The clocks change on the 50th day.
TIMES = sessions("2024-01-02", 70)
TRUE = np.tile(np.r_[4.0, np.ones(11), 2.0], 70)
BARS = (vp.simulate(vp.GARCH(), GARCH, 910, seed=1)["returns"] * TRUE).set_axis(TIMES)
MODEL = vp.Model(vp.GARCH(), mean=vp.Constant())


def ahead(season, y, horizon):
    """The factors that go into a forecast."""
    plain = vp.filter(vp.GARCH(), GARCH, y).forecast(horizon)
    return (season.restore(plain).volatility / plain.volatility).to_numpy()


class TestCalendar:
    def test_a_stray_row_is_no_bar(self):
        stray = pd.Series([0.1], [TIMES[120] + pd.Timedelta("7min")])
        y = pd.concat([BARS, stray]).sort_index()
        season, right = vp.time_of_day(y), vp.time_of_day(BARS)
        pd.testing.assert_series_equal(season.factors, right.factors)
        assert_allclose(ahead(season, y, 26), np.tile(right.factors, 2))
        assert_allclose(ahead(season, y[:122], 2), right.factors.iloc[4:6])
        assert season.remove(y).iloc[121] == 0.1 / right.factors.iloc[3]

    @pytest.mark.parametrize("written", [NEW_YORK, "UTC", "Europe/London", None])
    def test_sessions_are_followed_across_a_change_of_the_clocks(self, written):
        season, right = vp.time_of_day(y := BARS.tz_convert(written)), vp.time_of_day(BARS)
        assert str(season.zone) == NEW_YORK
        pd.testing.assert_series_equal(season.factors, right.factors)
        assert_allclose(season.remove(y), BARS / np.tile(right.factors, 70))
        assert_allclose(
            ahead(season, y[: 49 * 13 - 2], 6), right.factors.iloc[[11, 12, 0, 1, 2, 3]]
        )

    def test_the_factors_follow_the_instants(self):
        season = vp.time_of_day(BARS)
        assert_allclose(season.remove(BARS.tz_convert("Asia/Tokyo")), season.remove(BARS))
        with pytest.raises(vp.DataError, match="only one has a time zone"):
            season.remove(BARS.tz_localize(None))

    def test_an_unforeseen_change_of_the_clocks_is_refused(self):
        y = BARS.tz_convert("UTC")
        with pytest.raises(vp.DataError, match=r"no factor for 14:00.*clocks have changed"):
            vp.fit(MODEL, y[: 49 * 13], time_of_day=True).update(y[49 * 13 :][:1])

    @pytest.mark.parametrize("end", ["2024-03-09 20:00", "2024-11-02 20:00", "2024-06-07 12:00"])
    @pytest.mark.parametrize("weekends", [True, False])
    def test_a_forecast_goes_through_the_real_hours(self, end, weekends):
        hours = pd.date_range("2024-01-01", "2024-12-01", freq="h", tz=NEW_YORK)
        if not weekends:  # Currencies trade from Sunday's evening to Friday's.
            hours = hours[(hours.day_of_week * 24 + hours.hour + 6) % 168 < 120]
        y = noise(hours) * (1 + hours.hour)
        season, known = vp.time_of_day(y[:end]), len(y[:end])
        right = season.factors.to_numpy()[hours[known : known + 60].hour]
        assert_allclose(ahead(season, y[:end], 60), right)


class TestFits:
    FIRST, SEASON = BARS[:800], vp.time_of_day(BARS[:800])
    FACTORS = np.tile(SEASON.factors, 70)

    @pytest.fixture(scope="class")
    @classmethod
    def fit(cls):
        return vp.fit(MODEL, cls.FIRST, time_of_day=True)

    def test_all_is_in_the_units_of_the_returns(self, fit):
        within, f = vp.fit(MODEL, self.FIRST / self.FACTORS[:800]), self.FACTORS
        assert_allclose(fit.params, within.params)
        assert_allclose(fit.returns, self.FIRST, rtol=1e-15)
        assert_allclose(fit.volatility, within.volatility * f[:800])
        assert_allclose(fit.residuals / fit.volatility, fit.std_residuals)
        loglik = stats.norm.logpdf(self.FIRST, fit.params["mu"] * f[:800], fit.volatility).sum()
        assert fit.loglik == pytest.approx(loglik)
        assert fit.aic == pytest.approx(-2 * loglik + 2 * (4 + 12))
        assert f"{loglik:.3f}" in fit.summary()
        assert_allclose(
            fit.forecast(9).value_at_risk(), within.forecast(9).value_at_risk() * f[800:809]
        )
        intervals = [each.risk_interval(0.05, bootstrap=19) for each in (fit, within)]
        assert_allclose(intervals[0], intervals[1] * f[800])
        assert vp.vuong(fit, vp.fit(MODEL, self.FIRST)).statistic > 5

    def test_updates_refits_and_files(self, fit, tmp_path):
        fit.save(tmp_path / "fit")
        vp.load(tmp_path / "fit").update(BARS[800:850].tz_convert("UTC")).save(tmp_path / "later")
        later = vp.load(tmp_path / "later").update(BARS[850:])
        within = vp.fit(MODEL, self.SEASON.remove(self.FIRST)).update(
            BARS[800:] / self.FACTORS[800:]
        )
        assert_allclose(later.volatility, within.volatility * self.FACTORS)
        assert_allclose(later.forecast(14).mean, within.forecast(14).mean * self.FACTORS[:14])
        fresh = vp.fit(MODEL, BARS, time_of_day=True)
        for again in later.refit(), fit.refit(BARS):
            assert_allclose(again.volatility, fresh.volatility, rtol=1e-4)
        given = vp.filter(MODEL, fit.params, self.FIRST, time_of_day=fit.time_of_day)
        assert given.loglik == pytest.approx(fit.loglik)

    @pytest.mark.parametrize("name", ["time_of_day", "updated_time_of_day"])
    def test_files_of_format_2(self, name):
        """Never write them again."""
        loaded = vp.load(FIXTURES / f"{name}.volpm")
        y = loaded.returns
        fresh = vp.fit(MODEL, y[:800], time_of_day=True)
        fresh = fresh.update(y[800:]) if len(y) > 800 else fresh
        assert (loaded.time_of_day.zone, str(y.index.tz)) == (NEW_YORK, "UTC")
        assert_allclose(loaded.volatility, fresh.volatility, rtol=1e-4)
        assert_allclose(loaded.forecast(20).volatility, fresh.forecast(20).volatility, rtol=1e-4)

    @pytest.mark.parametrize(
        ("call", "message"),
        [
            (lambda: vp.fit(MODEL, BARS.to_numpy(), time_of_day=True), "several times a day"),
            (lambda: vp.fit(MODEL, BARS, time_of_day="yes"), "True, False or"),
            (lambda: vp.fit(vp.HAR("v"), BARS, {"v": BARS**2}, time_of_day=True), "returns alone"),
            (lambda: vp.backtest(MODEL, BARS[::13], window=50, time_of_day=True), "several times"),
            (lambda: vp.backtest(MODEL, BARS, window=50, time_of_day=True), "needs about 10"),
            (lambda: vp.backtest(MODEL, BARS, window=500, time_of_day=TestFits.SEASON), "its own"),
        ],
    )
    def test_bad_input(self, call, message):
        with pytest.raises(vp.VolpmError, match=message):
            call()


@pytest.mark.parametrize(("horizon", "method"), [(1, None), (1, "bootstrap"), (3, None)])
def test_a_backtest_is_the_fit_of_each_window(horizon, method):
    options = {"refit_every": 200, "horizon": horizon, "method": method, "time_of_day": True}
    test = vp.backtest(MODEL, BARS[:720], window=500, **options)
    assert test.returns.equals(BARS[499 + horizon : 720].rename("returns"))
    for stop, seen in (500, 500), (500, 507), (700, 700), (700, 713):
        known = vp.fit(MODEL, BARS[stop - 500 : stop], time_of_day=True)
        known = known.update(BARS[stop:seen]) if seen > stop else known
        right, row = known.forecast(horizon, method=method), test.forecasts.iloc[seen - 500]
        for name in ("mean", "variance", "cumulative_variance"):
            assert row[name] == pytest.approx(getattr(right, name)[horizon], rel=1e-3)
        if horizon == 1 and (method is None or seen == stop):
            risk = test.value_at_risk(0.05).iloc[seen - 500]
            assert risk == pytest.approx(right.value_at_risk(0.05)[1], rel=1e-3)


@pytest.mark.long
def test_the_tests_of_risk_repeat_the_time_of_day():
    tests = [
        vp.backtest(vp.GARCH(), BARS, window=500, refit_every=None, time_of_day=choice)
        for choice in (True, False)
    ]
    assert vp.evaluation.risk_tests(tests[0], 0.05, bootstrap=39)["pvalue"].min() > 0.02
    opens = [(test.returns < -test.value_at_risk(0.05))[7::13].mean() for test in tests]
    assert opens[0] < 0.15 < opens[1]
