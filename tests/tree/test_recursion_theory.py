"""A user's recursion has what the built-in family has, and regimes have a long run."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import volpm as vp
from examples.realized_garch import RealizedGARCH
from tests.models.further import CASES, REGIMES
from tests.recursion.models import GARCH

Y = vp.log_returns(vp.datasets.ecb_rates()["JPY"])[:1500]


@given(st.floats(0.02, 0.4), st.floats(0.1, 0.95))
def test_theory_and_forecasts_are_the_familys(alpha, beta):
    p = {"omega": 0.05, "alpha": alpha, "beta": beta}
    ours, theirs = (vp.filter(model, p, Y) for model in (GARCH(), vp.GARCH()))
    for name in ("persistence", "lyapunov", "variance"):
        expected = getattr(theirs.stationarity(), name)
        assert getattr(ours.stationarity(), name) == pytest.approx(expected, 1e-7, nan_ok=True)
    assert ours.forecast(20).method == "analytic"
    assert_allclose(ours.forecast(20).variance, theirs.forecast(20).variance, 1e-9)
    assert_allclose(*(own.news_impact([-2, 1], variance=1.5) for own in (ours, theirs)), 1e-9)


@pytest.mark.parametrize(
    "options", [{"start": "sample"}, {"start": 0.3}, {"start": "backcast"}, {"stationary": True}]
)
def test_a_mean_and_the_options_give_the_familys_fit(options):
    y = Y * np.linspace(1, 30, len(Y)) ** ("stationary" in options)
    options = {"start": "sample"} | options
    models = (vp.Model(own, mean=vp.ARMA(ar=1)) for own in (GARCH(), vp.GARCH()))
    ours, theirs = (vp.fit(model, y, **options) for model in models)
    assert ours.loglik == pytest.approx(theirs.loglik, abs=1e-6)
    assert_allclose(ours.params, theirs.params, 1e-4)


def test_a_realized_recursion_forecasts_as_the_built_in():
    case = CASES["realized"]
    y, x = case.draw(500, 0)
    ours = vp.filter(RealizedGARCH(), case.truth, y, {"log_rv": np.log(x["rv"])})
    theirs = vp.filter(case.model, case.truth, y, x)
    assert_allclose(ours.forecast(10).variance, theirs.forecast(10).variance, 1e-7)
    for own in (ours, theirs):
        assert own.stationarity().persistence == pytest.approx(0.55 + 0.38 * 1.03)


def test_the_variance_of_regimes_is_that_of_a_plain_loop():
    model = vp.MarkovSwitching(vp.GARCH())
    long_run = vp.theory(model, REGIMES).stationarity()
    rng, h, wild = np.random.default_rng(0), np.ones((2, 100_000)), np.zeros(100_000, dtype=bool)
    for _ in range(300):
        wild ^= rng.random(len(wild)) < np.where(wild, 0.02, 0.01)
        square = np.where(wild, h[1], h[0]) * rng.standard_normal(len(wild)) ** 2
        h = np.array([0.05 + 0.05 * square, 0.6 + 0.12 * square]) + 0.7 * h
    now = np.where(wild, h[1], h[0])
    assert long_run.stationary and long_run.lyapunov < 0
    assert abs(long_run.variance - now.mean()) < 3.5 * now.std() / np.sqrt(len(now))


def test_equal_regimes_have_the_long_run_of_one():
    p = {"omega": 0.05, "alpha": 0.1, "beta": 0.85}
    both = {f"{name}_{k}": value for name, value in p.items() for k in (0, 1)}
    two = vp.theory(vp.MarkovSwitching(GARCH()), both | {"transition": 0.2}).stationarity()
    one = vp.theory(vp.GARCH(), p).stationarity()
    assert (two.persistence, two.variance) == pytest.approx((one.persistence, one.variance))
    assert abs(two.lyapunov - one.lyapunov) < 4 * two.lyapunov_error
