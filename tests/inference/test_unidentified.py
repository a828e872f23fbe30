"""Ridges are found from the graph, and hypotheses on them are tested by the supremum."""

import numpy as np
import pytest

import volpm as vp
from examples.component_garch import Component
from tests.inference.coverage_study import ARMA, GARCH, IDLE, Midas
from volpm.inference.hypotheses.ridges import probe_of


@pytest.mark.parametrize(
    ("model", "fixed", "expected"),
    [
        (vp.GARCH(), {}, {"alpha[1]": "beta[1]"}),
        (vp.GARCH(), {"beta": 0.9}, {}),
        (vp.GARCH(garch=0), {}, {}),
        (vp.GJR(), {"alpha_pos": 0}, {"alpha_neg[1]": "beta[1]"}),
        (vp.APARCH(), {}, {"alpha_pos[1] alpha_neg[1]": "beta[1] power"}),
        (
            vp.GARCH(arch=2, garch=2),
            {},
            {"alpha[2] beta[2]": "", "alpha[1] alpha[2]": "beta[1] beta[2]"},
        ),
        (ARMA, {}, {"ar[1] ma[1]": "", "alpha[1]": "beta[1]"}),
        (Component(), {}, {"phi": "rho", "alpha": "beta"}),
        (Midas(), {}, {"theta": "decay", "alpha": "beta"}),
    ],
)
def test_the_ridges_that_algebra_gives(model, fixed, expected, usd):
    x = {"x": usd.abs()[:1000]} if isinstance(model, Midas) else None
    fit = vp.fit(model, usd[:1000], x, fixed=fixed)
    names = np.array(fit.model.labels)
    ridges = probe_of(fit._estimate).ridges
    assert {" ".join(names[[*r.zeros]]): " ".join(names[[*r.idle]]) for r in ridges} == expected


def test_cancelling_roots_in_the_canadian_dollar():
    y = vp.log_returns(vp.datasets.ecb_rates()["CAD"])
    fit, plain = vp.fit(ARMA, y), vp.fit(vp.Model(vp.GARCH(), mean=vp.Constant()), y)
    assert fit.pvalues["ar[1]"] < 1e-50 and fit.notes[0].code == "unidentified"
    test = fit.test_zero(["ar", "ma"], bootstrap=39)
    assert test.statistic == pytest.approx(2 * (fit.loglik - plain.loglik), abs=1e-5)
    assert "supremum" in test.law and test.notes[0].code == "unidentified"
    assert "supremum" in fit.test_zero("ar", "t", bootstrap=19).law
    assert fit.test_linear("ar = 0.5").notes[0].code == "unidentified"
    assert not fit.test_linear("beta = 0.9").notes


def test_roots_that_do_not_cancel_keep_the_usual_law():
    y = vp.simulate(ARMA, GARCH | {"mu": 0, "ar": 0.0, "ma": 0.4}, 2000, seed=1)["returns"]
    fit = vp.fit(ARMA, y)
    assert not fit.notes and fit.test_zero("ar").pvalue == pytest.approx(fit.pvalues["ar[1]"])


def test_the_statistic_is_the_largest_ratio():
    x = np.random.default_rng(0).standard_normal(1000)
    y = vp.simulate(Midas(), IDLE.truth, 1000, x, seed=5)["returns"]
    null = vp.fit(Midas(), y, x, fixed={"theta": 0, "decay": 0.5}).loglik
    heights = [vp.fit(Midas(), y, x, fixed={"decay": d}).loglik for d in np.linspace(0, 0.99, 34)]
    test = vp.fit(Midas(), y, x).test_zero("theta")
    assert test.statistic == pytest.approx(2 * (max(heights) - null), rel=0.1)
    assert test.pvalue > 0.2 and test.law.endswith("; 99 samples")


def test_real_effects_are_found(fit, usd):
    assert fit.test_zero(["alpha_pos", "alpha_neg", "pi"], bootstrap=19).pvalue == 1 / 20
    assert (
        vp.fit(Component(), usd[:2000]).test_zero(["alpha", "phi"], bootstrap=19).pvalue == 1 / 20
    )
    assert fit.test_zero(["alpha_pos", "alpha_neg", "beta"]).pvalue < 1e-6
    assert vp.fit(vp.GARCH(), usd, fixed={"beta": 0.5}).test_zero("alpha").pvalue < 1e-6
