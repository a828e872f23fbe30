import io

import numpy as np
import pandas as pd
import pytest

from volpm.errors import DataError
from volpm.io.tables import ReadOptions, read_returns

DAYS = pd.bdate_range("2023-01-02", periods=200, name="Date")
RETURNS = np.random.default_rng(1).normal(0, 1, 200)
PRICES = pd.Series(100 * np.exp(np.cumsum(RETURNS) / 100), DAYS)


def file(columns, index=DAYS):
    return io.BytesIO(pd.DataFrame(columns, index).to_csv().encode())


def notes(result):
    return " ".join(result.notes)


def test_vendor_exports(shared, reference):
    expected = reference["exports"]["files"]
    assert set(expected) == {path.name for path in (shared / "data" / "exports").iterdir()}
    for name, facts in expected.items():
        result = read_returns(shared / "data" / "exports" / name)
        assert (result.column, len(result.returns)) == (facts["column"], facts["returns"])
        assert result.returns.std() == pytest.approx(facts["sd"], abs=1e-6)
        assert result.returns.index.is_monotonic_increasing
        assert f"{600 - facts['returns'] - (result.kind == 'prices')} rows dropped" in notes(result)


@pytest.mark.parametrize(
    "names",
    [
        ["Adj Close", "Close", "Open"],
        ["AAPL.Adjusted", "AAPL.Close", "AAPL.Open"],
        ["5. adjusted close", "4. close"],
        ["adjClose", "close", "adjOpen"],
        ["Close Price", "Prev Close", "Last Price", "Open Price"],
        ["AAPL Close", "AAPL Prev Close", "AAPL Adjusted Open"],
        ["CLOSE (USD)", "Close Time"],
        ["PX_LAST", "PX_OPEN"],
        ["Schlusskurs", "Erster"],
        ["Dernier", "Ouv."],
        ["調整後終値", "終値"],
        ["종가", "시가"],
        ["DEXUSEU", "Volume"],
    ],
    ids=lambda names: names[0],
)
def test_default_column(names):
    result = read_returns(file({name: PRICES + i for i, name in list(enumerate(names))[::-1]}))
    assert result.column == names[0]
    np.testing.assert_allclose(result.returns, RETURNS[1:], atol=1e-9)


def test_no_obvious_column_lists_them():
    with pytest.raises(DataError, match=r"--column.*'USD', 'JPY'"):
        read_returns(file({"USD": PRICES, "JPY": PRICES}))
    with pytest.raises(DataError, match="Did you mean 'USD'"):
        read_returns(file({"USD": PRICES, "JPY": PRICES}), column="UDS")


def test_says_what_was_read():
    prices = PRICES.copy()
    prices.iloc[[5, 9, 12]] = np.nan, 0, -3
    result = read_returns(file({"Close": prices}))
    assert result.notes[0] == (
        "Read column 'Close' as prices from 2023-01-02 to 2023-10-06: "
        "196 log returns in percent, 3 rows dropped."
    )
    assert "2 rows with a zero or negative price, first on 2023-01-13" in notes(result)
    assert result.returns[DAYS[6]] == pytest.approx(RETURNS[5] + RETURNS[6])


@pytest.mark.parametrize(
    ("values", "kind"),
    [(RETURNS, "percent"), (RETURNS / 100, "fractions"), ([f"{r}%" for r in RETURNS], "percent")],
)
def test_returns_come_out_in_percent(values, kind):
    result = read_returns(file({"Close": values}))
    assert result.kind == kind
    np.testing.assert_allclose(result.returns, RETURNS)


@pytest.mark.parametrize("values", [1 + RETURNS / 100, PRICES - PRICES.median()])
def test_neither_prices_nor_returns(values):
    with pytest.raises(DataError, match="--kind prices"):
        read_returns(file({"v": values}))
    np.testing.assert_allclose(read_returns(file({"v": values}), kind="percent").returns, values)


@pytest.mark.parametrize(
    ("rows", "factor", "message"),
    [
        (slice(100, None), 1 / 4, "on 2023-05-22, which looks like an unadjusted 4-for-1 split"),
        (slice(100, None), 2 / 3, "3-for-2 split"),
        (slice(100, None), 10, "1-for-10 reverse split"),
        (slice(100, 101), 100, "straight back"),
    ],
)
def test_jumps(rows, factor, message):
    prices = PRICES.copy()
    prices.iloc[rows] *= factor
    assert message in notes(read_returns(file({"Close": prices})))


def test_stale_prices_and_holes():
    assert len(read_returns(file({"Close": PRICES})).notes) == 1
    prices = PRICES.copy()
    prices.iloc[50:58] = prices.iloc[49]
    assert "8 in a row, starting on 2023-03-13" in notes(read_returns(file({"Close": prices})))
    prices.iloc[100:150] = np.nan
    assert "one return spans 73 days" in notes(read_returns(file({"Close": prices})))


def test_long_table_is_never_one_series():
    def long():
        columns = {"Symbol": ["A"] * 200 + ["B"] * 200, "Close": [*PRICES, *PRICES**2], "v": 1.5}
        return file(columns, DAYS.append(DAYS))

    for column in (None, "Close"):
        with pytest.raises(DataError, match=r"several series: 'A', 'B'.*--ticker"):
            read_returns(long(), column=column)
    for choice in ({"options": ReadOptions(ticker="B")}, {"column": "B"}, {"column": "Close B"}):
        result = read_returns(long(), x=["v"], **choice)
        np.testing.assert_allclose(result.returns, 2 * RETURNS[1:], atol=1e-9)
        assert (result.covariates["v"] == 1.5).all()


def test_a_bad_cell_matters_only_in_a_column_that_is_used():
    columns = {"Close": PRICES, "Open": [*PRICES[:-1], "1x2"]}
    assert len(read_returns(file(columns)).returns) == 199
    with pytest.raises(DataError, match="'1x2' in row 201"):
        read_returns(file(columns), x=["open"])


def test_second_file_aligns_by_date():
    days = pd.date_range("2022-12-01 16:00", "2023-12-31 16:00", name="Date")[::-1]
    second = file({"day": days.day_of_year + 0.5}, days)
    result = read_returns(file({"Close": PRICES}), x_file=second)
    np.testing.assert_array_equal(result.covariates["day"], DAYS.day_of_year + 0.5)
    assert result.covariates.index[1:].equals(result.returns.index)


def test_gap_in_a_covariate_is_refused_or_filled_from_the_past():
    vix = pd.Series(np.arange(200) + 0.5, DAYS).drop(DAYS[[10, 199]])

    def read(**keywords):
        second = file({"vix": vix}, vix.index)
        return read_returns(file({"Close": PRICES}), x=["vix"], x_file=second, **keywords)

    with pytest.raises(DataError, match=r"'vix'.*2023-01-16.*--fill-x"):
        read()
    filled = read(fill_x=True).covariates["vix"]
    assert filled[DAYS[10]] == 9.5
    assert filled.isna().tolist() == [False] * 199 + [True]


@pytest.mark.parametrize(
    ("index", "message"),
    [(DAYS - pd.Timedelta(days=999), "shares no date"), (pd.RangeIndex(200), "no dates")],
)
def test_second_file_that_cannot_be_aligned(index, message):
    with pytest.raises(DataError, match=message):
        read_returns(file({"Close": PRICES}), x_file=file({"vix": RETURNS}, index))


def test_covariates_from_quotes():
    volume = np.r_[np.full(199, 100), 250]
    quotes = {"Último": PRICES, "Máximo": 1.02 * PRICES, "Mínimo": PRICES, "Vol.": volume}
    x = read_returns(file(quotes), x=["relative_range", "relative_volume"]).covariates
    np.testing.assert_allclose(x["relative_range"], 0.02)
    np.testing.assert_allclose(x["relative_volume"], [np.nan] * 20 + [0] * 179 + [1.5])
    with pytest.raises(DataError, match="needs one column for the high"):
        read_returns(file({"Close": PRICES}), x=["relative_range"])
