"""The law of one period: located shocks, mixtures and PyMC's distributions."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytensor.tensor.random.type import RandomType
from scipy import integrate, stats

import volpm as vp
from volpm.engine.graph.nodes import walk
from volpm.engine.program import Program
from volpm.models.laws import Located, as_law

a, b, y = pt.dscalar("a"), pt.dscalar("b"), pt.dscalar("y")
A, B = 1.5, 0.7
LEVELS = np.array([1e-4, 0.01, 0.5, 0.95])
NORMAL = vp.Normal()


def program(*outputs):
    return Program([a, b], [y], [], {str(k): output for k, output in enumerate(outputs)})


def evaluate(outputs, *values):
    return program(*outputs).values(*map(str, range(len(outputs))))(values, [])[0]


class Mixed:
    """A mixture of SciPy's distributions."""

    def __init__(self, *pairs):
        self.pairs = pairs

    def pdf(self, x):
        return sum(w * law.pdf(x) for w, law in self.pairs)

    def cdf(self, x):
        return sum(w * law.cdf(x) for w, law in self.pairs)

    def mean(self):
        return sum(w * law.mean() for w, law in self.pairs)

    def var(self):
        return sum(w * (law.var() + law.mean() ** 2) for w, law in self.pairs) - self.mean() ** 2


def nested():
    inner = vp.Mixture([0.25, 0.75], [NORMAL.at(a, 2), pm.Laplace.dist(-1, b)])
    return vp.Mixture(pt.stack([b, 1 - b]), [vp.StudentT().at(0, a, nu=5), inner])


CASES = {
    "located": (lambda: vp.StudentT().at(a, b, nu=5), stats.t(5, A, B * 0.6**0.5)),
    "nested": (
        nested,
        Mixed(
            (B, stats.t(5, 0, A * 0.6**0.5)),
            (0.075, stats.norm(A, 2)),
            (0.225, stats.laplace(-1, B)),
        ),
    ),
    "Normal": (lambda: pm.Normal.dist(a, b), stats.norm(A, B)),
    "StudentT": (lambda: pm.StudentT.dist(nu=3 * a, mu=a, sigma=b), stats.t(3 * A, A, B)),
    "SkewNormal": (lambda: pm.SkewNormal.dist(mu=a, sigma=b, alpha=2), stats.skewnorm(2, A, B)),
    "SkewStudentT": (
        lambda: pm.SkewStudentT.dist(a=2, b=4, mu=a, sigma=b),
        stats.jf_skew_t(2, 4, A, B),
    ),
    "Laplace": (lambda: pm.Laplace.dist(100, 0.01), stats.laplace(100, 0.01)),
    "AsymmetricLaplace": (
        lambda: pm.AsymmetricLaplace.dist(kappa=2, mu=a, b=b),
        stats.laplace_asymmetric(2, A, 1 / B),
    ),
    "Logistic": (lambda: pm.Logistic.dist(a, b), stats.logistic(A, B)),
    "Gumbel": (lambda: pm.Gumbel.dist(a, b), stats.gumbel_r(A, B)),
    "LogNormal": (lambda: pm.LogNormal.dist(a, b), stats.lognorm(B, scale=np.exp(A))),
    "Gamma": (lambda: pm.Gamma.dist(a / 3, b), stats.gamma(A / 3, scale=1 / B)),
    "InverseGamma": (lambda: pm.InverseGamma.dist(3 * a, b), stats.invgamma(3 * A, scale=B)),
    "Exponential": (lambda: pm.Exponential.dist(b), stats.expon(scale=1 / B)),
    "Weibull": (lambda: pm.Weibull.dist(a, b), stats.weibull_min(A, scale=B)),
    "HalfNormal": (lambda: pm.HalfNormal.dist(b), stats.halfnorm(scale=B)),
    "Beta": (lambda: pm.Beta.dist(a, b), stats.beta(A, B)),
    "Uniform": (lambda: pm.Uniform.dist(b, a), stats.uniform(B, A - B)),
    "ExGaussian": (lambda: pm.ExGaussian.dist(a, b, nu=2), stats.exponnorm(2 / B, A, B)),
    "Moyal": (lambda: pm.Moyal.dist(a, b), stats.moyal(A, B)),
    "Truncated": (
        lambda: pm.Truncated.dist(pm.Normal.dist(a, b), lower=0),
        stats.truncnorm(-A / B, np.inf, A, B),
    ),
    "NormalMixture": (
        lambda: pm.NormalMixture.dist([0.3, 0.7], mu=pt.stack([a, 0]), sigma=b),
        Mixed((0.3, stats.norm(A, B)), (0.7, stats.norm(0, B))),
    ),
    "CustomDist": (
        lambda: pm.CustomDist.dist(a, b, logp=lambda x, m, s: -abs(x - m) / s - pt.log(2 * s)),
        stats.laplace(A, B),
    ),
    "shifted": (lambda: a + b * pm.Logistic.dist(0, 1), stats.logistic(A, B)),
}


@pytest.mark.parametrize("name", CASES)
def test_a_law_against_scipy(name):
    make, exact = CASES[name]
    law, at = as_law(make(), "The law of y"), exact.mean() + 0.3 * exact.var() ** 0.5
    tensors = [law.mean, law.variance, law.deviation, law.log_variance, law.log_density(y)]
    graph = walk([*tensors, *law.arguments], lambda v: v.owner.inputs if v.owner else ())
    assert not any(isinstance(v.type, RandomType) for v in graph)
    found, arguments = np.split(evaluate([*tensors, *law.arguments], A, B, at), [5])
    variance = exact.var()
    wanted = [exact.mean(), variance, variance**0.5, np.log(variance), np.log(exact.pdf(at))]
    assert_allclose(found, wanted, rtol=1e-8, atol=1e-12)

    form = law.form
    assert form in {form}
    form.check(arguments)
    quantiles = form.quantile(LEVELS, arguments)
    assert_allclose(exact.cdf(quantiles), LEVELS, rtol=1e-8)
    assert_allclose(form.cdf(quantiles, arguments), LEVELS, rtol=1e-8)
    low, high = quantiles[1:3]
    between = integrate.quad(lambda x: x * exact.pdf(x), low, high, epsabs=1e-10)[0]
    assert np.diff(form.mean_below(quantiles[1:3], arguments)) == pytest.approx(between, abs=1e-8)
    assert form.mean_below(1e9, arguments) == pytest.approx(exact.mean(), abs=1e-8)
    draws = form.sample(np.random.default_rng(1), np.tile(arguments[:, None, None], (50, 100)))
    assert draws.shape == (50, 100)
    assert stats.kstest(draws.ravel(), exact.cdf).pvalue > 0.001


def test_each_element_has_its_own_distribution_and_nan_stays_nan():
    form = as_law(pm.Weibull.dist(a, b), "y").form
    shape, scale = np.linspace(0.8, 4, 300), np.geomspace(1e-4, 1e4, 300)
    scale[7] = np.nan
    exact, arguments = stats.weibull_min(shape, scale=scale), np.array([shape, scale])
    assert_allclose(form.quantile(LEVELS[:, None], arguments), exact.ppf(LEVELS[:, None]), 1e-8)
    draws = np.delete(exact.cdf(form.sample(np.random.default_rng(0), arguments)), 7)
    assert stats.kstest(draws, "uniform").pvalue > 0.001


def test_moments_by_quadrature_have_derivatives():
    law = as_law(pm.Wald.dist(a, b), "y")  # The variance is a^3 / b.
    jet = program(law.variance).derivatives("0")([A, B, 0], [])[0]
    assert_allclose(jet, program(a**3 / b).derivatives("0")([A, B, 0], [])[0], rtol=1e-5)


def test_common_densities_compile_and_refuse_invalid_parameters():
    for name in ("Gamma", "ExGaussian", "Truncated", "Weibull"):
        density = as_law(CASES[name][0](), "y").log_density(y)
        assert not program(density).foreign
        assert not np.isfinite(evaluate([density], A, -B, 1.0))
    far = evaluate([as_law(CASES["ExGaussian"][0](), "y").log_density(y)], A, B, -30.0)
    assert far == pytest.approx(CASES["ExGaussian"][1].logpdf(-30.0), rel=1e-12)
    assert as_law(CASES["StudentT"][0](), "y").shocks == vp.StudentT()


def test_a_prior_is_a_parameter_and_not_part_of_the_law():
    with pm.Model():
        mu = pm.Normal("mu")
    assert as_law(pm.Laplace.dist(mu, 1), "y").arguments == (mu,)


def test_a_located_law_keeps_its_arguments_in_order():
    law = vp.SkewT().at(a, b, skew=-0.1, nu=5)
    assert list(law.shape) == ["nu", "skew"]
    assert_allclose(evaluate(law.arguments, A, B, 0), [A, B, 5, -0.1], rtol=1e-15)
    law = Located.of_variance(NORMAL, a, b, {})
    assert law.variance is b
    assert evaluate([law.log_density(y)], A, B, 1) == pytest.approx(stats.norm(A, B**0.5).logpdf(1))


def test_a_negative_deviation_gives_nan():
    law = NORMAL.at(a, b)
    assert np.isnan(evaluate([law.log_density(y)], A, -B, 1.0))
    assert np.isnan(law.form.quantile(0.01, np.array([A, -B])))


def test_a_mixtures_derivatives_at_a_tie_and_at_a_zero_weight():
    law = vp.Mixture([b, 1 - b], [NORMAL.at(a, 1), NORMAL.at(-a, 1)])
    plain = pt.log(b * pt.exp(-((y - a) ** 2) / 2) + (1 - b) * pt.exp(-((y + a) ** 2) / 2))
    ours = program(law.log_density(y)).derivatives("0")
    theirs = program(plain - np.log(2 * np.pi) / 2).derivatives("0")
    for point in ([A, 0.5, 0], [A, B, 0], [0, B, 1], [A, 0, 1], [A, 1, -1]):
        assert_allclose(ours(point, [])[0], theirs(point, [])[0], atol=1e-12)
    for weight, mean in ((0, -40), (1, 40)):  # The other law is e^3200 times as likely.
        jet = ours([40, weight, -mean], [])[0]
        assert jet[0] == pytest.approx(stats.norm.logpdf(80))
        assert np.isfinite(jet).all()


TWO = vp.Mixture([b, 1 - b], [NORMAL.at(0, 1), NORMAL.at(a, y)]).form


@given(w=st.floats(0, 1), mean=st.floats(-50, 50), s=st.floats(0.01, 30), p=st.floats(1e-9, 0.999))
def test_a_mixtures_quantile_inverts_its_cdf(w, mean, s, p):
    quantile = TWO.quantile(p, np.array([w, 1 - w, 0, 1, mean, s]))
    exact = Mixed((w, stats.norm()), (1 - w, stats.norm(mean, s)))
    assert exact.cdf(quantile) == pytest.approx(p, rel=1e-9)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: vp.StudentT(), r"The law of y .* StudentT\(\).at\(mean, deviation, nu=...\)"),
        (lambda: None, "The law of y must be a law, not None"),
        (lambda: a + b, "The law of y must be a law, not a tensor"),
        (lambda: pm.Normal.dist(a, b, shape=2), "The law of y must be a scalar, continuous"),
        (lambda: pm.Poisson.dist(a), "scalar, continuous"),
        (lambda: pm.Cauchy.dist(a, b), "The law of y has no variance"),
        (lambda: pm.StudentT.dist(nu=2, mu=a), "has no variance"),
        (lambda: pm.Normal.dist(pm.Normal.dist(), b), "has a random parameter"),
        (lambda: vp.StudentT().at(0, 1), "pass nu="),
        (lambda: vp.StudentT().at(0, 1, nu=5, df=5), "df"),
        (lambda: NORMAL.at(pt.dvector(), 1), r"The mean in Normal\(\).at must be a scalar"),
        (lambda: NORMAL.at(0, "one"), "The deviation .* must be a number"),
        (lambda: vp.Mixture([0.5, 0.6], [NORMAL.at(0, 1)] * 2), r"but are 0\.5, 0\.6"),
        (lambda: vp.Mixture([-0.5, a], [NORMAL.at(0, 1)] * 2), "must not be negative"),
        (lambda: vp.Mixture(pt.stack([a, b, y]), [NORMAL.at(0, 1)] * 2), "list of 2 weights"),
        (lambda: vp.Mixture(a, [NORMAL.at(0, 1)] * 2), "list of 2 weights"),
        (lambda: vp.Mixture([1], [NORMAL]), "Law 0 of the mixture"),
    ],
)
def test_what_is_no_law_says_what_to_write(make, message):
    with pytest.raises(vp.ModelError, match=message):
        as_law(make(), "The law of y")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: vp.Mixture([b, b], [NORMAL.at(0, 1)] * 2), r"but are 0\.7, 0\.7"),
        (lambda: pm.Pareto.dist(a, b), "Pareto at .* has no variance"),
        (lambda: pm.Censored.dist(pm.Normal.dist(a, b), 0, None), r"integrates to 0\.9839"),
    ],
)
def test_a_form_checks_what_only_numbers_show(make, message):
    law = as_law(make(), "y")
    with pytest.raises(vp.ModelError, match=message):
        law.form.check(evaluate(law.arguments, A, B, 0)[:, None])
