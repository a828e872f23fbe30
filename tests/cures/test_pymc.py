"""What is advised inside a PyMC model, and of a posterior."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc import dims as named
from pymc.model.transform import optimization

import volpm as vp
from tests.cures.following import GARCH, PAIR, SIZE, STUDENT, Cure, Y, drawn, each, garch, heavy
from tests.recursion import models
from volpm.bayes.versions import datasets, inference_data

pytestmark = pytest.mark.slow
R, DIAGONAL, HEAVY = Y.to_numpy(), vp.CCC(diagonal=True), drawn(3000, shocks=heavy)
QUICK = {"draws": 200, "tune": 200, "chains": 1, "random_seed": 0, "progressbar": False}
DYNAMIC = GARCH | {"dcc_a": 0.02, "dcc_b": 0.9}
LONG = vp.log_returns(vp.datasets.ecb_rates()["USD"])
CALM = drawn(seed=3, alpha=0.0)
MOVING = 0.01 * np.sin(np.arange(len(R)))


def sample(model=None, y=Y, **options):
    return vp.sample(model or vp.GARCH(), y, **QUICK | options)


posterior = cache(sample)


def inside(build):
    """The PyMC model that `build` fills."""
    with pm.Model() as model:
        build()
    return model


def process(name="y", params=None, model=None, **options):
    model = model or vp.GARCH()
    return vp.Process(name, model, params or vp.priors(model, Y), **{"observed": Y} | options)


def of_process(series=None, **options):
    """With the draws of `posterior`."""
    with pm.Model():
        variable = process(**options)
    draws = inference_data({"posterior": datasets(posterior().idata)["posterior"]})
    return vp.posterior(draws, variable, series=series)


def graph_fit(build=process, **options):
    return vp.fit_pymc(inside(build), **options)


def logp(build):
    model = inside(build)
    return model.compile_logp(mode="FAST_COMPILE")(model.initial_point())


def fixed(**options):
    """The log density at given parameters."""
    return logp(lambda: process(**{"params": GARCH} | options))


def filtered(y=Y, x=None, params=GARCH, **options):
    return vp.filter(vp.GARCH(), params, y, x, **options)


def continued(first=None, **options):
    """The log density of the sample in two pieces, from a first variance of 1."""

    def build():
        given = {"params": GARCH, "observed": Y[:1000], "start": 1.0} | (first or {})
        after = options.pop("after", None) or process("early", **given)
        process("late", given["params"], **{"observed": Y[1000:], "after": after} | options)

    return logp(build)


def terms_only():
    scale = pm.HalfNormal("scale")
    pm.Deterministic("z", R / scale)
    pm.Deterministic("product", scale * R)
    pm.Potential("terms", -pt.log(scale) - (R / scale) ** 2 / 2 - np.log(2 * np.pi) / 2)


def scanned(passed):
    def build():
        omega = pm.HalfNormal("omega")
        h = pytensor.scan(
            lambda e, h, *given: (given[0] if passed else omega) + 0.05 * e**2 + 0.9 * h,
            [pt.as_tensor(R[:-1])],
            pt.constant(0.5, dtype="float64"),
            [omega] if passed else [],
            return_updates=False,
        )
        pm.Normal("y", 0, pt.sqrt(h), observed=R[1:])

    return graph_fit(build)


def latent():
    pm.Normal("y", 0, pt.exp(pm.Normal("h", shape=50)), observed=R[:50])


@cache
def sampled_graph():
    with inside(process) as model:
        return model, pm.sample(
            100, tune=200, chains=1, random_seed=0, progressbar=False, nuts_sampler="nutpie"
        )


def on_data():
    with pm.Model() as model:
        process(observed=pm.Data("returns", R[:500]))
        pm.set_data({"returns": R})
    return vp.fit_pymc(model)


def priors(model, y, **options):
    with pm.Model():
        return len(vp.priors(model, y, **options))


def prior_draws(alpha):
    with pm.Model():
        series = vp.Process("y", vp.GARCH(), GARCH | {"alpha": alpha()}, shape=3000)
    return pm.draw(series, 20, random_seed=0, mode="FAST_COMPILE")


def limited(potential):
    scale = pm.HalfNormal("scale")
    pm.Potential("limit", potential(scale))
    pm.Normal("y", 0, scale, observed=R)


def scaled_by(law):
    with pm.Model(coords={"date": Y.index}) as model:
        process(params=GARCH | {"omega": law("omega")})
    return model


def with_dates(build, **coords):
    with pm.Model(coords={"date": Y.index} | coords) as model:
        build()
    return model.compile_logp(mode="FAST_COMPILE")(model.initial_point())


def moved_on(as_data):
    with pm.Model(coords={"date": Y.index[:600]}) as model:
        x = pm.Data("size", SIZE[:600].to_numpy(), dims="date") if as_data else SIZE
        y, params = pm.Data("r", R[:600], dims="date"), vp.priors(vp.GARCH(), Y, SIZE)
        process(params=params, x={"size": x}, observed=y)
        later = {"r": R[600:]} | ({"size": SIZE[600:].to_numpy()} if as_data else {})
        pm.set_data(later, coords={"date": Y.index[600:]})
    return vp.fit_pymc(model)


def added_to(freeze):
    with freeze(inside(process)) as model:
        process("z", GARCH)
    return model.compile_logp(model["z"], mode="FAST_COMPILE")(model.initial_point())


def whole():
    return filtered(start=1.0)


CURES = [
    Cure(
        "in a PyMC model of your own",
        lambda: sample(vp.GARCH(arch=2), priors={"alpha": pm.Dirichlet.dist([1, 1])}),
        lambda: logp(
            lambda: process(
                params=GARCH | {"alpha": 0.1 * pm.Dirichlet("share", [1, 1])},
                model=vp.GARCH(arch=2),
            )
        ),
    ),
    Cure("cannot estimate a latent series", lambda: graph_fit(latent), lambda: logp(latent)),
    Cure(
        "Otherwise use vp.fit. | fit_pymc takes a pm.Model, not",
        lambda: vp.fit_pymc(vp.GARCH()),
        graph_fit,
        garch,
        equals=garch,
    ),
    Cure(
        "is not finite at the starting point",
        lambda: graph_fit(
            lambda: pm.Normal("y", 0, pm.Normal("s", -1), observed=R), initial={"s": -1.0}
        ),
        lambda: graph_fit(
            lambda: pm.Normal("y", 0, pm.Normal("s", -1), observed=R), initial={"s": 1.0}
        ),
        holds=lambda fit: np.isclose(fit.params["s"] ** 2, np.mean(R**2)),
    ),
    Cure(
        "needs the model's step",
        lambda: graph_fit().risk_interval(),
        lambda: vp.fit(models.GARCH(), Y).risk_interval(bootstrap=39),
    ),
    Cure(
        "A bootstrap of a graph needs every term",
        lambda: graph_fit(
            lambda: pm.Exponential("y", pm.HalfNormal("rate"), observed=R**2)
        ).conf_int(method="bootstrap"),
        lambda: graph_fit().conf_int(method="bootstrap", bootstrap=39),
    ),
    Cure("A graph holds its own data", lambda: graph_fit().refit(Y), on_data, equals=garch),
    Cure(
        "A forecast needs one observed vp.Process",
        lambda: scanned(True).forecast(2),
        lambda: graph_fit().forecast(2),
        equals=lambda: garch().forecast(2),
    ),
    Cure(
        "The Process has a mean of yours, which moves",
        lambda: graph_fit(lambda: process(mean=MOVING)).forecast(2),
        lambda: graph_fit(lambda: process(mean=MOVING)).forecast(2, mean=[0.1, 0.2]).mean,
        equals=[0.1, 0.2],
    ),
    Cure(
        "mean= is for a Process with a mean of yours",
        lambda: graph_fit().forecast(2, mean=0.1),
        lambda: graph_fit().forecast(2),
    ),
    Cure(
        "residuals= must name a Deterministic",
        lambda: graph_fit(terms_only, residuals=R),
        lambda: graph_fit(terms_only, residuals="z"),
    ),
    Cure(
        "This needs the standardised residuals of one series",
        lambda: graph_fit(terms_only).portmanteau(3),
        lambda: graph_fit(terms_only, residuals="z").portmanteau(3),
    ),
    Cure(
        "does not show the volatility or the law",
        lambda: graph_fit(terms_only, residuals="product").volatility,
        lambda: graph_fit(terms_only, residuals="z").volatility,
        equals=np.full(len(R), np.mean(R**2) ** 0.5),
    ),
    Cure(
        "fit_pymc takes no Process of several series",
        lambda: graph_fit(
            lambda: vp.Process("y", DIAGONAL, vp.priors(DIAGONAL, PAIR), observed=PAIR)
        ),
        lambda: vp.fit(DIAGONAL, PAIR),
    ),
    Cure("A scan draws random numbers", lambda: scanned(False), lambda: scanned(True)),
    Cure(
        "The model has no likelihood",
        lambda: graph_fit(lambda: pm.Normal("y", 0, pm.HalfNormal("s"))),
        lambda: graph_fit(lambda: pm.Normal("y", 0, pm.HalfNormal("s"), observed=R)),
    ),
    Cure(
        "So this model has no posterior",
        lambda: sample(vp.BEKK(), PAIR),
        lambda: vp.fit(vp.BEKK(), PAIR),
    ),
    Cure(
        "After vp.fit_pymc, pass what pm.sample gave",
        lambda: vp.compare(graph_fit(), posterior()),
        lambda: vp.compare(vp.fit_pymc(sampled_graph()[0]), sampled_graph()[1]),
    ),
    Cure(
        "Pass the result of vp.fit, then that of vp.sample",
        lambda: vp.compare(posterior(), garch()),
        lambda: vp.compare(garch(), posterior()),
    ),
    Cure(
        "fix different values",
        lambda: vp.compare(garch(fixed={"beta": 0.9}), posterior()),
        lambda: vp.compare(garch(fixed={"beta": 0.9}), sample(fixed={"beta": 0.9})).table["mean"],
    ),
    Cure(
        "for two models use az.compare or leave_future_out",
        lambda: vp.compare(vp.fit(STUDENT, Y), posterior()),
        lambda: (
            posterior().leave_future_out(1190).difference(sample(STUDENT).leave_future_out(1190))
        ),
    ),
    Cure(
        "so the posterior is too sure | or sample with shocks=vp.StudentT()",
        lambda: vp.compare(garch(HEAVY), sample(y=HEAVY)),
        lambda: (
            vp.compare(garch(HEAVY), sample(y=HEAVY)).rescaled_draws().std()
            / garch(HEAVY).std_errors
        ),
        lambda: (
            (table := vp.compare(vp.fit(STUDENT, HEAVY), sample(STUDENT, HEAVY)).table)["sd"]
            / table["std_error"]
        ),
        holds=lambda ratios: np.allclose(ratios, 1, atol=0.4),
    ),
    Cure(
        "Leave-future-out is not for dynamic correlations",
        lambda: sample(vp.DCC(), PAIR[:300], draws=20, tune=20).leave_future_out(250),
        lambda: vp.backtest(vp.DCC(), PAIR, window=1000, refit_every=100, weights=[1, 1]),
    ),
    Cure(
        "the weights of the draws have collapsed (Pareto's k | Pass first=",
        lambda: of_process().leave_future_out(30),
        lambda: of_process().leave_future_out(1195).elpd,
    ),
    Cure(
        "is no observed vp.Process",
        lambda: vp.posterior(posterior().idata, "y"),
        lambda: vp.posterior(posterior().idata, "y", model=posterior().pm_model).params,
    ),
    Cure(
        " with series=. | Choose one of",
        lambda: of_process(observed=PAIR),
        lambda: of_process("JPY", observed=PAIR).params,
    ),
    Cure(
        "needs the priors, and these draws do not have them",
        lambda: vp.posterior(
            posterior().idata, posterior().pm_model["y"]
        ).log_marginal_likelihood(),
        lambda: posterior().log_marginal_likelihood().value,
    ),
    Cure(
        "only your model knows the new periods",
        lambda: of_process(observed=Y[:1000], mean=MOVING[:1000]).update(Y[1000:]),
        lambda: continued({"mean": MOVING[:1000]}, mean=MOVING[1000:]),
    ),
    Cure(
        "The Process has a mean of yours that moves",
        lambda: of_process(mean=MOVING).forecast(),
        lambda: of_process(mean=MOVING).forecast(mean=0.1).mean,
    ),
    Cure(
        "The mean is part of this model",
        lambda: posterior().forecast(mean=0.1),
        lambda: posterior().forecast().mean,
    ),
    Cure(
        "cannot repeat this backcast",
        lambda: sample(vp.Model(vp.GARCH(), mean=vp.ARMA(ar=1)), start="backcast").pm_model,
        lambda: len(
            sample(vp.Model(vp.GARCH(), mean=vp.ARMA(ar=1)), start="sample").pm_model.free_RVs
        ),
    ),
    Cure(
        "Give the results by name",
        lambda: vp.table([garch()]),
        lambda: vp.table({"QML": garch()}).to_frame(),
    ),
    Cure(
        "is no fit or posterior",
        lambda: vp.table({"QML": filtered()}),
        lambda: vp.table({"QML": garch()}).to_frame(),
    ),
    Cure(
        "posterior=True is for one series",
        lambda: vp.backtest(vp.GARCH(), Y, window=1190, posterior=True, target_variance=True),
        lambda: vp.backtest(vp.GARCH(), Y, window=1190, posterior=True).value_at_risk(),
    ),
    Cure(
        "stationary=True is for one series",
        lambda: sample(DIAGONAL, PAIR, stationary=True),
        lambda: sample(DIAGONAL, PAIR).stationarity(draws=5).draws["persistence"],
    ),
    Cure(
        "must be a distribution made with .dist()",
        lambda: sample(priors={"beta": 0.9}),
        lambda: sample(priors={"beta": pm.Beta.dist(20, 1.5)}),
        lambda: sample(fixed={"beta": 0.9}),
    ),
    Cure(
        "a variable of a PyMC model. Make it",
        lambda: sample(priors={"beta": inside(lambda: pm.Beta("b", 20, 1.5))["b"]}),
        lambda: sample(priors={"beta": pm.Beta.dist(20, 1.5)}),
    ),
    Cure(
        "must be pm.LKJCorr.dist(n=",
        lambda: sample(DIAGONAL, PAIR, priors={"rho": pm.Uniform.dist()}),
        lambda: sample(DIAGONAL, PAIR, priors={"rho": pm.LKJCorr.dist(n=2, eta=2)}),
    ),
    Cure(
        "A prior depends on another random variable",
        lambda: sample(priors={"omega": pm.HalfNormal.dist(pm.HalfNormal.dist())}),
        lambda: logp(
            lambda: process(
                params=GARCH | {"omega": pm.HalfNormal("omega", pm.HalfNormal("scale"))}
            )
        ),
    ),
    Cure(
        "vp.priors adds variables to a PyMC model",
        lambda: vp.priors(vp.GARCH(), Y),
        lambda: priors(vp.GARCH(), Y),
        equals=3,
    ),
    Cure(
        "pm.sample will diverge at that edge",
        lambda: priors(vp.EGARCH(invertible=True), LONG),
        lambda: sample(vp.EGARCH(invertible=True), LONG),
        holds=lambda result: "divergence" not in str(result.notes),
    ),
    Cure(
        "has no free parameter to sample",
        lambda: sample(vp.EWMA()),
        lambda: vp.filter(vp.EWMA(), {}, Y),
    ),
    Cure(
        "The effective sample size (ESS) is below",
        lambda: sample(draws=30),
        lambda: sample(draws=1000),
    ),
    Cure(
        "after= takes the variable of a vp.Process",
        lambda: continued(after="early"),
        continued,
        equals=whole,
    ),
    Cure("after= is a Process of", lambda: continued(model=vp.GJR()), continued, equals=whole),
    Cure(
        "starts where that ends. Drop start=", lambda: continued(start=1.0), continued, equals=whole
    ),
    Cure(
        "The earlier Process has a mean of yours",
        lambda: continued({"mean": 0.1}),
        lambda: continued({"mean": 0.1}, mean=0.1),
        equals=lambda: filtered(Y - 0.1, start=1.0),
    ),
    Cure(
        "With after=, give the future of x as numbers",
        lambda: continued(
            {"x": SIZE, "params": GARCH | {"pi": 0.1}},
            x={"size": pt.as_tensor(SIZE[1000:].to_numpy())},
        ),
        lambda: continued({"x": SIZE, "params": GARCH | {"pi": 0.1}}, x=SIZE[1000:]),
        equals=lambda: filtered(Y, SIZE, GARCH | {"pi": 0.1}, start=1.0),
    ),
    Cure(
        "after= is not for dynamic correlations",
        lambda: inside(
            lambda: vp.Process(
                "b",
                vp.DCC(),
                DYNAMIC,
                after=vp.Process("a", vp.DCC(), DYNAMIC, observed=PAIR),
                shape=(2, 3),
            )
        ),
        lambda: sample(vp.DCC(), PAIR[:300], draws=20, tune=20).forecast(3),
    ),
    Cure(
        "Draws of dynamic correlations need a target",
        lambda: pm.draw(
            vp.Process.dist(vp.DCC(series=["a", "b"]), DYNAMIC, shape=(2, 9)), mode="FAST_COMPILE"
        ),
        lambda: vp.simulate(vp.DCC(series=["a", "b"]), DYNAMIC | {"rho": 0.3}, 9),
    ),
    Cure(
        "Give symbolic covariates by name",
        lambda: fixed(x=pt.dmatrix()),
        lambda: fixed(params=GARCH | {"pi": 0.1}, x={"rv": pt.as_tensor(SIZE.to_numpy())}),
        equals=lambda: filtered(Y, SIZE, GARCH | {"pi": 0.1}),
    ),
    Cure(
        "vp.graph needs the returns y",
        lambda: vp.graph(vp.GARCH(), GARCH, None),
        lambda: vp.graph(vp.GARCH(), GARCH, Y).logp.eval(mode="FAST_COMPILE"),
        equals=filtered,
    ),
    Cure(
        "params must map labels or blocks to values",
        lambda: fixed(params=[0.05, 0.1, 0.85]),
        fixed,
        equals=filtered,
    ),
    Cure(
        "Give it one number | A mean that moves over time goes in mean=",
        lambda: fixed(
            model=vp.Model(vp.GARCH(), mean=vp.Constant()), params=GARCH | {"mu": MOVING}
        ),
        lambda: fixed(mean=MOVING),
        equals=lambda: filtered(Y - MOVING),
    ),
    Cure(
        "periods. Lower it | leaves none of the",
        lambda: fixed(skip=5000),
        lambda: fixed(skip=5),
        equals=lambda: filtered(skip=5),
    ),
    Cure(
        "start='backcast' is computed once",
        lambda: fixed(start="backcast", mean=0.0),
        lambda: fixed(start="sample", mean=0.0),
        equals=filtered,
    ),
    Cure(
        "Pass the pm.Model that idata was sampled from",
        lambda: vp.with_log_likelihood(sampled_graph()[1]),
        lambda: (
            vp.with_log_likelihood(sampled_graph()[1], sampled_graph()[0]).log_likelihood["y"].shape
        ),
        equals=(1, 100, len(Y)),
    ),
    Cure(
        "depend on a random variable, which PyMC does not allow",
        lambda: logp(lambda: process(params=GARCH, observed=R - pm.Normal("mu"))),
        lambda: logp(lambda: process(params=GARCH, mean=pm.Normal("mu"))),
        equals=lambda: filtered().loglik - np.log(2 * np.pi) / 2,
    ),
    Cure(
        "Give the persistence a firmer prior",
        lambda: prior_draws(lambda: pm.HalfNormal("alpha", 9)),
        lambda: prior_draws(lambda: pm.Uniform("alpha", 0, 0.14)),
    ),
    Cure(
        "or test them in a vp.Recursion",
        lambda: graph_fit(
            lambda: (
                vp.Process("y", vp.GARCH(), vp.priors(vp.GARCH(), CALM), observed=CALM),
                pm.Exponential("other", pm.HalfNormal("rate"), observed=1 + CALM**2),
            )
        ),
        lambda: vp.fit(models.GARCH(), CALM).test_zero("alpha"),
        holds=lambda test: test.pvalue > 0.05,
    ),
    Cure(
        "cannot read as inequalities that must all hold",
        lambda: graph_fit(lambda: limited(lambda scale: pt.log(0.3 - scale))),
        lambda: graph_fit(lambda: limited(lambda scale: pt.switch(scale < 0.3, 0, -np.inf))).params,
        equals=[0.3],
    ),
    Cure(
        "has a variable of pymc.dims, whose axes go by name",
        lambda: with_dates(lambda: process(params=GARCH, observed=named.Data("r", R, ("date",)))),
        lambda: with_dates(
            lambda: process(params=GARCH, observed=named.Data("r", R, ("date",)).values)
        ),
        equals=filtered,
    ),
    Cure(
        "cannot read the variables of pymc.dims",
        lambda: vp.fit_pymc(scaled_by(lambda name: named.HalfNormal(name).values)),
        lambda: vp.fit_pymc(scaled_by(pm.HalfNormal)),
        equals=lambda: garch(fixed={"alpha": 0.1, "beta": 0.85}),
    ),
    Cure(
        "has dates and the series has none",
        lambda: fixed(mean=SIZE, observed=R),
        lambda: with_dates(lambda: process(params=GARCH, mean=SIZE, observed=R, dims="date")),
        lambda: fixed(mean=SIZE.to_numpy(), observed=R),
        equals=lambda: filtered(Y - SIZE),
    ),
    Cure(
        "stayed at the earlier ones",
        lambda: moved_on(False),
        lambda: moved_on(True),
        equals=lambda: garch(Y[600:], SIZE[600:]),
    ),
    Cure(
        "cannot change a frozen model",
        lambda: added_to(optimization.freeze_model),
        lambda: added_to(lambda model: model),
        lambda: added_to(optimization.freeze_dims_and_data),
        equals=filtered,
    ),
]


@each(CURES)
def test_a_cure_works(cure):
    if "frozen model" in cure.words[0] and not hasattr(optimization, "freeze_model"):
        pytest.skip("PyMC 5 has no frozen class.")
    cure.follow()
