"""--from and --to, the volatility's export, the time of day, and the report from Python."""

import base64
import re
from xml.etree import ElementTree

import pandas as pd
from numpy.testing import assert_allclose

import volpm as vp
from tests.paths.test_tails import bars


def test_a_window_and_its_volatility(volpm, y):
    first, last = (f"{day:%Y-%m}" for day in y.index[[100, 500]])
    volpm(f"fit prices.csv --from {first} --to {last} --volatility path.csv")
    path = pd.read_csv("path.csv", index_col=0, parse_dates=True)["volatility"]
    assert path.index.tolist() == y[first:last].index.tolist()
    assert_allclose(path, vp.fit(vp.GJR(), y[first:last]).volatility, 1e-6)
    assert "No return lies" in volpm.error("fit prices.csv --to 1990")
    assert "2020-03-31" in volpm.error("fit prices.csv --from 01/02/2024")
    assert "limit" in volpm.error("forecast prices.csv --horizon 100000000000000000000")


def test_the_time_of_day(volpm):
    (y := bars(60)[0].rename("return")).rename_axis("time").to_csv("bars.csv")
    assert "time-of-day" in volpm.json("fit bars.csv")["note_codes"]
    season = vp.time_of_day(y)
    ahead = season.restore(vp.fit(vp.GJR(), season.remove(y)).forecast(10))
    found = volpm.json("forecast bars.csv --time-of-day")["forecast"]
    assert_allclose([row["value_at_risk"] for row in found], ahead.value_at_risk(), 1e-5)


def test_a_report_from_python_spells_out_control_characters(y, tmp_path):
    fit = vp.fit(vp.GARCH(), y.rename("a\x1b\x07b"), {"c\x01d": y**2})
    fit.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert fit.summary().table[1][1] in page
    assert not re.search("[\x00-\x09\x0b-\x1f]", page)
    drawings = re.findall(r'base64,([^"]+)', page)
    assert len([ElementTree.fromstring(base64.b64decode(each)) for each in drawings]) >= 4
