"""What is advised of returns and covariates, against the fit of sound ones."""

import tempfile
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dateutil import tz

import volpm as vp
from tests.cures.following import PAIR, PRICES, RETURNS, SIZE, Cure, Y, each, garch

pytestmark = pytest.mark.slow
USD, DAYS = PRICES["USD"], Y.index
HOLED = Y.mask(DAYS[500] == DAYS)
MONTHLY = pd.Series(
    np.arange(1.0, 90) % 7 + 1, pd.date_range("1997-01", periods=89, freq="MS"), name="v"
)
WEEKS = pd.date_range("1998-01-01", "2004-01-01", freq="W-THU")
WEEKLY = pd.Series(np.random.default_rng(0).normal(size=len(WEEKS)), WEEKS)
SHORT = SIZE.drop(DAYS[9])
HOLIDAY = PRICES[["USD", "JPY"]].assign(JPY=PRICES["JPY"].mask(PRICES.index == DAYS[500]))
BARS = pd.date_range("2024-01-01 09:30", periods=12, freq="5min")
TIMES = pd.DatetimeIndex(np.add.outer(pd.to_timedelta(range(150), "D").values, BARS.values).ravel())
NOISE = np.random.default_rng(0).normal(size=len(TIMES))
INTRADAY = pd.Series(NOISE * np.where(TIMES.time == BARS.time[0], 4, 1), TIMES)
TICKS = INTRADAY.set_axis(
    TIMES + pd.to_timedelta(np.random.default_rng(1).integers(1, 299, len(TIMES)), "s")
)
with files("tzdata.zoneinfo.Europe").joinpath("London").open("rb") as rules:
    NAMELESS = tz.tzfile(rules, "mine")
CCC = vp.CCC(diagonal=True)


def midas(x, period="M", lags=6, **more):
    return vp.fit(vp.GARCHMIDAS("v", lags=lags, period=period), Y, {"v": x, **more})


def last_months(y):
    """The value of the month before each return's own."""
    before = (y.index.tz_localize(None).to_period("M") - 1).to_timestamp()
    return pd.Series(MONTHLY[before].to_numpy(), y.index, name="v")


def zoned(series, zone):
    return series.tz_localize(zone)


def reopened(fit):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "fit"))
        return vp.load(Path(folder, "fit"))


def flat(y):
    """Each time of day has about the same volatility."""
    sizes = y.groupby(y.index.time).std()
    return sizes.max() < 1.4 * sizes.min()


CURES = [
    Cure(
        "these look like prices",
        lambda: garch(USD),
        lambda: garch(vp.log_returns(USD)),
        equals=garch,
    ),
    Cure(
        "log returns need positive, finite prices",
        lambda: vp.log_returns(USD.mask(USD.index == DAYS[-1], 0)),
        lambda: vp.log_returns(USD.drop(DAYS[-1])),
        equals=Y[:-1],
    ),
    Cure(
        "Drop those periods with dropna()",
        lambda: vp.arch_test(vp.log_returns(HOLIDAY["JPY"])),
        lambda: vp.log_returns(HOLIDAY["JPY"].dropna()).sum(),
        equals=RETURNS["JPY"].sum(),
    ),
    Cure(
        "Carry its last value over with ffill()",
        lambda: garch(Y, SHORT.reindex(DAYS)),
        lambda: garch(Y, SHORT.reindex(DAYS).ffill()),
        lambda: garch(Y.drop(DAYS[9]), SHORT.reindex(DAYS)),
    ),
    Cure(
        "Pass one column of a Polars frame",
        lambda: garch(pl.DataFrame({"close": Y.to_numpy()})),
        lambda: garch(pl.DataFrame({"close": Y.to_numpy()})["close"]),
        equals=garch,
    ),
    Cure(
        "with unstack()",
        lambda: garch(PAIR.stack()),
        lambda: garch(PAIR.stack().unstack()["USD"]),
        equals=garch,
    ),
    Cure(
        "Put them oldest first",
        lambda: garch(Y[::-1]),
        lambda: garch(Y[::-1].sort_index()),
        equals=garch,
    ),
    Cure(
        "Convert it with pandas.to_datetime",
        lambda: garch(Y.set_axis(DAYS.strftime("%m/%d/%Y"))[::-1]),
        lambda: garch(Y.set_axis(pd.to_datetime(DAYS.strftime("%m/%d/%Y")))[::-1].sort_index()),
        equals=garch,
    ),
    Cure(
        "Pass one of them, use vp.fit_many",
        lambda: garch(PAIR),
        lambda: garch(PAIR["USD"]).params,
        lambda: vp.fit_many(vp.GARCH(), PAIR).params.loc["USD"],
        lambda: vp.fit(CCC, PAIR).params[:3],
        equals=lambda: garch().params,
    ),
    Cure(
        "Cut the returns to its dates, or carry",
        lambda: garch(Y, SHORT),
        lambda: garch(Y[SHORT.index], SHORT),
        lambda: garch(Y, SHORT.reindex(Y.index, method="ffill")),
    ),
    Cure(
        "It is slower than the returns",
        lambda: garch(Y, MONTHLY),
        lambda: garch(Y, MONTHLY.shift(1).reindex(Y.index, method="ffill")),
        equals=lambda: garch(Y, last_months(Y)),
    ),
    Cure(
        "Drop both time zones first",
        lambda: garch(zoned(Y, "Asia/Tokyo"), zoned(MONTHLY, "America/Chicago")),
        lambda: garch(
            y := zoned(Y, "Asia/Tokyo").tz_localize(None),
            zoned(MONTHLY, "America/Chicago")
            .tz_localize(None)
            .shift(1)
            .reindex(y.index, method="ffill"),
        ),
        equals=lambda: garch(Y, last_months(Y)),
    ),
    Cure(
        "Only one of the two has a time zone",
        lambda: garch(zoned(INTRADAY, "UTC"), INTRADAY[::-1].abs().set_axis(TIMES)),
        lambda: garch(zoned(INTRADAY, "UTC"), zoned(INTRADAY[::-1].abs().set_axis(TIMES), "UTC")),
        equals=lambda: garch(INTRADAY, INTRADAY[::-1].abs().set_axis(TIMES)),
    ),
    Cure(
        "has an index and the returns have none",
        lambda: garch(Y.to_numpy(), SIZE),
        lambda: garch(Y.to_numpy(), SIZE.to_numpy()),
        equals=lambda: garch(Y, SIZE),
    ),
    Cure(
        "needs non-negative covariates",
        lambda: garch(Y, RETURNS["GBP"]),
        lambda: garch(Y, RETURNS["GBP"] - RETURNS["GBP"].min()),
        lambda: vp.fit(
            vp.Model(vp.GARCH(), covariates={"GBP": vp.Covariate(form="squared")}),
            Y,
            RETURNS["GBP"],
        ),
        lambda: vp.fit(vp.EGARCH(), Y, RETURNS["GBP"]),
        lambda: vp.fit(vp.LogGARCH(), Y, RETURNS["GBP"]),
    ),
    Cure(
        "A joint model needs a column for each series",
        lambda: vp.fit(CCC, Y.to_numpy()),
        lambda: garch(Y.to_numpy()),
        equals=garch,
    ),
    Cure(
        "A joint model needs at least two series",
        lambda: vp.fit(CCC, PAIR[["USD"]]),
        lambda: garch(PAIR[["USD"]]),
        equals=garch,
    ),
    Cure(
        "The series do not share their dates",
        lambda: vp.fit(vp.CCC(), vp.log_returns(HOLIDAY)),
        lambda: vp.fit(CCC, vp.log_returns(HOLIDAY)).returns.sum(),
        lambda: vp.fit(
            CCC, {n: vp.log_returns(p.dropna()) for n, p in HOLIDAY.items()}, common_dates=True
        ).returns.sum(),
        equals=PAIR.sum(),
    ),
    Cure(
        "every gap is at least two rows long",
        lambda: vp.fit(CCC, np.log(HOLIDAY).diff(), common_dates=True),
        lambda: vp.fit(CCC, vp.log_returns(HOLIDAY), common_dates=True).returns.sum(),
        equals=PAIR.sum(),
    ),
    Cure(
        "The series have no date in common",
        lambda: vp.fit(
            vp.CCC(),
            pd.concat([zoned(Y, "UTC"), zoned(PAIR["JPY"], "Asia/Tokyo")], axis=1, sort=True),
        ),
        lambda: vp.fit(CCC, {"USD": zoned(Y, "UTC"), "JPY": zoned(PAIR["JPY"], "Asia/Tokyo")}),
        equals=lambda: vp.fit(CCC, PAIR),
    ),
    Cure(
        "give the weeks their last day",
        lambda: midas(WEEKLY.reindex(pd.bdate_range(WEEKS[0], WEEKS[-1]), method="bfill"), "W"),
        lambda: midas(WEEKLY.reindex(pd.bdate_range(WEEKS[0], WEEKS[-1]), method="bfill"), "W-THU"),
        equals=lambda: midas(WEEKLY, "W-THU"),
    ),
    Cure(
        "is dated on Sundays",
        lambda: midas(WEEKLY.shift(-4, "D"), "W"),
        lambda: midas(WEEKLY.shift(-4, "D"), "W-SAT"),
        equals=lambda: midas(WEEKLY, "W-SAT"),
    ),
    Cure(
        "Give it earlier rows, or lower lags=",
        lambda: midas(MONTHLY["2003":], lags=24),
        lambda: midas(MONTHLY, lags=24),
        lambda: midas(MONTHLY["2003":], lags=2),
    ),
    Cure(
        "of the periods that it needs | x.resample('ME').last().ffill()",
        lambda: midas(MONTHLY[::3]),
        lambda: midas(MONTHLY[::3], "Q"),
        lambda: midas(MONTHLY[::3].resample("ME").last().ffill()),
    ),
    Cure(
        "must have dates, for periods of",
        lambda: midas(MONTHLY.reset_index(drop=True)),
        lambda: midas(MONTHLY).volatility[-100:].size,
        lambda: (
            midas(
                MONTHLY.reindex(DAYS, method="ffill"),
                "month",
                month=pd.Series(DAYS.to_period("M"), DAYS),
            )
            .volatility[-100:]
            .size
        ),
        equals=100,
    ),
    Cure("nor a column of x", lambda: midas(MONTHLY, "fortnight"), lambda: midas(WEEKLY, "W-FRI")),
    Cure(
        "but a realized variance is positive",
        lambda: vp.fit(vp.RealizedGARCH("rv"), Y, {"rv": RETURNS["GBP"] ** 2}),
        lambda: vp.fit(
            vp.RealizedGARCH("rv"), Y[RETURNS["GBP"] ** 2 > 0], {"rv": RETURNS["GBP"] ** 2}
        ),
    ),
    Cure(
        "it is not in their units squared | multiply it by 10000",
        lambda: vp.fit(vp.RealizedGARCH("rv"), Y, {"rv": (SIZE / 100) ** 2}),
        lambda: vp.fit(vp.RealizedGARCH("rv"), Y, {"rv": (SIZE / 100) ** 2 * 10000}),
    ),
    Cure(
        "A model without that pattern",
        lambda: garch(INTRADAY),
        lambda: garch(vp.time_of_day(INTRADAY).remove(INTRADAY)),
        lambda: garch(INTRADAY, time_of_day=True),
        holds=lambda fit: flat(fit.std_residuals),
    ),
    Cure(
        "Each time of day needs about",
        lambda: vp.time_of_day(TICKS),
        lambda: (
            vp.time_of_day(
                TICKS.resample("5min", label="right", closed="right").sum(min_count=1).dropna()
            ).factors
        ),
        equals=lambda: vp.time_of_day(INTRADAY).factors,
    ),
    Cure(
        "has no name to save",
        lambda: reopened(garch(zoned(Y, NAMELESS))),
        lambda: reopened(garch(zoned(Y, NAMELESS).tz_convert("Europe/London"))),
        equals=garch,
    ),
    Cure(
        "Give the durations a unit",
        lambda: vp.fit(vp.LogACD(symmetric=True), pd.to_timedelta(SIZE, "s")),
        lambda: vp.fit(vp.LogACD(symmetric=True), pd.to_timedelta(SIZE, "s").dt.total_seconds()),
        equals=lambda: vp.fit(vp.LogACD(symmetric=True), SIZE),
    ),
    Cure(
        "Without directions, use LogACD(symmetric=True)",
        lambda: vp.fit(vp.LogACD(), SIZE),
        lambda: vp.fit(vp.LogACD(symmetric=True), SIZE),
    ),
    Cure(
        "Every direction is zero",
        lambda: vp.fit(vp.LogACD(), {"duration": SIZE, "direction": 0 * SIZE}),
        lambda: vp.fit(vp.LogACD(symmetric=True), SIZE),
    ),
    Cure(
        "The first returns are all zero",
        lambda: garch(Y.mask(DAYS[80] > DAYS, 0), start="backcast"),
        lambda: garch(Y.mask(DAYS[80] > DAYS, 0), start="sample"),
    ),
    Cure(
        "Too few observations: the start-up and skip=",
        lambda: garch(skip=1200),
        lambda: garch(skip=10),
    ),
    Cure(
        "Pass shrink=True, and check that time",
        lambda: vp.fit(vp.DCC(shrink=False), NOISE[:1500].reshape(60, 25)),
        lambda: vp.fit(vp.DCC(), NOISE[:1500].reshape(60, 25), shrink=True),
    ),
    Cure("fit_many needs a column for each series", lambda: vp.fit_many(vp.GARCH(), Y), garch),
    Cure(
        "a frame is shared by all of them",
        lambda: vp.fit_many(vp.GARCH(), PAIR, PAIR[::-1].abs().set_axis(DAYS)),
        lambda: vp.fit_many(vp.GARCH(), PAIR, {"rv": PAIR[::-1].abs().set_axis(DAYS)}).table[
            "loglik"
        ]["USD"],
        equals=lambda: garch(Y, Y[::-1].abs().set_axis(DAYS)),
    ),
]


@each(CURES)
def test_a_cure_works(cure):
    cure.follow()
