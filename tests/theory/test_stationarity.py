"""Exponents, persistence and variances, against known constants and plain simulations."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import volpm as vp
from examples.component_garch import Component
from tests.theory import samples
from tests.theory.samples import OwnGJR, agrees, weights

STUDENT = vp.Model(vp.GJR(), shocks=vp.StudentT())


def test_nelsons_limit_for_arch():
    # ARCH(1) with Gaussian shocks is strictly stationary for alpha < 2 exp(Euler's constant).
    def at(alpha):
        return vp.theory(vp.GARCH(garch=0), {"omega": 1, "alpha": alpha}).stationarity()

    assert at(2 * np.exp(np.euler_gamma)).lyapunov == pytest.approx(0, abs=1e-10)
    assert at(3.5).stationary and at(3.5).variance == np.inf
    assert "is strictly stationary" in at(3.5).notes[0]
    assert at(3.6).stationary is False and np.isnan(at(3.6).variance)


@given(st.floats(0.01, 1), st.floats(0.01, 1), st.floats(0.01, 0.99), st.floats(2.1, 50))
def test_the_exponent_is_the_integral_and_lies_below_log_persistence(up, down, beta, nu):
    found = vp.theory(STUDENT, weights(up, down, beta) | {"nu": nu}).stationarity()

    def integrand(t):
        square = t * t * (nu - 2) / nu
        return np.log((up * square + beta) * (down * square + beta)) * stats.t.pdf(t, nu)

    assert found.lyapunov == pytest.approx(integrate.quad(integrand, 0, np.inf)[0], abs=1e-7)
    assert found.persistence == pytest.approx((up + down) / 2 + beta)
    assert found.lyapunov < np.log(found.persistence)


def test_the_exponent_of_two_lags_is_the_decay_without_an_intercept():
    params = weights([0.05, 0.2], [0.3, 0.1], [0.3, 0.35])
    z = np.random.default_rng(0).standard_normal((902, 400))
    h = [np.ones(400)] * 2
    for t in range(2, 902):
        slopes = [samples.sided(params, k, z[t - 1 - k]) * z[t - 1 - k] ** 2 for k in (0, 1)]
        h.append((slopes[0] + 0.3) * h[-1] + (slopes[1] + 0.35) * h[-2])
    for family in (vp.GJR(arch=2, garch=2), OwnGJR(arch=2, garch=2)):
        found = vp.theory(family, params).stationarity()
        assert found.lyapunov_error > 0
        assert agrees(found.lyapunov, np.log(h[-1] / h[-801]) / 800, found.lyapunov_error)
        assert (found.persistence, found.variance) == pytest.approx((0.975, 4))
        assert found.half_life == pytest.approx(
            np.log(0.5) / np.log(np.roots([1, -0.475, -0.5])[0])
        )


def test_the_standard_error_is_the_spread_over_seeds():
    model = vp.theory(vp.GARCH(arch=2), {"omega": 1, "alpha": [0.1, 0.2], "beta": 0.6})
    found = [model.stationarity(seed=seed) for seed in range(20)]
    spread = np.std([item.lyapunov for item in found], ddof=1)
    assert 0.55 < spread / np.mean([item.lyapunov_error for item in found]) < 1.5


def test_an_integrated_garch_has_no_variance_however_its_sum_rounds():
    params = {"omega": 1, "alpha": 0.01, "beta": [0.29, 0.7]}
    found = vp.theory(vp.GARCH(garch=2), params).stationarity()
    assert (found.persistence, found.half_life, found.variance) == (1, np.inf, np.inf)
    assert found.stationary


def test_log_garchs_exponent_under_a_skewed_law():
    law, shape = vp.SkewT(), {"nu": 6, "skew": -0.4}
    found = vp.theory(vp.Model(vp.LogGARCH(), shocks=law), weights(0.3, -0.1, 0.75) | shape)
    down = law.cdf(0, **shape)
    wanted = (1 - down) * np.log(1.05) + down * np.log(0.65)
    assert found.stationarity().lyapunov == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("power", [2.0, 1.0, 1.4])
def test_aparchs_variance(power):
    params = weights(0.05, 0.2, 0.75)
    found = vp.theory(vp.APARCH(power=power), params).stationarity()
    assert (found.variance_error > 0) == (power == 1.4)
    assert agrees(found.variance, samples.aparch(params, power), found.variance_error)


@pytest.mark.parametrize(
    ("family", "params", "simulate"),
    [
        (vp.LogGARCH(), weights(0.1, 0.1, 0.8), samples.log_garch),
        (vp.LogGARCH(), weights(0.05, 0.15, 0.8), samples.log_garch),
        (vp.LogGARCH(arch=2), weights([0.2, -0.1], [0.2, -0.1], 0.8), samples.log_garch),
        (
            vp.EGARCH(arch=2, garch=2),
            {"omega": -0.2, "gamma": [-0.2, 0.1], "alpha": [0.3, 0.1], "beta": [0.5, 0.35]},
            samples.egarch,
        ),
    ],
)
def test_the_variance_of_the_log_families(family, params, simulate):
    found = vp.theory(family, params).stationarity()
    assert agrees(found.variance, np.exp(simulate(params)[0]), found.variance_error)


def test_egarchs_variance_is_nelsons_product_and_needs_light_tails():
    params = {"omega": -0.1, "gamma": -0.08, "alpha": 0.12, "beta": 0.99}
    rates = np.outer([0.04, 0.2], 0.99 ** np.arange(5000))
    product = np.prod(np.sum(np.exp(rates**2 / 2) * stats.norm.cdf(rates), axis=0))
    found = vp.theory(vp.EGARCH(), params).stationarity()
    assert found.variance == pytest.approx(np.exp(-10) * product, rel=1e-6)
    heavy = vp.theory(vp.Model(vp.EGARCH(), shocks=vp.StudentT()), params | {"nu": 30})
    assert heavy.stationarity().stationary and heavy.stationarity().variance == np.inf


def test_a_variance_is_not_simulated_from_a_path_that_cannot_mix():
    found = vp.theory(vp.LogGARCH(), weights(1e-6, 2e-6, 0.99999, omega=0)).stationarity()
    assert np.isnan(found.variance) and "last too long" in found.notes[0]


def test_a_component_model_reverts_with_its_trend():
    omega, alpha, beta, phi, rho = 0.02, 0.1, 0.6, 0.05, 0.97
    own = vp.theory(
        Component(), {"omega": omega, "alpha": alpha, "beta": beta, "phi": phi, "rho": rho}
    )
    found = own.stationarity()
    assert found.stationary and found.variance == pytest.approx(omega / (1 - rho))
    assert found.half_life == pytest.approx(np.log(0.5) / np.log(rho))
    assert found.persistence == pytest.approx(1 - (1 - rho) * (1 - alpha - beta))


def test_a_subclass_with_its_own_step_inherits_no_closed_form():
    class Damped(vp.GJR):
        def step(self, p, past, x):
            return {"h": super().step(p, past, x)["h"] / 2}

    found = vp.theory(Damped(), weights(0.2, 0.2, 0.9)).stationarity()
    assert (found.persistence, found.variance) == pytest.approx((0.55, 0.05 / 0.45))
    assert vp.theory(Damped(), weights(0.2, 0.2, 0.9)).moment(4).holds is None


def test_a_users_explosive_or_nonlinear_model_gets_no_variance():
    params = weights(0.6, 0.6, 0.9)
    own, known = (vp.theory(f, params).stationarity() for f in (OwnGJR(), vp.GJR()))
    assert own.stationary is False and np.isnan(own.variance)
    assert abs(own.lyapunov - known.lyapunov) < 4 * own.lyapunov_error
    egarch = {"omega": -0.1, "gamma": -0.1, "alpha": 0.2, "beta": 0.9}
    found = vp.theory(samples.OwnEGARCH(), egarch).stationarity()
    assert found.lyapunov == pytest.approx(np.log(0.9)) and np.isnan(found.variance)


def test_the_roots_of_the_mean_are_not_the_volatilitys():
    params = weights(0.05, 0.15, 0.5)
    found = vp.theory(vp.Model(OwnGJR(), mean=vp.ARMA(ar=1)), params | {"mu": 0, "ar": 0.99})
    known = vp.theory(vp.GJR(), params).stationarity()
    assert found.stationarity().half_life == pytest.approx(known.half_life)
    assert found.stationarity().lyapunov == pytest.approx(known.lyapunov, abs=0.002)


def test_the_baselines_are_not_stationary():
    for family in (vp.EWMA(), vp.RollingWindow(80)):
        found = vp.theory(family, {}).stationarity()
        assert found.stationary is False and found.lyapunov < 0 and found.persistence == 1


def test_residuals_and_covariates():
    x = pd.DataFrame({"v": np.random.default_rng(0).exponential(2, 100_000)})
    model, params = vp.Model(vp.GJR(), covariates=["v"]), weights(0.05, 0.1, 0.6) | {"pi": 0.2}
    y = vp.simulate(model, params, len(x), x, seed=1)["returns"]
    path = vp.filter(model, params, y, x)
    assert agrees(path.stationarity().variance, (y**2).to_numpy().reshape(100, -1).mean(axis=1))
    assert vp.theory(model, params, x).stationarity().variance == path.stationarity().variance
    assert "pass x" in vp.theory(model, params).stationarity().notes[0]
    z = path.std_residuals / np.sqrt(np.mean(path.std_residuals**2))
    wanted = np.mean(np.log(np.where(z > 0, 0.05, 0.1) * z**2 + 0.6))
    assert path.stationarity(law="residuals").lyapunov == pytest.approx(wanted)
    with pytest.raises(vp.ModelError, match="no residuals"):
        vp.theory(model, params).stationarity(law="residuals")
    with pytest.raises(vp.ModelError, match="Did you mean 'residuals'"):
        path.stationarity(law="residual")
