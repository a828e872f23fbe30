"""What is advised to the author of a family, a recursion or a shock law."""

import math
import tempfile
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import volpm as vp
from tests.cures.following import SIZE, Cure, Y, each
from tests.recursion.models import GARCH, OMEGA

pytestmark = pytest.mark.slow


class Square(vp.Family):
    def parameters(self):
        return [OMEGA, vp.Parameter("alpha", lower=0)]

    def news(self, p, e, state):
        return {"square": e**2}

    def step(self, p, past, x):
        return {"h": p.omega + p.alpha * past.square[1] + x}

    def variance(self, p, state):
        return state.h

    def state_at(self, p, variance):
        return {"h": variance}

    def initial_values(self, variance):
        return [{"omega": 0.8 * variance, "alpha": 0.2}]


class Gauss(vp.ShockLaw):
    def log_density(self, p, z):
        return -(z**2 + math.log(2 * math.pi)) / 2


def like(base, **members):
    """An instance of `base` with these members in place of its own."""
    return type(base.__name__, (base,), members)()


def arch(**members):
    return vp.fit(like(Square, **members), Y, start=1.0)


def own(x=None, **members):
    return vp.fit(like(GARCH, **members), Y, x)


def law(**members):
    return vp.fit(vp.Model(vp.GARCH(), shocks=like(Gauss, **members)), Y)


def under(make):
    """The recursion whose law is `make` of the volatility."""
    return own(laws=lambda self, p, state, now: {"y": make(pt.sqrt(state.h))})


def with_size(laws, observed=("y", "size")):
    return own(
        {"size": SIZE},
        observed=observed,
        laws=lambda self, p, state, now: laws(normal(pt.sqrt(state.h)), now),
    )


def normal(deviation=1.0, mean=0.0):
    return vp.Normal().at(mean, deviation)


def next_h(p, state, now):
    return GARCH().update(p, state, now)["h"]


def reopened(fit, **options):
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder, "fit"))
        return vp.load(Path(folder, "fit"), **options)


def the_arch():
    return vp.fit(vp.GARCH(garch=0), Y, start=1.0)


def the_garch():
    return vp.fit(vp.GARCH(), Y)


KNOWN = {"size": vp.Covariate(0, known_in_advance=True)}
SHAPE = {
    "parameters": lambda self: [vp.Parameter("k", lower=0, upper=2)],
    "log_density": lambda self, p, z: Gauss().log_density(p, z) + 0 * p.k,
}
WINDOW = {"start": lambda self, p, data: {**GARCH().start(p, data), "window": pt.full(3, 0.0)}}

CURES = [
    Cure(
        ".parameters() must return a list of vp.Parameter",
        lambda: arch(parameters=lambda self: ["omega", "alpha"]),
        arch,
        equals=the_arch,
    ),
    Cure(
        "List the lags of",
        lambda: vp.Parameter("alpha", lags=2),
        lambda: vp.Parameter("alpha", lags=(2,)),
        equals=1,
    ),
    Cure(
        "Write it with pytensor.tensor",
        lambda: arch(news=lambda self, p, e, state: {"square": math.exp(e)}),
        lambda: arch(news=lambda self, p, e, state: {"square": pt.switch(e > 0, e**2, e * e)}),
        equals=the_arch,
    ),
    Cure(
        "Give each element a name of its own",
        lambda: arch(news=lambda self, p, e, state: {"square": pt.stack([e, e]) ** 2}),
        lambda: arch(news=lambda self, p, e, state: {"square": e**2, "second": e**2}),
        equals=the_arch,
    ),
    Cure(
        "Both must name the same states | but state_at() returns",
        lambda: arch(step=lambda self, p, past, x: {"v": p.omega + x}),
        arch,
        equals=the_arch,
    ),
    Cure(
        ".weighted() takes a vector of 1 to",
        lambda: arch(
            step=lambda self, p, past, x: {"h": p.omega + past.square.weighted(p.alpha) + x}
        ),
        lambda: arch(
            step=lambda self, p, past, x: {
                "h": p.omega + past.square.weighted(p.alpha * np.eye(2)[0]) + x
            }
        ),
        equals=the_arch,
    ),
    Cure(
        "A state or a constraint is as long as the data",
        lambda: own(start=lambda self, p, data: {"h": p.omega + (p.alpha + p.beta) * data.y**2}),
        own,
        equals=the_garch,
    ),
    Cure(
        "cannot be applied to a whole series here",
        lambda: own(start=lambda self, p, data: {"h": pt.median(data.y**2)}),
        lambda: own(start=lambda self, p, data: {"h": pt.median(data.y[:50] ** 2)}),
    ),
    Cure(
        "needs its shape: pass",
        lambda: vp.StudentT().quantile(0.5),
        lambda: vp.StudentT().quantile(0.5, nu=5),
        equals=0,
    ),
    Cure(
        "Cannot draw size=",
        lambda: vp.StudentT().sample(3, seed=0, nu=[4, 5]),
        lambda: vp.StudentT().sample((3, 2), seed=0, nu=[4, 5]),
    ),
    Cure(
        "Declare one vp.Parameter for each entry",
        lambda: law(parameters=lambda self: [vp.Parameter("k", size=1)]),
        lambda: vp.Model(
            vp.GARCH(), shocks=like(Gauss, **SHAPE, initial_values=lambda self: {"k": 1.0})
        ),
    ),
    Cure(
        ".initial_values() must return a dict such as",
        lambda: law(**SHAPE),
        lambda: vp.Model(
            vp.GARCH(), shocks=like(Gauss, **SHAPE, initial_values=lambda self: {"k": 1.0})
        ),
    ),
    Cure(
        "Add the constant that normalises it",
        lambda: law(log_density=lambda self, p, z: -(z**2) / 2),
        law,
        equals=the_garch,
    ),
    Cure(
        "give log(s) plus the log density of x at s z",
        lambda: law(log_density=lambda self, p, z: -abs(z) - math.log(2)),
        lambda: like(
            Gauss, log_density=lambda self, p, z: math.log(2**0.5) - abs(2**0.5 * z) - math.log(2)
        ).quantile(0.01),
        equals=math.log(0.02) / 2**0.5,
    ),
    Cure(
        "is a shock law without a mean and a deviation",
        lambda: under(lambda s: vp.Normal()),
        lambda: under(normal),
        equals=the_garch,
    ),
    Cure(
        "must be a law, not",
        lambda: under(lambda s: s),
        lambda: under(normal),
        lambda: under(lambda s: vp.Mixture([0.5, 0.5], [normal(s), normal(s)])),
        lambda: under(lambda s: pm.Normal.dist(0, s)),
        equals=the_garch,
    ),
    Cure(
        "Give vp.Mixture a list of laws",
        lambda: vp.Mixture([1], normal()),
        lambda: vp.Mixture([0.5, 0.5], [normal(), normal(3)]).variance.eval(),
        equals=5,
    ),
    Cure(
        "weights, one for each law",
        lambda: vp.Mixture([1], [normal(), normal(3)]),
        lambda: vp.Mixture([1, 0], [normal(), normal(3)]).variance.eval(),
        equals=1,
    ),
    Cure(
        "has no variance, so there is no volatility",
        lambda: under(lambda s: pm.Cauchy.dist(0, s)),
        lambda: under(lambda s: vp.StudentT().at(0, s, nu=5)),
    ),
    Cure(
        "must be a scalar, continuous distribution",
        lambda: under(lambda s: pm.Laplace.dist(0, s, shape=2)),
        lambda: under(lambda s: pm.Laplace.dist(0, s)),
    ),
    Cure(
        "has a random parameter",
        lambda: under(lambda s: pm.Normal.dist(pm.Normal.dist(), s)),
        lambda: under(lambda s: vp.Mixture([0.5, 0.5], [normal(s, 0.1), normal(s, -0.1)])),
    ),
    Cure(
        "gives no law for",
        lambda: own(laws=lambda self, p, state, now: {"returns": normal()}),
        own,
        equals=the_garch,
    ),
    Cure(
        ", which is not observed. Write",
        lambda: with_size(lambda y, now: {"y": y, "size": normal()}, ("y",)),
        lambda: with_size(lambda y, now: {"y": y, "size": normal()}).params,
        equals=lambda: the_garch().params,
    ),
    Cure(
        "the law of 'y' reads | its own value. Keep what it needs",
        lambda: own(laws=lambda self, p, state, now: {"y": normal(abs(now.y))}),
        own,
        equals=the_garch,
    ),
    Cure(
        ", which is listed later | .laws(), the law of",
        lambda: with_size(
            lambda y, now: {"y": normal(y.deviation, 0.1 * now.size), "size": normal()}
        ),
        lambda: with_size(
            lambda y, now: {"y": normal(y.deviation, 0.1 * now.size), "size": normal()},
            ("size", "y"),
        ),
    ),
    Cure(
        "which is not known before the period",
        lambda: own(
            {"size": SIZE},
            covariates=("size",),
            laws=lambda self, p, state, now: {"y": normal(pt.sqrt(state.h), 0.1 * now.size)},
        ),
        lambda: own(
            {"size": SIZE},
            covariates=KNOWN,
            laws=lambda self, p, state, now: {"y": normal(pt.sqrt(state.h), 0.1 * now.size)},
        ),
    ),
    Cure(
        "is this period's row as it stands",
        lambda: own({"size": SIZE}, covariates={"size": 1}),
        lambda: own({"size": SIZE}, covariates=("size",)),
        lambda: own({"size": SIZE}, covariates=KNOWN),
        equals=the_garch,
    ),
    Cure(
        "a name that vp.simulate gives to a column",
        lambda: own(observed=("y", "volatility")),
        lambda: with_size(lambda y, now: {"y": y, "size": normal()}),
    ),
    Cure(
        "the column 'size', but x | Pass it, as in x=",
        lambda: own(covariates=("size",)),
        lambda: own({"size": SIZE}, covariates=("size",)),
        equals=the_garch,
    ),
    Cure(
        ".update() returns the states",
        lambda: own(update=lambda self, *given: {"v": next_h(*given)}),
        own,
        equals=the_garch,
    ),
    Cure(
        "A state keeps its shape",
        lambda: own(
            **WINDOW,
            update=lambda self, p, state, now: {
                "h": next_h(p, state, now),
                "window": pt.concatenate([now.y[None], state.window]),
            },
        ),
        lambda: own(
            **WINDOW,
            update=lambda self, p, state, now: {
                "h": next_h(p, state, now),
                "window": pt.concatenate([now.y[None], state.window[:-1]]),
            },
        ),
        equals=the_garch,
    ),
    Cure(
        "This result uses a family of your own",
        lambda: reopened(vp.fit(Square(), Y)),
        lambda: reopened(vp.fit(Square(), Y), family=Square()),
        equals=lambda: vp.fit(Square(), Y),
    ),
    Cure(
        "family must be your own vp.Family",
        lambda: reopened(vp.fit(Square(), Y), family="Square"),
        lambda: reopened(vp.fit(Square(), Y), family=[Square()]),
    ),
]


@each(CURES)
def test_a_cure_works(cure):
    cure.follow()
