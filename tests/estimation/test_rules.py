"""Integrated GARCH, a variance target and the constraint of stationarity."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import volpm as vp
from tests import oracles

Y = pd.Series(oracles.garch_sample(3000, seed=2, omega=0.1, up=0.04, down=0.12, beta=0.8))
X = {"a": np.random.default_rng(0).uniform(0, 2, len(Y))}
IGARCH = vp.GARCH(integrated=True)


def test_a_target_gives_the_maximum_of_a_plain_loop():
    def loss(point):
        params = {
            "omega": np.mean(Y**2) * (1 - point.sum()),
            "alpha[1]": point[0],
            "beta[1]": point[1],
        }
        variance, e = oracles.run(oracles.Aparch(2), params, Y.to_numpy())
        return -oracles.loglik_terms("Normal", params, variance, e).sum()

    fit = vp.fit(vp.GARCH(), Y, target_variance=True)
    assert fit.loglik == pytest.approx(-loss(fit.params.to_numpy()[1:]), abs=1e-8)
    assert_allclose(optimize.approx_fprime(fit.params.to_numpy()[1:], loss), 0, atol=0.01)
    assert fit.aic == pytest.approx(6 - 2 * fit.loglik) and fit.estimator == "two-step"


@pytest.mark.parametrize(
    ("model", "x"),
    [
        (vp.Model(vp.GJR(), mean=vp.ARMA(ar=1), shocks=vp.SkewT()), None),
        (vp.GARCH(arch=2), X),
        (vp.NAGARCH(), None),
        (vp.ComponentGARCH(), None),
        (vp.HARCH(), None),
    ],
    ids=lambda value: getattr(value, "label", ""),
)
def test_the_unconditional_variance_is_the_target(model, x):
    fit = vp.fit(model, Y, x, target_variance=True)
    assert fit.stationarity().variance == pytest.approx(np.mean(fit.residuals**2), rel=1e-4)
    assert fit.loglik <= vp.fit(model, Y, x).loglik and fit.std_errors["omega"] > 0


def spread_and_errors(model, truth, n, count, **options):
    paths = {k: vp.simulate(model, truth, n, seed=k)["returns"] for k in range(count)}
    panel = vp.fit_many(model, pd.DataFrame(paths), **options)
    return panel.params, panel.std_errors


def test_the_errors_cover_the_targets():
    """Here the target's error is most of omega's and alpha's."""
    model, truth = vp.GARCH(garch=0), {"omega": 1.0, "alpha": 0.3}
    params, errors = spread_and_errors(model, truth, 4000, 400, target_variance=True)
    assert_allclose(errors.mean(), params.std(), rtol=3 / np.sqrt(800))
    fit = vp.fit(model, vp.simulate(model, truth, 100_000, seed=1)["returns"], target_variance=True)
    # The variance of mean(y^2) in ARCH(1), from its kurtosis and its autocorrelations alpha^k.
    exact = (3 * (1 - 0.09) / (1 - 0.27) - 1) * 1.3 / 0.7 / 0.7**2 / 100_000
    error = fit.delta_method(lambda p: p["omega"] / (1 - p["alpha[1]"]))["std_error"]
    assert error == pytest.approx(np.sqrt(exact), rel=0.05)


def test_skewed_shocks_under_a_symmetric_law_get_a_note():
    model, truth = (
        vp.Model(vp.GJR(), shocks=vp.SkewT()),
        {"omega": 0.1, "alpha_pos": 0.01, "alpha_neg": 0.2, "beta": 0.7},
    )
    y = vp.simulate(model, truth | {"nu": 20, "skew": -0.4}, 5000, seed=0)["returns"]
    for fitted, noted in ((vp.GJR(), True), (model, False), (vp.GARCH(), False)):
        codes = [note.code for note in vp.fit(fitted, y, target_variance=True).notes]
        assert ("wrong-law" in codes) == noted


@pytest.mark.parametrize("family", [vp.GARCH(), vp.TARCH()], ids=lambda family: family.label)
def test_stationary_binds_only_where_it_must(family):
    assert_allclose(vp.fit(family, Y, stationary=True).params, vp.fit(family, Y).params, rtol=1e-6)
    growing = Y * np.exp(np.linspace(0, 5, len(Y)))
    assert vp.fit(family, growing).stationarity().persistence > 1
    fit = vp.fit(family, growing, stationary=True)
    assert 1 - 2e-6 < fit.stationarity().persistence < 1
    assert any("persistence < 1" in note for note in fit.notes)


@pytest.mark.parametrize("option", ["target_variance", "stationary"])
def test_the_option_lasts_through_a_file_a_refit_and_a_backtest(option, tmp_path):
    y, options = Y * np.exp(np.linspace(0, 5 * (option == "stationary"), len(Y))), {option: True}
    fit = vp.fit(vp.GARCH(), y[:2900], **options)
    fit.save(tmp_path / "fit.volpm")
    loaded, whole = vp.load(tmp_path / "fit.volpm"), vp.fit(vp.GARCH(), y, **options)
    assert loaded.std_errors.equals(fit.std_errors) and loaded.model == vp.Model(vp.GARCH())
    assert_allclose(loaded.update(y[2900:]).refit().params, whole.params, rtol=1e-5)
    test = vp.backtest(vp.GARCH(), y, window=2900, refit_every=None, **options)
    assert_allclose(test.forecasts["variance"], fit.update(y[2900:]).volatility[2900:] ** 2, 1e-6)


def test_every_kind_of_inference_takes_a_target():
    fit, free = vp.fit(vp.GJR(), Y, target_variance=True), vp.fit(vp.GJR(), Y)
    for method in ("wald", "lr", "score"):
        ours, theirs = (each.test_zero("alpha_pos", method).statistic for each in (fit, free))
        assert ours == pytest.approx(theirs, rel=0.25)
    for method in ("profile", "bootstrap"):
        widths = (fit.conf_int(method=m, bootstrap=199).diff(axis=1) for m in (method, "wald"))
        assert_allclose(*widths, rtol=0.3)
    assert_allclose(fit.portmanteau(6)["statistic"], free.portmanteau(6)["statistic"], atol=1)


@given(st.floats(0.01, 0.5), st.floats(0, 0.2), st.floats(0, 0.3))
def test_the_last_beta_makes_up_the_sum(first, second, beta):
    params = {"omega": 0.1, "alpha": [first, second], "beta[1]": beta}
    path = vp.filter(vp.GARCH(arch=2, garch=2, integrated=True), params, Y[:50])
    assert path.params[1:].sum() == pytest.approx(1)
    assert path.loglik == pytest.approx(
        vp.filter(vp.GARCH(arch=2, garch=2), path.params, Y[:50]).loglik
    )


def test_an_integrated_fit_alone_and_as_a_margin():
    fit = vp.fit(IGARCH, Y)
    assert fit.aic == pytest.approx(4 - 2 * fit.loglik) and "fixed" not in fit.summary().lower()
    assert fit.cov().loc["alpha[1]", "beta[1]"] == pytest.approx(-(fit.std_errors["beta[1]"] ** 2))
    both = vp.fit(vp.CCC(diagonal=IGARCH), pd.DataFrame({"a": Y, "b": Y.to_numpy()[::-1]}))
    assert_allclose([both.params[:3], both.std_errors[:3]], [fit.params, fit.std_errors], rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (vp.EGARCH(), {"target_variance": True}, "no closed form"),
        (vp.TARCH(), {"target_variance": True}, "no closed form"),
        (
            vp.Model(vp.GARCH(), mean=vp.Constant(in_mean="log")),
            {"target_variance": True},
            "in its mean",
        ),
        (IGARCH, {"target_variance": True}, "persistence of 1"),
        (vp.EWMA(), {"stationary": True}, "persistence of 1"),
        (vp.MarkovSwitching(vp.GARCH()), {"target_variance": True}, "has several"),
        (vp.GARCH(), {"target_variance": True, "fixed": {"omega": 1}}, "cannot be fixed"),
        (vp.GARCH(), {"target_variance": True, "cov": "hessian"}, "leaves out"),
        (IGARCH, {"fixed": {"beta": 0.9}}, "cannot be fixed"),
    ],
)
def test_refusals(model, options, words):
    with pytest.raises(vp.ModelError, match=words):
        vp.fit(model, Y, **options)


def test_a_beta_that_breaks_the_sum_is_refused():
    with pytest.raises(vp.ModelError, match=r"beta\[1\] = 0.9, not 0.8"):
        vp.filter(IGARCH, {"omega": 0.1, "alpha": 0.1, "beta": 0.8}, Y)
