"""Backtests and simulated forecasts against arch, and how a panel scales."""

import os
import time
import tracemalloc
from unittest.mock import patch

import numpy as np
import pandas as pd
from arch import arch_model

import volpm as vp

PARAMS = {"omega": 0.02, "alpha_pos": 0.02, "alpha_neg": 0.14, "beta": 0.9}
WINDOW = 2_500


def seconds(call, repeats=1, clock=time.process_time):
    times = []
    for _ in range(repeats):
        start = clock()
        call()
        times.append(clock() - start)
    return min(times)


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
        ours = seconds(lambda: vp.backtest(vp.GJR(), y, window=WINDOW).forecasts, 4)
    return 20 * seconds(theirs, 2) / ours


def simulation():
    y = returns(WINDOW)
    ours, theirs = vp.fit(vp.GJR(), y), arch_gjr(y).fit(disp="off")
    options = {"horizon": 20, "method": "simulation"}
    return seconds(
        lambda: theirs.forecast(**options, simulations=10_000, reindex=False).variance, 20
    ) / seconds(lambda: ours.forecast(**options, paths=10_000).variance, 20)


def peak_memory(frame):
    tracemalloc.start()
    vp.fit_many(vp.GJR(), frame)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def panels():
    long = vp.simulate(vp.GJR(), PARAMS, 2_000 * WINDOW, seed=1)["returns"].to_numpy()
    frame = pd.DataFrame(long.reshape(2_000, WINDOW).T, pd.bdate_range("2000", periods=WINDOW))
    tenth = frame.iloc[:, :200]
    with workers(1):
        short = seconds(lambda: vp.fit_many(vp.GJR(), tenth), 3, time.perf_counter)
        one = seconds(lambda: vp.fit_many(vp.GJR(), frame), 3, time.perf_counter)
        growth = (peak_memory(frame) - peak_memory(tenth)) / 1_800
    with workers(2):
        two = seconds(lambda: vp.fit_many(vp.GJR(), frame), 3, time.perf_counter)
    return one / two, one / short / 10, growth / (np.float64().nbytes * WINDOW)


def measure() -> list[tuple[str, float, str]]:
    cores, linear, memory = panels()
    return [
        ("1,000 daily GJR refits, arch (50 of them timed) / volpm", refits(), ">= 60"),
        ("10,000 simulated paths of 20 steps, arch / volpm", simulation(), ">= 8"),
        ("fit_many on 2,000 series, one core / two", cores, ">= 1.6"),
        ("fit_many time per series, 2,000 / 200", linear, "<= 1.2"),
        ("fit_many memory per added series / its returns", memory, "<= 0.1"),
    ]


if __name__ == "__main__":
    for what, ratio, target in measure():
        print(f"{what:60}{ratio:8.2f}  {target}")
