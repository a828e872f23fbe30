"""A desk's job: prices and positions in, risk out, night after night."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import volpm as vp

PRICES = vp.datasets.ecb_rates().iloc[-700:, :4].set_axis(["A", "B", "<C>", "=D"], axis=1)
PRICES.iloc[:100, 1] = PRICES.iloc[-8:-2, 0] = PRICES.iloc[-60:, 3] = np.nan
HELD = {"A": 2e6, "B": -1e6, "<C>": 5e5}
BOOK = "book all.csv --positions held.csv --horizon 3"


@pytest.fixture(autouse=True)
def files(volpm):
    PRICES.to_csv("all.csv")
    Path("held.csv").write_text("ticker,amount\nA,2000000\nB,-1000000\n<C>,500000\n")


def test_the_book_is_the_library_s(volpm):
    out = volpm.json(f"{BOOK} --contributions parts.csv --correlations rho.csv --report risk.html")
    ahead = vp.fit(vp.DCC(vp.GJR()), vp.log_returns(PRICES)).forecast(3)
    book, risk = ahead.book(HELD, percent=True), pd.DataFrame(out["risk"])
    assert_allclose(risk["cumulative_value_at_risk"], book.value_at_risk())
    assert_allclose(risk["expected_shortfall"], book.expected_shortfall(cumulative=False))
    assert_allclose(
        pd.read_csv("parts.csv")["shortfall_to_step_3"], book.contributions().loc[3][:3]
    )
    assert_allclose(pd.read_csv("rho.csv", index_col=0), ahead.correlation())
    assert "'=D" in Path("rho.csv").read_text()
    assert "&lt;C&gt;" in (page := Path("risk.html").read_text()) and "<C>" not in page
    text = volpm(f"{BOOK} --given B=5").stdout
    assert "that step alone" in text and "cum. ES" in text and "B=5" in text


def test_nights_equal_one_batch_and_a_failure_changes_nothing(volpm):
    PRICES[:-10].to_csv("first.csv")
    night = "book night.csv --positions held.csv --horizon 1 --fit state --save state"
    volpm("book first.csv --positions held.csv --horizon 1 --save state")
    batch = volpm.json("book all.csv --positions held.csv --horizon 1 --fit state")
    for end in (692, 695, 698):
        PRICES[600:end].to_csv("night.csv")
        volpm(night)
    before = Path("state").read_bytes()
    PRICES[695:].to_csv("night.csv")
    assert "'A' begin at" in volpm.error(f"{night} --drop =D")
    PRICES[600:].to_csv("night.csv")
    Path("ended.csv").write_text("ticker,amount\nA,1\n=D,1\n")
    assert "--drop NAME" in volpm.error(night.replace("held", "ended"))
    assert Path("state").read_bytes() == before
    assert volpm.json(night)["risk"] == [pytest.approx(batch["risk"][0])]
    volpm(f"{night} --drop =D")
    assert list(vp.load("state").returns) == list(HELD)


@pytest.mark.parametrize(
    "text",
    [
        'Symbol;Sector;Market value\nA;x;"2.000.000,00"\nb;y;-1.000.000,00\n<C>;z;500.000,00\n',
        'name,quantity,value\nA,1,"$2,000,000"\nB,2,"($1,000,000)"\n<C>,3,"$500,000"\nE,0,0\n',
        "A,2000000\nB,-1000000\n<C>,500000\n",
        ",share,worth\n,A,2000000\n,,\n,B,-1000000\n \n,<C>,500000\n,Total,1500000\n\n",
    ],
)
def test_positions_as_users_save_them(volpm, text):
    Path("held.csv").write_text(text, "utf-16")
    parts = volpm.json(BOOK, "--horizon", 1)["contributions"]
    assert {row["series"]: row["amount"] for row in parts} == HELD


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ticker,amount\nA,1\nZ,2\n", "'Z'"),
        ("ticker,amount\nA,1\nB,2\nA,3\n", "'A' has 2 rows"),
        ("ticker,amount\nA,1\na,3\n", "'A' has two rows"),
        ("ticker,amount\nA,1\nB,\n", "no amount for 'B'"),
        ("ticker,amount\nA,n/a\nB,1\n", "no amount for 'A'"),
        ("ticker,amount\nA,ca. 5\nB,1\n<C>,2\n", "ca. 5"),
        ("ticker,quantity\nA,1\n", "counts shares"),
        ("ticker,long,short\nA,1,2\n", "Head it 'amount'"),
        ("ticker,amount\n", "rows"),
    ],
)
def test_bad_positions(volpm, text, cause):
    Path("held.csv").write_text(text)
    assert cause in volpm.error(BOOK)


def test_a_warning_names_its_series(volpm):
    PRICES.assign(B=PRICES["B"].where(PRICES.index < PRICES.index[400], PRICES["B"] / 2)).to_csv(
        "all.csv"
    )
    assert any(n.startswith("B: The price") for n in volpm.json(BOOK, "--horizon", 1)["data"])
    assert "unadjusted split in B" in volpm.error(BOOK)


def test_a_long_table_of_tickers(volpm):
    PRICES.rename_axis(index="date", columns="ticker").stack().dropna().rename("close").to_csv(
        "long.csv"
    )
    assert volpm.json(BOOK.replace("all", "long"))["origin"] == volpm.json(BOOK)["origin"]


def test_the_backtest_of_a_book(volpm):
    line = "backtest all.csv --positions held.csv --window 500 --refit-every 100 --horizon 5"
    out = volpm.json(f"{line} --step 5 --paths 1000 --save test")
    rows, moves = pd.DataFrame(out["forecasts"]), vp.log_returns(PRICES)[list(HELD)].fillna(0)
    money = (moves @ pd.Series(HELD) / 100).rolling(5).sum()
    assert_allclose(rows["cumulative_returns"], money[pd.to_datetime(rows["target"])])
    hits = (rows["cumulative_returns"] < -rows["cumulative_value_at_risk"]).sum()
    assert out["traffic_light"]["DCC"]["exceptions"] == hits
    assert all("kupiec_pvalue" in row for row in out["scores"])
    assert_allclose(vp.load("test").forecasts["variance"], rows["variance"])


def test_one_column_of_a_book_keeps_its_halt(volpm):
    out = volpm.json("fit all.csv --column A")
    assert out["loglik"] == pytest.approx(vp.fit(vp.GJR(), vp.log_returns(PRICES["A"])).loglik)
