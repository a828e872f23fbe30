"""The further models over many samples, and their posteriors on real returns."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import volpm as vp
from tests.inference.coverage_study import GARCH
from tests.models.further import CASES, Case
from tests.models.test_shifted import CASES as SHIFTED
from volpm.parallel.running import run

pytestmark = pytest.mark.slow
GJR = {"omega": 0.05, "alpha_pos": 0.03, "alpha_neg": 0.15, "beta": 0.85}
LAWS = {
    vp.JohnsonSU(): {"skew": -0.5, "shape": 2.0},
    vp.NIG(): {"skew": -0.2, "shape": 2.0},
    vp.SkewGED(): {"nu": 1.5, "skew": -0.15},
}
STUDIED = (
    CASES
    | {family.label: Case(family, p, None, "", "") for family, p in SHIFTED}
    | {
        law.label: Case(vp.Model(vp.GJR(), shocks=law), GJR | p, None, "", "")
        for law, p in LAWS.items()
    }
    | {
        "target": Case(vp.GARCH(), GARCH, None, "", ""),
        "GJR target": Case(vp.GJR(), GJR, None, "", ""),
    }
)
SAMPLES, PERIODS = 400, 4000

#: Where more than 8% of the samples miss without a grave note, beyond the error of the study.
LIMIT = 0.08 + 2 * np.sqrt(0.08 * 0.92 / SAMPLES)


def outcome(name, seed):
    case = STUDIED[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vp.VolpmWarning)
        fit = vp.fit(case.model, *case.draw(PERIODS, seed), target_variance="target" in name)
    ends, truth = fit.conf_int(), case.values
    missed = (truth < ends["lower"]) | (truth > ends["upper"])
    codes = {note.code for note in fit.notes}
    dated = {code: code in codes for code in ("break", "outlier")}
    return {**missed, **dated, "noted": any(note.grave for note in fit.notes)}


@pytest.mark.parametrize("name", STUDIED)
def test_intervals_cover(name):
    rates = pd.DataFrame(run(outcome, name, range(SAMPLES), interpreted=True)).mean()
    noted, broken, wild = (rates.pop(key) for key in ("noted", "break", "outlier"))
    print(
        f"\n| {name} | {rates.min():.1%} to {rates.max():.1%} ({rates.idxmax()}) | "
        f"{noted:.1%} | {broken:.1%} | {wild:.1%} |"
    )
    assert rates.max() < LIMIT and max(broken, wild) < LIMIT


@pytest.mark.parametrize(
    "model",
    [
        *(vp.NAGARCH(), vp.Hentschel(), vp.ComponentGARCH(), vp.GARCH(integrated=True)),
        *(vp.FIGARCH(), vp.HARCH(), vp.MIDAS(), vp.GARCHMIDAS(), vp.BetaTEGARCH()),
        *(vp.RealizedGARCH("rv"), vp.HAR("rv", log=True), vp.MarkovSwitching(vp.GARCH())),
        *(vp.Model(vp.GJR(), covariates=[], shocks=law) for law in LAWS),
    ],
    ids=lambda model: model.label,
)
def test_a_posterior_by_default(model, shared):
    data = 100 * pd.read_csv(shared / "data" / "spyreal.csv", index_col=0)
    measured = {"rv": data["SPY_RK"]} if hasattr(model, "measure") else None
    y = data["SPY_OC"] if measured else pd.read_csv(shared / "data" / "smi.csv")["SMI"]
    posterior = vp.sample(model, y, measured, random_seed=0, progressbar=False)
    table = posterior.table()
    assert table["r_hat"].max() < 1.01 and table["ess_bulk"].min() > 400
    assert not posterior.idata["sample_stats"]["diverging"].any()


def test_the_comparison_of_the_manual():
    from examples.choosing_a_model import main

    page = (Path(__file__).parents[2] / "docs" / "choosing.md").read_text(encoding="utf-8")
    for name, loss in (
        main(("GARCH", "NAGARCH", "GARCH-MIDAS", "Realized GARCH")).table["qlik"].items()
    ):
        assert f"| {name} | {loss:.3f} |" in page
