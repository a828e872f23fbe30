"""Units, options and hard samples."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import volpm as vp
from tests import oracles
from volpm.estimation import restarts

Y = oracles.garch_sample(1500, seed=0, nu=8)
RATES = vp.log_returns(vp.datasets.ecb_rates())
X = np.abs(np.roll(Y, -1)) * 0.05 + np.random.default_rng(1).uniform(0.5, 1.5, len(Y))
EVERY_FAMILY = [
    vp.GARCH(), vp.GJR(), vp.TARCH(), vp.APARCH(), vp.LogGARCH(), vp.LogGARCH(zeros="floor"),
    vp.EGARCH(), vp.EGARCH(invertible=True), vp.EGARCH(invertible=False),
    vp.EWMA(None), vp.RollingWindow(),
]  # fmt: skip


def noted(result, words):
    return any(words in note for note in result.notes)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["level", "variance"])
@pytest.mark.parametrize(
    "family", [vp.GJR(), vp.APARCH(), vp.EGARCH(), vp.LogGARCH(symmetric=True)]
)
@given(returns=st.floats(-4, 4), covariate=st.floats(-4, 4))
def test_units_change_nothing(family, form, returns, covariate):
    model = vp.Model(family, covariates={"x": vp.Covariate(form=form)}, mean=vp.Constant())
    c, k = 10**returns, 10**covariate
    base, scaled = vp.fit(model, Y, X), vp.fit(model, c * Y, k * X)
    assert scaled.converged
    assert scaled.loglik + len(Y) * np.log(c) == pytest.approx(base.loglik, abs=1e-5)
    np.testing.assert_allclose(scaled.volatility / c, base.volatility, rtol=2e-4)
    free_of_units = [
        label for label in model.labels if label.startswith(("alpha", "beta", "power"))
    ]
    for name in ("params", "std_errors"):
        ours, expected = getattr(scaled, name), getattr(base, name)
        np.testing.assert_allclose(ours[free_of_units], expected[free_of_units], 1e-3, 1e-6)
        assert ours["mu"] / c == pytest.approx(expected["mu"], abs=1e-5)


def test_fixed_values_match_a_general_optimiser():
    y = 0.01 * Y[:400]
    fixed = {"omega": 1e-4, "beta[1]": 0.85}
    fit = vp.fit(vp.APARCH(), y, fixed=fixed, skip=5)
    free = ["alpha_pos[1]", "alpha_neg[1]", "power"]

    def loss(point):
        params = fixed | dict(zip(free, point, strict=True))
        return -oracles.loglik_terms("Normal", params, *oracles.run(oracles.Aparch(), params, y))[
            5:
        ].sum()

    found = optimize.minimize(
        loss, [0.05, 0.1, 1.5], method="SLSQP", bounds=[(0, 1), (0, 1), (1, 3)], tol=1e-9
    )
    assert fit.loglik == pytest.approx(-found.fun, abs=1e-6)
    assert fit.params[list(fixed)].tolist() == list(fixed.values())
    assert fit.cov().index.tolist() == free
    assert fit.aic == pytest.approx(2 * found.fun + 6)
    assert fit.bic == pytest.approx(2 * found.fun + 3 * np.log(395))
    assert noted(fit, "Fixed")


def test_initial_values_are_where_the_search_starts():
    y = RATES["JPY"]
    fit = vp.fit(vp.GJR(), y)
    assert vp.fit(vp.GJR(), y, initial=fit.params)._estimate.evaluations == 1
    far = vp.fit(vp.GJR(), y, initial={"beta": 0.1, "omega": 50})
    assert far.loglik == pytest.approx(fit.loglik, abs=1e-7)


def test_a_failed_search_says_so(monkeypatch, interpreted):
    monkeypatch.setattr(restarts, "MAX_EVALUATIONS", 2)
    monkeypatch.setattr(restarts, "PATIENCE", 2)
    with pytest.warns(vp.VolpmWarning, match="Try a smaller model"):
        fit = vp.fit(vp.GJR(), Y)
    assert not fit.converged
    assert "NOT CONVERGED" in fit.summary()


@given(seed=st.integers(0, 10_000), n=st.integers(100, 600))
def test_first_order_conditions_hold_where_converged(seed, n):
    y = oracles.garch_sample(n, seed, nu=5)
    fit = vp.fit(vp.GJR(garch=2), y)
    assert fit.converged
    params = fit.params
    assert params["beta[1]"] + params["beta[2]"] < 1
    for label in params.index:
        for step in (-1e-4, 1e-4):
            moved = params.to_dict() | {label: params[label] + step}
            if moved[label] > 0 and moved["beta[1]"] + moved["beta[2]"] < 1:
                assert vp.filter(fit.model, moved, y).loglik <= fit.loglik + 1e-8


def test_maxima_at_a_kink_converge():
    """TARCH's likelihood has a kink wherever mu equals a return."""
    model = vp.Model(vp.TARCH(), mean=vp.Constant())
    samples = [oracles.garch_sample(150, seed, down=0.3, beta=0.7) for seed in range(40)]
    fits = [vp.fit(model, y) for y in samples]
    assert all(fit.converged for fit in fits)
    assert any(fit.residuals.abs().min() < 1e-6 for fit in fits)


def test_higher_orders_keep_their_roots_outside_the_unit_circle():
    model = vp.Model(vp.LogGARCH(garch=2), mean=vp.ARMA(ar=2, ma=2))
    params = vp.fit(model, RATES["GBP"]).params
    for name, sign in (("beta", -1), ("ar", -1), ("ma", 1)):
        assert (
            np.abs(np.roots([1, sign * params[f"{name}[1]"], sign * params[f"{name}[2]"]])).max()
            < 1
        )


@given(st.lists(st.floats(-1.2, 1.2), min_size=3, max_size=3))
def test_root_constraints_agree_with_the_roots(values):
    from volpm.models.core.polynomials import stable_roots

    largest = np.abs(np.roots([1, -values[0], -values[1], 0, -values[2]])).max()
    with np.errstate(all="ignore"):
        constraints = stable_roots("beta", dict(zip((1, 2, 4), np.array(values), strict=True)))
    if abs(largest - 1) > 1e-6:
        assert all(value > 0 for value in constraints.values()) == (largest < 1)


def test_parameters_are_recovered():
    model = vp.Model(vp.GJR(), mean=vp.ARMA(ar=1, ma=1, in_mean="volatility"), shocks=vp.SkewT())
    truth = dict(
        zip(model.labels, [0.02, 0.5, -0.2, 0.1, 0.05, 0.03, 0.12, 0.87, 7, -0.2], strict=True)
    )
    fit = vp.fit(model, vp.simulate(model, truth, 20_000, seed=0)["returns"])
    assert (np.abs(fit.params - list(truth.values())) < 3.5 * fit.std_errors).all()


def test_the_stated_large_model():
    x = np.random.default_rng(0).uniform(0, 1, (3000, 20))
    model = vp.GARCH(arch=22, garch=0)
    truth = {"omega": 0.2, "alpha": 0.03, "pi": [0.5, 0.0] * 10}
    y = vp.simulate(model, truth, 3000, x, seed=0)["returns"]
    fit = vp.fit(model, y, x)
    assert fit.converged
    assert fit.loglik > vp.filter(model, truth, y, x).loglik
    assert (fit.params == 0).any()
    assert fit.std_errors.notna().all()


@pytest.mark.parametrize("seed", range(5))
def test_white_noise_leaves_beta_unidentified(seed):
    fit = vp.fit(vp.GJR(), np.random.default_rng(seed).normal(size=2000))
    assert fit.converged
    assert noted(fit, "beta is not identified")


def test_clustered_returns_identify_beta():
    assert not noted(vp.fit(vp.GJR(), Y), "not identified")


@pytest.mark.parametrize("family", EVERY_FAMILY, ids=repr)
def test_many_zeros_and_an_outlier(family):
    stale = np.where(np.random.default_rng(0).random(len(Y)) < 0.3, 0, Y)
    fit = vp.fit(family, stale)
    assert fit.converged
    assert noted(fit, "exactly zero, as with stale prices")
    wild = Y.copy()
    wild[700] = -20 * Y.std()
    fit = vp.fit(family, wild)
    assert fit.converged
    assert fit.volatility.between(0.1, 100).all()
    assert fit.std_errors.notna().all()


def test_student_fit_of_gaussian_shocks_ends_at_the_bound():
    fits = [
        vp.fit(vp.Model(vp.GJR(), shocks=vp.StudentT()), oracles.garch_sample(2000, s))
        for s in range(6)
    ]
    assert all(fit.converged and fit.params["nu"] > 20 for fit in fits)
    fit = next(fit for fit in fits if fit.params["nu"] == 500)
    assert noted(fit, "nu = 500 is at the bound")
    assert fit.std_errors.drop("nu").notna().all()


@pytest.mark.parametrize("presample", [0, 1])
def test_a_covariate_that_is_the_squared_return(presample):
    y = RATES["USD"]
    fit = vp.fit(vp.GARCH(), y.iloc[presample:], x=y**2)
    assert noted(fit, "not identified beside alpha")
    if not presample:
        assert noted(fit, "singular: alpha[1], pi[USD.L1]")
        assert fit.std_errors.isna().tolist() == [False, True, False, True]


@pytest.mark.parametrize("invertible", [True, False])
@pytest.mark.parametrize("count", [30, pytest.param(1000, marks=pytest.mark.slow)])
def test_egarch_on_short_windows_is_sensible_or_says_it_failed(count, invertible):
    generator, silent = np.random.default_rng(0), []
    for _ in range(count):
        first = generator.integers(len(RATES) - 100)
        y = RATES.iloc[first : first + 100, generator.integers(5)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", vp.VolpmWarning)
            fit = vp.fit(vp.EGARCH(invertible=invertible), y)
        sensible = fit.volatility.between(y.abs().median() / 20, 20 * y.abs().max()).all()
        if not sensible and fit.converged and not noted(fit, "not sensible"):
            silent.append((y.name, first))
    assert silent == []


@pytest.mark.parametrize("seed", [344, 396, 529])
def test_a_maximum_on_a_kink_of_the_invertibility_condition(seed):
    truth = {"omega": -0.204, "gamma": -0.012, "alpha": 0.227, "beta": 0.963}
    y = vp.simulate(vp.EGARCH(), truth, 3344, seed=seed)["returns"].to_numpy()
    fit = vp.fit(vp.EGARCH(invertible=True), y, skip=10)

    def margin(theta):
        omega, gamma, alpha, beta = theta
        slope = (gamma * y + alpha * abs(y)) * np.exp(-omega / (2 * (1 - beta))) / 2
        return -np.log(np.maximum(abs(beta), abs(slope - beta))).mean()

    def loss(theta):
        params = dict(zip(truth, theta, strict=True))
        return -vp.filter(vp.EGARCH(), params, y, skip=10).loglik / len(y)

    box = [(-0.3, -0.1), (-0.1, 0.1), (0.1, 0.3), (0.9, 0.99)]
    inside = {"type": "ineq", "fun": margin}
    peer = optimize.minimize(loss, fit.params * 0.999, bounds=box, constraints=inside, tol=1e-10)
    assert fit.converged
    assert margin(fit.params) > 0
    assert fit.loglik == pytest.approx(-len(y) * peer.fun, abs=2e-3)


def test_log_garch_finds_the_higher_of_two_maxima_on_the_franc():
    y = RATES["CHF"] / 100
    rival = {"omega": -0.536, "alpha_pos": 0.058, "alpha_neg": 0.0226, "beta": 0.905}
    assert vp.fit(vp.LogGARCH(), y).loglik >= vp.filter(vp.LogGARCH(), rival, y).loglik
