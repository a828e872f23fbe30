"""A recursion that cannot work is refused when the model is built, with what to write."""

import numpy as np
import pytensor.tensor as pt
import pytest

import volpm as vp
from examples.realized_garch import RealizedGARCH
from examples.regime_switching import RegimeSwitching
from tests.recursion import loops
from tests.recursion.models import GARCH
from volpm.models.lowering import as_model

Y, at = np.random.default_rng(0).normal(size=300), vp.Normal().at


def changed(base=GARCH, **members):
    members = {n: staticmethod(m) if callable(m) else m for n, m in members.items()}
    return type("Mine", (base,), members)()


REFUSED = {
    r"reads now.y, its own value.*in a state": {"laws": lambda p, s, now: {"y": at(0, abs(now.y))}},
    r"reads now.v, which is listed later. Put 'v' before 'y'": {
        "observed": ("y", "v"),
        "laws": lambda p, s, now: {"y": at(now.v, 1), "v": at(0, 1)},
    },
    r"not known before the period.*known_in_advance=True": {
        "covariates": ("v",),
        "laws": lambda p, s, now: {"y": at(now.v, 1)},
    },
    r"Unknown series 'v'.*covariates = ": {"laws": lambda p, s, now: {"y": at(now.v, 1)}},
    r"Unknown series 'w'.*covariates = ": {"update": lambda p, s, now: {"h": now.w}},
    r"shape \(\) in Mine.start\(\), but \(2,\).*pt.full": {
        "update": lambda p, s, now: {"h": pt.stack([s.h, s.h])}
    },
    r"shape \(3,\) in Mine.start\(\), but \(4,\).*drop its oldest": {
        "start": lambda p, data: {"h": 1.0, "w": pt.ones(3)},
        "update": lambda p, s, now: {"h": s.h, "w": pt.concatenate([[now.y], s.w])},
    },
    r"Both must name the same states": {"update": lambda p, s, now: {"g": s.h}},
    r"as long as the data.*pt.mean": {"start": lambda p, data: {"h": data.y**2}},
    r"no law for 'v'.*\.at\(mean, deviation\)": {"observed": ("y", "v")},
    r"no law for 'y'": {"laws": lambda p, s, now: at(0, 1)},
    r"not observed. Write observed = \('y', 'v'\)": {
        "laws": lambda p, s, now: {"y": at(0, 1), "v": at(0, 1)}
    },
    r"Write StudentT\(\).at\(mean, deviation, nu=": {"laws": lambda *_: {"y": vp.StudentT()}},
    r"must be a law, not a tensor": {"laws": lambda p, s, now: {"y": s.h}},
    r"Mine.update\(\) failed.*pt.switch for `if`": {
        "update": lambda p, s, now: {"h": s.h if now.y > 0 else p.omega}
    },
    r"must list the returns as 'y'": {"observed": "y"},
    r"observes 'volatility'.*Rename": {"observed": ("y", "volatility")},
    r"keep earlier rows in a state": {"covariates": {"v": vp.Covariate(2)}},
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused_without_data(message):
    with pytest.raises(vp.ModelError, match=message):
        as_model(changed(**REFUSED[message]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vp.fit(GARCH, Y), r"write GARCH\(\) with its brackets"),
        (lambda: vp.Model(GARCH(), shocks=vp.StudentT()), "its own laws"),
        (lambda: vp.fit(RealizedGARCH(), Y), r"x is missing.*x=\{'log_rv': series\}"),
        (lambda: vp.fit(RealizedGARCH(), Y, {"rv": Y}), "'log_rv', but x has only 'rv'"),
        (lambda: vp.fit(changed(initial_values=lambda _: []), Y), "at least one dict"),
    ],
)
def test_refused_calls(call, message):
    with pytest.raises(vp.VolpmError, match=message):
        call()


def test_a_vector_of_constraints():
    model = changed(RegimeSwitching, constraints=lambda p, e: {"stationary": 1 - p.alpha - p.beta})
    params = loops.Switching.truth | {"beta": [0.7, 0.75]}
    (note,) = (note for note in vp.filter(model, params, Y).notes if "constraint" in note)
    assert note.endswith("stationary[1].")
