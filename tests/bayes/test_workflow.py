"""After sampling: the evidence, updates, checks, backtests and tables."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import volpm as vp
from tests import oracles
from tests.bayes.test_sample import assert_moments, garch_loglik
from volpm.bayes.sampling.importance import Weights
from volpm.bayes.sampling.transport import Transport
from volpm.bayes.versions import datasets

pytestmark = pytest.mark.filterwarnings("ignore::volpm.VolpmWarning")

RATES = vp.log_returns(vp.datasets.ecb_rates())
Y = RATES["USD"].iloc[2000:3500]
FAST = {"sampler": "importance", "random_seed": 1, "progressbar": False}


@pytest.fixture(scope="module")
def posterior():
    return vp.sample(vp.GARCH(), Y[:1200], **FAST)


def test_importance_sampling_agrees_with_nuts(posterior):
    nuts = vp.sample(vp.GARCH(), Y[:1200], random_seed=1, progressbar=False).table()
    for label, row in nuts.iterrows():
        assert_moments(posterior, label, row["mean"], row["sd"], row["sd"] / row["ess_tail"] ** 0.5)
    assert posterior.table()["ess_bulk"].min() > 2500 and posterior.notes == ()
    assert 0 < posterior.idata["sample_stats"]["pareto_k"].max() + 1 < 1.7


def test_unsound_weights_give_way_to_nuts(monkeypatch):
    monkeypatch.setattr("volpm.bayes.sampling.importance.LARGEST_K", -5)
    monkeypatch.setattr("volpm.bayes.sampling.importance.PILOTS", (500, 1000))
    found = vp.sample(vp.GARCH(), Y[:600], draws=200, tune=200, **FAST)
    assert "draws are from NUTS" in str(found.notes) and "n_steps" in found.idata["sample_stats"]


@settings(max_examples=30)
@given(st.integers(0, 1000))
def test_resampling_gives_each_draw_its_share(seed):
    rng = np.random.default_rng(seed)
    weights = Weights.of(np.append(rng.normal(size=99), -np.inf))
    counts = np.bincount(weights.resampled(300, rng), minlength=100)
    assert np.abs(counts - 300 * weights.values).max() < 1 and not counts[-1]


def test_the_transport_s_inverse_and_jacobian():
    ends = np.array([0, -np.inf]), np.array([1, np.inf])
    own = Transport.of(np.arange(2), np.array([0.1, 2]), np.array([[0.1, 0.2], [0.2, 1]]), *ends)
    thetas, logs = own.parameters(v := np.array([[-1.5, 0.7], [2.0, -1]]), np.zeros(2))
    assert_allclose(own.coordinates(thetas), v)
    slopes = oracles.jacobian(lambda at: own.parameters(at[None], np.zeros(2))[0][0], v[0])
    assert np.log(abs(np.linalg.det(slopes))) == pytest.approx(logs[0], 1e-6)


def integral(y, log_prior, stationary=False):
    """Over omega, alpha and beta, on a grid that is finer toward zero."""
    roots = np.meshgrid(*[(np.arange(70) + 0.5) / 70] * 3, indexing="ij")
    omega, alpha, beta = 4 * roots[0] ** 2, 1.5 * roots[1] ** 2, 1 - roots[2] ** 2
    logs = log_prior(omega, alpha, beta) + np.log(48 * np.prod(roots, axis=0) / 70**3)
    logs = np.where(alpha + beta < (1 if stationary else 9), logs, -np.inf)
    terms = logs + garch_loglik(y, omega, alpha, beta) - len(y) / 2 * np.log(2 * np.pi)
    return special.logsumexp(terms) - special.logsumexp(logs)


@pytest.mark.parametrize("stationary", [False, True])
def test_the_evidence_against_a_plain_integration(stationary):
    y = oracles.garch_sample(200, seed=3)
    laws = {"omega": pm.HalfNormal.dist(0.5), "alpha": pm.Normal.dist(0.1, 0.2)}
    laws["beta"] = pm.Beta.dist(3, 1.5)

    def log_prior(omega, alpha, beta):
        news = stats.halfnorm.logpdf(omega, 0, 0.5) + stats.norm.logpdf(alpha, 0.1, 0.2)
        return news + stats.beta.logpdf(beta, 3, 1.5)

    found = vp.sample(vp.GARCH(), y, priors=laws, stationary=stationary, start=1.0, **FAST)
    value, error = found.log_marginal_likelihood()
    assert value == pytest.approx(integral(y, log_prior, stationary), abs=0.05) and error < 0.02


def test_the_default_evidence_is_the_mean_likelihood_under_the_prior():
    found = vp.sample(vp.GARCH(), y := oracles.garch_sample(60, seed=3), start=1.0, **FAST)
    draws = found._sampling.prior.draws(10**5, np.random.default_rng(0))
    plain = special.logsumexp(garch_loglik(y, *draws.T), b=1e-5) - 30 * np.log(2 * np.pi)
    assert found.log_marginal_likelihood().value == pytest.approx(plain, abs=0.05)


@pytest.mark.long
def test_the_evidence_of_regimes_counts_both_orders():
    y = np.random.default_rng(0).normal(size=80) * np.repeat([1, 6, 1, 6], 20)
    found = vp.sample(vp.MarkovSwitching(vp.GARCH(arch=0, garch=0)), y, **FAST)
    prior = found._sampling.prior
    draws = prior.draws(10**6, np.random.default_rng(0))
    plain = special.logsumexp(prior.log_posterior(draws) - prior.judge(draws)[1], b=1e-6)
    assert found.log_marginal_likelihood().value == pytest.approx(plain, abs=0.2)
    assert found.regimes().iloc[[10, 30]].max(axis=1).min() > 0.9
    assert_allclose(found.regimes("filtered").sum(axis=1), 1)


def test_the_evidence_follows_the_units(posterior):
    other = vp.sample(vp.GARCH(), Y[:1200] / 100, **FAST).log_marginal_likelihood().value
    own = posterior.log_marginal_likelihood().value
    assert other - own == pytest.approx(1200 * np.log(100), abs=0.03)


def test_an_improper_prior_has_no_evidence():
    found = vp.sample(vp.GARCH(), Y, priors={"omega": pm.HalfFlat.dist()}, **FAST)
    with pytest.raises(vp.ModelError, match="omega is improper"):
        found.log_marginal_likelihood()


@pytest.mark.parametrize("ends", [[1230], [1500], range(1210, 1401, 10)], ids=str)
def test_an_update_agrees_with_a_fresh_posterior(posterior, ends):
    later = posterior
    for end in ends:
        later = later.update(Y[later.nobs : end], random_seed=end)
    fresh = vp.sample(vp.GARCH(), Y[:end], **FAST | {"random_seed": 2})
    for label, row in fresh.table().iterrows():
        assert_moments(later, label, row["mean"], row["sd"], row["sd"] / 50)
    assert later.forecast().origin == Y.index[end - 1] and later.table()["ess_bulk"].min() > 1000
    gap = later.log_marginal_likelihood().value - fresh.log_marginal_likelihood().value
    assert abs(gap) < 0.05
    with pytest.raises(vp.DataError, match="overlap"):
        later.update(Y[1000:])


def test_a_saved_posterior_goes_on(posterior, tmp_path):
    posterior.save(tmp_path / "file")
    again = vp.load(tmp_path / "file")
    assert again.update(Y[1200:]).draws.equals(posterior.update(Y[1200:]).draws)
    assert again.log_marginal_likelihood() == posterior.log_marginal_likelihood()


def test_arviz_reads_the_replicates():
    y = oracles.garch_sample(500, seed=1)
    found = vp.sample(vp.GARCH(), y, draws=250, skip=2, **FAST)
    idata = found.replicate()
    old = az.__version__.startswith("0.")
    pit = np.asarray(az.loo_pit(idata, y="y") if old else az.loo_pit(idata)["y"])
    plain = stats.norm.cdf(y / found.volatility()["mean"])[2:]
    assert np.abs(pit - plain).mean() < 0.02
    sensitivity = az.psens(idata).to_array() if old else az.psense_summary(idata)["prior"]
    assert 0 < np.max(np.asarray(sensitivity, float)) < 0.2
    (az.plot_ppc if old else az.plot_ppc_dist)(idata)
    paths = datasets(found.replicate(paths=True))["posterior_predictive"]["y"].data
    assert paths.shape == (4, 250, 498) and 0.5 < np.median(paths.std(-1)) / y.std() < 1.5
    assert np.corrcoef(np.median(paths**2, axis=(0, 1)), y[2:] ** 2)[0, 1] < 0.2


def test_the_portmanteau_check_sees_a_missing_memory(posterior):
    constant = vp.sample(vp.GARCH(arch=0, garch=0), Y, **FAST).portmanteau(5, draws=200)
    right = vp.sample(vp.GARCH(), oracles.garch_sample(1000, seed=1), **FAST).portmanteau(
        5, draws=200
    )
    assert constant["pvalue"][5] == 0 and right["pvalue"][5] > 0.05
    assert constant["replicated"][5] == pytest.approx(5, abs=1)
    assert_allclose(posterior.states["h"] ** 0.5, posterior.volatility()["mean"], rtol=0.02)


@pytest.mark.parametrize("fixed", [None, {"alpha[2]": 0.01}])
def test_its_pymc_model_has_the_same_density(fixed):
    x = RATES[["GBP"]] ** 2
    found = vp.sample(vp.GARCH(arch=2), Y, x, fixed=fixed, draws=100, start=0.5, skip=3, **FAST)
    bare = pm.model.transform.conditioning.remove_value_transforms(found.pm_model)
    row, names = found.draws.iloc[7], [rv.name for rv in bare.free_RVs]
    point = {
        name: row.filter(like=name).drop(list(fixed or ()), errors="ignore").values
        for name in names
    }
    path = vp.filter(vp.GARCH(arch=2), row, Y, x, start=0.5, skip=3)
    expected = path.loglik + found.idata["sample_stats"]["log_prior"].data[0, 7]
    logp = bare.compile_logp(mode="FAST_COMPILE")(point | {"omega": row["omega"]})
    assert logp == pytest.approx(expected)


def test_a_backtest_is_that_of_each_window_s_posterior(tmp_path):
    test = vp.backtest(vp.GARCH(), Y[:560], window=500, refit_every=2, posterior=True)
    for row in (0, 30, 58):
        ahead = vp.sample(vp.GARCH(), Y[row : row + 500], start="sample", **FAST).forecast()
        assert test.forecasts["variance"].iloc[row] == pytest.approx(ahead.variance[1], rel=0.03)
        assert test.value_at_risk().iloc[row] == pytest.approx(ahead.value_at_risk()[1], rel=0.02)
    changed = vp.backtest(
        vp.GARCH(),
        Y[:560].mask(Y.index[:560] >= Y.index[540], 3.0),
        window=500,
        refit_every=2,
        posterior=True,
    )
    assert changed.forecasts["variance"][:41].equals(test.forecasts["variance"][:41])
    test.save(tmp_path / "test")
    assert_allclose(vp.load(tmp_path / "test").value_at_risk(), test.value_at_risk())
    both = {"Bayes": test, "QML": vp.backtest(vp.GARCH(), Y[:560], window=500)}
    assert np.isfinite(vp.compare_forecasts(both).table["qlik"]).all()


def test_a_regression_that_qml_fits_first_is_sampled_too():
    measure = {"v": (RATES**2).mean(axis=1) + 0.01}
    found = vp.sample(vp.HAR("v", log=True), Y, measure, draws=100, **FAST)
    assert (found.table()["sd"] > 0).all()


def test_a_table(posterior):
    fit, name = vp.fit(vp.GJR(), Y, fixed={"alpha_pos": 0.01}), "<b>|$5_%\\\x1b"
    table = vp.table({name: fit, "Bayes": posterior}, digits=3)
    frame = table.to_frame()
    assert frame.loc[("omega", "error")].tolist() == [
        fit.std_errors["omega"],
        posterior.draws["omega"].std(),
    ]
    assert pd.isna(
        frame.loc[("alpha_pos[1]", "error"), name]
    ) and f"({fit.std_errors['omega']:#.3g})" in str(table)
    assert r"\textless{}b\textgreater{}\textbar{}\$5\_\%\textbackslash{}" in table.to_latex()
    assert "&lt;b&gt;" in table.to_html() and "<b>" not in table.to_html()
    assert table.to_markdown().startswith(r"|  | \<b\>\|\$5\_%\\\\x1b | Bayes |")
    assert "\x1b" not in str(table)
    with pytest.raises(vp.ModelError, match="'odd' is no fit"):
        vp.table({"odd": 3})
