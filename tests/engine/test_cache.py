"""The cache, threads, processes and signals change no result."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import volpm as vp
from tests.oracles import garch_sample
from volpm.engine.codegen import machine
from volpm.engine.native import routine
from volpm.estimation import maxima
from volpm.models.tree import programs

Y = garch_sample(800, seed=3)


def forget_loops():
    for cache in (programs._program, maxima.searcher, routine.native):
        cache.cache_clear()


def fresh_fit():
    forget_loops()
    fit = vp.fit(vp.GARCH(), Y)
    return [*fit.params, *fit.std_errors]


@pytest.fixture
def compilations(monkeypatch):
    texts, compile_text = [], machine.compile_text
    monkeypatch.setattr(
        machine, "compile_text", lambda text, **how: texts.append(text) or compile_text(text, **how)
    )
    return texts


def test_cached_damaged_and_unwritable(tmp_path, monkeypatch, compilations):
    monkeypatch.setenv("VOLPM_CACHE_DIR", str(tmp_path))
    expected = fresh_fit()
    first, second, _, _ = files = sorted(tmp_path.iterdir())  # three loops and the search
    assert fresh_fit() == expected
    assert len(compilations) == len(files)

    content = bytearray(first.read_bytes())
    second.write_bytes(content)  # sound, but another loop's
    content[len(content) // 2] ^= 1
    first.write_bytes(content)
    assert fresh_fit() == expected
    assert fresh_fit() == expected
    assert len(compilations) == len(files) + 2

    monkeypatch.setenv("VOLPM_CACHE_DIR", str(first / "under a file"))
    assert fresh_fit() == expected


def test_new_data_compile_nothing(compilations):
    assert vp.fit(vp.GJR(), Y).std_errors.notna().all()
    compilations.clear()
    assert vp.fit(vp.GJR(), 7 * Y[:501], fixed={"beta": 0.8}, skip=4).std_errors.notna().any()
    assert compilations == []


def test_threads(tmp_path, monkeypatch):
    monkeypatch.setenv("VOLPM_CACHE_DIR", str(tmp_path))
    forget_loops()
    jobs = [(family, Y[k:]) for k in range(20) for family in (vp.GARCH(), vp.TARCH())]

    def work(job):
        return vp.fit(*job).std_errors.tolist()

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(work, jobs)) == list(map(work, jobs))


def test_processes_race_for_the_cache_without_a_compiler(tmp_path):
    (tmp_path / "y.txt").write_text(" ".join(map(repr, Y.tolist())))
    script = (
        "import sys, numpy, volpm as vp; fit = vp.fit(vp.GARCH(), numpy.loadtxt('y.txt'));"
        "fit.summary(); print([*fit.params, *fit.std_errors]);"
        "print({'pymc', 'arviz', 'matplotlib'} & set(sys.modules))"
    )
    environment = os.environ | {"VOLPM_CACHE_DIR": str(tmp_path / "cache"), "PATH": ""}
    options = {"cwd": tmp_path, "env": environment, "text": True}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    racers = [
        subprocess.Popen([sys.executable, "-c", script], **options, **pipes) for _ in range(2)
    ]
    assert [racer.communicate() for racer in racers] == [(f"{fresh_fit()}\nset()\n", "")] * 2


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs POSIX timers")
def test_ctrl_c_stops_a_long_fit():
    y = vp.simulate(vp.GARCH(), {"omega": 1, "alpha": 0, "beta": 0}, 2_000_000, seed=0)["returns"]
    vp.fit(vp.GARCH(), Y)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, 0.03)
            vp.fit(vp.GARCH(), y)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
