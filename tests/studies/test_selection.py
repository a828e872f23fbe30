from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import volpm as vp

BARE = vp.Model(vp.GJR(), covariates=[])
WITH_X = vp.Model(vp.GJR(), covariates=["x"])
BOTH = vp.Model(vp.GJR(), covariates=["x", "w"])
TRUTH = {"omega": 0.02, "alpha_pos": 0.02, "alpha_neg": 0.2, "beta": 0.75, "pi": 0.15}


@pytest.fixture(scope="module")
def data():
    dates = pd.bdate_range("2000-01-03", periods=4000)
    x = pd.DataFrame(np.random.default_rng(1).lognormal(size=(4000, 2)), dates, ["x", "w"])
    return vp.simulate(WITH_X, TRUTH, 4000, x, seed=2)["returns"], x


def test_the_true_model_wins_and_each_row_is_its_own_fit(data):
    y, x = data
    found = vp.select({"none": BARE, "both": BOTH, "x": WITH_X}, y, x)
    assert found.table.index.tolist() == ["x", "both", "none"]
    alone = vp.fit(WITH_X, y, x)
    assert found.best.params.equals(alone.params)
    expected = [alone.loglik, 5, alone.aic, alone.bic, alone.portmanteau()["pvalue"][12], ""]
    assert found.table.loc["x"].tolist() == expected
    with ThreadPoolExecutor(2) as pool:
        listed = vp.select([BARE, BOTH, BOTH], y, x, criterion="loglik", executor=pool)
    assert listed.best.model == BOTH
    assert len(listed.table) == 3


@pytest.mark.parametrize("dated", [True, False])
def test_candidates_share_their_observations(data, dated):
    y, x = data[0], data[1].copy()
    x.iloc[:100, 0] = np.nan
    inputs = (y, x) if dated else (y.to_numpy(), {name: x[name].to_numpy() for name in x})
    found = vp.select({"none": BARE, "x": WITH_X}, *inputs)
    assert [fit.nobs for fit in found.fits.values()] == [3900, 3900]
    assert found.table.loc["none", "loglik"] == pytest.approx(vp.fit(BARE, y.iloc[100:]).loglik)
    assert "100 row(s)" in found.notes[0]


def test_returns_held_back_by_one_candidate_are_skipped_by_all(data):
    models = [vp.GJR(), vp.Model(vp.GJR(), mean=vp.ARMA(ar=2))]
    assert {fit.nobs for fit in vp.select(models, data[0], start="backcast").fits.values()} == {
        3998
    }


def test_a_failed_candidate_is_a_row_with_its_reason(data):
    y, x = data
    models = {"twins": BOTH, "absent": vp.Model(vp.GJR(), covariates=["z"]), "x": WITH_X}
    table = vp.select(models, y, x.assign(w=2 * x["x"])).table
    assert table.index.tolist() == ["x", "twins", "absent"]
    assert "collinear" in table.loc["twins", "error"]
    assert "Unknown covariate 'z'" in table.loc["absent", "error"]
    assert table["bic"].isna().tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, x: vp.select([], y), "no candidates"),
        (lambda y, x: vp.select(vp.GJR(), y), "list of models"),
        (lambda y, x: vp.select([BARE], y, criterion="bicc"), "Did you mean 'bic'"),
        (lambda y, x: vp.select([WITH_X], y), "No candidate could be fitted.*needs the covariate"),
        (lambda y, x: vp.select([BARE], y, lags=2000), "can carry"),
        (lambda y, x: vp.eliminate(BARE, y, None), "no covariates"),
        (lambda y, x: vp.eliminate(BOTH, y, x, level=5), "probability"),
        (lambda y, x: vp.vuong(vp.fit(BARE, y), vp.fit(BARE, y[1:])), "different returns"),
        (lambda y, x: vp.vuong(vp.fit(BARE, y), vp.fit(BARE, y)), "nothing to test"),
        (lambda y, x: vp.vuong(vp.fit(BARE, y), vp.fit(WITH_X, y, x)), "nested"),
    ],
)
def test_bad_requests(data, call, message):
    with pytest.raises(vp.VolpmError, match=message):
        call(*data)


def test_vuong_is_a_regression_on_a_constant_with_newey_west_errors(data):
    import statsmodels.api as sm

    y, x = data
    first, second = vp.fit(WITH_X, y, x), vp.fit(vp.GARCH(), y)
    gains = stats.norm.logpdf(y, 0, first.volatility) - stats.norm.logpdf(y, 0, second.volatility)
    peer = sm.OLS(gains, np.ones(len(y))).fit(cov_type="HAC", cov_kwds={"maxlags": 9})
    test = vp.vuong(first, second)
    assert test.statistic == pytest.approx(peer.tvalues[0])
    assert test.pvalue == pytest.approx(peer.pvalues[0])
    assert vp.vuong(second, first).statistic == pytest.approx(-test.statistic)
    charged = vp.vuong(first, second, penalty="bic").statistic
    assert charged / test.statistic == pytest.approx(1 - np.log(len(y)) / gains.sum())


def test_vuong_doubts_two_fits_that_both_hold_the_truth():
    y = vp.simulate(vp.GARCH(), {"omega": 0.1, "alpha": 0.1, "beta": 0.8}, 3000, seed=1)["returns"]
    assert "nearly the same" in vp.vuong(vp.fit(vp.GARCH(), y), vp.fit(vp.GJR(), y)).notes[0]


def test_elimination_keeps_what_matters(data):
    y, x = data
    found = vp.eliminate(vp.GJR(), y, x)
    assert found.table["kept"].to_dict() == {"w": False, "x": True}
    assert found.table.loc["w", "pvalue"] == vp.fit(BOTH, y, x).test_zero("w").pvalue
    assert found.best.params.equals(vp.fit(WITH_X, y, x).params)
    nothing = vp.eliminate(vp.GJR(), y, {"x": x["w"]})
    assert nothing.best.params.equals(vp.fit(vp.GJR(), y).params)
