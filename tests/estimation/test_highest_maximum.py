"""A fit reaches the highest maximum, or says that it may not have."""

import numpy as np
import pytest

import volpm as vp
from tests import oracles
from tests.estimation import correlations_study
from tests.estimation import maximum_study as study
from volpm.engine.solve.newton import Reason
from volpm.estimation import restarts, search

RATES = vp.log_returns(vp.datasets.ecb_rates()[["USD", "JPY"]])


def said(fit, words):
    return any(words in note for note in fit.notes)


def gjr_loglik(y, omega, alpha_pos, alpha_neg, beta):
    """A plain loop, from the sample's mean square."""
    h = omega + alpha_pos * np.mean(y.clip(0) ** 2) + alpha_neg * np.mean(y.clip(None, 0) ** 2)
    h, total = h + beta * np.mean(y**2), 0.0
    for e in y:
        total -= (np.log(2 * np.pi * h) + e**2 / h) / 2
        h = omega + (alpha_pos if e > 0 else alpha_neg) * e**2 + beta * h
    return total


def test_the_koruna_after_its_peg_broke():
    y = vp.log_returns(study.euro_rates()["CZK"].dropna())["2010-01-15":"2019-10-18"]
    fit = vp.fit(vp.GJR(), y)
    assert fit.loglik == pytest.approx(467.97, abs=0.01)
    assert gjr_loglik(y.to_numpy(), *fit.params) == pytest.approx(fit.loglik, abs=1e-6)
    np.testing.assert_allclose(fit.params.iloc[1:], [0.993, 0.166, 0.754], atol=2e-3)
    assert vp.fit_many(vp.GJR(), y.to_frame()).table["loglik"].item() == fit.loglik


@pytest.mark.parametrize("number", [209_697, 219_624])
def test_searches_along_a_kink_in_a_constraint_end(shared, number):
    """If all run out of evaluations there, a maximum 36 or 800 points lower wins."""
    name, _, y = study.window(str(shared), number)
    fit = vp.fit(study.FAMILIES[name], y, start="sample")
    ends = study.random_search(study.FAMILIES[name], y, 0)
    assert fit.converged and fit.loglik > ends[:, search.LOGLIK].max() - study.SHORTFALL
    near = ends[:, search.LOGLIK] > fit.loglik - study.SHORTFALL
    assert np.mean(ends[near, search.REASON] == Reason.CONVERGED) > 0.7


@pytest.mark.parametrize("number", [172_506, 185_601, 10_759, 24_286])
def test_a_power_near_zero_and_a_second_memory_in_log_garch(shared, number):
    assert study.outcome(str(shared), number)[3] < study.SHORTFALL


def test_the_note_gives_both_of_two_close_maxima(tmp_path):
    fits = (
        vp.fit(vp.GJR(), RATES["JPY"].iloc[first : first + 250]) for first in range(0, 6000, 50)
    )
    fit = next(fit for fit in fits if said(fit, "Two maxima"))
    (note,) = (note for note in fit.notes if "Two maxima" in note)
    rival = fit._estimate.stages[0].rival
    other = vp.fit(
        vp.GJR(), fit.returns, initial=dict(zip(fit.params.index, rival.theta, strict=True))
    )
    height = gjr_loglik(fit.returns.to_numpy(), *rival.theta)
    assert fit.loglik - 2 < height < fit.loglik
    assert f"{fit.loglik:.2f} at omega" in note and f"{height:.2f} at omega" in note
    assert other.loglik == pytest.approx(fit.loglik, abs=1e-6)
    fit.save(tmp_path / "fit.json")
    assert note in vp.load(tmp_path / "fit.json").notes


@pytest.mark.filterwarnings("ignore::volpm.VolpmWarning")
def test_a_pegged_rate_leaves_the_maximum_in_doubt(tmp_path):
    fit = vp.fit(vp.EGARCH(), vp.log_returns(study.euro_rates()["MTL"].dropna()))
    assert said(fit, "in doubt")
    fit.save(tmp_path / "fit.json")
    assert said(vp.load(tmp_path / "fit.json"), "in doubt")


@pytest.mark.parametrize("name", ["GARCH", "GJR", "APARCH", "EGARCH"])
def test_a_clean_sample_has_no_such_note(name):
    fit = vp.fit(study.FAMILIES[name], oracles.garch_sample(3000, 1))
    assert not said(fit, "in doubt") and not said(fit, "Two maxima")


def test_a_long_sample_dilutes_wild_shocks_and_stale_prices():
    truth = {"omega": 0.02, "alpha": 0.08, "beta": 0.9, "nu": 5}
    y = vp.simulate(vp.Model(vp.GARCH(), shocks=vp.StudentT()), truth, 500_000, seed=1)["returns"]
    y.iloc[1000:1030] = 0.0
    fit = vp.fit(vp.GARCH(), y)
    assert abs(fit.std_residuals).max() > 15 and fit._estimate.evaluations < 15
    assert vp.fit(vp.GARCH(), y[:3000])._estimate.evaluations > 100


@pytest.mark.parametrize("number", [28_917, 63_473, 228_315])
def test_a_late_far_start_overrules_the_first_ten(shared, number):
    """Eight or more of those agree on a lower maximum, as for the franc and the koruna."""
    name, _, y = study.window(str(shared), number)
    fit = vp.fit(study.FAMILIES[name], y)
    assert fit.loglik > study.highest(study.FAMILIES[name], y, number)[0] - study.SHORTFALL


@pytest.mark.parametrize(
    ("name", "periods"),
    [("GJR", 200), ("GJR", 3000), ("APARCH", 6000), ("constrained EGARCH", 6000)],
)
def test_the_interpreter_finds_the_same_maximum(name, periods, request):
    y = RATES["JPY"].iloc[:periods]
    fit = vp.fit(study.FAMILIES[name], y)
    request.getfixturevalue("interpreted")
    again = vp.fit(study.FAMILIES[name], y)
    np.testing.assert_allclose(again.params, fit.params, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(again.std_errors, fit.std_errors, rtol=1e-5)


def test_restarts_that_the_budget_cuts_leave_a_note(interpreted, monkeypatch):
    y = oracles.garch_sample(200, 1)
    assert not said(vp.fit(vp.GARCH(), y), "in doubt")
    monkeypatch.setattr(restarts, "BUDGET", 1)
    assert said(vp.fit(vp.GARCH(), y), "in doubt")


def test_some_windows(shared):
    rows = [study.outcome(str(shared), number) for number in range(90)]
    assert not [row for row in rows if row[3] > study.SHORTFALL and not row[4]]
    assert sum(row[4] for row in rows) <= 3


def test_five_years_of_the_dow_leave_the_corner(shared):
    y = correlations_study.panels(shared)[0].iloc[1000:2250]
    fit, constant = vp.fit(vp.DCC(), y, estimator="two-step"), vp.fit(vp.CCC(diagonal=True), y)
    other = vp.fit(vp.DCC(), y, estimator="two-step", initial={"dcc_a": 0.004, "dcc_b": 0.9})
    assert fit.converged and fit.loglik > constant.loglik + 15
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-4)


@pytest.mark.parametrize("number", [37, 54, 71, 82, 89, 99, 116, 211, 212])
def test_the_last_stage_of_dynamic_correlations(shared, number):
    """One search ends without news, or at the lower of two memories, in each of these windows."""
    *_, shortfall, converged = correlations_study.outcome(str(shared), number)
    assert converged and shortfall < correlations_study.SHORTFALL


@pytest.mark.parametrize("fixed", [{"dcc_a": 0.002}, {"dcc_g": 0.01}, {"dcc_a": 0, "dcc_g": 0.01}])
def test_the_scan_keeps_fixed_news(shared, fixed):
    y, model = correlations_study.window(str(shared), 31)[1], vp.DCC(asymmetric=True)
    fit = vp.fit(model, y, fixed=fixed)
    assert fit.params[list(fixed)].to_dict() == fixed
    for b in (0.3, 0.7, 0.85, 0.95):
        assert fit.loglik > vp.fit(model, y, fixed=fixed | {"dcc_b": b}).loglik - 1e-3


@pytest.mark.slow
def test_dynamic_correlations_on_fresh_windows(shared):
    rows = correlations_study.study(shared, correlations_study.HELD_OUT)
    assert (rows["shortfall"] > correlations_study.SHORTFALL).mean() < 0.01


@pytest.fixture(scope="module")
def windows(shared):
    return study.study(shared, range(100_000)).dropna()


@pytest.mark.slow
def test_doubts_are_rare_in_long_windows(windows):
    assert windows.loc[windows["length"] >= study.LONG, "doubtful"].mean() < 0.02


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="docs/accuracy.md gives the rate at which fits do")
def test_no_fit_falls_short_without_a_note(windows):
    assert not ((windows["shortfall"] > study.SHORTFALL) & ~windows["doubtful"]).any()
