"""Backtests and simulated forecasts against arch, and how a panel scales."""

import os
import time
import timeit
import tracemalloc
from functools import partial
from unittest.mock import patch

import numpy as np
import pandas as pd
from arch import arch_model

import volpm as vp
from tests.benchmarks.timing import least, over

PARAMS = {"omega": 0.02, "alpha_pos": 0.02, "alpha_neg": 0.14, "beta": 0.9}
WINDOW = 2_500


def workers(count):
    return patch.dict(os.environ, VOLPM_WORKERS=str(count))


def returns(n, seed=0):
    y = vp.simulate(vp.GJR(), PARAMS, n, seed=seed)["returns"]
    return y.set_axis(pd.bdate_range("2000-01-03", periods=n))


def arch_gjr(y):
    return arch_model(y, mean="Zero", p=1, o=1, q=1)


def refits():
    """On one core. arch's time is that of the first 50 of the 1,000 refits, times 20."""
    y = returns(WINDOW + 1_000)

    def theirs():
        last = None
        for first in range(50):
            fit = arch_gjr(y[first : first + WINDOW]).fit(disp="off", starting_values=last)
            fit.forecast(horizon=1, reindex=False)
            last = fit.params.to_numpy()

    with workers(1):
        return 20 * over(theirs, lambda: vp.backtest(vp.GJR(), y, window=WINDOW).forecasts)


def simulation():
    y = returns(WINDOW)
    ours, theirs = vp.fit(vp.GJR(), y), arch_gjr(y).fit(disp="off")
    options = {"horizon": 20, "method": "simulation"}
    calls = (
        lambda: theirs.forecast(**options, simulations=10_000, reindex=False).variance,
        lambda: ours.forecast(**options, paths=10_000).variance,
    )
    return over(*(partial(timeit.timeit, call, number=8) for call in calls), rounds=15)


def peak_memory(frame):
    tracemalloc.start()
    vp.fit_many(vp.GJR(), frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def panel(count):
    long = vp.simulate(vp.GJR(), PARAMS, count * WINDOW, seed=1)["returns"].to_numpy()
    return pd.DataFrame(long.reshape(count, WINDOW).T, pd.bdate_range("2000", periods=WINDOW))


def panels():
    frame = panel(2_000)
    tenth = frame.iloc[:, :200]

    def fitting(panel, count):
        return workers(count)(lambda: vp.fit_many(vp.GJR(), panel))

    calls = fitting(tenth, 1), fitting(frame, 1), fitting(frame, 2)
    short, one, two = least(*calls, rounds=5, clock=time.perf_counter)
    with workers(1):
        growth = (peak_memory(frame) - peak_memory(tenth)) / 1_800
    return one / 2_000 * 1e3, one / two, one / short / 10, growth / (np.float64().nbytes * WINDOW)


def over_a_loop():
    """On one core. arch's time is that of the first 20 of the 1,000 series, times 50."""
    frame = panel(1_000)

    def theirs():
        return [arch_gjr(frame[name]).fit(disp="off").std_err for name in frame.columns[:20]]

    with workers(1):
        return 50 * over(theirs, lambda: vp.fit_many(vp.GJR(), frame).std_errors)


def bootstrap():
    """On one core, with the drawing of its samples."""
    fit, frame = vp.fit(vp.GJR(), returns(WINDOW)), panel(999)
    with workers(1):
        return over(
            lambda: fit.test_zero("alpha_pos", bootstrap=999), lambda: vp.fit_many(vp.GJR(), frame)
        )


def measure():
    each, cores, linear, memory = panels()
    return [
        ("1,000 daily GJR refits: times as fast as arch (50 of its timed)", refits(), ">= 250"),
        ("10,000 simulated paths of 20 steps: times as fast as arch", simulation(), ">= 10"),
        ("`fit_many`, GJR on 2,500 returns: milliseconds a series on one core", each, ""),
        ("`fit_many`, the same: times as fast as a loop over arch", over_a_loop(), ">= 150"),
        ("999 bootstrap refits: time over 999 series in `fit_many`", bootstrap(), "<= 1"),
        ("`fit_many`, 2,000 series: times as fast on two cores", cores, ">= 1.8"),
        ("`fit_many`: time per series at 2,000 over that at 200", linear, "<= 1.2"),
        ("`fit_many`: memory for each added series, over its returns", memory, "<= 0.1"),
    ]
