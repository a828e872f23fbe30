"""A risk desk's jobs, on one core, in units of arch's GARCH fit on 10,079 returns."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from arch import arch_model
from threadpoolctl import threadpool_limits

import volpm as vp
from tests.benchmarks.further import FOLDER, read
from tests.benchmarks.startup import PEAK_MEMORY, run
from tests.benchmarks.timing import least

JOBS = {
    "night": """
    later = vp.load(state).update(y[-1:])
    book = later.forecast(10).book(np.full(len(y.T), 1e6), percent=True)
    book.value_at_risk(), book.expected_shortfall(), book.contributions()
    later.save(state + ".new")
""",
    "report": """
    vp.load(state).report(state + ".html")
""",
}
TIMED = (
    """
import sys, time, numpy as np, pandas as pd, volpm as vp
from threadpoolctl import threadpool_limits
state, y = sys.argv[1], pd.read_pickle(sys.argv[1] + ".pickle")
def job():{job}
job()
with threadpool_limits(1):
    begin = time.perf_counter()
    job()
print(time.perf_counter() - begin)
"""
    + PEAK_MEMORY
)


def shares(width):
    """Ten years of them, of which some list late and some are halted."""
    params = {"omega": 0.05, "alpha_pos": 0.03, "alpha_neg": 0.12, "beta": 0.9}
    params |= {"dcc_a": 0.01, "dcc_b": 0.97, "dcc_nu": 8, "rho": 0.3}
    model = vp.DCC(vp.GJR(), shocks=vp.StudentT(), series=[f"s{k}" for k in range(width)])
    prices = np.exp(vp.simulate(model, params, 2501, seed=0)["returns"].cumsum() / 100)
    for k in range(0, width, 20):
        prices.iloc[: 3 * k, k] = prices.iloc[2000 + k : 2005 + k, k + 1] = np.nan
    return vp.log_returns(prices.set_axis(pd.bdate_range("2010-01-01", periods=2501)))


def in_a_process(job, width):
    """Its seconds, once it is compiled, and the peak of the memory in GB."""
    with tempfile.TemporaryDirectory() as folder:
        state, y = f"{folder}/state", shares(width)
        y.to_pickle(f"{state}.pickle")
        vp.fit(vp.DCC(vp.GJR()), y[:-1]).save(state)
        return map(float, run(Path(folder), "-c", TIMED.format(job=JOBS[job]), state)[1].split())


@threadpool_limits.wrap(1)
def measure():
    if not FOLDER.is_dir():
        print(f"No data in {FOLDER}: set VOLPM_SHARED to measure a desk's jobs.")
        return
    index, dow = vp.log_returns(read("sp500")["close"]), 100 * read("dji30").iloc[-1259:, :20]

    def year():
        plan = {"window": 1000, "refit_every": 20, "horizon": 10, "weights": [0.05] * 20}
        return vp.backtest(vp.DCC(vp.GJR()), dow, **plan).value_at_risk(cumulative=True)

    (unit,) = least(lambda: arch_model(index, mean="Zero").fit(disp="off").std_err)
    seconds, memory = in_a_process("night", 500)
    yield (
        "One night for 500 shares: load, update, 10-day risk by position, save",
        seconds / unit,
        "<= 100",
    )
    yield "The same: peak memory of the process, GB", memory, "<= 1"
    yield "A year's daily 10-day backtest of 20 shares", least(year, rounds=1)[0] / unit, "<= 300"
    seconds, memory = in_a_process("report", 300)
    yield "The report of a fit to 300 shares", seconds / unit, "<= 300"
    yield "The same: peak memory of the process, GB", memory, "<= 1"
