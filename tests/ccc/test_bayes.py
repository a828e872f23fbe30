from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import volpm as vp
from tests.ccc import loops
from tests.ccc.loops import MODEL, NAMES, TRUTH, fitted, sample
from volpm.bayes.evaluating import INTERPRETED

QUIET = {"chains": 2, "random_seed": 1, "progressbar": False}

pytestmark = pytest.mark.filterwarnings("ignore::volpm.VolpmWarning")


@pytest.fixture(autouse=True)
def without_compiler():
    with pytensor.config.change_flags(cxx="", mode=INTERPRETED):
        yield


@cache
def posterior():
    return vp.sample(MODEL, sample(), draws=500, tune=300, **QUIET)


def test_the_posterior_lies_around_the_estimate():
    found, fit = posterior(), fitted("joint")
    table = found.table()
    assert table["r_hat"].max() < 1.03
    assert (abs(table["mean"] - fit.params) < 1.5 * fit.std_errors).all()
    assert_allclose(table["sd"][-3:], fit.std_errors[-3:], rtol=0.15)
    assert_allclose(found.correlation, fit.correlation, atol=0.005)
    chosen = found.idata["posterior"]["alpha"].sel(alpha_entry="c->a,1")
    assert_allclose(chosen.to_numpy().ravel(), found.draws["alpha[c->a,1]"])
    assert "rho[a,b]" in found.summary()


def test_what_follows_from_the_draws():
    found = posterior()
    bands, terms = found.volatility(draws=100), found.with_log_likelihood()["log_likelihood"]["y"]
    assert ((bands["lower"] < bands["mean"]) & (bands["mean"] < bands["upper"])).all().all()
    assert_allclose(bands["mean"], fitted("joint").volatility, rtol=0.1)
    assert_allclose(terms[0, 0].sum(), vp.filter(MODEL, found.draws.iloc[0], sample()).loglik)
    assert found.stationarity(draws=3).probability == 1


def test_the_forecast_is_the_mixture_over_the_draws():
    found, weights = posterior(), [0.5, 0.3, 0.2]
    draws = found.draws.iloc[np.linspace(0, 999, 200).astype(int)]
    each = [vp.filter(MODEL, row, sample()).forecast(3) for _, row in draws.iterrows()]
    ahead = found.forecast(3, paths=100_000)
    assert_allclose(ahead.variance, np.mean([one.variance for one in each], axis=0))
    assert_allclose(ahead.covariance(1), np.mean([one.covariance(1) for one in each], axis=0))
    mixed = np.mean([one.covariance(3) for one in each], axis=0)
    assert_allclose(ahead.covariance(3), mixed, rtol=2e-3)
    scales = np.sqrt([one.covariance(1).to_numpy() @ weights @ weights for one in each])
    exceeded = stats.norm.cdf(-ahead.portfolio(weights).value_at_risk(0.05)[1] / scales).mean()
    assert exceeded == pytest.approx(0.05, abs=1e-9)


def test_a_saved_posterior_comes_back(tmp_path):
    posterior().save(tmp_path / "joint.volpm")
    loaded = vp.load(tmp_path / "joint.volpm")
    assert loaded.draws.equals(posterior().draws)
    assert loaded.summary() == posterior().summary()
    assert loaded.forecast(2).covariance(2).equals(posterior().forecast(2).covariance(2))


def test_priors_and_fixed_values_are_heeded():
    """With all else fixed, the posterior of one correlation is an integral."""
    model, y = vp.CCC(series=NAMES[:2]), sample()[:40]
    fixed = {"omega": 1.0, "alpha": 0.0, "beta": 0.0}
    lkj = {"rho": pm.LKJCorr.dist(n=2, eta=20.0)}
    table = vp.sample(model, y, fixed=fixed, priors=lkj, **QUIET).table().iloc[-1]
    grid = np.linspace(-0.99, 0.99, 397)
    logs = [vp.filter(model, fixed | {"rho": r}, y).loglik + 19 * np.log(1 - r**2) for r in grid]
    mean = np.average(grid, weights=np.exp(logs - np.max(logs)))
    assert abs(table["mean"] - mean) < 4 * table["sd"] / np.sqrt(table["ess_bulk"])
    firm = {"beta": pm.Normal.dist([0.5, 0.6], 0.001)}
    found = vp.sample(model, y, priors=firm, draws=100, tune=200, **QUIET).params
    assert_allclose(found[["beta[a,1]", "beta[b,1]"]], [0.5, 0.6], atol=0.001)


def test_the_samplers_density_has_the_lkj_prior():
    lkj = {"rho": pm.LKJCorr.dist(n=3, eta=3.0)}
    fixed = dict(fitted("joint").params[:15])
    found = vp.sample(MODEL, sample()[:40], priors=lkj, fixed=fixed, draws=50, tune=100, **QUIET)
    matrices = [
        vp.filter(MODEL, row, sample()).correlation for _, row in found.draws[:4].iterrows()
    ]
    log_prior = found.idata["sample_stats"]["log_prior"][0, :4]
    a, b, c = np.meshgrid(*[np.linspace(-0.99, 0.99, 100)] * 3)
    mass = 8 * np.mean((1 + 2 * a * b * c - a**2 - b**2 - c**2).clip(0) ** 2)
    assert_allclose(log_prior, np.log(np.linalg.det(matrices) ** 2 / mass), atol=1e-6)


def test_a_process_has_the_fits_density_and_gradient():
    fit, (omega, alpha, rho) = fitted("two-step"), (pt.dvector(), pt.dmatrix(), pt.dmatrix())
    params = {
        "omega": pt.specify_shape(omega, 3),
        "alpha": pt.specify_shape(alpha, (3, 3)),
        "beta": fit.matrix("beta"),
        "rho": pt.specify_shape(rho, (3, 3)),
    }
    with pm.Model():
        returns = vp.Process("returns", vp.CCC(), params, observed=sample())
    logp = pm.logp(returns, sample().to_numpy().T)
    function = pytensor.function([omega, alpha, rho], [logp, pt.grad(logp, omega)])
    values = [fit.params.iloc[[0, 5, 10]], fit.matrix("alpha"), fit.correlation]
    w, a, r = (value.to_numpy() for value in values)
    assert_allclose(function(w, a, r)[0], fit.loglik, rtol=1e-12)
    assert_allclose(function(w, a, np.linalg.cholesky(r))[0], fit.loglik, rtol=1e-12)
    slopes = loops.differences(lambda at: function(at, a, r)[0], w)
    assert_allclose(function(w, a, r)[1], slopes, rtol=1e-4)
    indefinite = 1.6 * np.eye(3) - 0.6
    assert function(w, -a, r)[0] == function(w, a, indefinite)[0] == -np.inf


def test_a_graph_has_each_series_paths_and_the_gradient_by_the_returns():
    y, values = pt.matrix(shape=(3, 8)), sample().to_numpy()[:8].T
    graph, found = vp.graph(MODEL, TRUTH, y), vp.filter(MODEL, TRUTH, values.T)
    outputs = [graph.volatility, graph.loglik.sum(), pt.grad(graph.logp, y)]
    volatility, loglik, slopes = pytensor.function([y], outputs)(values)
    assert_allclose(volatility.T, found.volatility)
    assert_allclose(loglik, found.loglik)
    expected = loops.differences(
        lambda at: vp.filter(MODEL, TRUTH, at.reshape(3, 8).T).loglik, values.ravel()
    )
    assert_allclose(slopes.ravel(), expected, rtol=1e-4, atol=1e-6)


def test_compare_sets_either_estimator_beside_the_posterior():
    for fit in map(fitted, ["joint", "two-step"]):
        table = vp.compare(fit, posterior()).table
        assert_allclose(table[["estimate", "mean"]], np.c_[fit.params, posterior().params])
        assert table["agree"]["rho[a,b]"]


@pytest.mark.parametrize("diagonal", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_leave_future_out_continues_every_series(diagonal):
    model, y = vp.CCC(diagonal=diagonal), sample()[["a", "b"]][:1000] * [1, 5]
    found = vp.sample(model, y, draws=100, tune=150, **QUIET).leave_future_out(996)
    fit = vp.fit(model, y)
    joint = stats.multivariate_normal(cov=fit.correlation).logpdf(fit.std_residuals)
    expected = joint - np.log(fit.volatility).sum(axis=1)
    assert_allclose(found.pointwise["elpd"], expected[996:], atol=0.1)


def test_a_process_draws_correlated_paths():
    with pm.Model():
        paths = pm.draw(vp.Process("returns", MODEL, TRUTH, shape=(3, 20_000)), random_seed=0)
    found = vp.filter(MODEL, TRUTH, paths.T).std_residuals.cov()
    assert_allclose(found, TRUTH["rho"], atol=4 * np.sqrt(2 / 20_000))


def test_the_default_priors_have_lkj_correlations():
    with pm.Model() as context:
        params = vp.priors(MODEL, sample(), priors={"rho": pm.LKJCorr.dist(n=3, eta=2.0)})
        vp.Process("returns", MODEL, params, observed=sample())
    assert list(params) == ["omega", "alpha", "beta", "rho"]
    assert context.coords["rho_entry"] == ("a,b", "a,c", "b,c")
    assert np.isfinite(context.compile_logp()(context.initial_point()))
    for rho in pm.draw(params["rho"], 1500, random_seed=0).T:
        assert stats.kstest(rho, stats.beta(2.5, 2.5, -1, 2).cdf).pvalue > 0.001


def test_fit_pymc_refuses_several_series():
    with pm.Model() as context:
        params = TRUTH | {"omega": pm.HalfNormal("omega", shape=3)}
        vp.Process("returns", MODEL, params, observed=sample())
    with pytest.raises(vp.ModelError, match="several series"):
        vp.fit_pymc(context)


def test_series_with_their_own_models_in_pymc():
    model = vp.CCC(diagonal={"a": vp.APARCH(), "b": vp.Model(vp.EGARCH(), mean=vp.Constant())})
    y = sample()[["a", "b"]][:500]
    fit = vp.fit(model, y, estimator="joint")
    with pm.Model() as context:
        vp.Process("returns", model, vp.priors(model, y), observed=y)
    assert {"omega", "omega_2", "power", "mu"} < set(context.named_vars)
    with pm.Model():
        returns = vp.Process("returns", model, fit.params, observed=y)
    assert_allclose(pm.logp(returns, y.to_numpy().T).eval(), fit.loglik)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"priors": {"rho": pm.Uniform.dist(-1, 1)}}, "LKJCorr"),
        (lambda: {"priors": {"rho": pm.LKJCorr.dist(n=4, eta=1)}}, "n=3"),
        (lambda: {"stationary": True}, "for one series"),
    ],
)
def test_bad_priors(options, message):
    with pytest.raises(vp.ModelError, match=message):
        vp.sample(MODEL, sample(), **options())


@pytest.mark.long
def test_the_default_number_of_draws_is_that_of_the_release():
    found = posterior()
    assert found.volatility().equals(found.volatility(draws=500))
    assert not found.volatility().equals(found.volatility(draws=1000))
    assert len(found.stationarity().draws) == 100
    alone = vp.sample(vp.GARCH(), sample().iloc[:, 0], draws=600, chains=2, cores=1, random_seed=1)
    assert len(alone.stationarity().draws) == 1000
