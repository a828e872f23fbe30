"""Moments, tails and leverage, against textbook conditions and plain simulations."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import volpm as vp
from tests.theory import samples
from tests.theory.samples import agrees, weights

STUDENT_LOG = vp.Model(vp.LogGARCH(), shocks=vp.StudentT())


def hill(values, count):
    top = np.sort(np.abs(values))[-count - 1 :]
    return 1 / np.mean(np.log(top[1:] / top[0]))


@given(st.floats(0.01, 0.5), st.floats(0, 0.95))
def test_bollerslevs_fourth_moment_and_the_tail_index_agree(alpha, beta):
    criterion = 3 * alpha**2 + 2 * alpha * beta + beta**2
    assume(abs(criterion - 1) > 1e-6 and alpha + beta < 1)
    model = vp.theory(vp.GARCH(), {"omega": 1, "alpha": alpha, "beta": beta})
    assert model.moment(4).holds == (criterion < 1) == (model.tail_index() > 4)
    assert model.log_moment(50)


@pytest.mark.parametrize(("alpha", "index"), [(1, 2), (3**-0.5, 4), (15 ** (-1 / 3), 6)])
def test_archs_tail_index_from_gaussian_moments(alpha, index):
    model = vp.theory(vp.GARCH(garch=0), {"omega": 1, "alpha": alpha})
    assert model.tail_index() == pytest.approx(index)


def test_arch_2s_fourth_moment():
    # Milhoj's (1985) condition: 3 a1^2 (1 + a2) / (1 - a2) + 3 a2^2 < 1.
    second = 0.3
    edge = np.sqrt((1 - 3 * second**2) * (1 - second) / (3 * (1 + second)))

    def model(first):
        return vp.theory(vp.GARCH(arch=2, garch=0), {"omega": 1, "alpha": [first, second]})

    assert model(edge - 1e-6).moment(4) and not model(edge + 1e-6).moment(4)
    assert model(edge - 1e-6).moment(3) and not model(edge + 1e-6).moment(5)
    with pytest.raises(vp.ModelError, match="undecided"):
        bool(model(edge + 0.1).moment(3))


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (vp.Model(vp.TARCH(), shocks=vp.StudentT()), weights(0.6, 1.2, 0.3) | {"nu": 6}),
        (vp.LogGARCH(), weights(-0.5, -0.2, 0.6)),
        (STUDENT_LOG, weights(1.5, 1.5, -0.99) | {"nu": 3}),
    ],
)
def test_the_tail_index_is_hills_estimate(model, params):
    y = vp.simulate(model, params, 2_000_000, seed=0, start=1.0)["returns"]
    # Extremes cluster, so 1,000 of them are worth about 200, and slow variation adds a bias.
    assert hill(y, 1000) == pytest.approx(vp.theory(model, params).tail_index(), rel=0.2)


def test_log_garchs_moments_are_those_of_proposition_3_3():
    model = vp.theory(STUDENT_LOG, weights(0.1, 1.25, -0.5) | {"nu": 5})
    # The weights reach 1.25, and -0.5 after a positive shock: alpha_neg (alpha_pos + beta).
    assert model.tail_index() == pytest.approx(2)
    paper = vp.theory(STUDENT_LOG, weights(1.1, 1.25, -0.5) | {"nu": 5})
    assert paper.tail_index() == pytest.approx(5 / 1.25)
    assert paper.moment(3.9) and not paper.moment(4.1)
    assert vp.theory(vp.LogGARCH(), weights(0.03, 0.02, 0.96)).moment(40)


def test_a_slope_above_one_leaves_log_garch_some_log_moments_only():
    params = weights(0.7, 0.1, 0.5)
    model = vp.theory(vp.LogGARCH(), params)

    assert (1.2**2.5 + 0.6**2.5) / 2 < 1 < (1.2**3.5 + 0.6**3.5) / 2
    assert model.log_moment(2.5) and not model.log_moment(3.5) and not model.moment(0.1)
    with pytest.raises(vp.ModelError, match="both signs"):
        model.tail_index()
    two = vp.theory(vp.LogGARCH(arch=2), weights([0.7, 1e-3], [0.1, 1e-3], 0.5))
    assert two.log_moment(2) and two.log_moment(4).holds is None and two.moment(2).holds is None


def test_egarch_under_laplace_shocks_has_moments_up_to_a_rate():
    params = {"omega": 0, "gamma": -0.1, "alpha": 0.4, "beta": 0.9, "nu": 1}
    model = vp.theory(vp.Model(vp.EGARCH(), shocks=vp.GED()), params)
    assert model.moment(4 * 2**0.5 - 0.01) and not model.moment(4 * 2**0.5 + 0.01)


@pytest.mark.parametrize("skew", [0.0, -0.5])
def test_log_garchs_leverage(skew):
    params, shape = weights(0.05, 0.25, 0.7, omega=0.6), {"nu": 10, "skew": skew}
    found = vp.theory(vp.Model(vp.LogGARCH(), shocks=vp.SkewT()), params | shape).leverage()
    log_h, z = samples.log_garch(
        params, periods=60, draw=lambda rng, size: vp.SkewT().sample(size, seed=rng, **shape)
    )
    assert agrees(found, z * (log_h - log_h.mean()))


def test_egarchs_leverage_is_gamma():
    params = {"omega": 0, "gamma": -0.1, "alpha": 0.2, "beta": 0.9}
    assert vp.theory(vp.EGARCH(), params).leverage() == pytest.approx(-0.1)


def test_nothing_is_returned_outside_its_theory():
    two = vp.theory(vp.GARCH(arch=2), {"omega": 1, "alpha": 0.1, "beta": 0.5})
    explosive = vp.theory(vp.GJR(), weights(2, 2, 0.9))
    assert not explosive.moment(0.01) and not explosive.log_moment(1)
    for call, words in [
        (two.tail_index, r"of order \(1,1\)"),
        (two.leverage, "log-GARCH and EGARCH"),
        (two.regions, "EGARCH"),
        (explosive.tail_index, "Only a stationary"),
        (vp.theory(vp.LogGARCH(), weights(0.2, 0.3, 0.9)).leverage, "finite E"),
        (lambda: two.moment(-1), "positive number"),
    ]:
        with pytest.raises(vp.ModelError, match=words):
            call()
