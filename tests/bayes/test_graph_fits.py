"""Inference on a fitted PyMC graph, against the built-in model with the same likelihood."""

import pickle

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import volpm as vp
from tests.bayes import plain
from volpm.bayes.versions import inference_data

RATES = vp.log_returns(vp.datasets.ecb_rates()).iloc[-2000:]
Y, X = RATES["USD"].to_numpy(), RATES["GBP"].to_numpy() ** 2


def assert_same_fit(found, fit, rtol=1e-4):
    assert isinstance(found, vp.Fit)
    assert found.converged
    assert found.nobs == fit.nobs
    assert found.loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert_allclose(found.std_errors, fit.std_errors, rtol)
    assert_allclose(found.pvalues, fit.pvalues, 10 * rtol, 1e-12)


@pytest.fixture(scope="module")
def pair():
    return vp.fit_pymc(plain.garch_x(Y, X), cov="robust"), plain.built_in(Y, X)


@pytest.mark.parametrize("form", plain.FORMS)
@pytest.mark.parametrize("unit", [1, 0.01])
def test_a_plain_scan_is_the_built_in_model(form, unit):
    found = vp.fit_pymc(plain.garch_x(Y * unit, X * unit**2, form))
    assert_same_fit(found, plain.built_in(Y * unit, X * unit**2))
    assert "slow" not in [note.code for note in found.notes]


@pytest.mark.parametrize(
    "kind", ["robust", "semistrong", "iid", "sandwich", "hessian", "opg", "hac"]
)
def test_every_covariance(pair, kind):
    assert_allclose(*(each.cov(kind) for each in pair), rtol=1e-4)


@pytest.mark.parametrize("method", ["wald", "t", "lr", "score"])
def test_on_the_boundary(pair, method):
    found, fit = pair[0].test_zero("pi", method), pair[1].test_zero("x", method)
    assert (found.law, found.pvalue) == (fit.law, pytest.approx(fit.pvalue, rel=1e-3))


def test_the_other_results(pair):
    found, fit = pair
    assert_allclose(found.volatility, fit.volatility, 1e-5)
    assert_allclose(found.pit, fit.pit, atol=1e-5)
    assert_allclose(found.portmanteau(), fit.portmanteau(), 1e-3, 1e-6)
    assert_allclose(*(each.diagnostics()["statistic"].drop("break") for each in pair), 1e-3)
    assert_allclose(found.conf_int(method="profile"), fit.conf_int(method="profile"), 1e-2, 1e-6)
    tests = found.test_linear("alpha + beta = 1"), fit.test_linear("alpha[1] + beta[1] = 1")
    assert tests[0].pvalue == pytest.approx(tests[1].pvalue, 1e-3)
    assert_allclose(*(each.delta_method(lambda p: p.iloc[1] / p.iloc[2]) for each in pair), 1e-4)
    assert "Portmanteau" in found.summary()
    assert_allclose(pickle.loads(pickle.dumps(found)).cov("hac"), found.cov("hac"))


@pytest.mark.long
def test_a_graph_without_loops_gives_the_same_with_a_note(pair):
    with pytensor.config.change_flags(mode="NUMBA"):
        found = vp.fit_pymc(plain.garch_x(Y, X, plain.reversed_twice), cov="robust")
        assert_same_fit(found, pair[1], 1e-3)
        assert_allclose(found.cov("sandwich"), pair[1].cov("sandwich"), 2e-3)
        assert_allclose(found.portmanteau(), pair[1].portmanteau(), 1e-3, 1e-6)
        assert "slow" in [note.code for note in found.notes]


def gaussian_potential(y, h):
    pm.Deterministic("z", y / pt.sqrt(h))
    pm.Deterministic("odd", pt.sign(y) * pt.sqrt(y**2 / h))
    pm.Potential("terms", -(np.log(2 * np.pi) + pt.log(h) + y**2 / h) / 2)


def test_residuals_that_the_user_names(pair):
    model = plain.garch_x(Y, X, observe=gaussian_potential)
    blind, named, odd = (vp.fit_pymc(model, residuals=r) for r in (None, "z", model["odd"]))
    assert_allclose(blind.std_errors, np.sqrt(np.diag(pair[1].cov("sandwich"))), 1e-4)
    assert "residuals=" in blind.summary()
    for ask in (blind.portmanteau, lambda: blind.volatility, lambda: odd.volatility):
        with pytest.raises(vp.ModelError, match="residuals="):
            ask()
    assert_allclose(named.portmanteau(), pair[1].portmanteau(), 1e-3, 1e-6)
    assert_allclose(named.cov("iid"), pair[1].cov("iid"), 1e-4)
    assert_allclose(odd.std_residuals, pair[1].std_residuals, atol=1e-5)
    assert_allclose(*(f.portmanteau()["autocorrelation"] for f in (odd, pair[1])), atol=1e-3)
    assert "shock law" not in odd.diagnostics().index
    with pytest.raises(vp.ModelError, match="Did you mean 'odd'"):
        vp.fit_pymc(model, residuals="od")


def test_a_mean_student_shocks_and_a_first_period_that_only_conditions():
    days = RATES.index.day_of_week.to_numpy()[1:] % 2
    with pm.Model(coords={"date": RATES.index[1:]}) as model:
        mu, nu = pm.Normal("mu", shape=2), pm.Gamma("nu", 2, 0.1)
        p = [pm.HalfNormal("omega"), pm.Uniform("alpha"), pm.Uniform("beta"), np.float64(0)]
        e = Y - mu[np.append(0, days)]
        h = plain.scan(plain.step, [e[:-1], e[:-1]], [pt.as_tensor(Y.var())], p)
        pm.StudentT(
            "y", nu, mu=mu[days], sigma=pt.sqrt(h * (nu - 2) / nu), observed=Y[1:], dims="date"
        )
    found = vp.fit_pymc(model, cov="robust")
    mean, x = vp.Constant(regressors={"odd": 0}), {"odd": np.append(0.0, days)}
    own = vp.Model(vp.GARCH(), mean=mean, shocks=vp.StudentT(), covariates=[])
    fit = vp.fit(own, RATES["USD"], x, start=Y.var(), skip=1)
    assert found.loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert_allclose(found.std_errors[["mu[0]", "nu"]], fit.std_errors[["mu", "nu"]], 1e-3)
    pd.testing.assert_series_equal(
        found.volatility, fit.volatility[1:], check_names=False, rtol=1e-5, check_freq=False
    )
    assert_allclose(found.portmanteau(), fit.portmanteau(), 1e-3, 1e-6)


def test_pymc_s_own_garch_and_laplace_shocks():
    with pm.Model() as model:
        p = pm.HalfNormal("omega"), pm.Uniform("alpha"), pm.Uniform("beta")
        pm.GARCH11("y", *p, initial_vol=Y.std(), observed=Y)
    found, fit = vp.fit_pymc(model, cov="robust"), vp.fit(vp.GARCH(), Y, start=Y.var())
    assert_same_fit(found, fit)
    assert_allclose(found.volatility, fit.volatility, 1e-5)
    model = plain.garch_x(Y, X, observe=lambda y, h: pm.Laplace("y", 0, pt.sqrt(h / 2), observed=y))
    assert not found._likelihood.program.foreign
    found = vp.fit_pymc(model)
    law = stats.laplace(scale=found.volatility / np.sqrt(2))
    assert found.loglik == pytest.approx(law.logpdf(Y).sum())
    assert_allclose(found.pit, law.cdf(Y), atol=1e-6)


def test_new_data_are_read_and_an_earlier_fit_stays():
    model = plain.garch_x(Y, X)
    first = vp.fit_pymc(model)
    for size in (2000, 1500):
        pm.set_data({"returns": 2 * Y[:size], "x": X[:size]}, model)
        assert_same_fit(vp.fit_pymc(model), plain.built_in(2 * Y[:size], X[:size]))
    assert_allclose(first.volatility, plain.built_in(Y, X).volatility, 1e-5)


def test_what_a_graph_cannot_do(pair, tmp_path):
    found = pair[0]
    for ask, message in [
        (lambda: found.forecast(2), "vp.Process"),
        (lambda: found.update([0.1]), "vp.Recursion"),
        (lambda: found.save(tmp_path / "graph.volpm"), "vp.Recursion"),
        (lambda: found.refit(Y), "pm.set_data"),
        (found.risk_interval, "vp.Recursion"),
        (found.stationarity, "vp.Recursion"),
        (found.test_stationarity, "vp.Recursion"),
    ]:
        with pytest.raises(vp.ModelError, match=message):
            ask()


@pytest.mark.parametrize("covariate", [np.asarray, lambda x: pm.Data("x", x)])
def test_a_process_forecasts_about_its_future_mean(covariate):
    other, future = RATES["JPY"].to_numpy(), np.array([0.5, -1.0, 2.0])
    with pm.Model() as model:
        params, mean = vp.priors(vp.GJR(), Y, {"x": X}), pm.Normal("slope") * other
        vp.Process("y", vp.GJR(), params, {"x": covariate(X)}, mean=mean, observed=RATES["USD"])
    found = vp.fit_pymc(model)
    slope, own = found.params["slope"], found.params.drop("slope")
    expected = vp.filter(vp.GJR(), own, Y - slope * other, {"x": X}).forecast(
        3, "last", tails="residuals"
    )
    ahead = found.forecast(3, "last", mean=future)
    assert found.volatility.index.equals(RATES.index)
    assert ahead.origin == RATES.index[-1]
    assert_allclose(ahead.variance, expected.variance)
    assert_allclose(ahead.mean, future)
    assert_allclose(ahead.value_at_risk(), expected.value_at_risk() - future)
    assert_allclose(
        ahead.quantile(0.3, cumulative=True),
        expected.quantile(0.3, cumulative=True) + future.cumsum(),
    )
    assert_allclose(found.pit, stats.norm.cdf(found.std_residuals), atol=1e-12)
    with pytest.raises(vp.DataError, match="mean="):
        found.forecast(3, "last")


def regimes(starts):
    with pm.Model() as model:
        densities = []
        for k, values in enumerate(starts):
            names = zip(("omega", "alpha", "beta"), values, strict=True)
            params = {name: pm.Uniform(f"{name}_{k}", 0, 2, initval=v) for name, v in names}
            densities.append(vp.graph(vp.GARCH(), params, Y).loglik)
        weight = pm.Uniform("weight", initval=0.5)
        pm.Potential(
            "y", pt.logaddexp(pt.log(weight) + densities[0], pt.log1p(-weight) + densities[1])
        )
    return model


@pytest.mark.parametrize("order", [1, -1])
def test_the_search_starts_from_the_initvals(order):
    starts = [(0.001, 0.02, 0.95), (0.05, 0.1, 0.85)][::order]
    paths = [
        vp.filter(vp.GARCH(), dict(zip(["omega", "alpha", "beta"], s, strict=True)), Y)
        for s in starts
    ]
    height = np.log(np.mean([stats.norm.pdf(Y, scale=p.volatility) for p in paths], axis=0)).sum()
    found = vp.fit_pymc(regimes(starts))
    assert found.converged
    assert found.loglik > max(height, vp.fit(vp.GARCH(), Y).loglik + 10)
    assert order * (found.params["omega_1"] - found.params["omega_0"]) > 0


@pytest.mark.parametrize("start", [tuple(vp.fit(vp.GARCH(), Y).params), (None,) * 3])
def test_equal_regimes_are_a_saddle_that_the_search_leaves(start):
    assert vp.fit_pymc(regimes([start, start])).loglik > vp.fit(vp.GARCH(), Y).loglik + 10


def test_compare_with_the_model_s_own_draws(pair):
    found, generator = pair[0], np.random.default_rng(0)
    draws = generator.multivariate_normal(found.params, found.cov(), (4, 500))

    def idata(values, y=Y):
        named = {n: (("chain", "draw"), values[..., k]) for k, n in enumerate(plain.LABELS)}
        data = xr.Dataset({"y": ("time", y)})
        return inference_data({"posterior": xr.Dataset(named), "observed_data": data})

    both = vp.compare(found, idata(draws))
    assert both.table["agree"].all()
    assert not both.notes
    assert_allclose(both.table["mean"], draws.mean(axis=(0, 1)))
    draws[0] += found.std_errors.to_numpy()
    apart = vp.compare(found, idata(draws))
    assert "not converged" in apart.notes[0]
    assert "not converged" in str(apart).splitlines()[2]
    with pytest.raises(vp.DataError, match="different data"):
        vp.compare(found, idata(draws, 2 * Y))
