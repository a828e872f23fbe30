"""Markov switching, against Hamilton's filter in NumPy and sums over every path of regimes."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import volpm as vp
from examples.contaminated_normal import Contaminated
from tests import oracles
from tests.models.further import CASES, REGIMES, fitted, hamilton
from volpm.models.regimes import chain

MODEL = CASES["switching"].model
THREE = REGIMES | {"omega_2": 3.0, "alpha_2": 0.2, "beta_2": 0.3}
THREE |= {"transition": [0.1, 0.05, 0.2, 0.1, 0.3, 0.25]}


def test_three_regimes_against_every_path():
    y = np.array([0.3, -2.5, 4.0, 0.1, -0.2, 1.5, 0.4])
    predicted, _, densities, matrix = hamilton(THREE, y, 3)
    paths = np.array([*product(range(3), repeat=len(y))])
    weights = predicted[0, paths[:, 0]] * matrix[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    weights *= densities[np.arange(len(y)), paths].prod(axis=1)
    found = vp.filter(vp.MarkovSwitching(vp.GARCH(), 3), THREE, y)
    assert found.loglik == pytest.approx(np.log(weights.sum()))
    smoothed = np.einsum("p,ptk->tk", weights / weights.sum(), np.eye(3)[paths])
    filtered = predicted * densities / (predicted * densities).sum(axis=1, keepdims=True)
    for kind, expected in {
        "predicted": predicted,
        "filtered": filtered,
        "smoothed": smoothed,
    }.items():
        assert_allclose(found.regimes(kind), expected, atol=1e-10)
    assert found.likeliest_regimes().tolist() == paths[weights.argmax()].tolist()
    assert_allclose(found.transition_matrix(), matrix)


@given(st.integers(2, 4), st.integers(0, 1000))
def test_the_stationary_probabilities_stay(count, seed):
    moves = 10 ** np.random.default_rng(seed).uniform(-9, -0.5, count * (count - 1))
    shares = np.array(chain.stationary(matrix := chain.transition_matrix(count, moves)))
    assert_allclose(shares @ matrix, shares / shares.sum(), rtol=1e-10)


def test_a_fit_numbers_the_calmest_first():
    fit, y, _ = fitted("switching")
    mirrored = dict(zip(fit.params.index, fit.params.iloc[[3, 4, 5, 0, 1, 2, 7, 6]], strict=True))
    assert_allclose(vp.fit(MODEL, y, initial=mirrored).params, fit.params, rtol=1e-4)
    given = vp.filter(MODEL, mirrored, y).regimes()
    assert given.columns.tolist() == [1, 0]
    assert_allclose(given, fit.regimes(), atol=1e-9)
    kept = vp.fit(MODEL, y, initial=mirrored, fixed={"omega_0": mirrored["omega_0"]})
    assert kept.params["omega_0"] == mirrored["omega_0"]


def test_the_search_leaves_the_saddle():
    fit, y, _ = fitted("switching")
    one = vp.fit(vp.GARCH(), y).params
    equal = {f"{name[:5].strip('[')}_{k}": one[name] for name in one.index for k in (0, 1)}
    assert vp.fit(MODEL, y, initial=equal).loglik == pytest.approx(fit.loglik)


@pytest.mark.parametrize(
    "inner",
    [
        vp.Model(vp.EGARCH(), mean=vp.ARMA(ar=1), covariates=["a"]),
        vp.Model(vp.APARCH(), shocks=Contaminated()),
        vp.Model(vp.GARCH(integrated=True)),
    ],
    ids=lambda model: model.label,
)
@pytest.mark.long
def test_any_family_and_law(inner):
    model = vp.MarkovSwitching(inner)
    point = model.layout.completed(np.nan_to_num(next(model.points_at(1.0)), nan=0.05))
    vp.check_family(model, dict(zip(model.labels, point, strict=True)))


def test_the_number_of_regimes():
    assert fitted("switching")[0].test_regimes(bootstrap=19).pvalue == pytest.approx(1 / 20)
    single = vp.fit(MODEL, oracles.garch_sample(600, seed=0, up=0.08, down=0.08))
    assert single.test_regimes(bootstrap=19).pvalue > 0.1


def test_a_regime_that_holds_one_outlier_gets_a_note():
    y = oracles.garch_sample(1000, seed=0, up=0.08, down=0.08)
    y[500] = 30
    assert any("all but empty" in note for note in vp.fit(MODEL, y).notes)
    cured = vp.fit(vp.Model(vp.GARCH(), shocks=vp.StudentT()), y)
    assert cured.converged and cured.params["nu"] < 10


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: vp.MarkovSwitching(vp.GARCH(), regimes=5), "regimes"),
        (lambda: vp.MarkovSwitching([vp.HAR("rv"), vp.GARCH()]), "different series"),
        (lambda: vp.Model(MODEL, shocks=vp.StudentT()), "inside it"),
        (lambda: vp.filter(vp.EWMA(), {}, [1.0, -2.0]).regimes(), "no regimes"),
        (lambda: fitted("switching")[0].regimes("smooth"), "smoothed"),
    ],
)
def test_refusals(call, words):
    with pytest.raises(vp.ModelError, match=words):
        call()
