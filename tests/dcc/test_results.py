"""What a fit of dynamic correlations goes on to: draws, forecasts, files, backtests, PyMC."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import volpm as vp
from tests.dcc import oracle

EACH = pytest.mark.parametrize("model", oracle.MODELS.values(), ids=oracle.MODELS)
RATES = vp.log_returns(vp.datasets.ecb_rates()[["USD", "JPY", "GBP"]]).iloc[-1200:]


@EACH
def test_a_long_simulation_gives_back_its_parameters(model):
    fit = vp.fit(model, oracle.sample(model, 12_000, seed=1))
    for name, value in oracle.truth(model).items():
        at = [label for label in fit.params.index if label.partition("[")[0] == name]
        assert (abs(fit.params[at] - value) < 4 * fit.std_errors[at]).all()
    assert_allclose(fit.correlation, oracle.RHO, atol=0.07)
    assert fit.test_constant_correlation().pvalue < 1e-6
    assert fit.diagnostics().loc[["portmanteau", "correlation dynamics"], "pvalue"].min() > 1e-3
    assert not [note for note in fit.notes if note.code == "unidentified"]


@EACH
def test_forecasts_against_their_simulated_paths(model):
    ahead = vp.fit(model, oracle.sample(model)).forecast(10, paths=40_000)
    paths = ahead.simulated_returns.to_numpy().reshape(10, -1, 3)
    for step in (1, 2, 10):
        y, h = paths[step - 1], ahead.covariance(step).to_numpy()
        products = y[:, :, None] * y[:, None, :]
        # Beyond step 1 the forecast of R is an approximation, but for BEKK.
        slack = (
            0.02
            * (step > 1 and not model.form.tied)
            * np.sqrt(np.outer(h.diagonal(), h.diagonal()))
        )
        assert (abs(products.mean(axis=0) - h) < 4 * stats.sem(products) + slack).all()


@EACH
def test_updates_and_files(model, tmp_path):
    fit = vp.fit(model, RATES[:1000])
    later = fit.update(RATES[1000:1100]).update(RATES[1100:])
    rho = oracle.correlations(
        later.std_residuals.to_numpy(), fit.params, model.form.corrected, 1000
    )
    s = later.volatility.to_numpy()
    h = rho[:-1] * s[:, :, None] * s[:, None, :]
    assert_allclose(later.correlation_at(RATES.index[-1]), rho[-2], 1e-8)
    assert_allclose(later.forecast().correlation(), rho[-1], 1e-8)
    assert later.loglik == pytest.approx(
        oracle.loglik(RATES.to_numpy(), h, fit.params.get("dcc_nu"))
    )
    for result in (fit, later):
        result.save(tmp_path / "dcc.volpm")
        for copy in (vp.load(tmp_path / "dcc.volpm"), pickle.loads(pickle.dumps(result))):
            assert copy.model == result.model
            assert_allclose(copy.forecast(3).covariance(3), result.forecast(3).covariance(3))
            if result is fit:
                assert (copy.estimator, copy.aic) == (fit.estimator, fit.aic)
                assert_allclose(copy.std_errors, fit.std_errors, 1e-5)
    assert later.refit().loglik >= later.loglik - 10
    assert vp.filter(fit.model, fit.params, RATES[:1000]).loglik == pytest.approx(fit.loglik)


def test_margins_of_any_kind_and_the_usual_tests():
    own = {
        "USD": vp.Model(vp.EGARCH(), mean=vp.ARMA(ar=1)),
        "JPY": vp.Model(vp.GJR(), shocks=vp.SkewT()),
    }
    own["GBP"] = vp.Model(vp.LogGARCH(), mean=vp.Constant())
    fit = vp.fit(vp.DCC(own, asymmetric=True), RATES)
    alone = vp.fit(own["GBP"], RATES["GBP"])
    assert_allclose(fit.std_errors.filter(like="GBP"), alone.std_errors, 1e-6)
    assert_allclose(np.sqrt(np.diag(fit.cov())), fit.std_errors, 1e-6)
    ratio = fit.params["dcc_g"] / fit.std_errors["dcc_g"]
    assert fit.test_zero("dcc_g", "t").pvalue == pytest.approx(
        stats.norm.sf(ratio) if ratio else 1, 0.01, 0.5 * (not ratio)
    )
    assert fit.test_linear("dcc_a + dcc_b = 0.5").pvalue < 0.05
    assert (
        fit.forecast(5)
        .portfolio([1, 1, 1])
        .expected_shortfall(cumulative=True)
        .is_monotonic_increasing
    )
    with pytest.raises(vp.ModelError, match="test_constant_correlation"):
        fit.test_zero(["dcc_a", "dcc_g"])


def test_a_fixed_parameter_of_bekk_stays_fixed():
    again = vp.fit(vp.BEKK(), RATES, fixed={"dcc_b": 0.9}).refit()
    assert again.params[["beta[JPY,1]", "dcc_b"]].tolist() == [0.9, 0.9]
    with pytest.raises(vp.ModelError, match="follows from"):
        vp.fit(vp.BEKK(), RATES, fixed={"beta": 0.9})


def test_constant_correlations_earn_a_note():
    params = oracle.MARGIN | {"rho": oracle.RHO}
    fit = vp.fit(vp.DCC(), vp.simulate(vp.CCC(diagonal=True), params, 1500, seed=0)["returns"])
    assert fit.converged
    assert any("no clear sign that the correlations move" in note for note in fit.notes)


@pytest.mark.parametrize("model", [vp.DCC(), vp.CCC(diagonal=True)])
def test_a_backtest_of_the_least_variance(model):
    found = vp.backtest(
        model, RATES[:1010], window=1000, refit_every=None, weights="minimum_variance"
    )
    ahead = vp.fit(model, RATES[:1000]).update(RATES[1000:1009]).forecast()
    weights = ahead.minimum_variance()
    assert_allclose(found.weights.iloc[-1], weights, 1e-6)
    assert found.returns.iloc[-1] == pytest.approx(weights @ RATES.iloc[1009])
    assert found.value_at_risk().iloc[-1] == pytest.approx(
        ahead.portfolio(weights).value_at_risk()[1]
    )


def test_bad_panels_name_their_series():
    late = RATES.assign(JPY=RATES["JPY"][300:])
    for y, message in [
        (RATES.assign(copy=RATES["USD"]), "'USD', 'copy' are duplicates"),
        (RATES.assign(flat=0.0), "'flat' are constant"),
    ]:
        for shrink in (False, True):
            with pytest.raises(vp.DataError, match=message):
                vp.fit(vp.DCC(), y, shrink=shrink)
    kept = vp.fit(vp.DCC(), late, common_dates=True)
    assert kept.nobs == 900
    assert "Trimmed 300 leading" in kept.notes[0]
    for ask, message in [
        (lambda: kept.correlation_at("1990-01-01"), "not one date"),
        (lambda: vp.simulate(kept.model, kept.params, 5), "'rho'"),
        (lambda: vp.DCC(shocks=vp.GED()), "joint law"),
        (lambda: vp.fit(vp.CCC(), RATES, shrink=True), "Drop it"),
        (lambda: vp.fit(vp.DCC(), RATES, estimator="joint"), "composite"),
        (lambda: vp.DCC(shocks=vp.Normal(), copula=vp.StudentT()), "Keep one"),
    ]:
        with pytest.raises(vp.VolpmError, match=message):
            ask()
    assert len(vp.simulate(kept.model, {**kept.params, "rho": kept.correlation}, 5)) == 5


def test_given_shocks_are_mixed_by_each_period_s_root():
    from scipy.linalg import sqrtm

    params, shocks = (
        oracle.truth(vp.DCC()) | {"rho": oracle.RHO},
        np.array([[2.0, -1, 0.5], [1, 1, 1]]),
    )
    path = vp.simulate(vp.DCC(), params, 2, shocks=shocks)
    z = (path["returns"] / path["volatility"]).to_numpy()
    following = oracle.scaled(0.96 * oracle.RHO + 0.04 * np.outer(z[0], z[0]))
    assert_allclose(z, [sqrtm(oracle.RHO) @ shocks[0], sqrtm(following) @ shocks[1]])


@pytest.mark.parametrize("name", ["plain", "all"])
def test_the_density_in_pymc(name):
    import pymc as pm

    from volpm.bayes.evaluating import INTERPRETED

    fit = vp.fit(oracle.MODELS[name], RATES)
    with pm.Model() as given:
        vp.Process("y", fit.model, fit.params, observed=RATES)
    with pm.Model() as free:
        vp.Process("y", fit.model, vp.priors(fit.model, RATES), observed=RATES)
    assert given.logp().eval(mode=INTERPRETED) == pytest.approx(fit.loglik)
    assert free["dcc_a"].ndim == 0


@pytest.mark.long
def test_the_posterior_lies_around_the_two_steps():
    y = oracle.sample(vp.DCC(), 3000)
    posterior = vp.sample(vp.DCC(), y, draws=400, chains=2, random_seed=1, progressbar=False)
    fit = vp.fit(vp.DCC(), y)
    table = vp.compare(fit, posterior).table
    assert (abs(table["mean"] - table["estimate"]) < 1.5 * table["sd"]).all()
    draws = posterior.draws.iloc[posterior._spaced(None, 800, 200)]
    each = [vp.filter(vp.DCC(), dict(draw), y).forecast(2) for _, draw in draws.iterrows()]
    first, second = (np.mean([own.covariance(step) for own in each], axis=0) for step in (1, 2))
    assert_allclose(posterior.forecast(2).covariance(1), first, 1e-6)
    assert_allclose(posterior.forecast(2).covariance(2), second, atol=2e-3)
    assert_allclose(posterior.correlation, fit.correlation, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*oracle.MODELS, "composite"])
def test_intervals_cover(name):
    model, wide = (
        oracle.MODELS.get(name, vp.DCC(series=[*map(str, range(20))])),
        name == "composite",
    )
    true, missed, samples = pd.Series(oracle.truth(model)).filter(like="dcc"), [], 300
    for seed in range(samples):
        y = oracle.sample(model, 2500, seed, 0.3 if wide else oracle.RHO)
        ends = vp.fit(model, y, estimator="composite" if wide else None).conf_int().loc[true.index]
        missed.append(~true.between(ends["lower"], ends["upper"]))
    rates = pd.DataFrame(missed).mean()
    print(f"\n| {name} | {' | '.join(f'{100 * rate:.1f}' for rate in rates)} |")
    assert rates.max() < 0.05 + 4 * np.sqrt(0.05 * 0.95 / samples)


@pytest.mark.slow
def test_the_size_of_the_test_of_constant_correlation():
    params, model = oracle.MARGIN | {"rho": oracle.RHO}, vp.CCC(diagonal=True)
    fits = (
        vp.fit(vp.DCC(), vp.simulate(model, params, 1500, seed=k)["returns"]) for k in range(300)
    )
    rejected, converged = np.mean(
        [(f.test_constant_correlation().pvalue < 0.05, f.converged) for f in fits], 0
    )
    print(f"\nrejected {rejected:.3f}, converged {converged:.3f}")
    assert abs(rejected - 0.05) < 3 * np.sqrt(0.05 * 0.95 / 300)


@pytest.mark.parametrize("margin", [vp.EWMA(), vp.RollingWindow(30)], ids=str)
def test_margins_without_parameters(margin):
    """Its last stage is that of unit variances on the margins' own shocks."""
    y = vp.log_returns(vp.datasets.ecb_rates()[["USD", "JPY", "GBP"]])[:1000]
    fit, own = vp.fit(vp.DCC(margin), y), [vp.filter(margin, {}, y[name]) for name in y]
    z = pd.concat([each.std_residuals for each in own], axis=1, keys=y.columns)
    unit = vp.fit(vp.DCC(vp.GARCH(arch=0, garch=0)), z, fixed={"omega": 1.0})
    np.testing.assert_allclose(fit.params, unit.params[["dcc_a", "dcc_b"]], rtol=1e-6)
    np.testing.assert_allclose(fit.std_errors, unit.std_errors[["dcc_a", "dcc_b"]], rtol=1e-4)
    assert fit.aic == pytest.approx(-2 * fit.loglik + 2 * (2 + 3)) and "dcc_a" in fit.summary()
    ahead = [each.forecast(3).variance for each in own]
    np.testing.assert_allclose(fit.forecast(3).variance.T, ahead)
    constant = vp.fit(vp.CCC(diagonal=margin), y)
    np.testing.assert_allclose(constant.correlation, fit.correlation)
