"""News impact and responses, against the recursions written out."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import volpm as vp
from examples.component_garch import Component
from tests.theory.samples import OwnGJR, agrees, weights

PARAMS = weights(0.05, 0.15, 0.8)
EGARCH = {"omega": -0.1, "gamma": -0.1, "alpha": 0.2, "beta": 0.9}


@pytest.mark.parametrize("family", [vp.GJR(), OwnGJR()])
def test_gjrs_curve_at_its_unconditional_variance(family):
    curve = vp.theory(family, weights(0.05, 0.15, 0.8, omega=0.4)).news_impact()
    e = curve.index.to_numpy()
    assert e[-1] == pytest.approx(5 * 2)
    assert curve.to_numpy() == pytest.approx(0.4 + np.where(e > 0, 0.05, 0.15) * e**2 + 0.8 * 4)


@given(st.floats(-5, 5), st.floats(0.1, 10))
def test_egarchs_curve_at_any_variance(e, variance):
    z = e / np.sqrt(variance)
    found = vp.theory(vp.EGARCH(), EGARCH).news_impact(e, variance=variance)
    assert found.item() == pytest.approx(np.exp(-0.1 - 0.1 * z + 0.2 * abs(z)) * variance**0.9)


@pytest.mark.parametrize(
    ("family", "params"),
    [
        (vp.LogGARCH(), weights(0.05, 0.1, 0.8)),
        (Component(), {"omega": 0.02, "alpha": 0.1, "beta": 0.6, "phi": 0.05, "rho": 0.97}),
    ],
)
def test_a_sequence_of_shocks_is_a_simulation(family, params):
    shocks = [1, -1e-4, 5, -1, 0.3, 1]
    found = vp.theory(family, params).shock_response(shocks, 5, variance=2.0)
    path = vp.simulate(family, params, 6, shocks=shocks, start=2.0)
    assert found["volatility"].to_numpy() == pytest.approx(path["volatility"].to_numpy())


def test_after_the_shocks_the_state_follows_its_expectation():
    params = weights(0.05, 0.2, 0.8)
    found = vp.theory(vp.TARCH(), params).shock_response(-4.0, 10)
    rest = 0.1 / (0.2 - 0.125 * np.sqrt(2 / np.pi))
    assert found["baseline"].to_numpy() == pytest.approx(rest)
    s = 0.1 + (0.2 * 4 + 0.8) * rest
    for z in np.random.default_rng(0).standard_normal((9, 100_000)):
        s = 0.1 + (np.where(z > 0, 0.05, 0.2) * abs(z) + 0.8) * s
    assert agrees(found["volatility"][10], s)


def test_an_integrated_model_starts_from_the_sample_or_asks():
    with pytest.raises(vp.ModelError, match="Pass variance="):
        vp.theory(vp.EWMA(), {}).news_impact()
    assert vp.filter(vp.EWMA(), {}, [2.0, -2.0]).news_impact(0).item() == pytest.approx(0.94 * 4)


def test_bad_arguments_are_refused():
    model = vp.theory(vp.EGARCH(), EGARCH)
    heavy = vp.theory(vp.Model(vp.APARCH(power=4), shocks=vp.StudentT()), PARAMS | {"nu": 3})
    for call, words in [
        (lambda: model.shock_response([1, np.nan]), "finite number"),
        (lambda: model.shock_response(1, 0), "horizon"),
        (lambda: model.shock_response(-1e5), "overflows"),
        (lambda: model.news_impact(variance=0), "positive number"),
        (heavy.news_impact, "no expectation"),
        (vp.theory(vp.Model(vp.GJR(), covariates=["v"]), PARAMS | {"pi": 1}).news_impact, "Pass x"),
    ]:
        with pytest.raises(vp.VolpmError, match=words):
            call()
