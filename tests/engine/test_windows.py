"""Long windows and their weights, against NumPy loops, PyTensor and differences."""

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.engine.contract import Y, check, close, scan
from volpm.engine.graph import nodes as nd
from volpm.engine.program import Program

DATA = np.random.default_rng(2).standard_t(6, size=301)


def is_loop(program, name="total"):
    every = nd.walk(program.nodes[name], nd.inputs_of)
    return len(every) < 150 and any(node.op == "lagsum" for node in every)


def pushed(value, window):
    return pt.concatenate([value[None], window[:-1]])


def figarch_weights(phi, d, beta, size):
    k = pt.arange(2, size + 1)
    delta = pt.cumprod(pt.concatenate([d[None], (k - 1 - d) / k]))
    first = phi - beta + d
    rest = scan(lambda now, last, w: beta * w + now - phi * last, [first], [delta[1:], delta[:-1]])
    return pt.concatenate([first[None], rest])


def figarch(omega, phi, d, beta, mu=0.0, premium=None, size=1000):
    weights = figarch_weights(phi, d, beta, size)

    def step(y, window):
        h = omega / (1 - beta) + pt.dot(weights, window)
        e = y - mu if premium is None else y - mu - premium * pt.sqrt(h)
        return pt.specify_shape(pushed(e**2, window), size), -0.5 * (pt.log(h) + e**2 / h)

    return scan(step, [pt.full(size, pt.mean((Y - mu) ** 2)), None])[1]


def figarch_loop(y, omega, phi, d, beta, mu=0.0, premium=0.0, size=1000):
    delta, weights = d, [phi - beta + d]
    for k in range(2, size + 1):
        last, delta = delta, delta * (k - 1 - d) / k
        weights.append(beta * weights[-1] + delta - phi * last)
    window, terms = np.full(size, np.mean((y - mu) ** 2)), []
    for value in y:
        h = omega / (1 - beta) + np.dot(weights, window)
        square = (value - mu - premium * np.sqrt(h)) ** 2
        window = np.append(square, window[:-1])
        terms.append(-0.5 * (np.log(h) + square / h))
    return np.array(terms)


@pytest.mark.parametrize("count", [4, 6])
def test_figarch(count):
    program = check(figarch, [0.1, 0.2, 0.45, 0.5, 0.05, 0.1][:count], DATA, figarch_loop)
    assert is_loop(program) and program.has_adjoint


K = np.arange(1.0, 71)


def midas(a):
    weights = (1 - K / 71) ** a * K**-0.5
    return weights / weights.sum()


def filtered(a, b):
    delta = midas(a)
    return scan(lambda k, w: b * w + delta[k] + a * delta[k - 1], [a], [pt.arange(70)])


def newest_last(value, window):
    return pt.set_subtensor(pt.roll(window, -1)[-1], value)


#: What a step reads of a window, how it moves it on, and whether that must be a loop.
USES = {
    "midas": (lambda a, b, w: b * midas(a) @ w, pushed, True),
    "newest last": (lambda a, b, w: (midas(a)[::-1] * w * b).sum(), newest_last, True),
    "means": (lambda a, b, w: a * w[3:].mean() + b * w[:22].mean() + a * b * w[0], pushed, True),
    "squares": (lambda a, b, w: pt.special.softmax(-a * K / 9) @ (w - b) ** 2 / 9, pushed, True),
    "negative base": (lambda a, b, w: (-b) ** pt.arange(70) @ w * a / 9 + 3, pushed, True),
    "zero base": (lambda a, b, w: (b - 0.4) ** pt.arange(70) @ w * a, pushed, True),
    "one weight": (lambda a, b, w: pt.cumsum(midas(a))[5] + b * w[::2].mean(), pushed, True),
    "data in weights": (lambda a, b, w: b * midas(a * Y.var()) @ w, pushed, True),
    "term by term": (lambda a, b, w: a + sum(b * w[k] for k in range(40)) / 40, pushed, True),
    "indexed filter": (lambda a, b, w: filtered(a, b) @ w / 9, pushed, True),
    "largest": (lambda a, b, w: a + b * w[30:].max(), pushed, False),
    "no shift": (
        lambda a, b, w: b * midas(a)[:33] @ w[:33],
        lambda v, w: pushed(v, w[::-1]),
        False,
    ),
}


@pytest.mark.parametrize("use", USES)
def test_uses_of_a_window(use):
    read, move, loop = USES[use]

    def build(a, b):
        def step(y, window):
            h = 0.2 + read(a, b, window)
            return move(y**2 / (1 + h), window), h

        start = pt.concatenate([pt.ones(60) * Y.var() * a, pt.repeat(b, 10)])
        return scan(step, [start, None])[1]

    program = check(build, [0.6, 0.4], DATA[:133] if loop else DATA[:40])
    assert is_loop(program) == loop
    assert program.has_adjoint == (use != "data in weights")


@pytest.mark.parametrize(
    "weights",
    [lambda a: 1 / pt.gamma(a + K[:33] / 9), lambda a: pt.sort(midas(a)[:33])],
    ids=["elementwise", "whole"],
)
def test_foreign_weights(weights):
    def build(a):
        def step(y, window, weights):
            return pushed(a * y, window), (weights @ window) ** 2

        return scan(step, [pt.ones(33), None], non_sequences=[weights(a)])[1]

    check(build, [0.7], DATA[:5], foreign=True)


@pytest.fixture(scope="module")
def carrying():
    """A simulation, with weights that pass through the scan unchanged."""
    a, start = pt.dscalar(), pt.tensor(shape=(70,))

    def step(z, window, weights):
        h = 0.1 + 0.8 * weights @ window
        return pushed(h * z**2, window), weights, h

    windows, weights, h = scan(step, [start, midas(a), None])
    outputs = {"window": windows[-1], "weights": weights[-1], "h": h}
    program = Program([a], [start], [Y], outputs)
    assert is_loop(program, "h") and not program.has_adjoint
    return program.values(*outputs)


@given(length=st.integers(1, 300), seed=st.integers(0, 99))
def test_the_last_window(carrying, length, seed):
    generator = np.random.default_rng(seed)
    scalars, z = generator.uniform(0.5, 2, (3, 71)), generator.normal(size=(3, length))
    results, (paths,) = carrying(scalars, [z])
    for (a, *window), shocks, result, path in zip(scalars, z, results, paths, strict=True):
        variances = []
        for shock in shocks:
            variances.append(0.1 + 0.8 * midas(a) @ window)
            window = [variances[-1] * shock**2, *window[:-1]]
        close(path, variances, 1e-12)
        close(result, [*window, *midas(a)], 1e-12)
