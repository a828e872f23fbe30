import math
from types import SimpleNamespace

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from arch.univariate import SkewStudent
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

from volpm.errors import ModelError
from volpm.models.laws import GED, NIG, JohnsonSU, Normal, SkewGED, SkewT, StudentT

CASES = [
    (Normal(), {}),
    (StudentT(), {"nu": 4.5}),
    (StudentT(), {"nu": 500.0}),
    (SkewT(), {"nu": 6.0, "skew": -0.4}),
    (SkewT(), {"nu": 4.2, "skew": 0.8}),
    (GED(), {"nu": 0.7}),
    (GED(), {"nu": 1.5}),
    (GED(), {"nu": 8.0}),
    (SkewGED(), {"nu": 1.3, "skew": -0.3}),
    (JohnsonSU(), {"skew": -0.8, "shape": 1.3}),
    (NIG(), {"skew": -0.3, "shape": 0.6}),
    (NIG(), {"skew": 0.5, "shape": 12.0}),
]
every_law = pytest.mark.parametrize(("law", "shape"), CASES, ids=str)
POINTS = np.array([-3.0, -1.1, -0.2, 0.0, 0.3, 0.9, 2.5])
PROBABILITIES = np.array([1e-4, 0.01, 0.1, 0.3, 0.5, 0.7, 0.95])


def two_halves(base, skew):
    """Fernandez and Steel's form, which rugarch uses."""
    xi, size = (
        math.sqrt((1 + skew) / (1 - skew)),
        2 * base.expect(lambda z: z, lb=0, epsabs=1e-14, epsrel=1e-13),
    )
    mean = size * (xi - 1 / xi)
    deviation, left = math.sqrt(xi**2 + xi**-2 - 1 - mean**2), 1 / (1 + xi**2)

    def pdf(z):
        x = mean + deviation * z
        return 2 * deviation / (xi + 1 / xi) * base.pdf(x / xi ** np.sign(x))

    def cdf(z):
        x = mean + deviation * z
        return np.where(x < 0, 2 * left * base.cdf(x * xi), 1 - 2 * (1 - left) * base.sf(x / xi))

    def ppf(p):
        x = np.where(p < left, base.ppf(p / left / 2) / xi, base.isf((1 - p) / (1 - left) / 2) * xi)
        return (x - mean) / deviation

    return SimpleNamespace(pdf=pdf, cdf=cdf, ppf=ppf)


def peer(law, shape):
    """The same law from scipy.stats or arch."""
    if law == Normal():
        return stats.norm()
    if law == SkewT():
        hansen, values = SkewStudent(), np.array([shape["nu"], shape["skew"]])

        def pdf(z):
            z = np.atleast_1d(z)
            return np.exp(hansen.loglikelihood(values, z, np.ones_like(z), True)).squeeze()

        return SimpleNamespace(
            pdf=pdf, cdf=lambda z: hansen.cdf(z, values), ppf=lambda p: hansen.ppf(p, values)
        )
    if law == SkewGED():
        return two_halves(peer(GED(), shape), shape["skew"])
    if law in (JohnsonSU(), NIG()):
        skew, size = shape["skew"], shape["shape"]
        a = size / math.sqrt(1 - skew**2) if law == NIG() else None
        family, values = (
            (stats.norminvgauss, (a, skew * a)) if a else (stats.johnsonsu, (-skew, size))
        )
        mean, deviation = family.mean(*values), family.std(*values)
        return family(*values, loc=-mean / deviation, scale=1 / deviation)
    family = stats.t if law == StudentT() else stats.gennorm
    return family(shape["nu"], scale=1 / family(shape["nu"]).std())


@every_law
def test_density_cdf_and_quantile_agree_with_a_peer(law, shape):
    other = peer(law, shape)
    assert_allclose(law.density(POINTS, **shape), other.pdf(POINTS), rtol=1e-9)
    assert_allclose(law.cdf(POINTS, **shape), other.cdf(POINTS), rtol=1e-9, atol=1e-15)
    assert_allclose(law.quantile(PROBABILITIES, **shape), other.ppf(PROBABILITIES), atol=1e-8)


@every_law
def test_log_density_and_its_gradient(law, shape):
    z, tensors = pt.dscalar("z"), {name: pt.dscalar(name) for name in shape}
    inputs = [z, *tensors.values()]
    graph = law.log_density(SimpleNamespace(**tensors), z)
    mode = pytensor.compile.Mode(linker="py", optimizer=None)
    evaluate = pytensor.function(inputs, [graph, *pytensor.grad(graph, inputs)], mode=mode)

    def expected(point):
        return np.log(peer(law, dict(zip(shape, point[1:], strict=True))).pdf(point[0]))

    for shock in (-1.3, 0.0, 0.8):
        point = np.array([shock, *shape.values()])
        value, *gradient = evaluate(*point)
        steps = 1e-5 * np.eye(len(point))
        slopes = [(expected(point + step) - expected(point - step)) / 2e-5 for step in steps]
        assert_allclose(value, expected(point), rtol=1e-11)
        assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-7)


@every_law
def test_moments_and_tail_means_agree_with_quadrature(law, shape):
    assert law.expect(lambda z: z, **shape) == pytest.approx(0, abs=1e-8)
    assert law.expect(lambda z: z * z, **shape) == pytest.approx(1, rel=1e-8)

    def integral(order, left, right):
        return integrate.quad(lambda z: abs(z) ** order * law.density(z, **shape), left, right)[0]

    for order in (0, 1, 1.4, 2):
        expected = integral(order, 0, np.inf), integral(order, -np.inf, 0)
        assert_allclose(law.partial_moments(order, **shape), expected, rtol=1e-6)
    for probability in (0.01, 0.8):
        edge = law.quantile(probability, **shape)
        mean = -integral(1, -np.inf, min(edge, 0)) + integral(1, 0, max(edge, 0))
        assert_allclose(law.tail_mean(probability, **shape), mean / probability, rtol=1e-6)


@every_law
@pytest.mark.long
def test_draws_follow_the_law(law, shape):
    draws = law.sample(40_000, seed=1, **shape)
    assert stats.kstest(draws, peer(law, shape).cdf).pvalue > 1e-3
    assert np.array_equal(draws, law.sample(40_000, seed=np.random.default_rng(1), **shape))
    tail = draws * (draws <= law.quantile(0.05, **shape)) / 0.05
    assert abs(tail.mean() - law.tail_mean(0.05, **shape)) < 4 * stats.sem(tail)


def test_shapes_broadcast():
    nu, skew = np.array([3.0, 30.0]), np.array([-0.5, 0.2])
    draws = SkewT().sample((20_000, 2), seed=2, nu=nu, skew=skew)
    upper, _ = SkewT().partial_moments(3, nu=nu, skew=skew)
    for column in range(2):
        law = peer(SkewT(), {"nu": nu[column], "skew": skew[column]})
        assert stats.kstest(draws[:, column], law.cdf).pvalue > 1e-3
    cubes = np.maximum(draws[:, 1], 0) ** 3
    assert upper[0] == math.inf
    assert abs(upper[1] - cubes.mean()) < 4 * stats.sem(cubes)


@given(st.floats(2.05, 500), st.floats(-0.995, 0.995), st.floats(1e-6, 1 - 1e-6))
def test_skewed_quantile_inverts_the_cdf_and_mirrors(nu, skew, probability):
    z = SkewT().quantile(probability, nu=nu, skew=skew)
    assert SkewT().cdf(z, nu=nu, skew=skew) == pytest.approx(probability, rel=1e-6)
    assert SkewT().cdf(-z, nu=nu, skew=-skew) == pytest.approx(1 - probability, rel=1e-6)


@pytest.mark.parametrize(("nu", "order"), [(2.05, 1.99), (3.0, 2.95), (500.0, 3.5), (5.0, 0.1)])
def test_quadrature_holds_near_the_last_moment(nu, order):
    closed_form = StudentT().partial_moments(order, nu=nu)
    assert_allclose(SkewT().partial_moments(order, nu=nu, skew=0), closed_form, rtol=1e-6)


def test_known_expectations():
    assert_allclose(Normal().expect(lambda z: math.log(z * z)), -np.euler_gamma - math.log(2))
    assert_allclose(Normal().expect(math.exp), math.exp(0.5))
    assert_allclose(GED().expect(lambda z: math.exp(abs(z)), nu=1), 1 / (1 - 0.5**0.5))


def test_tails():
    assert StudentT().partial_moments(4, nu=4) == (math.inf, math.inf)
    assert StudentT().tail_index(nu=4) == SkewT().tail_index(nu=4, skew=0.1) == 4
    assert Normal().tail_index() == GED().tail_index(nu=0.5) == math.inf
    assert Normal().exponential_rate() == math.inf
    assert StudentT().exponential_rate(nu=400) == 0
    assert list(GED().exponential_rate(nu=[0.9, 1, 1.1])) == [0, math.sqrt(2), math.inf]


@pytest.mark.parametrize("function", [math.exp, np.exp, lambda z: z**4, lambda z: z**6])
def test_a_divergent_expectation_is_refused(function):
    with pytest.raises(ModelError, match="does not converge"):
        StudentT().expect(function, nu=4)


@pytest.mark.parametrize("law", [Normal(), StudentT(), SkewT(), GED()], ids=str)
def test_the_law_is_defined_at_its_start_and_at_its_bounds(law):
    start = law.initial_values()
    assert list(start) == [parameter.name for parameter in law.parameters()]
    for parameter in law.parameters():
        assert parameter.lower < start[parameter.name] < parameter.upper
        for bound in (parameter.lower, parameter.upper):
            shape = start | {parameter.name: bound}
            assert law.tail_mean(0.01, **shape) < law.quantile(0.01, **shape) < 0
            assert_allclose(law.expect(abs, **shape), sum(law.partial_moments(1, **shape)), 1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: StudentT().cdf(0), "pass nu="),
        (lambda: Normal().cdf(0, nu=5), "Unknown shape parameter"),
        (lambda: StudentT().cdf(0, nu=[5, 2]), "nu must lie"),
        (lambda: GED().cdf(0, nu=math.nan), "nu must lie"),
        (lambda: GED().cdf(0, nu="wide"), "must be a number"),
        (lambda: SkewT().cdf(0, nu=5, skew=1), "skew must lie"),
        (lambda: Normal().quantile(5), "probability must lie"),
        (lambda: GED().sample(3, seed=0, nu=[1, 2]), "broadcast"),
        (lambda: GED().expect(abs, nu=[1, 2]), "one number"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ModelError, match=message):
        call()
