"""QML on PyMC models, against `vp.fit` and against a likelihood written in NumPy."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import volpm as vp
from examples import realized_measurement
from tests import oracles
from tests.bayes.cases import CASES, GARCH, covariates

Y = oracles.garch_sample(1000, seed=5)
RV = np.random.default_rng(4).gamma(4, 0.25, 1000)


def assert_same(extended, fit, labels=None):
    labels = labels or list(fit.params.index)
    errors = np.sqrt(np.diag(fit.cov(extended.cov_kind)))
    assert extended.converged
    assert extended.nobs == fit.nobs
    assert extended.loglik == pytest.approx(fit.loglik, abs=1e-6)
    np.testing.assert_allclose(
        (extended.params[labels].to_numpy() - fit.params) / errors, 0, atol=1e-3
    )
    np.testing.assert_allclose(extended.std_errors[labels], errors, rtol=2e-3)


@pytest.mark.filterwarnings("ignore::volpm.VolpmWarning")
@pytest.mark.parametrize("unit", [1, 0.01])
@pytest.mark.parametrize("name", ["gjr-x", "log", "egarch"])
def test_an_unextended_model_equals_fit(name, unit):
    model = vp.Model(vp.EGARCH(invertible=True)) if name == "egarch" else CASES[name][0]
    y, x = Y * unit, covariates(model, RV)
    if name == "egarch":  # Its constraint binds here.
        y = vp.log_returns(vp.datasets.ecb_rates()["USD"])[:2000] * unit
    with pm.Model() as built:
        vp.Process("y", model, vp.priors(model, y, x), x, skip=2, observed=y)
    fit = vp.fit(model, y, x, skip=2)
    assert_same(vp.fit_pymc(built, initial={"beta": 0.95 * fit.params["beta[1]"]}), fit)


def test_priors_are_ignored_and_a_bound_is_reached_exactly():
    y = oracles.garch_sample(2000, seed=3, up=0.0, down=0.2, beta=0.85)
    with pm.Model() as built:
        level = pm.Normal("level", 5, 0.01)
        params = {name: pm.Normal(name, level, 0.01) for name in vp.Model(vp.GJR()).labels}
        vp.Process("y", vp.GJR(), params, observed=y)
    extended = vp.fit_pymc(built)
    assert_same(extended, vp.fit(vp.GJR(), y))
    assert extended.params["alpha_pos[1]"] == 0
    assert "level" in extended.notes[0]
    assert "boundary: alpha_pos[1]" in extended.notes[1]


@pytest.mark.parametrize("term", [lambda g: g.loglik, lambda g: g.loglik.sum(), lambda g: g.logp])
def test_a_potential_with_a_mean_of_one_s_own(term):
    with pm.Model() as built:
        y = Y - pm.Normal("mu")
        pm.Potential("returns", term(vp.graph(vp.GARCH(), vp.priors(vp.GARCH(), Y), y)))
    assert_same(vp.fit_pymc(built), vp.fit(vp.Model(vp.GARCH(), mean=vp.Constant()), Y))


def test_a_batch_with_expressions_for_parameters():
    y = Y.reshape(2, -1)
    with pm.Model(coords={"series": ["a", "b"]}) as built:
        params = GARCH | {"omega": pm.math.exp(pm.Normal("log_omega", dims="series"))}
        vp.Process("y", vp.GARCH(), params, observed=y)
    extended = vp.fit_pymc(built)
    for name, series in zip("ab", y, strict=True):
        fit = vp.fit(vp.GARCH(), series, fixed={"alpha": 0.1, "beta": 0.8})
        omega, label = fit.params["omega"], f"log_omega[{name}]"
        assert extended.params[label] == pytest.approx(np.log(omega), abs=1e-5)
        assert extended.std_errors[label] == pytest.approx(fit.std_errors["omega"] / omega, 1e-4)


def test_a_measurement_equation_against_numpy():
    data = realized_measurement.simulate(400, seed=2)
    y, rv = data.to_numpy().T
    fit = vp.fit_pymc(realized_measurement.build(data["returns"], data[["rv"]]), cov="sandwich")

    def terms(theta):
        p = dict(zip(fit.params.index, theta, strict=True))
        variance = vp.filter(vp.GJR(), dict(list(p.items())[:5]), y, {"rv": rv}).volatility ** 2
        expected = p["xi"] + p["phi"] * np.log(variance) + p["tau"] * y / np.sqrt(variance)
        measured = stats.norm.logpdf(np.log(rv), expected, p["sigma"])
        return stats.norm.logpdf(y, scale=np.sqrt(variance)) + measured

    theta = fit.params.to_numpy()
    scores = oracles.jacobian(terms, theta)
    inverse = np.linalg.inv(
        oracles.jacobian(lambda at: oracles.jacobian(terms, at, 1e-4).sum(axis=0), theta, 1e-4)
    )
    assert fit.loglik == pytest.approx(terms(theta).sum())
    np.testing.assert_allclose(scores.sum(axis=0) * fit.std_errors, 0, atol=1e-4)
    np.testing.assert_allclose(
        fit.std_errors**2, np.diag(inverse @ scores.T @ scores @ inverse), 2e-3
    )
    assert "sigma" in fit.summary()


def test_models_that_qml_cannot_fit():
    def refused(message, extend):
        with pm.Model() as built:
            extend(vp.priors(vp.GARCH(), Y))
        with pytest.raises(vp.ModelError, match=message):
            vp.fit_pymc(built)

    def uneven(params):
        vp.Process("y", vp.GARCH(), params, observed=Y)
        pm.Normal("other", params["omega"], observed=Y[1:])

    refused("no likelihood", lambda params: None)
    refused("differ in length", uneven)
    refused("a term for each", lambda p: pm.Potential("y", 2 * vp.graph(vp.GARCH(), p, Y).logp))
    refused(
        "latent",
        lambda p: vp.Process("y", vp.GARCH(), p, mean=pm.Normal("m", shape=1000), observed=Y),
    )
