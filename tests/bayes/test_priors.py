"""The default prior: proper, weak, stable, and the same in any units."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import integrate, stats

import volpm as vp
from examples.realized_garch import RealizedGARCH
from tests.bayes.cases import CASES, Y, covariates
from volpm.bayes.evaluating import at_points
from volpm.bayes.priors.choices import checked_priors
from volpm.bayes.priors.density import Prior
from volpm.bayes.priors.links import Link, Logistic, Plateau, Stick
from volpm.bayes.symbolic.process import _draw
from volpm.models.core.step import real
from volpm.models.lowering import prepare
from volpm.models.tree.likelihood import Likelihood

pytestmark = pytest.mark.filterwarnings("ignore::volpm.VolpmWarning")

RATES = vp.log_returns(vp.datasets.ecb_rates()).iloc[2000:4000]
MEASURE = (RATES**2).mean(axis=1).ewm(span=3).mean()
STUDENT = {"mean": vp.ARMA(ar=2, ma=1), "shocks": vp.StudentT()}

#: Each model, and how it reads a measure of variance.
MODELS = {
    "GARCH": (vp.GARCH(), None),
    "EGARCH-X": (vp.EGARCH(), np.log),
    "component": (vp.ComponentGARCH(), None),
    "GARCH(2,2)": (vp.GARCH(arch=2, garch=2), None),
    "ARCH(5)": (vp.GARCH(arch=5, garch=0), None),
    "IGARCH": (vp.GARCH(integrated=True), None),
    "GJR with ARMA": (vp.Model(vp.GJR(), **STUDENT), None),
    "GARCH-X": (vp.GARCH(), np.array),
    "in mean": (vp.Model(vp.GARCH(), mean=vp.Constant(in_mean="variance")), None),
    "log in mean": (vp.Model(vp.GARCH(), mean=vp.Constant(in_mean="log")), None),
    "TARCH": (vp.TARCH(), None),
    "APARCH": (vp.APARCH(), None),
    "EGARCH": (vp.EGARCH(), None),
    "EGARCH(2,2)": (vp.EGARCH(arch=2, garch=2), None),
    "log-GARCH": (vp.LogGARCH(symmetric=True), None),
    "asymmetric log-GARCH": (vp.LogGARCH(), None),
    "EWMA": (vp.EWMA(None), None),
    "NAGARCH": (vp.NAGARCH(), None),
    "Hentschel": (vp.Hentschel(), None),
    "FIGARCH": (vp.FIGARCH(truncation=100), None),
    "HARCH": (vp.HARCH(), None),
    "MIDAS": (vp.MIDAS(), None),
    "GARCH-MIDAS": (vp.GARCHMIDAS(lags=6, period="W"), None),
    "Beta-t": (vp.BetaTEGARCH(), None),
    "regimes": (vp.MarkovSwitching(vp.GARCH()), None),
    "realized": (vp.RealizedGARCH("log_rv"), np.array),
    "HAR": (vp.HAR("log_rv"), np.array),
    "log HAR": (vp.HAR("log_rv", log=True), np.array),
    "own realized": (RealizedGARCH(), np.log),
}
EACH = pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.long] * (k > 2)) for k, n in enumerate(MODELS)]
)


def data(name, unit=1.0, rows=1000):
    model, form = MODELS[name]
    x = form and {"log_rv": form(unit**2 * MEASURE[:rows])}
    return model, unit * RATES["JPY"][:rows], x


def prior_of(model, y, x=None, **options):
    likelihood = Likelihood.of(*prepare(model, y, x))
    return Prior(likelihood, checked_priors(likelihood.model, None, bool(options)), {})


@pytest.mark.parametrize(
    "link",
    [
        Link((Logistic(1.0, 0.6, True),), 0.5, 9.0, ""),
        Link((Stick(0.1, 0.7, 2), Logistic(0.0, 0.5, weight=0.1)), 0.1, 3.0, ""),
        Link((Stick(0.1, 0.7, 2, rising=True),), 0.2, 0.8, ""),
        Link((Plateau(-0.2, 0.8, 0.01, 1.2), Logistic(0.6, 0.3, weight=0.05)), -0.1, 1.0, ""),
    ],
)
def test_a_link_draws_from_its_density(link):
    (x, choice), grid = (real(0).type() for _ in "xc"), np.linspace(link.lower, link.upper, 800)
    density = np.exp(at_points([link.log_density(x)], [x], grid[:, None])[0])
    cdf = integrate.cumulative_trapezoid(density, grid, initial=0)
    assert cdf[-1] == pytest.approx(1, abs=1e-3)
    uniform = np.random.default_rng(0).random((1000, 2))
    (draws,) = at_points([link.quantile(x, choice)], [x, choice], uniform)
    assert stats.kstest(draws, lambda at: np.interp(at, grid, cdf)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("model", "tops", "options"),
    [
        (vp.ComponentGARCH(), [3, 1, 1, 1, 1], {}),
        (vp.GJR(), [6, 2, 2, 1], {"stationary": True}),
        (vp.FIGARCH(truncation=50), [6, 0.5, 1, 1], {}),
    ],
)
def test_the_density_integrates_to_one_over_the_parameter_space(model, tops, options):
    prior = prior_of(model, Y[:60] / Y[:60].std(), **options)
    points = stats.qmc.Sobol(len(tops), seed=0).random(2**17) ** 2 * tops
    inside, logs = prior.judge(points)
    jacobian = np.prod(2 * np.sqrt(points * tops), axis=1)
    mass = np.mean(np.where(inside, np.exp(logs) * jacobian, 0))
    assert mass * np.exp(-prior.log_mass[0]) == pytest.approx(1, abs=0.03)


@EACH
def test_the_prior_follows_the_units(name):
    """The same uniform numbers give parameters that filter to the same path, in each unit."""
    if name == "asymmetric log-GARCH":
        pytest.skip("The model itself depends on the units.")
    paths = []
    for unit in (1.0, 0.01):
        prior = prior_of(*data(name, unit, 300))
        thetas = prior.draws(40, np.random.default_rng(0))
        paths.append(prior.likelihood.by_series(thetas, "volatility")[0, 0, :, 8] / unit)
    assert_allclose(*paths, rtol=1e-4)


@EACH
def test_few_prior_paths_explode(name):
    prior, rng = prior_of(*data(name)), np.random.default_rng(0)
    (y, *x), model = prior.likelihood.columns, prior.likelihood.model
    x, rest = [np.tile(column, (2000, 1)) for column in x], ("sample", np.zeros((2000, 1)))
    largest = np.abs(_draw(model, prior.draws(2000, rng), rest, x, len(y), rng)).max(axis=1)
    print(f"\n{name}: {(share := np.mean(~(largest < 100 * y.std()))):.1%}")
    assert share < 0.05


def test_pymc_draws_from_the_same_prior():
    model, y, x = data("component")
    with pm.Model():
        params = vp.priors(model, y, x)
    theirs = np.transpose(pm.draw([*params.values()], 300, random_seed=1, mode="FAST_COMPILE"))
    ours = prior_of(model, y, x).draws(3000, np.random.default_rng(0))
    assert stats.ks_2samp(theirs, ours).pvalue.min() > 1e-4
    assert (theirs[:, 3] + theirs[:, 4] <= theirs[:, 1]).all()


def test_the_density_stays_modest_beyond_a_constraint():
    """A sampler goes there for a while, and must want to come back."""
    prior = prior_of(vp.ComponentGARCH(), Y)
    inside, logs = prior.judge(np.array([[0.1, 0.9, 0.1, 0.1, 0.5], [0.1, 0.3, 0.3, 0.3, 0.2]]))
    assert inside.tolist() == [True, False] and logs[1] < logs[0] + 3


def test_it_admits_a_persistence_above_one():
    _, alpha, beta = prior_of(vp.GARCH(), Y).draws(4000, np.random.default_rng(0)).T
    assert 0.05 < np.mean(alpha + beta > 1) < 0.15 and (alpha + beta).max() > 1.5


def shifts(posterior):
    """From the posterior under a flat prior, in deviations, where 0 is over three of them away."""
    draws, log_prior = posterior.draws, posterior.idata["sample_stats"]["log_prior"].data.ravel()
    moved = (
        draws.mean() - np.average(draws, 0, np.exp(log_prior.mean() - log_prior))
    ) / draws.std()
    return moved[(draws.mean().abs() > 3 * draws.std()) & (draws.nunique() > 1)].abs()


@pytest.mark.parametrize("name", ["GARCH", pytest.param("NAGARCH", marks=pytest.mark.long)])
def test_it_hardly_moves_a_posterior(name):
    posterior = vp.sample(*data(name, rows=2000), sampler="importance", random_seed=0)
    assert shifts(posterior).max() < 0.2
    assert "prior" not in {note.code for note in posterior.notes}


@pytest.mark.slow
def test_the_shifts_of_every_model():
    """With -s it prints them. The prior was tuned on the S&P 500, and not on these returns."""
    found = {}
    for name in MODELS.keys() - {"regimes", "component", "GARCH-MIDAS"}:
        posterior = vp.sample(
            *data(name, rows=2000), sampler="importance", random_seed=0, progressbar=False
        )
        found[name] = shifts(posterior).max()
    print({name: round(found[name], 2) for name in sorted(found, key=found.get)})
    assert max(found.values()) < 0.5
    if beyond := sorted(name for name, shift in found.items() if shift >= 0.2):
        pytest.xfail(f"A known miss: over a fifth of a deviation for {beyond}.")


def test_a_prior_that_dominates_is_named():
    firm = {"alpha": pm.Beta.dist(300, 700)}
    posterior = vp.sample(vp.GARCH(), Y, priors=firm, sampler="importance", random_seed=0)
    assert any(note.code == "prior" and "alpha[1]" in note for note in posterior.notes)


@settings(max_examples=20)
@given(st.floats(0.01, 0.9), st.floats(0.01, 0.99))
def test_stationary_is_flat_in_the_persistence_s_parts(total, share):
    prior = prior_of(vp.GARCH(), Y, stationary=True)
    alpha, beta, size = total * share, total * (1 - share), 2 * np.hypot(1 - total, 0.1)
    inside, logs = prior.judge(np.array([[0.1, alpha, beta], [0.1, alpha, 1.001 - alpha]]))
    level = np.log(2) + stats.logistic.logpdf(0.1, 0, size * np.mean(Y**2) * np.sqrt(3) / np.pi)
    assert inside.tolist() == [True, False]
    assert np.log(2) - 0.15 < logs[0] - level < np.log(2) + 0.5


def test_the_correlations_prior_is_normalised():
    """The correlation matrices of three series fill a volume of pi^2 / 2."""
    y, margin = RATES[["USD", "JPY", "GBP"]][:300], vp.GARCH(arch=0, garch=0)
    joint = prior_of(vp.CCC(diagonal=margin), y).judge(np.array([[0.3] * 3 + [0.1, 0.2, 0.3]]))[1]
    alone = sum(prior_of(margin, y[name]).judge(np.array([[0.3]]))[1] for name in y)
    assert_allclose(joint - alone, -np.log(np.pi**2 / 2))


def test_a_block_is_replaced():
    with pm.Model() as built:
        params = vp.priors(vp.GARCH(arch=2), Y, priors={"alpha": pm.Uniform.dist(0.1, 0.2)})
    alpha, beta = pm.draw([params["alpha"], params["beta"]], 50, random_seed=1)
    assert alpha.shape == (50, 2) and 0.1 < alpha.min() < alpha.max() < 0.2
    assert np.mean(alpha.sum(axis=1) + beta[:, 0] < 1.15) > 0.9
    assert built.named_vars_to_dims["alpha"] == ("alpha_lag",)
    assert set(built.coords) == {"alpha_lag", "beta_lag"}


def test_a_prior_that_is_cut_gets_its_mass_back():
    with pm.Model() as built:
        vp.priors(vp.GARCH(), Y, priors={"alpha": pm.Normal.dist(0, 0.1)})
    point = {"omega": 0.1, "alpha": [0.1], "beta": [0.5]}
    bare = remove_value_transforms(built)
    assert bare.compile_logp(bare.potentials)(point) == pytest.approx(np.log(2), abs=0.03)


@pytest.mark.parametrize(
    ("model", "stationary"),
    [(CASES[name][0], name == "garch") for name in CASES]
    + [(vp.Model(vp.GARCH(arch=2, garch=2)), True)],
)
def test_pymc_starts_at_a_finite_density(model, stationary):
    x = covariates(model)
    with pm.Model() as built:
        vp.Process("y", model, vp.priors(model, Y, x, stationary=stationary), x, observed=Y)
    assert np.isfinite(built.compile_logp()(built.initial_point()))


@pytest.mark.filterwarnings("default::volpm.VolpmWarning")
def test_a_binding_constraint_is_announced():
    y = vp.log_returns(vp.datasets.ecb_rates()["USD"])
    with pm.Model(), pytest.warns(vp.VolpmWarning, match="invertible=False"):
        vp.priors(vp.EGARCH(invertible=True), y)


def test_priors_need_a_model():
    with pytest.raises(vp.ModelError, match=r"with pm\.Model"):
        vp.priors(vp.GARCH(), Y)
