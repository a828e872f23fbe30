"""GARCH-X written in plain PyMC: its QML beside the built-in's, and its gradient accelerated."""

import tempfile
import timeit
from pathlib import Path

import numpy as np

import volpm as vp
from tests.bayes import plain
from tests.benchmarks.bayes import gradient_seconds
from tests.benchmarks.startup import run

RATES = vp.log_returns(vp.datasets.ecb_rates()).iloc[-5000:]
Y, X = RATES["USD"].to_numpy(), RATES["GBP"].to_numpy() ** 2

FIRST_FIT = """
import time, volpm as vp
from tests.benchmarks.graphs import X, Y, plain
model, begin = plain.garch_x(Y, X), time.perf_counter()
vp.fit_pymc(model).std_errors
print(time.perf_counter() - begin)
"""


def measure():
    model = plain.garch_x(Y, X)
    ours, built_in = (
        min(timeit.repeat(lambda fit=fit: fit().std_errors, number=10, repeat=5))
        for fit in (lambda: vp.fit_pymc(model), lambda: plain.built_in(Y, X))
    )
    (slow, value), (fast, same) = map(gradient_seconds, (model, vp.accelerate(model)))
    np.testing.assert_allclose(same, value, rtol=1e-10)
    with tempfile.TemporaryDirectory() as folder:
        first = float(run(Path(folder), "-c", FIRST_FIT)[1])
    return [
        ("`fit_pymc` of a plain scan, again: time over the built-in's", ours / built_in, "<= 10"),
        ("The same, first fit with an empty cache: seconds", first, "<= 5"),
        ("`vp.accelerate`: gradient, times as fast as the plain scan", slow / fast, ">= 25"),
    ]
