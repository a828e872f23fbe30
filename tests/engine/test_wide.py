"""Models with many parameters or distant lags: exact, small, and open to Ctrl-C."""

import io
import os
import signal
import subprocess
import sys
import threading
import time
from unittest.mock import Mock

import numpy as np
import psutil
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import volpm as vp
from tests.engine.contract import close
from tests.oracles import jacobian
from volpm import progress
from volpm.engine import wide
from volpm.engine.codegen import apart, machine
from volpm.engine.program import Program
from volpm.estimation.maxima import Searcher
from volpm.models.core.polynomials import stable_roots
from volpm.models.tree.programs import ModelProgram

Y = vp.log_returns(vp.datasets.ecb_rates()["USD"])[:700]


@pytest.mark.parametrize(
    "model",
    [
        vp.Model(vp.APARCH(arch=2, garch=(1, 3)), mean=vp.ARMA(ar=1, ma=2), shocks=vp.StudentT()),
        vp.Model(vp.EGARCH(garch=2), mean=vp.Constant(in_mean="volatility")),
        vp.MarkovSwitching(vp.GARCH()),
    ],
    ids=["aparch", "egarch", "switching"],
)
def test_matrix_products_agree_with_the_unrolled_loop(model, monkeypatch):
    fit = vp.fit(model, Y, skip=3)
    likelihood, theta = fit._likelihood, 0.97 * fit._theta + 1e-3
    own = ModelProgram(likelihood.model.anonymous, likelihood.start, False, False, False)
    own.wide, size = True, len(theta)
    monkeypatch.setattr(wide, "MOST_LAGGED", 0)
    for kernel in (
        lambda program: program.climbing,
        lambda program: program.gaussian_information,
        lambda program: program.period_gradients("loglik", "e"),
    ):
        ours, expected = (
            np.append(*likelihood.run(kernel(p), theta)) for p in (own, likelihood.program)
        )
        assert_allclose(ours, expected, 1e-7, 1e-11 * np.abs(expected).max(), equal_nan=False)
    slopes = jacobian(lambda at: likelihood.run(own.climbing, at)[0][1 : size + 1], theta)
    close(likelihood.run(own.climbing, theta)[0][size + 1 :][: size**2], slopes.ravel(), 1e-4)


def test_a_wide_fit_against_arch():
    from arch import arch_model

    fit = vp.fit(vp.GARCH(arch=10, garch=8), Y, start="backcast")
    peer = arch_model(Y, mean="Zero", p=10, q=8).fit(disp="off")
    assert fit._likelihood.program.wide
    assert fit.loglik > peer.loglikelihood - 1e-6
    at_ours = peer.model.fix(vp.convert.to_arch(fit).params)
    assert fit.loglik == pytest.approx(at_ours.loglikelihood, abs=1e-6)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::volpm.VolpmWarning")
def test_a_rejected_step_costs_no_hessian_and_changes_nothing(monkeypatch):
    likelihood = vp.fit(vp.EGARCH(arch=6, garch=3, invertible=False), Y)._likelihood
    engine, hessians, ends = Searcher(likelihood.model, likelihood.program, ()), [], []
    jets = Mock(wraps=engine.loop.function)
    monkeypatch.setattr(engine.loop, "function", jets)
    for glance in (engine.glance, None):
        engine.glance = glance
        ends.append(engine.run_one(likelihood, engine.given(likelihood, {}), {}, engine.table).ends)
        hessians.append(jets.call_count - sum(hessians))
    np.testing.assert_array_equal(*ends)
    assert hessians[0] < hessians[1]


@pytest.fixture(scope="module")
def clearance():
    c = [pt.dscalar() for _ in range(3)]
    (room,) = stable_roots("ar", dict(zip((1, 2, 30), c, strict=True))).values()
    kernel = Program(c, [], [], {"room": room}).derivatives("room", hessian=False)
    return lambda at: kernel(at, [])[0]


@given(st.integers(0, 10**6))
def test_the_constraint_of_distant_lags_agrees_with_the_roots(clearance, seed):
    c = np.random.default_rng(seed).uniform(-1.5, 1.5, 3)
    largest = np.abs(np.roots([1, -c[0], -c[1], *[0] * 27, -c[2]])).max()
    for modulus in (0.5, 0.99, 0.9995, 1.0005, 1.01, 1.1):
        at = c * (modulus / largest) ** np.array([1, 2, 30])
        assert (clearance(at)[0] > 0) == (modulus < 1)
    at = np.array([0.3, -0.2, 0.4]) * (1 + c / 10)
    assert_allclose(clearance(at)[1:], jacobian(lambda p: clearance(p)[:1], at)[0], atol=1e-5)


def test_an_explosive_series_ends_on_the_constraint():
    y = np.random.default_rng(0).normal(size=600)
    for t in range(24, len(y)):
        y[t] += 0.6 * y[t - 1] + 0.45 * y[t - 24]
    fit = vp.fit(vp.Model(vp.GARCH(), mean=vp.ARMA(ar=(1, 24))), y)
    assert fit.converged
    assert fit.params[["ar[1]", "ar[24]"]].sum() == pytest.approx(1, abs=1e-6)
    assert "ar has no unit root" in str(fit.notes)


def chain(length):
    """A loop whose compilation takes longer, the longer it is."""
    a, x = pt.dscalar(), pt.dvector()
    return Program([a], [], [x], {"sum": pt.add(*(pt.exp(k * a * x).sum() for k in range(length)))})


def test_a_child_process_compiles_alike(monkeypatch, tmp_path):
    monkeypatch.setenv("VOLPM_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(apart, "LONG_TEXT", 0)
    monkeypatch.delattr(machine, "compile_text")
    assert chain(3).values("sum")([0.5], [[2.0]])[0] == pytest.approx(1 + np.e + np.e**2)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_a_long_compilation_shows_progress_and_stops_at_ctrl_c(monkeypatch, tmp_path, request):
    screen = io.StringIO()
    screen.isatty = lambda: True
    (tmp_path / "endless.py").write_text("import time; time.sleep(30)")
    monkeypatch.setattr(machine, "__file__", str(tmp_path / "endless.py"))
    monkeypatch.setattr(sys, "stderr", screen)

    def press():
        while not screen.getvalue():
            time.sleep(0.05)
        os.kill(os.getpid(), signal.SIGINT)

    # A shell starts its background jobs with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    threading.Thread(target=press, daemon=True).start()
    with pytest.raises(KeyboardInterrupt):
        apart.compiled(" " * (apart.LONG_TEXT + 1))
    assert "Compiling a large model" in screen.getvalue()
    assert not any(
        "endless" in str(c.cmdline()) for c in psutil.Process().children() if c.status() != "zombie"
    )
    assert not progress.WAITING.since


CAPPED = """
import resource
resource.setrlimit(resource.RLIMIT_DATA, (2**31, 2**31))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
from volpm import *
y = log_returns(datasets.ecb_rates()["USD"])[-3000:]
"""


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits")
@pytest.mark.parametrize(
    "work",
    [
        "fit(Model(GARCH(), mean=ARMA(ar=(1, 252), ma=(1, 252))), y).std_errors",
        "fit(GJR(arch=30, garch=20), y).std_errors",
        "fit(Model(GARCH(), mean=ARMA(ar=1)), y).forecast(10**5).cumulative_variance",
        pytest.param("fit(EGARCH(arch=30, garch=20), y).params", marks=pytest.mark.slow),
        pytest.param(
            "fit(Model(GARCH(), mean=ARMA(ar=50, ma=50)), y).summary()", marks=pytest.mark.slow
        ),
    ],
)
def test_what_the_limits_allow_runs_under_a_cap_on_memory_and_time(work):
    single = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    subprocess.run([sys.executable, "-c", CAPPED + work], env=single, check=True)
