"""Small tensors, slices of series and foreign pieces, against PyTensor and differences."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.raise_op import Assert
from scipy import special, stats

from tests.engine.contract import Y, check, close, plain, scan
from volpm.engine.program import Program
from volpm.errors import ModelError

DATA = np.random.default_rng(1).standard_t(6, size=60)
A, V, M = pt.dscalar("a"), pt.tensor("v", shape=(3,)), pt.tensor("m", shape=(3, 3))

OPERATIONS = """M @ M; M @ V; V @ M; V @ V; pt.dot(M, V); pt.outer(V, V); pt.stack([M, M.T]) @ M
M.prod(0); M.mean(1); M.max(0); M.min(); M.sum((0, 1)); M.std(); pt.logsumexp(M, axis=1)
pt.special.softmax(V); pt.special.log_softmax(M, axis=0); pt.logaddexp(A, V); pt.cumprod(V)
M.cumsum(); M.cumsum(1); pt.concatenate([M, M[:, :1]], 1); pt.stack([V, V * A]); M.T.flatten()
M.reshape((-1, 1)); pt.full(4, A); pt.eye(3) * A; pt.diag(V); pt.diag(M); pt.trace(M); pt.tril(M)
V[[0, -1]]; M[[0, 1], [1, 2]]; M[::-1, [1]]; V[np.array([True, False, True])]; M[1:, None, [0, 2]]
pt.set_subtensor(V[0], A); pt.inc_subtensor(V[[0, 0]], A); pt.inc_subtensor(V[1], A); pt.roll(V, 1)
pt.inc_subtensor(M[1:], V); pt.set_subtensor(M[1:, [0, 1]], A); pt.repeat(A, 4); pt.tile(V, 2)
pt.repeat(V, [1, 2, 1]); pt.einsum("ij,j->i", M, V); pt.ones_like(V) + pt.arange(1, 4); pt.diff(V)
pt.linspace(0, A, 4); pt.linalg.norm(V); pytensor.ifelse(A > 0, V, 2 * V); Assert()(A, A > 0)
(V > 0.5).all(); M.any(0); pt.isclose(V, V[0]); pt.isinf(V); pt.psi(V); pt.tri_gamma(V)
pt.polygamma(2, V); OpFromGraph([V], [V * V[0]])(M[1]); scan(lambda v, s: s * v + A, [M[0]], [V])
Y[0]; Y[-1]; Y[3]; Y[-2]; Y.var(); Y.std(); Y.max(); Y.min(); (Y[:50] ** 2).mean(); Y[:900].mean()
Y[5:].mean(); Y[-20:].var(); Y[2:-3][1:9].max(); Y[:3] @ V; (Y[:3] * V)[::-1]"""


@pytest.mark.long
def test_operations_compile_and_match_pytensor():
    texts = OPERATIONS.replace("\n", "; ").split("; ")
    names = globals() | {"pytensor": pytensor, "OpFromGraph": OpFromGraph, "Assert": Assert}
    outputs = {text: eval(text, names) for text in texts}
    program = Program([A], [V, M], [Y], outputs)
    assert program.foreign == []
    scalars = np.random.default_rng(0).uniform(0.1, 2, 13)
    found = program.values(*outputs)(scalars, [DATA])[0]
    given = (scalars[0], scalars[1:4], scalars[4:].reshape(3, 3), DATA)
    for text, value in zip(texts, plain([A, V, M, Y], [*outputs.values()])(*given), strict=True):
        np.testing.assert_allclose(found[: value.size], value.ravel(), 1e-12, err_msg=text)
        found = found[value.size :]
    assert not found.size


def hamilton(w1, w2, a1, a2, b1, b2, p, q):
    omega, alpha, beta = pt.stack([w1, w2]), pt.stack([a1, a2]), pt.stack([b1, b2])
    moves = pt.stack([pt.stack([p, 1 - p]), pt.stack([1 - q, q])])

    def step(y, h, chances, moves):
        joint = pt.log(chances) - 0.5 * (pt.log(h) + y**2 / h)
        after = pt.special.softmax(joint) @ moves
        return (
            omega + alpha * y**2 + beta * h,
            pt.specify_shape(after, 2),
            moves,
            pt.logsumexp(joint),
        )

    return scan(step, [pt.ones(2) * Y.var(), pt.stack([1 - q, 1 - p]) / (2 - p - q), moves, None])[
        3
    ]


def score_driven(omega, beta, kappa):
    def step(y, state):
        nu = 2 + pt.exp(state)
        score = pt.psi((nu + 1) / 2) - pt.psi(nu / 2) - pt.log1p(y**2 / nu)
        return omega + beta * state + kappa * score, pt.gammaln(nu / 2) + nu * score

    return scan(step, [Y[0] + Y.max() * omega, None])[1]


def network(*weights):
    w = pt.stack(weights)

    def step(y, h):
        hidden = pt.tanh(w[:12].reshape((6, 2)) @ pt.stack([y, h]))
        return w[18] + w[19] * h + w[12:18] @ hidden, h + y**2 * pt.exp(-h)

    return scan(step, [pt.log(pt.mean(Y[:50] ** 2)), None])[1]


def short_window(a, b):
    def step(y, window, ring):
        h = 1 + a * window.max() + b * window[1] * ring[0]
        return pt.concatenate([window[1:], (y**2 / h)[None]]), pt.roll(ring, 1), h

    return scan(step, [pt.arange(4.0) * a, pt.stack([a, b, a * b]), None])[2]


@pytest.mark.parametrize(
    ("build", "theta"),
    [
        (hamilton, [0.1, 0.4, 0.05, 0.2, 0.8, 0.6, 0.9, 0.7]),
        (score_driven, [0.1, 0.8, 0.2]),
        (network, np.linspace(-0.3, 0.4, 20)),
        (short_window, [0.2, 0.3]),
    ],
)
def test_steps(build, theta):
    check(build, theta, DATA)


def test_ties_and_far_tails():
    def build(a, b):
        both = pt.stack([a, b]) ** 2
        return scan(lambda y: pt.logsumexp(both * y - 2000) + pt.stack([a, a]).max() ** 3, [None])

    def reference(y, a, b):
        return special.logsumexp(np.outer(y, [a**2, b**2]) - 2000, axis=1) + a**3

    check(lambda a, b: build(a, b) + 2000, [0.7, 0.7], DATA, lambda *x: reference(*x) + 2000)


def test_pymc_densities():
    pm = pytest.importorskip("pymc")

    def build(a, b, c):
        def step(y):
            laws = [pm.Normal.dist(a, b), pm.StudentT.dist(c, mu=a, sigma=b), pm.Laplace.dist(a, b)]
            laws += [pm.SkewNormal.dist(c, a, b), pm.Gamma.dist(a, b), pm.LogNormal.dist(a, b)]
            laws += [pm.Logistic.dist(a, b), pm.SkewStudentT.dist(c, b, mu=a, sigma=b)]
            laws += [pm.AsymmetricLaplace.dist(kappa=c, mu=a, b=b), pm.Weibull.dist(a, b)]
            return sum(pm.logp(law, y) for law in laws)

        return scan(step, [None])

    def reference(y, a, b, c):
        laws = [stats.norm(a, b), stats.t(c, a, b), stats.laplace(a, b), stats.skewnorm(c, a, b)]
        laws += [stats.gamma(a, 0, 1 / b), stats.lognorm(b, 0, np.exp(a)), stats.logistic(a, b)]
        laws += [stats.jf_skew_t(c, b, a, b), stats.laplace_asymmetric(c, a, 1 / b)]
        return sum(law.logpdf(y) for law in [*laws, stats.weibull_min(a, 0, b)])

    check(build, [0.4, 1.3, 2.5], np.abs(DATA[:20]) + 0.1, reference)


def test_a_foreign_vector_state():
    def build(a, b):
        def step(y, state):
            solved = pt.linalg.solve(pt.eye(2) + pt.outer(state, state), pt.stack([a * y, b]))
            return pt.specify_shape(solved, 2), state[pt.argmax(state)] + state[state > 0].sum()

        return scan(step, [pt.stack([a, pt.median(Y[:5])]), None])[1]

    check(build, [0.5, 0.8], DATA[:6], foreign=True)


def test_a_foreign_function_of_a_series():
    check(lambda a: pt.gamma(a + Y**2) * pt.erfcx(a * Y).mean(), [0.5], DATA[:6], foreign=True)


def test_a_path_carries_on_from_its_last_state():
    states, terms = scan(lambda y, m: (A * m.T + y * V, m[0, 1]), [M, None])
    outputs = {"last": states[-1], "terms": terms, "first": terms[0], "entry": states[:, 0, 1]}
    kernel = Program([A], [V, M], [Y], outputs).values(*outputs)
    scalars = np.random.default_rng(0).uniform(size=(4, 13))
    results, paths = kernel(scalars, [DATA[:9]])
    close(paths[1, :, :-1], paths[0, :, 1:], 0)
    for t in range(9):
        step = kernel(scalars, [DATA[t : t + 1]])[0]
        scalars[:, 4:] = step[:, :9]
        close(step[:, 9], paths[0, :, t], 1e-14)
    close(scalars[:, 4:], results[:, :9], 1e-14)


@pytest.mark.long
def test_a_thousand_operations_deep():
    def chain(y, a, library):
        value = product = y
        for k in range(1000):
            value = 0.5 * value + (library.log(a + y**2) if k % 100 == 0 else a)
            product = product * (1 + a / 1000)
        return value + 1 / (product * product + 1)

    check(lambda a: chain(Y, a, pt), [0.3], DATA[:9], lambda y, a: chain(y, a, np))


@pytest.mark.parametrize(
    "output", [pt.median(Y), (Y[1:] * Y[:-1]).sum(), Y[1:], scan(lambda y: (y * Y).sum(), [None])]
)
def test_what_cannot_be_read_is_refused(output):
    with pytest.raises(ModelError, match=r"whole series.*y\[:50\]"):
        Program([], [], [Y], {"f": output})


def test_shapes_that_do_not_fit_are_refused():
    with pytest.raises(ModelError, match="shapes do not fit"):
        Program([A], [V], [], {"f": pt.cumsum(V)[[0, 3]]})
