"""A user's recursion and a user's shock law in PyMC, against NumPy loops, QML and simulation."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import volpm as vp
from examples.figarch import FIGARCH
from examples.neural_news import NeuralNews
from examples.realized_garch import RealizedGARCH
from examples.regime_switching import RegimeSwitching
from examples.time_varying_skew import TimeVaryingSkew
from tests import oracles
from tests.bayes.cases import GARCH, Y

QUIET = {"draws": 200, "tune": 200, "chains": 2, "random_seed": 1, "progressbar": False}
REALIZED = RealizedGARCH()
TRUTH = next(REALIZED.initial_values(1.0))

pytestmark = pytest.mark.filterwarnings("ignore::volpm.VolpmWarning")


class Logistic(vp.ShockLaw):
    def log_density(self, p, z):
        rate = np.pi / np.sqrt(3)
        return np.log(rate) - rate * z - 2 * pt.softplus(-rate * z)


class Laplace(vp.Recursion):
    """A law from PyMC."""

    def parameters(self):
        return [vp.Parameter("omega", lower=0, strict=True, units=1)]

    def initial_values(self, variance):
        yield {"omega": 0.3 * np.sqrt(variance)}

    def start(self, p, data):
        return {"size": pt.mean(pt.abs(data.y))}

    def laws(self, p, state, now):
        return {"y": pm.Laplace.dist(0, p.omega + state.size / 2)}

    def update(self, p, state, now):
        return {"size": pt.abs(now.y)}


def slow(model):
    return pytest.param(model, marks=pytest.mark.slow)


def name(model):
    return type(model).__name__


def first_values(model):
    return next(iter(model.initial_values(1.0)))


@cache
def realized():
    data = vp.simulate(REALIZED, TRUTH, 800, seed=1)
    return data["returns"].to_numpy(), {"log_rv": data["log_rv"].to_numpy()}


def realized_terms(p, y, log_rv):
    log_h = [np.log(np.mean(y**2))]
    for value in log_rv[:-1]:
        log_h.append(p["omega"] + p["beta"] * log_h[-1] + p["gamma"] * value)
    s = np.exp(np.array(log_h) / 2)
    centre = p["xi"] + p["phi"] * np.log(s**2) + p["tau1"] * y / s + p["tau2"] * ((y / s) ** 2 - 1)
    return stats.norm.logpdf(y, 0, s) + stats.norm.logpdf(log_rv, centre, p["sigma_u"])


def test_the_density_covers_every_observed_series_and_has_its_gradient():
    y, x = realized()
    point = np.concatenate([[*TRUTH.values()], y[:12], x["log_rv"][:12]])

    def split(v):
        return {label: v[k] for k, label in enumerate(TRUTH)}, v[8:20], v[20:]

    params, returns, measure = split(vector := pt.vector(shape=point.shape))
    graph = vp.graph(REALIZED, params, returns, {"log_rv": measure})
    terms, slopes = pytensor.function([vector], [graph.loglik, pt.grad(graph.logp, vector)])(point)
    assert_allclose(terms, realized_terms(*split(point)))
    expected = oracles.jacobian(lambda v: realized_terms(*split(v)).sum(), point)
    assert_allclose(slopes, expected, rtol=1e-5, atol=1e-6)
    with pm.Model() as built:
        vp.Process("y", REALIZED, TRUTH, x, observed=y)
    assert_allclose(built.compile_logp()({}), realized_terms(TRUTH, y, x["log_rv"]).sum())


@pytest.mark.parametrize(
    "model",
    [RegimeSwitching(), Laplace(), *map(slow, [FIGARCH(), NeuralNews(), TimeVaryingSkew()])],
    ids=name,
)
def test_the_density_and_its_gradient_by_the_returns_are_the_filter_s(model):
    params, y = first_values(model), pt.vector(shape=(15,))
    logp = pm.logp(vp.Process.dist(model, params, shape=15), y)
    value, slopes = pytensor.function([y], [logp, pt.grad(logp, y)])(Y[:15])
    assert_allclose(value, vp.filter(model, params, Y[:15]).loglik)
    expected = oracles.jacobian(lambda at: vp.filter(model, params, at).loglik, Y[:15])
    assert_allclose(slopes, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_without_an_adjoint_loop_the_scan_gives_the_gradient(monkeypatch):
    y = pt.vector(shape=(6,))
    graph = vp.graph(vp.GARCH(), GARCH, y, start=1.0)
    expected = pt.grad(graph.logp, y).eval({y: Y[:6]})
    monkeypatch.setattr("volpm.engine.program.Program.has_adjoint", property(lambda _: False))
    monkeypatch.delattr("volpm.bayes.ops.loops.adjoint_kernels")
    assert_allclose(pt.grad(graph.logp, y).eval({y: Y[:6]}), expected)


def test_a_realized_posterior_lies_around_qml_and_is_saved(tmp_path):
    found = vp.sample(REALIZED, *realized(), **QUIET | {"draws": 800})
    fit = vp.fit(REALIZED, *realized())
    table = vp.compare(fit, found).table
    assert (abs(table["mean"] - table["estimate"]) < 0.75 * table["sd"]).all()
    assert_allclose(table["sd"], np.sqrt(np.diag(fit.cov("hessian"))), rtol=0.2)
    assert_allclose(found.volatility()["mean"], fit.volatility, rtol=0.05)
    assert_allclose(found.forecast(3).variance, fit.forecast(3).variance, rtol=0.05)
    terms = found.with_log_likelihood()["log_likelihood"]["y"][0, 0]
    y, x = realized()
    assert_allclose(terms, realized_terms(found.draws.iloc[0], y, x["log_rv"]))
    ahead = found.leave_future_out(797).pointwise["elpd"]
    assert_allclose(ahead, realized_terms(fit.params, y, x["log_rv"])[797:], atol=0.1)
    found.save(tmp_path / "realized.volpm")
    assert vp.load(tmp_path / "realized.volpm", family=REALIZED).summary() == found.summary()
    assert_allclose(
        found.stationarity().draws["persistence"].mean(), fit.stationarity().persistence, 0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [RegimeSwitching(), FIGARCH(), NeuralNews(), TimeVaryingSkew(), Laplace()], ids=name
)
def test_the_posterior_lies_around_qml(model):
    y = vp.simulate(model, first_values(model), 3000, seed=2)["returns"]
    found = vp.sample(model, y, **QUIET)
    table = vp.compare(vp.fit(model, y), found).table
    print(table, found.notes, sep="\n")
    assert (abs(table["mean"] - table["estimate"]) < 3 * table["sd"]).all()
    assert np.isfinite(found.forecast(3).variance).all()


@pytest.mark.slow
def test_fit_pymc_of_a_recursion_equals_fit():
    y, x = realized()
    with pm.Model() as built:
        vp.Process("y", REALIZED, vp.priors(REALIZED, y, x), x, observed=y)
    extended, fit = vp.fit_pymc(built), vp.fit(REALIZED, y, x, cov="sandwich")
    assert_allclose(extended.params, fit.params, atol=1e-5)
    assert_allclose(extended.std_errors, fit.std_errors, rtol=2e-3)


def test_draws_simulate_the_series_that_x_lacks():
    dist = vp.Process.dist(REALIZED, TRUTH | {"omega": np.array([0.0, 0.1])}, shape=(2, 20_000))
    for path, omega in zip(pm.draw(dist, random_seed=1), [0.0, 0.1], strict=True):
        # log h is an AR(1) with the slope 0.95, whose innovations have a deviation of 0.175.
        error = np.hypot(0.175 / 0.05, np.pi / np.sqrt(2)) / np.sqrt(len(path))
        expected = omega / 0.05 - np.euler_gamma - np.log(2)
        assert np.log(path**2).mean() == pytest.approx(expected, abs=4 * error)
        assert np.log(path**2).var() > np.pi**2 / 2
    with pytest.raises(vp.DataError, match="log_rv"):
        pm.logp(dist, np.ones((2, 20_000)))


@pytest.mark.parametrize(
    "model", [RegimeSwitching(), vp.Model(vp.GARCH(), shocks=Logistic())], ids=name
)
def test_draws_follow_each_period_s_law(model):
    params = GARCH if isinstance(model, vp.Model) else first_values(model)
    paths = pm.draw(vp.Process.dist(model, params, shape=(5, 400)), random_seed=1)
    pits = np.concatenate([vp.filter(model, params, path).pit[30:] for path in paths])
    assert stats.kstest(pits, "uniform").pvalue > 0.001


def test_a_law_of_one_s_own_against_quadrature(tmp_path):
    model = vp.Model(vp.GARCH(arch=0, garch=0), shocks=Logistic())
    found = vp.sample(model, Y[:40], priors={"omega": pm.Uniform.dist(0, 9)}, **QUIET)
    grid = np.linspace(0.005, 9, 2000)
    density = stats.logistic.pdf(Y[:40, None], scale=np.sqrt(3 * grid) / np.pi).prod(axis=0)
    row = found.table().iloc[0]
    error = row["sd"] / np.sqrt(row["ess_bulk"])
    assert row["mean"] == pytest.approx(np.average(grid, weights=density), abs=4 * error)
    found.save(tmp_path / "law.volpm")
    assert vp.load(tmp_path / "law.volpm", family=Logistic()).draws.equals(found.draws)


def test_the_default_priors_of_vectors():
    with pm.Model() as built:
        params = vp.priors(NeuralNews(), 3 * Y)
    assert built.named_vars_to_dims["weight"] == ("weight_entry",)
    assert built.coords["weight_entry"] == (0, 1)
    found = pm.logp(params["weight"], [0.1, 0.2]).eval()
    assert_allclose(found, stats.logistic.logpdf([0.1, 0.2], [-0.6, 0.6], np.sqrt(3) / np.pi))
