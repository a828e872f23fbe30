import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from volpm.data.covariates import relative_range, relative_volume
from volpm.data.datasets import ecb_rates
from volpm.data.prices import log_returns
from volpm.errors import DataError

DAYS = pd.date_range("2024-01-01", periods=4)
POSITIVE = st.lists(st.floats(1e-3, 1e6), min_size=5, max_size=30)


@given(POSITIVE)
def test_log_returns_match_a_loop(prices):
    expected = [math.log(prices[t]) - math.log(prices[t - 1]) for t in range(1, len(prices))]
    for container in (list, np.array, pd.Series, pl.Series):
        returns = log_returns(container(prices), percent=False)
        np.testing.assert_allclose(returns, expected, atol=1e-12)
    np.testing.assert_allclose(log_returns(prices), 100 * np.array(expected), atol=1e-10)


def test_dates_and_names_are_kept():
    frame = pd.DataFrame({"a": [1, 2, 4, 8], "b": [1, 1, 1, 1]}, DAYS)
    expected = pd.DataFrame({"a": 100 * math.log(2), "b": 0.0}, DAYS[1:])
    pd.testing.assert_frame_equal(log_returns(frame), expected)
    pd.testing.assert_series_equal(log_returns(frame["a"]), expected["a"])
    assert log_returns(pl.Series("a", [1, 2])).name == "a"


@pytest.mark.parametrize("container", [list, pl.Series, lambda v: pd.Series(v, dtype="Int64")])
def test_a_gap_stays(container):
    returns = np.asarray(log_returns(container([1, 2, None, 4, 5])))
    assert np.isnan(returns).tolist() == [False, True, False, False]
    assert returns[2] == pytest.approx(100 * np.log(2))


@pytest.mark.parametrize(
    ("prices", "message"),
    [
        (pd.DataFrame({"a": 1, "b": [1, 2, 0, 3]}, DAYS), "0 in column 'b' on 2024-01-03"),
        ([1, np.inf], "inf at position 1"),
        (pd.Series(1, DAYS[::-1], name="a"), "'a' are not sorted: 2024-01-03 follows"),
        (pd.Series(1, DAYS[[0, 1, 1]], name="a"), "Duplicate date 2024-01-02.*'a'"),
        (pd.Series(1, ["12/31/2023", "01/01/2024"]), "to_datetime"),
        (pd.DataFrame({"date": DAYS, "a": 1}, DAYS), "'date' must hold real numbers"),
        (["1,5", "2"], "numbers only"),
        ([1], "at least two"),
    ],
)
def test_bad_prices(prices, message):
    with pytest.raises(DataError, match=message):
        log_returns(prices)


def test_ecb_rates():
    rates = ecb_rates()
    # The ECB's first reference rates, and the day the Swiss National Bank dropped its floor.
    first = {"USD": 1.1789, "JPY": 133.73, "GBP": 0.7111, "CHF": 1.6168, "CAD": 1.8004}
    assert rates.loc["1999-01-04"].to_dict() == first
    assert log_returns(rates)["CHF"].idxmin() == pd.Timestamp("2015-01-15")
    assert rates.notna().all(axis=None)
    rates.iloc[0] = 0
    assert ecb_rates().iloc[0].to_dict() == first


@given(POSITIVE, st.integers(1, 4))
def test_relative_volume_matches_a_loop(volume, window):
    expected = [math.nan] * window + [
        abs(volume[t] / (sum(volume[t - window : t]) / window) - 1)
        for t in range(window, len(volume))
    ]
    np.testing.assert_allclose(relative_volume(volume, window=window), expected, 1e-6, 1e-6)


def test_relative_range_aligns_by_date():
    high, low = pd.Series([11, 12, 13, 15], DAYS), pd.Series(10, DAYS[1:])
    np.testing.assert_allclose(relative_range(high, low), [np.nan, 0.2, 0.3, 0.5])


def test_bad_quotes():
    with pytest.raises(DataError, match="below the low on 2024-01-02"):
        relative_range(pd.Series([2, 1, 2, 2], DAYS), pd.Series(2, DAYS))
    with pytest.raises(DataError, match="not positive"):
        relative_range([1, 1], [1, 0])
    with pytest.raises(DataError, match="negative at position 1"):
        relative_volume([1, -1, 1], window=1)
    with pytest.raises(DataError, match="window"):
        relative_volume([1, 2, 3], window=0)
