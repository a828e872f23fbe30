"""A Process beside PyMC's own variables: its future, its terms, its gaps and its priors."""

import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import volpm as vp
from tests import oracles
from tests.bayes.cases import GARCH
from volpm.bayes.versions import datasets, inference_data

RATES = vp.log_returns(vp.datasets.ecb_rates())
Y, X = RATES["USD"].iloc[-600:], RATES[["GBP"]].iloc[-601:] ** 2
QUIET = {"random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def posterior():
    return vp.sample(vp.GJR(), Y, X, draws=500, **QUIET)


def built(y=Y):
    with pm.Model(coords={"date": y.index}) as model:
        params = vp.priors(vp.GJR(), y, X)
        returns = vp.Process("y", vp.GJR(), params, X, observed=y, dims="date")
    return model, params, returns


def test_draws_never_read_the_observed_returns():
    with pm.Model() as model:
        y = vp.Process("y", vp.GARCH(), GARCH, observed=pm.Data("returns", Y.to_numpy()))
    before = pm.draw(y, 3, random_seed=1)
    pm.set_data({"returns": 10 * Y.to_numpy()}, model)
    with pm.Model():
        again = vp.Process("y", vp.GARCH(), GARCH, observed=10 * Y)
    assert_allclose(pm.draw(y, 3, random_seed=1), before)
    assert_allclose(pm.draw(again, 3, random_seed=1), before)


def test_the_future_agrees_with_the_posterior_s_forecast(posterior):
    (model, params, returns), x = built(), {"GBP": [4.0, 0.0, 9.0]}
    with model:
        vp.Process("future", vp.GJR(), params, x, after=returns, shape=(4,))
        idata = pm.sample_posterior_predictive(posterior.idata, var_names=["future"], **QUIET)
    squares = datasets(idata)["posterior_predictive"]["future"].to_numpy().reshape(-1, 4) ** 2
    expected = posterior.forecast(4, {"GBP": [4.0, 0.0, 9.0, 0.0]}).variance
    assert (abs(squares.mean(axis=0) - expected) < 4 * stats.sem(squares)).all()


@pytest.mark.parametrize(
    "model",
    [vp.Model(vp.GJR(arch=2), mean=vp.ARMA(ar=1)), vp.FIGARCH(), vp.MarkovSwitching(vp.GARCH())],
)
def test_held_out_returns_have_the_density_of_an_update(model):
    x = X if isinstance(model, vp.Model) else None
    fit = vp.fit(model, Y[:500], x)
    with pm.Model() as context:
        past = vp.Process("past", model, fit.params, x, observed=Y[:500])
        later = vp.Process("later", model, fit.params, x, after=past, observed=Y[500:])
    expected = fit.update(Y[500:], x).loglik - fit.loglik
    assert context.logp([later]).eval() == pytest.approx(expected, rel=1e-9)


def test_the_future_of_several_series_and_of_a_batch():
    y = RATES[["USD", "GBP"]].iloc[-500:]
    fit, shape = vp.fit(vp.CCC(), y), (2, 2)
    with pm.Model():
        past = vp.Process("past", vp.CCC(), fit.params, observed=y)
        joint = vp.Process("joint", vp.CCC(), fit.params, after=past, shape=shape)
        past = vp.Process("each", vp.GARCH(), GARCH, observed=y * [1, 10])
        batch = vp.Process("batch", vp.GARCH(), GARCH, after=past, shape=shape)
    alone = [vp.filter(vp.GARCH(), GARCH, c).forecast(2).variance for _, c in (y * [1, 10]).items()]
    for variable, expected in ((joint, fit.forecast(2).variance.T), (batch, alone)):
        squares = pm.draw(variable, 400, random_seed=1) ** 2
        assert (abs(squares.mean(axis=0) - np.array(expected)) < 4 * stats.sem(squares)).all()


def test_a_future_that_cannot_be_known_is_refused():
    with pm.Model():
        past = vp.Process("y", vp.GARCH(), GARCH, mean=pm.Normal("mu"), observed=Y)
        for options, message in [
            ({}, "future in mean="),
            ({"mean": 0, "start": 1.0}, "Drop start"),
        ]:
            with pytest.raises(vp.ModelError, match=message):
                vp.Process("future", vp.GARCH(), GARCH, after=past, shape=3, **options)
        with pytest.raises(vp.ModelError, match="after= takes"):
            vp.Process("future", vp.GARCH(), GARCH, after=Y, shape=3)


def test_a_term_for_each_period(posterior):
    groups = datasets(posterior.idata)
    few = inference_data({"posterior": groups["posterior"].isel(draw=slice(20))})
    ours = datasets(vp.with_log_likelihood(few, built()[0]))["log_likelihood"]["y"]
    expected = datasets(posterior.with_log_likelihood())["log_likelihood"]["y"][:, :20]
    assert ours.dims == ("chain", "draw", "date")
    assert_allclose(ours, expected)


def test_missing_returns_are_imputed():
    y, gaps = Y.copy(), [5, 300]
    y.iloc[gaps] = np.nan
    with pm.Model():
        assert list(vp.priors(vp.GARCH(), y)) == ["omega", "alpha", "beta"]
    with pytest.warns(pm.exceptions.ImputationWarning), pm.Model() as model:
        returns = vp.Process("y", vp.GARCH(), GARCH, observed=y)
        future = vp.Process("future", vp.GARCH(), GARCH, after=returns, shape=1)
    point = {"y_unobserved": np.array([0.3, -2.0]), "future": np.array([0.4])}

    def filtered(values):
        y.iloc[gaps] = values
        return vp.filter(vp.GARCH(), GARCH, y)

    def density(values):
        later = pd.Series([0.4], y.index[-1:] + pd.offsets.BDay())
        return np.array([filtered(values).update(later).loglik])

    assert model.compile_logp()(point) == pytest.approx(density(point["y_unobserved"])[0])
    slopes = oracles.jacobian(density, point["y_unobserved"])[0]
    assert_allclose(model.compile_dlogp([model["y_unobserved"]])(point), slopes, 1e-5)
    assert np.isfinite(model.compile_logp()(model.initial_point()))
    assert future.type.shape == (1,)
    draws = xr.Dataset({"y_unobserved": (("chain", "draw", "gap"), [[point["y_unobserved"]]])})
    terms = vp.with_log_likelihood(inference_data({"posterior": draws}), model)
    path = filtered(point["y_unobserved"])
    expected = np.delete(stats.norm.logpdf(y, scale=path.volatility), gaps)
    assert_allclose(datasets(terms)["log_likelihood"]["y_observed"][0, 0], expected)


def test_a_saved_posterior_keeps_its_priors(tmp_path):
    priors = {"beta": pm.Beta.dist(20, 1.5)}
    found = vp.sample(vp.GARCH(), Y, priors=priors, fixed={"alpha": 0.05}, draws=500, **QUIET)
    found.save(tmp_path / "posterior.volpm")
    assert vp.load(tmp_path / "posterior.volpm").priors.to_dict() == {
        "omega": "logistic, scaled by the sample's level and the persistence, on (0, inf)",
        "beta[1]": "Beta(20, 1.5)",
    }


INTERRUPTED = """
import sys, volpm as vp
y = vp.log_returns(vp.datasets.ecb_rates()["USD"])
options = {"sampler": sys.argv[1], "cores": 1, "progressbar": False}
vp.sample(vp.GARCH(), y, draws=10, tune=10, **options)
print(flush=True)
try:
    vp.sample(vp.GARCH(), y, draws=10**6, tune=100, **options)
except KeyboardInterrupt:
    sys.exit(7)
"""


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="It has no SIGINT to send.")
@pytest.mark.parametrize("sampler", ["nutpie", "pymc"])
def test_ctrl_c_is_raised(sampler):
    command = [sys.executable, "-W", "ignore", "-c", INTERRUPTED, sampler]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        try:
            process.stdout.readline()
            time.sleep(1.5)
            process.send_signal(signal.SIGINT)
            assert process.wait(20) == 7
        finally:
            process.kill()
