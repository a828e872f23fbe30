"""The wider search in lanes: its loop, and that it changes nothing but the time."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import volpm as vp
from examples.beta_t_egarch import BetaTEGARCH
from tests import oracles
from tests.engine.test_cache import forget_loops
from volpm.engine.calling import address
from volpm.engine.codegen import machine
from volpm.engine.codegen.lanes import KEPT
from volpm.estimation import maxima
from volpm.models.lowering import as_model
from volpm.models.tree.programs import ModelProgram

FRANC = vp.log_returns(vp.datasets.ecb_rates()["CHF"])[2500:4500]
STUDENT = vp.Model(vp.GJR(), mean=vp.Constant(), shocks=vp.StudentT())


class Own(vp.Recursion):
    def parameters(self):
        omega = vp.Parameter("omega", lower=0, strict=True, units=2, role="level")
        beta = vp.Parameter("beta", lower=0, upper=1, strict="upper", role="memory")
        return [omega, vp.Parameter("alpha", lower=0), beta]

    def initial_values(self, variance):
        for beta in np.linspace(0.9, 0, 20):
            yield {"omega": (1 - beta) * variance / 2, "alpha": (1 - beta) / 2, "beta": beta}

    def start(self, p, data):
        return {"h": (data.y**2).mean()}

    def laws(self, p, state, now):
        return {"y": vp.Normal().at(0, state.h**0.5)}

    def update(self, p, state, now):
        return {"h": p.omega + p.alpha * now.y**2 + p.beta * state.h}


MODELS = {
    "GARCH(2,2)": vp.GARCH(arch=2, garch=2),
    "APARCH": vp.APARCH(),
    "a power of 3": vp.APARCH(power=3),
    "EGARCH": vp.EGARCH(invertible=True),
    "log-GARCH": vp.LogGARCH(),
    "Student": STUDENT,
    "ARMA, GED": vp.Model(vp.TARCH(), mean=vp.ARMA(ar=1, ma=1), shocks=vp.GED()),
    "score-driven": BetaTEGARCH(),
    "a user's": Own(),
}


def in_lanes(likelihood, points):
    """What the loop gives at each point, on its first call and on its second."""
    kernel, columns = likelihood.program.scouting, likelihood.columns
    scalars, kept = np.ascontiguousarray(likelihood.scalars(points).T), np.zeros(KEPT)
    for _ in range(2):
        results = np.zeros((kernel.results, len(points)))
        fields = [len(columns[0]), 1, address(scalars), 0, address(results), address(kept), 0]
        request = np.array(fields + [k for own in columns for k in (address(own), 0)])
        kernel.code.run(address(request))
        yield results.T


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@settings(max_examples=4)
@given(length=st.integers(1, 700), skip=st.integers(0, 3))
def test_each_lane_has_the_jets_of_double_precision(model, length, skip):
    y = oracles.garch_sample(length + 5, length)
    labels = (own := as_model(model)).labels
    point = np.nan_to_num(next(own.points_at(1.0)), nan=0.1)
    likelihood = vp.filter(model, dict(zip(labels, point, strict=True)), y, skip=skip)._likelihood
    shape = (likelihood.program.lanes, len(point))
    points = point * np.random.default_rng(0).uniform(0.9, 1, shape)
    size = 1 + len(point) + len(point) ** 2
    exact = likelihood.run(likelihood.program.scoring, points)[0][:, :size]
    for rough in in_lanes(likelihood, points):
        np.testing.assert_allclose(rough[:, 0], exact[:, 0], 1e-5, 1e-4)
        roots = np.sqrt(np.abs(exact[:, 1 + len(point) :: len(point) + 1])) + 1
        units = np.hstack([roots, (roots[:, :, None] * roots[:, None]).reshape(len(points), -1)])
        np.testing.assert_allclose(rough[:, 1:size] / units, exact[:, 1:] / units, 1e-3, 2e-3)


@pytest.fixture
def fresh_loops():
    forget_loops()
    yield
    forget_loops()


def fitted(model, y):
    return vp.fit(model, y, start="sample")


@pytest.mark.parametrize("model", [vp.GARCH(), vp.EGARCH(), STUDENT], ids=["G", "E", "t"])
def test_the_dow_has_the_maxima_of_exact_searches(model, shared, monkeypatch):
    shares = [y for _, y in pd.read_csv(shared / "data" / "dji30.csv", index_col=0).items()]
    quick = [fitted(model, y) for y in shares]
    monkeypatch.setattr(ModelProgram, "scouting", property(lambda _: None))
    monkeypatch.setattr("volpm.estimation.estimate.searcher", maxima.Searcher)
    exact = [fitted(model, y) for y in shares]
    assert all(a.loglik > b.loglik - 1e-6 for a, b in zip(quick, exact, strict=True))
    evaluations = [sum(fit._estimate.evaluations for fit in fits) for fits in (quick, exact)]
    assert 30 * 50 < evaluations[0] < evaluations[1]


@pytest.mark.parametrize("unit", [1e-30, 1e-12, 1e-2, 1e12, 1e30])
@pytest.mark.parametrize("name", ["a power of 3", "EGARCH"])
def test_the_maximum_is_the_same_in_any_units(name, unit):
    """Also in those whose squares single precision cannot hold."""
    usual, other = fitted(MODELS[name], FRANC), fitted(MODELS[name], unit * FRANC)
    assert usual._estimate.evaluations > 100
    assert other.loglik + len(FRANC) * np.log(unit) == pytest.approx(usual.loglik, abs=1e-4)


@pytest.mark.parametrize("name", ["GARCH(2,2)", "Student", "a user's"])
def test_the_maximum_is_the_same_on_an_older_processor(name, monkeypatch, fresh_loops):
    """With the instructions of AVX2, in its lanes and in those of ARM."""
    usual, (cpu, features) = fitted(MODELS[name], FRANC), machine._host()
    narrow = ("haswell", "") if "+avx2" in features else (cpu, features)
    monkeypatch.setattr(machine, "_host", lambda: narrow)
    key = machine.cache_key
    monkeypatch.setattr(machine, "cache_key", lambda text: key(f"{machine.lanes()} lanes {text}"))
    for lanes in (4, 2):
        monkeypatch.setattr(machine, "lanes", lambda lanes=lanes: lanes)
        forget_loops()
        other = fitted(MODELS[name], FRANC)
        program = other._likelihood.program
        assert program.lanes == 2 * lanes and vars(program)["scouting"]
        assert other.loglik == pytest.approx(usual.loglik, abs=1e-7)
        np.testing.assert_allclose(other.params, usual.params, 1e-4, 1e-7)


def test_the_interpreter_finds_the_same_maximum(request):
    usual = fitted(vp.GJR(), FRANC)
    request.getfixturevalue("interpreted")
    np.testing.assert_allclose(fitted(vp.GJR(), FRANC).params, usual.params, 1e-5, 1e-9)


def test_a_quiet_sample_compiles_no_lanes(fresh_loops):
    program = fitted(vp.GARCH(), oracles.garch_sample(5000, 1))._likelihood.program
    assert "scouting" not in vars(program)
    assert fitted(vp.GARCH(), FRANC)._likelihood.program is program and vars(program)["scouting"]
