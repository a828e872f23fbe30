"""Graphs of known length that shift and join their series, against NumPy on the same expression."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import oracles
from volpm.bayes.evaluating import interpreted
from volpm.bayes.ops.lifting import lifted
from volpm.engine.graph.reader import NotRead
from volpm.engine.program import Program

N = 90
Y, X = np.random.default_rng(0).uniform(0.5, 1.5, (2, N))
THETA = np.array([0.3, 0.4, 0.2])


def recursion(xp, v, p, taps):
    """``h[t] = v[t] + p[1] h[t - 1] + p[2] h[t - taps[0]]``, from 1, 2, ... times ``p[0]``."""
    first = p[0] * np.arange(1.0, 1 - taps[0])
    if xp is np:
        h = list(first)
        for value in v:
            h.append(value + p[1] * h[-1] + p[2] * h[taps[0]])
        return np.array(h[len(first) :])
    start = {"initial": first if len(taps) > 1 else first[0], "taps": taps}
    return pytensor.scan(
        lambda value, *h: value + p[1] * h[-1] + p[2] * h[0], [v], [start], return_updates=False
    )


def put(xp, v, at, value):
    if xp is pt:
        return pt.set_subtensor(v[at], value)
    v = v.copy()
    v[at] = value
    return v


STEPS = {
    "drop last": lambda xp, v, p: v[:-1],
    "drop three": lambda xp, v, p: v[:-3],
    "drop first": lambda xp, v, p: v[2:],
    "head": lambda xp, v, p: xp.concatenate([p[:2], v]),
    "lag": lambda xp, v, p: xp.concatenate([p[:1], v])[:-1],
    "product": lambda xp, v, p: v[1:] * xp.sqrt(v[:-1]),
    "two heads": lambda xp, v, p: xp.concatenate([p[:2], v[2:]]) + xp.concatenate([p[2:], v[:-1]]),
    "mean": lambda xp, v, p: v / v[1:].mean() + v[:5].sum() + v[-2],
    "extreme": lambda xp, v, p: v / v.max(),
    "roll": lambda xp, v, p: xp.roll(v, 1),
    "cumulate": lambda xp, v, p: v.cumsum() / 20,
    "set first": lambda xp, v, p: put(xp, v, 0, p[1]),
    "set rest": lambda xp, v, p: put(xp, xp.ones_like(v), slice(1, None), v[:-1]),
    "matrix": lambda xp, v, p: xp.stack([v, v**2, 1 + 0 * v], axis=1) @ p / 4,
    "inner": lambda xp, v, p: v * 50 / (v @ v),
    "scan": lambda xp, v, p: recursion(xp, v, p, [-1]),
    "taps": lambda xp, v, p: recursion(xp, v, p, [-3, -1]),
}


def total(xp, names, p):
    v = p[0] * Y + X
    for name in names:
        v = STEPS[name](xp, v, p)
    return (xp.log(v) * xp.sin(xp.arange(v.shape[0]) * p[0])).sum()


def jets(output, p):
    found = lifted({"total": output}, {p: (3,)}, N)
    inner, (numbers, columns) = found.inner, interpreted([], [found.settings, found.columns])()
    program = Program(inner.parameters, inner.settings, inner.columns, inner.outputs, inner.length)
    assert not program.foreign
    return program.derivatives("total")([*THETA, *numbers], list(columns))[0]


def assert_read(names):
    p = pt.tensor(shape=(3,), dtype="float64")
    found = jets(total(pt, names, p), p)

    def gradient(theta):
        return oracles.jacobian(lambda at: np.atleast_1d(total(np, names, at)), theta, 1e-5)[0]

    hessian = oracles.jacobian(gradient, THETA, 1e-4)
    assert found[0] == pytest.approx(total(np, names, THETA), rel=1e-10, abs=1e-10)
    np.testing.assert_allclose(found[1:4], gradient(THETA), rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(found[4:], hessian.ravel(), atol=1e-3 * np.abs(hessian).max())


@pytest.mark.parametrize("name", STEPS)
def test_each_operation(name):
    assert_read(["drop last", "drop last", name])


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(sorted(STEPS.keys() - {"head"})), min_size=2, max_size=4))
def test_operations_in_any_order(names):
    assert_read(names)


@pytest.mark.parametrize(
    "ahead", [lambda v: v[::-1], lambda v: pt.concatenate([v[1:], v[:1]]), lambda v: pt.sort(v)]
)
def test_what_looks_ahead_is_not_read(ahead):
    p = pt.tensor(shape=(3,), dtype="float64")
    with pytest.raises(NotRead):
        jets((ahead(p[0] * Y) * X).sum(), p)
