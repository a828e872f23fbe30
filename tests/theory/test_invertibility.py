"""Invertibility, EGARCH's asymptotic variance, and the notes that a result carries."""

import numpy as np
import pytest

import volpm as vp
from tests.theory.samples import OwnEGARCH, OwnGJR, agrees, weights

PARAMS = {"omega": -0.1, "gamma": -0.05, "alpha": 0.15, "beta": 0.9}
PAPER = {"omega": -0.399, "gamma": -0.3, "alpha": 0.5, "beta": 0.9}


@pytest.fixture(scope="module")
def y():
    return vp.simulate(vp.EGARCH(), PARAMS, 3000, seed=2)["returns"].to_numpy()


@pytest.fixture(scope="module")
def fit(y):
    return vp.fit(vp.EGARCH(), y)


def test_the_statistic_and_the_exponent_of_a_fit(fit, y):
    omega, gamma, alpha, beta = fit.params
    z, found = fit.std_residuals, fit.invertibility()
    exponent = np.mean(np.log(np.abs(beta - (gamma * z + alpha * np.abs(z)) / 2)))
    slope = (gamma * y + alpha * np.abs(y)) * np.exp(-omega / (2 * (1 - beta))) / 2
    statistic = np.mean(np.log(np.maximum(beta, np.abs(slope - beta))))
    assert (found.exponent, found.statistic) == pytest.approx((exponent, statistic))
    (note,) = fit.notes
    assert f"{exponent:.4f}" in note and f"{round(statistic, 4):g}" in note
    own = vp.filter(OwnEGARCH(), fit.params, y).invertibility()
    assert own.exponent == pytest.approx(exponent, abs=1e-3) and own.statistic is None


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (vp.EGARCH(arch=2, garch=2), PARAMS | {"alpha": [0.1, 0.05], "beta": [0.6, 0.38]}),
        (OwnEGARCH(arch=2, garch=2), PARAMS | {"alpha": [0.1, 0.05], "beta": [0.6, 0.38]}),
        (
            vp.Model(vp.GJR(), mean=vp.Constant(in_mean="variance")),
            weights(0.03, 0.05, 0.94, omega=0.01) | {"mu": 0, "premium": 0.5},
        ),
    ],
)
def test_the_exponent_is_the_rate_at_which_two_starts_merge(model, params):
    y = vp.simulate(model, params, 250, seed=1)
    first = y["volatility"][0] ** 2
    one, other = (vp.filter(model, params, y["returns"], start=first * k) for k in (1, 1.001))
    gap = np.abs(np.log(one.volatility / other.volatility)).to_numpy()
    # The two ends of the path each contribute a factor of order one.
    assert one.invertibility().exponent == pytest.approx(
        np.log(gap[-1] / gap[0]) / 249, abs=1 / 249
    )


def test_the_exponent_under_the_law():
    z = np.random.default_rng(0).standard_normal(200_000)
    terms = np.log(np.abs(0.9 - (-0.3 * z + 0.5 * np.abs(z)) / 2))
    for family in (vp.EGARCH(), OwnEGARCH()):
        found = vp.theory(family, PAPER).invertibility()
        assert found.invertible and agrees(found.exponent, terms, found.exponent_error)
    for family in (vp.GJR(), OwnGJR()):
        found = vp.theory(family, weights(0.1, 0.1, 0.8)).invertibility()
        assert found.exponent == pytest.approx(np.log(0.8))


def test_a_moving_average_in_the_mean_can_be_the_slower_root(y):
    params = weights(0.1, 0.1, 0.5) | {"mu": 0, "ma": 0.9}
    for family in (vp.GJR(), OwnGJR()):
        found = vp.filter(vp.Model(family, mean=vp.ARMA(ma=1)), params, y).invertibility()
        assert found.exponent == pytest.approx(np.log(0.9), abs=0.002)


def test_the_papers_standard_deviations(reference):
    entry = reference["egarch_asymptotic_sd"]
    matrix = vp.theory(vp.EGARCH(), entry["params"]).asymptotic_variance()
    spread = dict(zip(matrix.index, np.sqrt(np.diag(matrix)), strict=True))
    assert spread == pytest.approx(entry["independent_sqrt_diag_v"], abs=1e-6)
    for n, published in entry["published"].items():
        assert {k: round(v / int(n) ** 0.5, 3) for k, v in spread.items()} == published


def test_the_asymptotic_variance_is_the_simulated_information_under_a_skewed_law():
    law, shape, rng = vp.SkewT(), {"nu": 12, "skew": -0.5}, np.random.default_rng(0)
    log_h, slope = np.zeros(40_000), np.zeros((4, 40_000))
    for _ in range(100):
        z = law.sample(len(log_h), seed=rng, **shape)
        news = -0.3 * z + 0.5 * np.abs(z)
        slope = np.array([np.ones_like(z), z, np.abs(z), log_h]) + (0.9 - news / 2) * slope
        log_h = -0.399 + news + 0.9 * log_h
    matrix = vp.theory(vp.Model(vp.EGARCH(), shocks=law), PAPER | shape).asymptotic_variance()
    information = (law.expect(lambda z: z**4, **shape) - 1) * np.linalg.inv(matrix)
    products = slope[:, None] * slope[None]
    assert (abs(products.mean(axis=2) - information) < 4 * products.std(axis=2) / 200).all()


def test_the_covariance_kind(fit, y):
    exact = fit.cov("asymptotic").to_numpy()
    assert exact * 3000 == pytest.approx(fit.asymptotic_variance(law="residuals").to_numpy())
    assert np.sqrt(exact.diagonal() / np.diag(fit.cov("iid"))) == pytest.approx(1, abs=0.1)
    held = vp.fit(vp.EGARCH(), y, fixed={"beta": 0.9})
    assert np.diag(held.cov("asymptotic")) == pytest.approx(np.diag(held.cov("iid")), rel=0.15)
    with pytest.raises(vp.ModelError, match=r"known for EGARCH\(1,1\)"):
        vp.fit(vp.GJR(), y).cov("asymptotic")


def test_the_regions():
    def regions(**changes):
        found = vp.theory(vp.EGARCH(), PARAMS | changes).regions()
        return found.invertibility.holds, found.asymptotic_normality.holds

    assert regions() == (True, True)
    assert regions(beta=0.99) == regions(gamma=-0.2) == regions(beta=-0.5) == (False, False)
    heavy = vp.theory(vp.Model(vp.EGARCH(), shocks=vp.StudentT()), PARAMS | {"nu": 4})
    assert heavy.regions().invertibility and not heavy.regions().asymptotic_normality
    with pytest.raises(vp.ModelError, match="no fourth moment"):
        heavy.asymptotic_variance()
    # The printed condition, without beta before alpha E|z|, would admit this point.
    with pytest.raises(vp.ModelError, match=r"is 1\.1025, not below 1"):
        vp.theory(vp.EGARCH(), PARAMS | {"gamma": 0, "alpha": 2.1, "beta": 0}).asymptotic_variance()


def said(result, words):
    return any(words in note for note in result.notes)


def test_the_notes(y):
    assert vp.filter(vp.GJR(), weights(0.1, 0.1, 0.8), y).notes == ()
    assert said(vp.filter(vp.EGARCH(arch=2, garch=2), PARAMS | {"beta": 0.4}, y), "not constrained")
    unstable = {"omega": 0.03, "gamma": 0, "alpha": -0.04, "beta": 0.999}
    assert said(vp.filter(vp.EGARCH(invertible=False), unstable, y[:40]), "forecasts are unsafe")
    assert said(vp.filter(vp.GJR(), weights(0, 0, 0.999, 0.001), y[:100]), "within the sample")
    assert said(vp.filter(vp.GJR(), weights(0.1, 0.1, 0.8), y / 100), "not sensible")
    assert said(vp.filter(vp.GJR(), weights(0.5, 0.5, 0.55), y), "model is strictly stationary")
    assert said(vp.filter(vp.GJR(), weights(0.5, 0.5, 0.8), y), "not strictly stationary")
    assert said(vp.filter(OwnGJR(), weights(0.5, 0.5, 0.55), y), "model is strictly stationary")
