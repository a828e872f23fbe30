import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import chi2, kstest

import volpm as vp
from tests.ccc import loops
from tests.ccc.loops import MODEL, NAMES, TRUTH, fitted, sample

ESTIMATORS = ["joint", "two-step"]


def loop_variances(y, values):
    omega, a, b, _ = loops.unpack(values)
    return loops.variances(y, omega, {1: a}, {1: a}, {1: b})


def test_joint_covariances_from_the_loop():
    y = sample()[:600]
    fit = vp.fit(MODEL, y)

    def by_period(values):
        h, r = loop_variances(y, values), loops.unpack(values)[3]
        matrices = r * np.sqrt(h[:, :, None] * h[:, None, :])
        return np.column_stack([loops.period_logliks(y, h, r), matrices.reshape(-1, 9)])

    slopes = loops.differences(by_period, fit.params.to_numpy())
    inverse = np.linalg.inv(by_period(fit.params.to_numpy())[:, 1:].reshape(-1, 3, 3))
    relative = np.einsum("tij,tjkp->tikp", inverse, slopes[:, 1:].reshape(-1, 3, 3, 18))
    bread = np.linalg.inv(np.einsum("tijp,tjiq->pq", relative, relative) / 2)
    meat = slopes[:, 0].T @ slopes[:, 0]
    assert_allclose(fit.cov("robust"), bread @ meat @ bread, rtol=1e-4, atol=1e-9)
    assert_allclose(fit.cov("opg"), np.linalg.inv(meat), rtol=1e-4, atol=1e-9)


def test_the_two_step_sandwich_is_that_of_the_stacked_equations():
    fit, y = fitted("two-step"), sample().to_numpy()
    equations = [part.likelihood for part in fit._likelihood.equations("two-step")]
    a, b = np.triu_indices(3, 1)

    def moments(values):
        """Scores, then each residual's variance, then each pair's covariance."""
        thetas, scale, rho = values[:15].reshape(3, 5), values[18:], values[15:18]
        scores = [e.period_gradients(t, "loglik") for e, t in zip(equations, thetas, strict=True)]
        z = y / np.sqrt(loop_variances(y, values[:18]))
        products = z[:, a] * z[:, b] - rho * np.sqrt(scale[a] * scale[b])
        return np.hstack([*scores, products, z**2 - scale])

    values = np.append(fit.params, (fit.std_residuals**2).mean())
    bread = np.linalg.inv(loops.differences(lambda at: moments(at).sum(axis=0), values))
    influence = moments(values) @ bread.T[:, :18]
    assert_allclose(fit.cov("sandwich"), influence.T @ influence, rtol=1e-4, atol=1e-10)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_kinds_agree_under_normal_shocks(estimator):
    fit = vp.fit(MODEL, sample(40_000), estimator=estimator)
    kinds = ["semistrong", "iid", "sandwich", "hac"] + ["hessian", "opg"] * (estimator == "joint")
    for kind in kinds:
        assert_allclose(np.sqrt(np.diag(fit.cov(kind))), fit.std_errors, rtol=0.12)
    rho = fit.params.iloc[-3:]
    assert_allclose(fit.std_errors.iloc[-3:], (1 - rho**2) / 200, rtol=0.03)
    assert fit.conf_int().loc["rho[a,b]"].diff().iloc[1] == pytest.approx(
        2 * 1.959964 * fit.std_errors["rho[a,b]"]
    )


def test_two_steps_refuse_what_needs_one_likelihood():
    with pytest.raises(vp.ModelError, match="two steps"):
        fitted("two-step").cov("hessian")
    with pytest.raises(vp.ModelError, match="estimator='joint'"):
        fitted("two-step").test_zero("a->b", method="lr")


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_zero_tests(estimator):
    fit = fitted(estimator)
    tested = ["alpha[a->b,1]", "alpha[a->c,1]"]
    values, covariance = fit.params[tested], fit.cov().loc[tested, tested]
    test = fit.test_zero("a->*")
    assert_allclose(test.statistic, values @ np.linalg.solve(covariance, values), rtol=1e-6)
    assert test.pvalue < chi2.sf(test.statistic, 2)
    assert_allclose(
        fit.test_zero("b->a", method="t").pvalue, fit.pvalues["alpha[b->a,1]"], rtol=1e-6
    )
    assert fit.test_zero("rho[c,a]").law == "chi-square(1)"
    assert fit.test_zero("spillovers").pvalue < 1e-4
    assert "not identified" in fit.test_zero(["*->a", "alpha[a,1]"]).notes[-1]
    with pytest.raises(vp.ModelError, match="no hypothesis"):
        fit.test_zero("omega")


def test_the_ratio_and_score_tests_fit_the_hypothesis():
    fit, null = fitted("joint"), vp.fit(MODEL, sample(), fixed={"*->b": 0.0})
    ratio = fit.test_zero("*->b", method="lr")
    assert_allclose(ratio.statistic, 2 * (fit.loglik - null.loglik), rtol=1e-6)
    assert max(ratio.pvalue, fit.test_zero("*->b", method="score").pvalue) < 0.01
    with pytest.raises(vp.ModelError, match="Fixed"):
        null.test_zero("a->b")


def test_the_portmanteau_test_sees_a_missing_lag():
    params = TRUTH | {"alpha": [0.03 * np.eye(3), 0.25 * np.eye(3)], "beta": 0.3}
    y = vp.simulate(vp.CCC(arch=[1, 4], diagonal=True), params, 2500, seed=0)["returns"]
    assert vp.fit(vp.CCC(), y).portmanteau(6).loc[6, "pvalue"] < 1e-6
    assert fitted("joint").portmanteau(6).loc[6, "pvalue"] > 0.01


def dynamic_correlations(n, seed, news=0.04, memory=0.94):
    """Engle's DCC shocks."""
    rng, q, z = np.random.default_rng(seed), TRUTH["rho"], np.empty((n, 3))
    for t in range(n):
        z[t] = np.linalg.cholesky(q) @ rng.standard_normal(3) / np.sqrt(q.diagonal())
        q = (1 - news - memory) * TRUTH["rho"] + news * np.outer(z[t], z[t]) + memory * q
    return z


def test_moving_correlations_are_found():
    shocks = dynamic_correlations(2500, 0)
    fit = vp.fit(MODEL, vp.simulate(MODEL, TRUTH | {"rho": 0.0}, 2500, shocks=shocks)["returns"])
    assert fit.test_constant_correlation().pvalue < 1e-6
    assert "the correlations move" in fit.summary()
    assert fitted("joint").test_constant_correlation().pvalue > 0.01


def test_the_diagnostics_hold_in_a_wide_panel():
    params = {"omega": [0.1] * 40, "alpha": 0.1, "beta": 0.8, "rho": 0.3}
    model, pvalues = vp.CCC(diagonal=True), []
    for seed in range(12):
        fit = vp.fit(model, vp.simulate(model, params, 600, seed=seed)["returns"])
        pvalues += [fit.test_constant_correlation().pvalue, fit.portmanteau(5).loc[5, "pvalue"]]
    assert kstest(pvalues, "uniform").pvalue > 0.01
    assert "see .correlation" in fit.summary()


def test_stationarity_against_a_product_of_matrices():
    found = vp.filter(MODEL, TRUTH, sample()).stationarity()
    a, b = TRUTH["alpha"], TRUTH["beta"]
    rng, v, growth = np.random.default_rng(0), np.ones((200, 3)), []
    for z in rng.multivariate_normal(np.zeros(3), TRUTH["rho"], (1100, 200)):
        v = (z**2 * v) @ a.T + v @ b.T
        growth.append(np.log(v.sum(axis=1)))
        v /= v.sum(axis=1, keepdims=True)
    chains = np.mean(growth[100:], axis=0)
    error = np.hypot(chains.std() / np.sqrt(200), found.lyapunov_error)
    assert abs(found.lyapunov - chains.mean()) < 4 * error
    assert found.stationary
    assert_allclose(found.persistence, np.abs(np.linalg.eigvals(a + b)).max())
    assert_allclose(found.variance, np.linalg.solve(np.eye(3) - a - b, TRUTH["omega"]))


def test_stationarity_without_spillovers_is_the_slowest_series():
    params = TRUTH | {"alpha": [0.1, 0.5, 0.1], "beta": [0.8, 0.55, 0.5]}
    slowest = vp.theory(vp.GARCH(), {"omega": 0.1, "alpha": 0.1, "beta": 0.8}).stationarity()
    wildest = vp.theory(vp.GARCH(), {"omega": 0.1, "alpha": 0.5, "beta": 0.55}).stationarity()
    for model in (MODEL, vp.CCC(diagonal=True)):
        found = vp.filter(model, params, sample()).stationarity()
        expected = max(slowest.lyapunov, wildest.lyapunov)
        assert abs(found.lyapunov - expected) <= 4 * found.lyapunov_error
        assert_allclose(found.variance, [0.5, np.inf, 0.2])
    explosive = vp.filter(MODEL, TRUTH | {"beta": 0.95}, sample())
    assert explosive.stationarity().stationary is False
    assert "persistence" in explosive.notes[-1]


def student(rng, shape):
    """Elliptical shocks with 8 degrees of freedom: uncorrelated, but not independent."""
    return rng.standard_normal(shape) * np.sqrt(6 / rng.chisquare(8, (shape[0], 1)))


def near(rate, nominal, count):
    return abs(rate - nominal) < 3.5 * np.sqrt(nominal * (1 - nominal) / count)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "shocks"), [("joint", student), ("two-step", student), ("two-step", None)]
)
def test_intervals_cover_and_diagnostics_hold_their_size(estimator, shocks):
    truth, covered, pvalues, count = MODEL.layout.vector(TRUTH), [], [], 1500
    for seed in range(count):
        y = vp.simulate(MODEL, TRUTH, 10_000, seed=seed, shocks=shocks)["returns"]
        fit = vp.fit(MODEL, y, estimator=estimator)
        lower, upper = fit.conf_int().to_numpy().T
        covered.append((lower <= truth) & (truth <= upper))
        pvalues.append(
            [fit.portmanteau(6).loc[6, "pvalue"], fit.test_constant_correlation().pvalue]
        )
    coverage, sizes = np.mean(covered, axis=0), np.mean(np.less(pvalues, 0.05), axis=0)
    print(estimator, "coverage", coverage.mean(), coverage.min(), coverage.max(), "sizes", sizes)
    assert near(coverage, 0.95, count).all()
    assert near(sizes[1], 0.05, count)
    # Its terms have no fourth moment under t(8), so the portmanteau test settles slowly there.
    assert 0.03 < sizes[0] < 0.08 if shocks else near(sizes[0], 0.05, count)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_spillover_test_holds_its_size(estimator):
    params, count = TRUTH | {"alpha": TRUTH["alpha"] * [[1, 1, 0], [1, 1, 0], [1, 1, 1]]}, 500
    cases = [(f"c->{target}", "wald") for target in (NAMES[0], "*")]
    cases += [("c->*", "lr"), ("c->*", "score")] * (estimator == "joint")
    pvalues = []
    for seed in range(count):
        y = vp.simulate(MODEL, params, 5000, seed=seed, shocks=student)["returns"]
        fit = vp.fit(MODEL, y, estimator=estimator)
        pvalues.append([fit.test_zero(n, method=m, draws=2000).pvalue for n, m in cases])
    sizes = np.mean(np.less(pvalues, 0.05), axis=0)
    print(estimator, dict(zip(cases, sizes.tolist(), strict=True)))
    assert near(sizes, 0.05, count).all()


def test_series_without_parameters_leave_only_correlations():
    fit = vp.fit(vp.CCC(diagonal=vp.EWMA()), sample())
    assert_allclose(fit.std_errors, (1 - fit.params**2) / 50, rtol=0.15)
    assert "rho[a,b]" in fit.summary()
