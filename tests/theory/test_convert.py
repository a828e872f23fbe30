"""Conversions, against a published table and against arch's own likelihood and errors."""

import warnings

import numpy as np
import pandas as pd
import pytest
from arch import univariate as peer
from hypothesis import given
from hypothesis import strategies as st

import volpm as vp
from volpm.results import convert

PARAMS = {"omega": 0.05, "alpha_pos": 0.04, "alpha_neg": 0.14, "beta": 0.85}


@pytest.fixture(scope="module")
def y():
    return vp.simulate(vp.GJR(), PARAMS, 1500, seed=3)["returns"].rename("close") + 0.05


def test_laurents_table_with_its_standard_errors(shared, reference):
    published = reference["laurent_aparch"]["published"]
    returns = pd.read_csv(shared / "data/nikkei_returns.csv")["value"]
    fit = vp.fit(vp.Model(vp.APARCH(), mean=vp.Constant()), returns)
    found = convert.to_agarch(fit, cov="hessian")
    assert found.params.to_numpy() == pytest.approx(list(published["params"].values()), rel=1e-4)
    errors = list(published["se_hessian"].values())
    assert found.std_errors.to_numpy() == pytest.approx(errors, rel=0.01)
    back = convert.from_agarch(fit.model, published["params"], cov=found.cov)
    assert back.params.to_numpy() == pytest.approx(fit.params.to_numpy(), rel=2e-4)
    assert back.cov.to_numpy() == pytest.approx(fit.cov("hessian").to_numpy(), rel=0.01, abs=1e-8)


def regressor(y):
    return pd.DataFrame({"market": np.sin(np.arange(len(y)))}, y.index)


PEERS = {
    "gjr, ar, skewed": lambda y: peer.ARX(
        y, lags=[1, 3], volatility=peer.GARCH(p=2, o=1), distribution=peer.SkewStudent()
    ),
    "tarch, regressor": lambda y: peer.LS(y, regressor(y), volatility=peer.GARCH(o=1, power=1.0)),
    "threshold power": lambda y: peer.ZeroMean(y, volatility=peer.GARCH(o=1, power=1.5)),
    "aparch": lambda y: peer.ConstantMean(y, volatility=peer.APARCH()),
    "egarch, ged": lambda y: peer.ZeroMean(
        y, volatility=peer.EGARCH(o=1), distribution=peer.GeneralizedError()
    ),
    "garch in mean, t": lambda y: peer.ARCHInMean(
        y, volatility=peer.GARCH(), distribution=peer.StudentsT(), form="var"
    ),
    "ewma": lambda y: peer.ZeroMean(y, volatility=peer.EWMAVariance(None)),
}


@pytest.mark.parametrize("name", PEERS)
def test_a_result_of_arch_has_the_same_likelihood_here(name, y):
    result = PEERS[name](y).fit(disp="off")
    found = convert.from_arch(result)
    x = regressor(y) if found.model.terms else None
    ours = vp.filter(found.model, found.params, y, x, start="backcast")
    assert ours.loglik == pytest.approx(result.loglikelihood, abs=1e-6)
    if name not in ("threshold power", "gjr, ar, skewed"):  # These come back in a wider form.
        back = convert.to_arch(found.model, found.params, cov=found.cov)
        pd.testing.assert_series_equal(back.params, result.params)
        assert back.std_errors.to_numpy() == pytest.approx(result.std_err.to_numpy())


def test_our_fit_has_archs_estimates_and_errors(y):
    fit = vp.fit(vp.GJR(), y, start="backcast")
    result = peer.ZeroMean(y, volatility=peer.GARCH(o=1)).fit(disp="off", cov_type="classic")
    found = convert.to_arch(fit, cov="hessian")
    assert found.params.to_dict() == pytest.approx(result.params.to_dict(), rel=2e-3)
    assert found.std_errors.to_dict() == pytest.approx(result.std_err.to_dict(), rel=0.01)


def test_lags_that_we_skip_are_zero_for_arch(y):
    family = vp.GARCH(arch=[2])
    params = {"omega": 0.1, "alpha": 0.1, "beta": 0.8}
    theirs = convert.to_arch(family, params).params
    fixed = peer.ZeroMean(y, volatility=peer.GARCH(p=2)).fix(theirs)
    ours = vp.filter(family, params, y, start="backcast")
    assert ours.loglik == pytest.approx(fixed.loglikelihood)
    assert convert.from_arch(fixed).std_errors.isna().all()
    with pytest.raises(vp.ModelError, match=r"has no alpha\[1\]"):
        convert.from_arch(family, {**theirs, "alpha[1]": 0.05})


@given(st.floats(0.01, 0.5), st.floats(-0.99, 0.99), st.floats(0.3, 4), st.floats(-3, 3))
def test_both_forms_give_the_same_news(alpha, gamma, power, e):
    given = {"omega": 1.0, "alpha": alpha, "gamma": gamma, "beta": 0.5, "power": power}
    ours = convert.from_agarch(vp.APARCH(), given).params
    news = ours["alpha_pos[1]" if e > 0 else "alpha_neg[1]"] * abs(e) ** power
    assert news == pytest.approx(alpha * (abs(e) - gamma * e) ** power)
    back = convert.to_agarch(vp.APARCH(), ours).params
    assert back.tolist() == pytest.approx(list(given.values()), abs=1e-9)


def test_no_standard_error_is_made_up_on_the_boundary():
    labels = list(vp.Model(vp.GJR()).labels)
    cov = pd.DataFrame(np.eye(4) * 1e-4, labels, labels)
    found = convert.to_agarch(vp.GJR(), PARAMS | {"alpha_pos": 0.0}, cov=cov)
    assert found.params["gamma[1]"] == 1
    assert found.std_errors.isna().tolist() == [False, True, True, False]
    assert "singular" in found.notes[0]


def test_rescaling_by_arch_is_announced(y):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = peer.ZeroMean(y / 100, volatility=peer.GARCH(), rescale=True).fit(disp="off")
    with pytest.warns(vp.VolpmWarning, match="100 times the data"):
        convert.from_arch(result)


def test_what_cannot_be_converted_is_refused(y):
    agarch = {"omega": 0.1, "alpha": 0.1, "gamma": 1.5, "beta": 0.8}
    figarch = peer.ZeroMean(y, volatility=peer.FIGARCH()).fix([0.1, 0.1, 0.4, 0.3])
    for call, words in [
        (lambda: convert.to_arch(vp.LogGARCH(), PARAMS), "arch has no LogGARCH"),
        (lambda: convert.to_agarch(vp.LogGARCH(), PARAMS), "AGARCH form is for"),
        (lambda: convert.from_agarch(vp.GJR(), agarch), "gamma must lie"),
        (lambda: convert.from_agarch(vp.GJR(), PARAMS), "params must hold"),
        (lambda: convert.to_arch(vp.GJR(), PARAMS, cov=np.eye(4)), "DataFrame"),
        (lambda: convert.from_arch(figarch), "no built-in FIGARCH"),
        (
            lambda: convert.to_arch(vp.Model(vp.GJR(), covariates=["v"]), PARAMS | {"pi": 0.1}),
            "neither covariates",
        ),
    ]:
        with pytest.raises(vp.ModelError, match=words):
            call()


def test_a_law_that_arch_lacks_has_a_note():
    class Laplace(vp.Normal):
        def log_density(self, p, z):
            return -(2**0.5) * abs(z) - np.log(2) / 2

    params = {"omega": 0.1, "alpha": 0.1, "beta": 0.8}
    assert vp.convert.to_arch(vp.GARCH(), params).notes == ()
    (note,) = vp.convert.to_arch(vp.Model(vp.GARCH(), shocks=Laplace()), params).notes
    assert "no law like Laplace" in note
