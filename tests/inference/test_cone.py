"""The array cores, against one least-squares problem for each draw."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import lsq_linear

from volpm import DataError
from volpm.inference.hypotheses import boundary, cone


def positive_matrix(rng, size):
    factors = rng.standard_normal((size, size + 2))
    return factors @ factors.T


def nearest(point, bread, bounded, zero=()):
    """The projection and its squared distance, by SciPy's bounded least squares."""
    root, kept = np.linalg.cholesky(bread).T, [k for k in range(len(point)) if k not in zero]
    lower = [0 if k in bounded else -np.inf for k in kept]
    found = lsq_linear(root[:, kept], root @ point, (lower, np.inf), "bvls", tol=1e-13)
    return found.x, 2 * found.cost


def expansion(values, bread, meat, lower):
    labels = tuple("abcdefgh"[: len(values)])
    arrays = (np.array(item, dtype=float) for item in (values, bread, meat, lower))
    return boundary.Expansion(labels, *arrays, np.zeros(len(values)), 1000)


@given(st.integers(1, 12), st.integers(0, 3), st.integers(0, 1000), st.sampled_from([8, 0]))
def test_projection_solves_the_least_squares_problem(bounded, free, seed, bold_rounds):
    rng = np.random.default_rng(seed)
    bread, points = positive_matrix(rng, bounded + free), rng.standard_normal((bounded + free, 6))
    rows = rng.permutation(bounded + free)[:bounded].tolist()
    units = 10.0 ** rng.integers(-6, 6, (bounded + free, 1))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cone, "BOLD_ROUNDS", bold_rounds)
        ours, distances = cone.project(units * points, units * np.linalg.inv(bread) * units.T, rows)
    for point, found, distance in zip(points.T, (ours / units).T, distances, strict=True):
        expected, cost = nearest(point, bread, rows)
        np.testing.assert_allclose(found, expected, atol=1e-6)
        assert distance == pytest.approx(cost, abs=1e-6)


@pytest.mark.parametrize(("bounded", "free"), [(1, 0), (2, 0), (3, 0), (2, 1), (3, 2)])
def test_closed_forms_agree_with_counting(bounded, free):
    rng = np.random.default_rng(bounded + free)
    covariance, draws = positive_matrix(rng, bounded + free), 100_000
    points = np.linalg.cholesky(covariance) @ rng.standard_normal((bounded + free, draws))
    found = cone.project(points, covariance, range(bounded))[0]
    share = np.mean((found * np.linalg.solve(covariance, found)).sum(axis=0) > 2.5)
    tail = cone.chi_bar_tail(2.5, covariance[:bounded, :bounded], free)
    assert share == pytest.approx(tail, abs=4 * np.sqrt(tail * (1 - tail) / draws))


def test_simulated_laws_with_a_free_coefficient_and_an_untested_zero():
    """a >= 0 and b are tested; c is at zero and d is far from it."""
    rng = np.random.default_rng(3)
    bread, meat, draws = positive_matrix(rng, 4), positive_matrix(rng, 4), 1500
    inverse = np.linalg.inv(bread)
    covariance = inverse @ meat @ inverse
    tested = np.sqrt(covariance.diagonal()[:2]) * [0.7, -0.7]
    c = inverse[2, :2] @ np.linalg.solve(inverse[:2, :2], tested)  # 0 under the hypothesis
    local = expansion([*tested, c, 1e3], bread, meat, [0, -np.inf, 0, 0])
    walds, ratios = [], []
    for point in rng.multivariate_normal(np.zeros(4), covariance, draws):
        found, distance = nearest(point, bread, [0, 2])
        walds.append(found[:2] @ np.linalg.solve(covariance[:2, :2], found[:2]))
        ratios.append(nearest(point, bread, [2], zero=[0, 1])[1] - distance)
    wald = boundary.wald_test(local, [0, 1])
    ratio = boundary.ratio_test(local, [0, 1], np.median(ratios))
    for test, values in ((wald, walds), (ratio, ratios)):
        share = np.mean(np.array(values) > test.statistic)
        assert test.pvalue == pytest.approx(share, abs=4 * 0.5 / np.sqrt(draws))
        assert test.notes == ("Near zero under the hypothesis, and so part of the cone: c.",)


def test_simulated_pvalues_reach_far_into_the_tail_and_know_their_error():
    """Four independent coordinates have binomial weights."""
    local = expansion([3.0] * 4, np.eye(4), np.eye(4), [0] * 4)
    exact = sum(stats.binom.pmf(k, 4, 0.5) * stats.chi2.sf(36, k) for k in range(1, 5))
    tests = [boundary.wald_test(local, range(4), draws=2000, seed=seed) for seed in range(40)]
    errors = np.array([(test.pvalue - exact) / test.mc_error for test in tests])
    assert exact < 1e-6
    assert abs(errors.mean()) < 4 / np.sqrt(40)
    assert errors.std() == pytest.approx(1, abs=4 / np.sqrt(80))
    assert boundary.wald_test(local, range(4)) == boundary.wald_test(local, range(4))
    huge = boundary.wald_test(expansion([300.0] * 4, np.eye(4), np.eye(4), [0] * 4), range(4))
    assert huge.pvalue > 0
    assert "< 1e-16" in repr(huge)


def test_a_large_tested_coefficient_does_not_pull_its_neighbour_into_the_cone():
    bread = np.linalg.inv([[1, -0.9], [-0.9, 1]])
    local = expansion([2.0, 0.2], bread, bread, [0, 0])
    assert boundary.near_zero(local) == [1]
    assert boundary.wald_test(local, [0]).pvalue == pytest.approx(stats.norm.sf(2))


@pytest.mark.parametrize("test", [boundary.wald_test, boundary.score_test])
def test_singular_matrices_are_refused(test):
    for bread, meat in ((np.ones((2, 2)), np.eye(2)), (np.eye(2), np.ones((2, 2)))):
        with pytest.raises(DataError, match="covariance of a, b is singular"):
            test(expansion([1, 1], bread, meat, [0, 0]), [0, 1])
