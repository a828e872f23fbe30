"""The HTML report, and names from files staying text in every output."""

import base64
import csv
import sys
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import pytest

import volpm as vp
from volpm.cli import output
from volpm.models.univariate.equations import model_equations

MARKUP = "<b>[red]$a_{$ & 日本"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    @property
    def pictures(self):
        """The text in each picture."""
        sources = [
            a["src"].removeprefix("data:image/svg+xml;base64,") for t, a in self.tags if t == "img"
        ]
        return [" ".join(ElementTree.fromstring(base64.b64decode(s)).itertext()) for s in sources]


def test_the_report_is_whole_self_contained_and_literal(volpm, quotes):
    quotes.rename(columns={"Close": MARKUP, "size": "<u>x"}).to_csv("odd.csv")
    found = volpm.json("fit odd.csv --report report.html --x '<u>x' --column", MARKUP)
    page = Page(Path("report.html").read_text(encoding="utf-8"))
    assert not {tag for tag, _ in page.tags} & {"b", "u", "script", "link", "a"}
    assert f"{MARKUP}: GJR(1,1)" in page.text
    assert "π1 <u>xt\N{MINUS SIGN}1" in page.text
    assert f"{found['params']['beta[1]']:.6f}" in page.text
    assert all(part in page.text for part in ("Portmanteau", "VaR", "held at its last value"))
    assert "Not available" not in page.text
    assert len(page.pictures) == 4
    assert MARKUP in page.pictures[0]


def test_the_report_of_several_series(volpm):
    volpm("fit prices.csv --model ccc:diagonal --column Close --column Yen --report joint.html")
    page = Page(Path("joint.html").read_text(encoding="utf-8"))
    assert "rho[Close,Yen]" in page.text
    assert "Yen" in page.pictures[0]


@pytest.mark.parametrize(
    ("family", "recursion"),
    [
        (vp.GARCH(arch=[2]), "s2t = ω + a2 e2t-2 + β1 s2t-1"),
        (vp.GARCH(arch=22, garch=0), "s2t = ω + Σi ai e2t-i"),
        (vp.TARCH(), "st = ω + a+1 |et-1| 1(et-1 > 0) + a-1 |et-1| 1(et-1 < 0) + β1 st-1"),
        (vp.EGARCH(), "log s2t = ω + g1 zt-1 + a1 |zt-1| + β1 log s2t-1"),
        (vp.LogGARCH(symmetric=True), "log s2t = ω + a1 log e2t-1 + β1 log s2t-1"),
        (vp.EWMA(), "s2t = (1 - 0.94) e2t-1 + 0.94 s2t-1"),
        (vp.RollingWindow(5), "s2t = (e2t-1 + … + e2t-5) / 5"),
    ],
)
def test_the_equations(family, recursion):
    latin = str.maketrans(
        "\N{GREEK SMALL LETTER ALPHA}\N{GREEK SMALL LETTER GAMMA}\N{MINUS SIGN}", "ag-"
    )
    lines = model_equations(vp.Model(family, mean=vp.ARMA(ma=1)))
    mean, variance, _ = (Page(f"<p>{line}</p>").text.translate(latin) for line in lines)
    assert mean == "yt = μ + ma1 et-1 + et"
    assert variance == recursion


def test_a_name_is_no_formula_in_csv(volpm, quotes):
    quotes.rename(columns={"Close": "=1+1", "Yen": "@円"}).to_csv("odd.csv")
    volpm("forecast odd.csv --model ccc:diagonal --column '=1+1' --column @円 --csv out.csv")
    with open("out.csv", encoding="utf-8-sig") as stream:
        rows = list(csv.DictReader(stream))
    assert {row["series"] for row in rows} == {"'=1+1", "'@円"}
    assert float(rows[0]["variance"]) > 0


def test_a_name_is_no_markup_or_control_code_on_a_terminal(y, capsys, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("NO_COLOR", raising=False)
    output.show(vp.fit(vp.GJR(), y.rename("[/red]:smile:\x1b[2J")).summary())
    printed = capsys.readouterr().out
    assert r"[/red]:smile:\x1b[2J: 699 observations" in printed
    assert "\x1b[1;36mGJR(1,1)" in printed


def test_bayes_sets_the_posterior_beside_the_fit(volpm):
    found = volpm.json(
        "fit prices.csv --bayes --draws 200 --chains 2 --seed 1 --save p.volpm --report p.html"
    )
    posterior, page = vp.load("p.volpm"), Page(Path("p.html").read_text(encoding="utf-8"))
    assert posterior.draws.shape == (400, 4)
    assert found["posterior"]["mean"] == pytest.approx(posterior.draws.mean().to_dict())
    assert found["params"] == volpm.json("fit prices.csv")["params"]
    assert "R-hat" in page.text
    assert any("Posterior" in picture and "beta[1]" in picture for picture in page.pictures)
    ahead = volpm.json("forecast p.volpm --horizon 2")["forecast"]
    assert [row["variance"] for row in ahead] == posterior.forecast(2).variance.tolist()
    assert "Fit it again" in volpm.error("forecast prices.csv --fit p.volpm")


def test_bayes_takes_several_series(volpm):
    joint = "--model ccc:diagonal --column Close --column Yen"
    found = volpm.json(f"fit prices.csv {joint} --bayes --draws 100 --chains 1 --seed 1")
    label = "rho[Close,Yen]"
    gap = found["posterior"]["mean"][label] - found["params"][label]
    assert abs(gap) < found["std_errors"][label]
