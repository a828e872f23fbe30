"""Dynamic correlations beside scivol and multiarch, on one core, with margins and errors."""

import tempfile
import time
from pathlib import Path

import multiarch
import scivol
from threadpoolctl import threadpool_limits

import volpm as vp
from tests.benchmarks.further import FOLDER, read
from tests.benchmarks.startup import PEAK_MEMORY, run

WIDE = (
    """
import sys, time, volpm as vp
from threadpoolctl import threadpool_limits
params = {"omega": 0.05, "alpha": 0.08, "beta": 0.87, "dcc_a": 0.02, "dcc_b": 0.95, "rho": 0.3}
with threadpool_limits(1):
    for width in (50, int(sys.argv[1])):
        y = vp.simulate(vp.DCC(series=range(width)), params, 2500, seed=0)["returns"]
        begin = time.perf_counter()
        vp.fit(vp.DCC(), y).std_errors
print(time.perf_counter() - begin)
"""
    + PEAK_MEMORY
)


def seconds(work, repeats):
    times = []
    for _ in range(repeats):
        begin = time.perf_counter()
        work()
        times.append(time.perf_counter() - begin)
    return min(times)


def measure():
    if not (FOLDER / "data" / "dji30.csv").exists():
        print(f"No data in {FOLDER}: set VOLPM_SHARED to measure dynamic correlations.")
        return []
    y = 100 * read("dji30")
    five = y.iloc[:, :5]

    def ours(data, estimator=None):
        return seconds(lambda: vp.fit(vp.DCC(), data, estimator=estimator).std_errors, 3)

    with threadpool_limits(1):
        few = seconds(lambda: scivol.DCC().fit(five, n_jobs=1), 3)
        many = seconds(lambda: scivol.DCC().fit(y, n_jobs=1), 1)
        pairs = seconds(lambda: multiarch.DCC(y, mean="zero", estimator="composite").fit(), 3)
        composite = ours(y, "composite")
        ratios = few / ours(five), many / ours(y), many / composite
    with tempfile.TemporaryDirectory() as folder:
        (hundred, _), (thousand, memory) = (
            map(float, run(Path(folder), "-c", WIDE, width)[1].split()) for width in ("100", "1000")
        )
    return [
        ("DCC of 5 Dow stocks: times as fast as scivol", ratios[0], ">= 10"),
        ("DCC of 30, full likelihood: the same", ratios[1], ">= 25"),
        ("DCC of 30, composite: the same", ratios[2], ">= 100"),
        ("DCC of 30, composite: times as fast as multiarch's", pairs / composite, ">= 10"),
        ("DCC of 1,000 series of 2,500: time over scivol's for the 30", thousand / many, "<= 0.25"),
        ("The same: peak memory of the process, GB", memory, "<= 1"),
        ("The same: time over that for 100 series", thousand / hundred, "<= 100"),
    ]
