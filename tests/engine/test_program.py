"""The engine alone: graphs that are no volatility model, against NumPy and SciPy."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, special

from tests.oracles import jacobian
from volpm.engine.program import Program
from volpm.errors import ModelError

A, B, X = pt.dscalar("a"), pt.dscalar("b"), pt.dvector("x")


def elementwise(function):
    return Program([A], [], [X], {"f": function(A * X)})


@pytest.mark.parametrize(
    ("ours", "theirs", "points"),
    [
        (pt.exp, np.exp, np.linspace(-700, 700, 20001)),
        (pt.log, np.log, np.append(np.logspace(-300, 300, 9001), np.linspace(0.5, 2, 9001))),
        (pt.log1p, np.log1p, np.append(np.logspace(-30, 30, 9001), -np.logspace(-30, -0.01, 9001))),
    ],
)
def test_vector_functions_are_good_to_a_few_ulps(ours, theirs, points):
    (values,) = elementwise(ours).values("f")([1.0], [points])[1]
    np.testing.assert_allclose(values, theirs(points), rtol=1e-15)


@pytest.mark.parametrize("name", ["exp", "log", "log1p", "sqrt"])
def test_special_values(name):
    points = np.array([0.0, -1.0, -2.0, np.inf, -np.inf, np.nan, 1e300, -1e300])
    (values,) = elementwise(getattr(pt, name)).values("f")([1.0], [points])[1]
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(values, getattr(np, name)(points), rtol=1e-15)


@given(
    st.lists(st.floats(1e-300, 1e300), min_size=1, max_size=300),
    st.sampled_from([1.0, 1.0, 0.0, -1.0, np.inf, np.nan]),
)
def test_a_sum_of_logarithms(values, last):
    x = np.array([*values, last])
    total = pt.switch(pt.neq(X, B), A - 0.5 * pt.log(X), 0).sum()
    with np.errstate(all="ignore"):
        expected = (2 - 0.5 * np.log(x[x != x[0]])).sum()
    (found,) = Program([A, B], [], [X], {"f": total}).values("f")([2.0, x[0]], [x])[0]
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-9)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (pt.gammaln, special.gammaln),
        (
            lambda x: pt.tanh(x) + pt.erf(x) * pt.sin(x),
            lambda x: np.tanh(x) + special.erf(x) * np.sin(x),
        ),
        (
            lambda x: pt.sigmoid(x - 2) + pt.softplus(2 - x),
            lambda x: special.expit(x - 2) + np.logaddexp(0, 2 - x),
        ),
        (lambda x: x**x + x**-1.5 + x**3 + 2**x, lambda x: x**x + x**-1.5 + x**3 + 2**x),
        (
            lambda x: pt.sqrt((x - 2) ** 2) * pt.log((1 - x) ** 4),
            lambda x: abs(x - 2) * np.log((1 - x) ** 4),
        ),
        (
            lambda x: pt.clip(x, 1, 3) * ((x > 2) & ~(x > 4)),
            lambda x: np.clip(x, 1, 3) * ((x > 2) & (x <= 4)),
        ),
    ],
)
def test_values_and_derivatives(ours, theirs):
    x = np.linspace(0.05, 5, 23)
    program = Program([A], [], [X], {"f": ours(A * X), "sum": ours(A * X).sum()})
    np.testing.assert_allclose(program.values("f")([0.9], [x])[1][0], theirs(0.9 * x), 1e-12, 1e-13)
    jet = program.derivatives("sum")
    slopes = jacobian(lambda a: jet(a, [x])[0], np.array([0.9]))[:, 0]
    np.testing.assert_allclose(jet([0.9], [x])[0][1:], slopes[:2], rtol=1e-6)


@pytest.fixture(scope="module")
def autoregression():
    """s = a s[-1] + b s[-150] + x, whose memory is longer than a block."""
    path = pytensor.scan(
        lambda x, far, near: A * near + B * far + x,
        sequences=[X],
        outputs_info=[{"initial": pt.stack([0 * A] * 150), "taps": [-150, -1]}],
        return_updates=False,
    )
    return Program(
        [A, B], [], [X], {"s": path, "squares": pt.sum(path**2), "one": pt.constant(1.0)}
    )


def filtered(theta, x):
    return signal.lfilter([1], [1, -theta[0], *[0] * 148, -theta[1]], x)


@given(length=st.integers(1, 700), seed=st.integers(0, 99))
def test_any_length(autoregression, length, seed):
    x, theta = np.random.default_rng(seed).normal(size=length), np.array([0.5, 0.3])
    results, paths = autoregression.values("s", "squares")(theta, [x])
    np.testing.assert_allclose(paths[0], filtered(theta, x), atol=1e-12)
    assert results[0] == pytest.approx(np.sum(filtered(theta, x) ** 2), rel=1e-12)

    slopes = jacobian(lambda point: filtered(point, x), theta)
    np.testing.assert_allclose(
        autoregression.period_gradients("s")(theta, [x])[1].T, slopes, atol=1e-7
    )
    products = autoregression.outer_products(("s", "s", "one"))(theta, [x])[0]
    np.testing.assert_allclose(products.reshape(2, 2), slopes.T @ slopes, rtol=1e-6, atol=1e-6)


def test_a_batch_equals_its_members(autoregression):
    generator = np.random.default_rng(0)
    thetas, series = generator.uniform(0, 0.4, (3, 2)), generator.normal(size=(3, 200))
    kernel = autoregression.values("s", "squares")
    results, paths = kernel(thetas, [series])
    shared = kernel(thetas, [series[0]])[1]
    for k in range(3):
        np.testing.assert_array_equal(results[k], kernel(thetas[k], [series[k]])[0])
        np.testing.assert_allclose(paths[0, k], filtered(thetas[k], series[k]), atol=1e-12)
        np.testing.assert_allclose(shared[0, k], filtered(thetas[k], series[0]), atol=1e-12)


@pytest.mark.parametrize(
    ("scalars", "columns"),
    [
        ([1.0], [np.ones(5)]),
        ([1.0, 2.0], []),
        ([1.0, 2.0], [np.ones(0)]),
        (np.ones((2, 2)), [np.ones((3, 5))]),
    ],
)
def test_wrong_shapes_never_reach_machine_code(autoregression, scalars, columns):
    with pytest.raises(ValueError, match="shapes"):
        autoregression.values("s", "squares")(scalars, columns)


def test_a_sum_of_a_hundred_terms():
    total = pt.add(*(k * A for k in range(1, 101)))
    assert Program([A], [], [], {"f": total}).values("f")([2.0], [])[0][0] == 2 * 5050


def test_an_operation_on_a_whole_series_is_refused():
    with pytest.raises(ModelError, match="whole series"):
        Program([A], [], [X], {"f": pt.cumsum(X)})
