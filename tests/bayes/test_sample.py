"""The posterior of `vp.sample`, against quadrature, Stan and conjugate arithmetic."""

import json

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import volpm as vp
from tests import oracles
from tests.bayes.cases import CASES, RV, Y, covariates
from volpm.bayes.versions import smoothed_weights

RETURNS = pd.Series(oracles.garch_sample(1200, seed=5), pd.bdate_range("2015", periods=1200))
QUIET = {"random_seed": 1, "progressbar": False}
SHORT = QUIET | {"draws": 100, "tune": 100, "chains": 2}

pytestmark = pytest.mark.filterwarnings("ignore::volpm.VolpmWarning")


@pytest.fixture(scope="module")
def posterior():
    return vp.sample(vp.GARCH(), RETURNS, draws=500, **QUIET)


def assert_moments(posterior, label, mean, sd, error=0.0):
    """Within four Monte Carlo standard errors; `error` is that of the reference."""
    chains = posterior.draws[label].unstack().to_numpy()
    squares = (chains - chains.mean()) ** 2
    # By the delta method, the deviation's error is the variance's over twice the deviation.
    mean_error, sd_error = (v.std() / az.ess(v, method="mean") ** 0.5 for v in (chains, squares))
    assert abs(chains.mean() - mean) < 4 * np.hypot(mean_error, error), label
    assert abs(chains.std() - sd) < 4 * np.hypot(sd_error / (2 * chains.std()), error), label


def assert_quadrature(posterior, grids, log_density):
    weights = special.softmax(log_density)
    for label, values in grids.items():
        mean = (weights * values).sum()
        assert_moments(posterior, label, mean, np.sqrt((weights * (values - mean) ** 2).sum()))


def midpoints(**ranges):
    axes = (np.linspace(*ends, 601)[1::2] for ends in ranges.values())
    return np.meshgrid(*axes, indexing="ij")


def garch_loglik(y, omega, alpha, beta):
    variance, total = 1.0, 0.0
    for value in y:
        total = total - (np.log(variance) + value**2 / variance) / 2
        variance = omega + alpha * value**2 + beta * variance
    return total


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"stationary": True},
        {"sampler": "pymc", "cores": 2, "chains": 2, "stationary": True},
        {"sampler": "importance", "stationary": True},
    ],
    ids=["free", "stationary", "pymc", "importance"],
)
def test_a_short_sample_against_quadrature(options):
    y, (alpha, beta) = Y[:120], midpoints(alpha=(0, 0.9), beta=(0, 1))
    priors = {"alpha": pm.HalfNormal.dist(0.5), "beta": pm.Beta.dist(5, 1.5)}
    found = vp.sample(
        vp.GARCH(), y, priors=priors, fixed={"omega": 0.02}, start=1.0, **QUIET | options
    )
    log_density = garch_loglik(y, 0.02, alpha, beta) + stats.beta.logpdf(beta, 5, 1.5)
    log_density += stats.halfnorm.logpdf(alpha, scale=0.5)
    persistence = found.draws["alpha[1]"] + found.draws["beta[1]"]
    if options:
        log_density[alpha + beta >= 1] = -np.inf
        assert persistence.max() < 1
    else:
        assert (persistence > 1).mean() > 0.05
    assert_quadrature(found, {"alpha[1]": alpha, "beta[1]": beta}, log_density)
    assert set(found.draws["omega"]) == {0.02}


def test_invertible_egarch_against_quadrature():
    y, omega, beta = Y[:200], -0.1, 0.96
    gamma, alpha = midpoints(gamma=(-0.4, 0.4), alpha=(0, 0.4))
    priors = {"gamma": pm.Flat.dist(), "alpha": pm.Flat.dist()}
    fixed = {"omega": omega, "beta": beta}
    found = vp.sample(vp.EGARCH(invertible=True), y, priors=priors, fixed=fixed, start=1.0, **QUIET)
    log_h, log_density, statistic = 0.0, 0.0, 0.0
    with np.errstate(all="ignore"):
        for e in y:
            log_density = log_density - (log_h + e**2 * np.exp(-log_h)) / 2
            news = gamma * e + alpha * abs(e)
            slope = news * np.exp(-omega / (2 * (1 - beta))) / 2
            statistic = statistic + np.log(np.maximum(beta, abs(slope - beta)))
            log_h = omega + news * np.exp(-log_h / 2) + beta * log_h
    log_density[(alpha < abs(gamma)) | (statistic >= 0)] = -np.inf
    assert_quadrature(found, {"gamma[1]": gamma, "alpha[1]": alpha}, log_density)
    assert (found.draws["alpha[1]"] >= found.draws["gamma[1]"].abs()).all()


def test_posteriordb(shared):
    case = json.loads((shared / "data" / "garch11_posteriordb.json").read_text(encoding="utf-8"))
    flat = {"mu": pm.Flat.dist(), "omega": pm.HalfFlat.dist()}
    flat |= dict.fromkeys(("alpha", "beta"), pm.Uniform.dist(0, 1))
    model = vp.Model(vp.GARCH(), mean=vp.Constant())
    found = vp.sample(
        model, case["y"], priors=flat, stationary=True, start=case["sigma1"] ** 2, **QUIET
    )
    for label, theirs in zip(model.labels, case["posterior"].values(), strict=True):
        assert_moments(found, label, theirs["mean"], theirs["sd"], theirs["mcse_mean"])


@pytest.mark.parametrize("name", ["aparch", "log", "own", "window"])
@pytest.mark.long
def test_the_sampler_s_density_is_that_of_the_pymc_model(name):
    """`vp.sample` and `vp.priors` with `vp.Process` agree on the prior."""
    model, x = CASES[name][0], covariates(CASES[name][0])
    found = vp.sample(model, Y, x, **SHORT)
    with pm.Model() as built:
        params = vp.priors(model, Y, x)
    for variable in built.free_RVs:
        built.set_initval(variable, None)
    bare = pm.model.transform.conditioning.remove_value_transforms(built)
    logp = bare.compile_fn(bare.logp(bare.free_RVs), inputs=bare.value_vars)
    draws = found.idata.posterior.isel(chain=0)
    theirs = [logp({block: draws[block].to_numpy()[k] for block in params}) for k in range(5)]
    np.testing.assert_allclose(found.idata.sample_stats["log_prior"][0, :5], theirs, atol=1e-6)
    assert list(params) == list(found.idata.posterior.data_vars)


def test_the_same_seed_gives_the_same_draws():
    first, again, other = (
        vp.sample(vp.GARCH(), RETURNS, **SHORT | options).draws
        for options in ({}, {"cores": 2}, {"random_seed": 2})
    )
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        pytest.param(QUIET | {"target_accept": 0.95}, id="one run"),
        pytest.param(QUIET, id="default reruns", marks=pytest.mark.slow),
    ],
)
def test_the_posterior_follows_the_units(options):
    model = CASES["gjr-x"][0]
    percent = vp.sample(model, Y, {"rv": RV}, **options).table()
    fractions = vp.sample(model, Y / 100, {"rv": RV * 7}, **options | {"random_seed": 2}).table()
    gap = fractions["mean"] * [1e4, 1, 1, 1, 7e4] - percent["mean"]
    error = percent["sd"] * np.sqrt(1 / percent["ess_bulk"] + 1 / fractions["ess_bulk"])
    assert (gap.abs() < 4 * error).all()


def test_labels_dates_and_no_paths(posterior):
    assert list(az.summary(posterior.idata).index) == ["omega", "alpha[1]", "beta[1]"]
    assert posterior.idata.observed_data["y"].to_series().equals(RETURNS)
    assert "time" not in posterior.idata.posterior.dims
    assert not hasattr(posterior.idata, "log_likelihood")
    assert posterior.notes == ()
    assert "2015-01-01 to 2019-08-07" in posterior.summary()


def test_paths_are_those_of_each_draw(posterior):
    some = vp.sample(vp.GARCH(), RETURNS, skip=3, **SHORT | {"draws": 20})
    each = [vp.filter(vp.GARCH(), row, RETURNS).volatility for _, row in some.draws.iterrows()]
    bands = some.volatility(0.8)
    expected = [np.mean(each, axis=0), *np.quantile(each, [0.1, 0.9], axis=0)]
    np.testing.assert_allclose(bands.to_numpy().T, expected)
    assert bands.index.equals(RETURNS.index)
    terms = some.with_log_likelihood().log_likelihood["y"]
    np.testing.assert_allclose(terms[1, 4], stats.norm.logpdf(RETURNS, scale=each[24])[3:])
    ahead = [vp.filter(vp.GARCH(), row, RETURNS).forecast(3) for _, row in some.draws.iterrows()]
    expected = np.mean([forecast.variance for forecast in ahead], axis=0)
    np.testing.assert_allclose(some.forecast(3).variance, expected)


def test_loo_prefers_the_true_model(posterior):
    constant = vp.sample(vp.GARCH(arch=0, garch=0), RETURNS, **SHORT)
    table = az.compare(
        {"constant": constant.with_log_likelihood(), "garch": posterior.with_log_likelihood()}
    )
    assert list(table.index) == ["garch", "constant"]


def test_probability_of_stationarity():
    y = oracles.garch_sample(400, seed=2, omega=0.01, up=0.2, down=0.2, beta=0.82)
    found = vp.sample(vp.GARCH(), y, **SHORT)
    alpha, beta = found.draws[["alpha[1]", "beta[1]"]].to_numpy().T
    z = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    stable = np.log(np.outer(alpha, z**2) + beta[:, None]).mean(axis=1) < 0
    result = found.stationarity()
    assert result.probability == pytest.approx(stable.mean(), abs=0.011)
    assert result.probability_mean_reverting == np.mean(alpha + beta < 1) < result.probability < 1


def test_pareto_weights_have_the_sign_of_the_ratios():
    ratios = np.random.default_rng(0).normal(0, 0.3, 2000)
    weights, shape = smoothed_weights(ratios)
    np.testing.assert_allclose(weights, special.log_softmax(ratios), atol=0.2)
    assert shape < 0.5


def test_leave_future_out_against_the_conjugate_predictive():
    y = pd.Series(np.random.default_rng(1).normal(0, np.repeat([1.0, 2.5], [60, 30])))
    priors = {"omega": pm.InverseGamma.dist(3, 2)}
    found = vp.sample(vp.GARCH(arch=0, garch=0), y, priors=priors, **QUIET)
    result = found.leave_future_out(40, threshold=0.5)
    shape, rate = 3 + np.arange(40, 90) / 2, 2 + (y**2).cumsum()[39:89].to_numpy() / 2
    exact = stats.t.logpdf(y[40:], 2 * shape, scale=np.sqrt(rate / shape))
    assert result.pointwise.index.equals(y.index[40:])
    assert 1 < result.pointwise["sampled"].sum() < 20
    assert np.median(abs(result.pointwise["elpd"] - exact)) < 0.01
    assert result.elpd == pytest.approx(exact.sum(), abs=0.5)


def test_leave_future_out_continues_the_recursion(posterior):
    result = posterior.leave_future_out(1190)
    # Ten returns barely move the posterior, so the predictive is nearly that at the estimate.
    volatility = vp.fit(vp.GARCH(), RETURNS).volatility
    expected = stats.norm.logpdf(RETURNS, scale=volatility)[1190:]
    np.testing.assert_allclose(result.pointwise["elpd"], expected, atol=0.03)
    assert result.difference(result) == (0, 0)


def test_trouble_is_reported_in_words():
    with pytest.warns(vp.VolpmWarning) as caught:
        found = vp.sample(vp.GARCH(), Y[:60], **SHORT | {"draws": 40, "target_accept": 0.02})
    for word in ("divergence", "R-hat", "ESS"):
        assert any(word in str(warning.message) for warning in caught)
        assert any(word in note for note in found.notes)


def test_log_garch_holds_its_mean_at_least_squares():
    found = vp.sample(vp.Model(vp.LogGARCH(), mean=vp.Constant()), Y, **SHORT)
    np.testing.assert_allclose(found.draws["mu"], Y.mean(), rtol=1e-5)
    assert any("least-squares" in note for note in found.notes)


def test_compare_agrees_when_the_model_is_right():
    y = oracles.garch_sample(4000, seed=1, omega=0.2, up=0.2, down=0.2, beta=0.6)
    fit, found = vp.fit(vp.GARCH(), y), vp.sample(vp.GARCH(), y, draws=500, **QUIET)
    comparison = vp.compare(fit, found, level=0.9)
    assert comparison.table["agree"].all()
    assert comparison.notes == ()
    np.testing.assert_allclose(comparison.table["posterior_lower"], found.draws.quantile(0.05))
    np.testing.assert_allclose(comparison.table["qml_upper"], fit.conf_int(0.9)["upper"])


def test_compare_explains_heavy_tails_and_rescales():
    y = oracles.garch_sample(4000, seed=1, omega=0.2, up=0.2, down=0.2, beta=0.6, nu=5)
    fit, found = vp.fit(vp.GARCH(), y), vp.sample(vp.GARCH(), y, draws=500, **QUIET)
    comparison = vp.compare(fit, found)
    (note,) = comparison.notes
    assert "heavy tails" in note
    rescaled = comparison.rescaled_draws()
    np.testing.assert_allclose(rescaled.cov(), fit.cov(), rtol=1e-8)
    np.testing.assert_allclose(rescaled.mean(), found.params)


def test_compare_explains_a_bound():
    y = oracles.garch_sample(2000, seed=3, up=0.0, down=0.2, beta=0.85)
    fit = vp.fit(vp.GJR(), y)
    assert fit.params["alpha_pos[1]"] == 0
    notes = vp.compare(fit, vp.sample(vp.GJR(), y, draws=500, **QUIET)).notes
    assert notes[0].startswith("alpha_pos[1]: the estimate is on or near its bound")
    assert not any("prior dominates" in note for note in notes)


@pytest.mark.parametrize("prior", [pm.Normal.dist(0.6, 0.01), pm.Uniform.dist(0.5, 0.6)])
def test_compare_explains_a_dominant_prior(prior):
    found = vp.sample(vp.GARCH(), RETURNS, priors={"beta": prior}, draws=500, **QUIET)
    notes = vp.compare(vp.fit(vp.GARCH(), RETURNS), found).notes
    assert any("beta[1]" in note and "prior dominates" in note for note in notes)


def test_compare_refuses_another_model_or_sample(posterior):
    for fit, message in [
        (vp.fit(vp.GJR(), RETURNS), "one model"),
        (vp.fit(vp.GARCH(), RETURNS[1:]), "different data"),
        (vp.fit(vp.GARCH(), RETURNS, skip=2), "start or skip"),
        (vp.fit(vp.GARCH(), RETURNS, fixed={"beta": 0.8}), "fix different"),
    ]:
        with pytest.raises(vp.VolpmError, match=message):
            vp.compare(fit, posterior)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"betta": pm.Beta.dist(2, 2)}}, "Did you mean 'beta'"),
        ({"priors": {"beta": 0.9}}, "fixed="),
        ({"priors": {"beta": pm.Uniform.dist(2, 3)}}, "no mass"),
        ({"priors": {"beta": pm.Beta.dist(2, 2, shape=3)}}, r"shape \(3,\)"),
        ({"priors": {"beta": pm.Normal.dist(0, -1)}}, "sigma > 0"),
        ({"priors": {"beta": pm.Normal.dist(pm.Normal.dist(), 1)}}, "depends on"),
        ({"priors": {"omega": pm.Poisson.dist(2)}}, "discrete"),
        ({"fixed": {"omega": 0.1, "alpha": 0.1, "beta": 0.8}}, "no free parameter"),
        ({"fixed": {"alpha": 0.3, "beta": 0.8}, "stationary": True}, "no point"),
        ({"sampler": "stan"}, "nutpie"),
        ({"draws": 0}, "draws"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(vp.ModelError, match=message):
        vp.sample(vp.GARCH(), RETURNS, **SHORT | options)


def test_a_saved_posterior_comes_back(tmp_path):
    found = vp.sample(vp.GARCH(), RETURNS, fixed={"omega": 0.05}, **SHORT)
    found.save(tmp_path / "posterior.volpm")
    loaded = vp.load(tmp_path / "posterior.volpm")
    assert loaded.summary() == found.summary()
    assert loaded.draws.equals(found.draws)
    assert loaded.volatility().equals(found.volatility())
