"""Ctrl-C reaches work that runs in machine code."""

import os
import signal
import threading
import time

import numpy as np
import pytest

import volpm as vp

TRUTH = {"omega": 0.02, "alpha_pos": 0.02, "alpha_neg": 0.14, "beta": 0.9}
Y = vp.simulate(vp.GJR(), TRUTH, 400_000, seed=0)["returns"].to_numpy()
NOISE = np.random.default_rng(0).standard_t(3, 3_000_000)

#: Each is called with a share of its full size, at which it would run for many seconds.
JOBS = {
    "fit": lambda share: vp.fit(vp.APARCH(), NOISE[: int(share * len(NOISE))]),
    "fit_many": lambda share: vp.fit_many(
        vp.APARCH(), dict.fromkeys(range(int(share * 3000)), Y[:100_000])
    ),
    "backtest": lambda share: vp.backtest(
        vp.GJR(), Y[: 200_000 + int(share * 200_000)], window=200_000
    ),
    "bootstrap": lambda share: vp.fit(vp.GJR(), Y[:5000]).test_zero(
        "alpha_pos", bootstrap=int(share * 200_000)
    ),
}


@pytest.fixture(autouse=True)
def keyboard():
    """A shell starts its background jobs with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("workers", ["1", "2"])
@pytest.mark.parametrize("name", JOBS)
def test_ctrl_c_stops_it_within_a_second(name, workers, monkeypatch):
    monkeypatch.setenv("VOLPM_WORKERS", workers)
    JOBS[name](1e-3)
    sent, before = [], vp.fit(vp.GJR(), Y[:2000]).loglik

    def press():
        sent.append(time.process_time())
        os.kill(os.getpid(), signal.SIGINT)

    timer = threading.Timer(0.5, press)
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        try:
            JOBS[name](1.0)
        finally:
            timer.cancel()
    # Processor time, with a pause for any thread still at work: a busy machine cannot fail this.
    time.sleep(0.2)
    assert time.process_time() - sent[0] < 1.0
    assert vp.fit(vp.GJR(), Y[:2000]).loglik == before
