"""Native routines against the interpreter, NumPy and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from volpm.engine.native.language import Integers, Matrix, Vector
from volpm.engine.native.routine import native
from volpm.engine.solve import algebra
from volpm.engine.solve.newton import Reason
from volpm.engine.solve.quadratic import constrained_step
from volpm.estimation.maxima import maximise

SEEDS, SIZES = st.integers(0, 10_000), st.integers(1, 7)


def positive(rng, size):
    root = rng.normal(size=(size, size + 2)) * 10 ** rng.uniform(-2, 2, (size, 1))
    return root @ root.T


def medley(m: Matrix, v: Vector, picks: Integers, out: Vector) -> float:
    """Much of the language, where it is easy to get wrong."""
    size = len(v)
    out[:] = np.where(v > 0, m @ v, np.minimum(m[:, size - 1], m.diagonal()))
    out[picks] += abs(v[picks]) ** 2
    total, k = 0.0, size - 1
    while k >= 0 and not (k % 3 == 2 and v[k] > 1):
        total += m[k, : k // 2] @ v[: k // 2] if v[k] < 0 else max(v[k], m[k].max())
        k -= 1
    for k in range(size - 1, -1, -1):
        if v[k] > 0.5:
            continue
        total -= k * out[k]
    return total + v.argmax() + int((v > 0).any()) + (m.ravel()[size:] ** 2).sum()


@given(seed=SEEDS, size=SIZES)
def test_machine_code_does_what_the_interpreter_does(seed, size):
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(size, size)), rng.normal(size=size), rng.permutation(size)[:3].copy()
    ours, theirs = np.zeros((2, size))
    assert native(medley)(*inputs, ours) == pytest.approx(medley(*inputs, theirs), abs=1e-12)
    np.testing.assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize("wrong", [np.eye(4)[::2, ::2], np.eye(2, dtype=int), np.ones(4)])
def test_machine_code_never_sees_an_array_of_another_layout(wrong):
    with pytest.raises(TypeError, match="contiguous"):
        native(algebra.invert)(wrong, np.zeros((2, 2)))


@given(seed=SEEDS, size=SIZES)
def test_inverse_and_eigenvalues(seed, size):
    rng = np.random.default_rng(seed)
    matrix, inverse = positive(rng, size), np.zeros((size, size))
    assert native(algebra.invert)(matrix, inverse)
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), rtol=1e-6)
    assert not native(algebra.invert)(-matrix, inverse)

    matrix *= np.where(np.eye(size), rng.choice([-1, 1], size), 1)
    values, vectors, scale = np.zeros(size), np.zeros((size, size)), abs(matrix.diagonal()) ** 0.5
    native(algebra.eigen)(matrix, values, vectors)
    expected = np.linalg.eigvalsh(matrix / np.outer(scale, scale))
    np.testing.assert_allclose(np.sort(values), expected, atol=1e-12)
    np.testing.assert_allclose(
        (vectors.T * values @ vectors - matrix) / np.outer(scale, scale), 0, atol=1e-12
    )


@given(seed=SEEDS, size=SIZES, count=st.integers(1, 12))
def test_a_constrained_step_is_optimal_or_there_is_none(seed, size, count):
    rng = np.random.default_rng(seed)
    curvature, gradient = positive(rng, size), rng.normal(size=size)
    rows, least = rng.normal(size=(count, size)), rng.normal(size=count)
    move, prices = np.zeros(size), np.zeros(count)
    found = native(constrained_step)(curvature, gradient, rows, least, move, prices)
    assert found == optimize.linprog(np.zeros(size), -rows, -least, bounds=(None, None)).success
    if found:  # The problem is convex, so Karush, Kuhn and Tucker's conditions suffice.
        slack, pull = rows @ move - least, curvature @ move
        assert slack.min() > -1e-6 and prices.min() >= 0
        assert abs(slack[prices > 0]).max(initial=0) < 1e-6
        np.testing.assert_allclose(
            gradient + prices @ rows, pull, atol=1e-6 * (1 + abs(pull).max())
        )


def jets(*rows):
    return np.array([[value, *gradient, *np.ravel(hessian)] for value, gradient, hessian in rows])


def test_a_saddle_is_no_maximum():
    def evaluate(point):
        x, y = point
        return jets(
            (-(x**2) + y**2 - y**4, [-2 * x, 2 * y - 4 * y**3], np.diag([-2, 2 - 12 * y**2]))
        )

    found = maximise(evaluate, np.zeros(2), [-9, -9], [9, 9])
    assert found.reason == Reason.CONVERGED
    np.testing.assert_allclose(abs(found.point), [0, 0.5**0.5], atol=1e-6)


def test_rosenbrock_s_valley_within_a_disc():
    def evaluate(p):
        valley = (-optimize.rosen(p), -optimize.rosen_der(p), -optimize.rosen_hess(p))
        return jets(valley, (1 - p @ p, -2 * p, -2 * np.eye(2)))

    found = maximise(evaluate, np.array([-0.5, 0.2]), [-9, -9], [9, 9])
    disc = {"type": "ineq", "fun": lambda p: 1 - p @ p}
    expected = optimize.minimize(optimize.rosen, [0.5, 0.5], constraints=disc, tol=1e-14)
    assert found.reason == Reason.CONVERGED and found.multipliers[0] > 0
    np.testing.assert_allclose(found.point, expected.x, atol=1e-5)


def test_a_search_that_fails_gives_its_reason():
    def nowhere(p):
        return jets((-(p @ p), -2 * p, [-2]), (-1 - p @ p, -2 * p, [-2]))

    def endless(p):
        return jets((np.log(p[0]), 1 / p, -1 / p**2))

    def undefined(p):
        return jets((np.nan, p, p))

    reasons = [maximise(f, np.ones(1), [0.1], [np.inf]).reason for f in (nowhere, undefined)]
    assert reasons == [Reason.INFEASIBLE, Reason.NOT_FINITE]
    assert maximise(endless, np.ones(1), [0.1], [np.inf]).reason != Reason.CONVERGED
