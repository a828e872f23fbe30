"""The whole public call, robust standard errors included, on series that it has not seen."""

import time
import timeit
import tracemalloc
import warnings
from functools import partial

import arch.data.nasdaq
import arch.data.sp500
import numba
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import scivol
from arch import arch_model

import volpm as vp
from tests.benchmarks.timing import least, over
from volpm.engine.codegen.kernel import Call

ROUNDS, SERIES_PER_ROUND = 15, 8
INDICES = [vp.log_returns(data.load()["Adj Close"]) for data in (arch.data.sp500, arch.data.nasdaq)]


class OwnGJR(vp.Family):
    """GJR as a user would write it."""

    def parameters(self):
        omega = vp.Parameter("omega", lower=0, strict=True, units=2)
        beta = vp.Parameter("beta", lower=0, upper=1, strict="upper")
        return [omega, vp.Parameter("up", lower=0), vp.Parameter("down", lower=0), beta]

    def news(self, p, e, state):
        return {"up": pt.maximum(e, 0) ** 2, "down": pt.minimum(e, 0) ** 2}

    def step(self, p, past, x):
        return {"h": p.omega + p.up * past.up[1] + p.down * past.down[1] + p.beta * past.h[1] + x}

    def variance(self, p, state):
        return state.h

    def state_at(self, p, variance):
        return {"h": variance}

    def initial_values(self, variance):
        return [{"omega": 0.013 * variance, "up": 0.03, "down": 0.11, "beta": 0.915}]


def unseen(number):
    """About 5,000 returns of the S&P 500 or the NASDAQ, in new arrays under a new index."""
    window = INDICES[number % 2].iloc[number // 2 :]
    return pd.Series(window.to_numpy().copy(), pd.DatetimeIndex(window.index.to_numpy().copy()))


def ours(model):
    return lambda y: vp.fit(model, y).std_errors


def arch_fit(mean="Zero", **options):
    return lambda y: arch_model(y, mean=mean, **options).fit(disp="off").std_err


def scivol_fit(y):
    return (scivol.GARCH(1, 1) + scivol.Normal()).fit(y, method="qmle").std_errors_robust


def ratio(numerator, denominator):
    """The median over rounds in which the two take turns on the same series."""
    ratios = []
    for function in (numerator, denominator):
        function(unseen(ROUNDS * SERIES_PER_ROUND))
    for first in range(0, ROUNDS * SERIES_PER_ROUND, SERIES_PER_ROUND):
        seconds = []
        for function in (numerator, denominator):
            series = [unseen(first + k) for k in range(SERIES_PER_ROUND)]
            begin = time.perf_counter()
            for y in series:
                function(y)
            seconds.append(time.perf_counter() - begin)
        ratios.append(seconds[0] / seconds[1])
    return float(np.median(ratios))


@numba.njit
def bare_recursion(y, omega, alpha, beta, out):
    h = 1.0
    for t in range(len(y)):
        out[t] = h
        h = omega + alpha * y[t] * y[t] + beta * h


def hessian_pass():
    y = INDICES[0].to_numpy()
    fit, out = vp.fit(vp.GARCH(), y), np.empty(len(y))
    likelihood = fit._likelihood
    call = Call(likelihood.program.climbing, likelihood.scalars(fit._theta), likelihood.columns)
    calls = (call.run, lambda: bare_recursion(y, 0.02, 0.1, 0.88, out))
    loop, bare = least(*(partial(timeit.timeit, c, number=20) for c in calls), rounds=2000)
    return [
        ("GARCH value, gradient and Hessian: time over the bare recursion", loop / bare, "<= 3")
    ]


def broken_peg():
    """The franc's jump of January 2015 sends the search to every starting point."""
    y = vp.log_returns(vp.datasets.ecb_rates())["CHF"][:5000]
    speed = over(partial(arch_fit(), y), partial(ours(vp.GARCH()), y))
    return [("GARCH fit across the end of the franc's peg: times as fast as arch", speed, "")]


def automatic_start():
    """By total time. A short window pays most, since about one in ten is fitted twice."""
    windows = [y[first : first + 1000] for y in INDICES for first in range(0, 4000, 100)]

    def cost(series):
        def fits(start):
            return [vp.fit(vp.GARCH(), y, start=start).std_errors for y in series]

        return over(partial(fits, "auto"), partial(fits, "sample"), rounds=15)

    name = 'GARCH fit: time under start="auto" over "sample",'
    return [
        (f"{name} 5,000 returns", cost([*map(unseen, range(120))]), "<= 1.1"),
        (f"{name} 1,000 returns", cost(windows), "<= 1.1"),
    ]


def long_samples():
    truth = {"omega": 0.02, "alpha_pos": 0.02, "alpha_neg": 0.14, "beta": 0.9}
    long = vp.simulate(vp.GJR(), truth, 10_000_000, seed=0)["returns"]
    fit = ours(vp.GJR())
    growth = over(lambda: fit(long), lambda: fit(long.iloc[:1_000_000]), rounds=3)
    tracemalloc.start()
    fit(long)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [
        ("GJR fit: time per return at 10 million over that at 1 million", growth / 10, "<= 1.3"),
        ("GJR fit of 10 million returns: peak memory over the data", peak / long.nbytes, "<= 20"),
    ]


def measure():
    warnings.simplefilter("ignore")
    free, heavy = (
        vp.EGARCH(invertible=False),
        vp.Model(vp.GJR(), mean=vp.ARMA(ar=1), shocks=vp.StudentT()),
    )
    against_arch = [
        ("GARCH", vp.GARCH(), arch_fit(), 100),
        ("GJR", vp.GJR(), arch_fit(o=1), 100),
        ("TARCH", vp.TARCH(), arch_fit(o=1, power=1.0), 100),
        ("APARCH", vp.APARCH(), arch_fit(vol="APARCH", o=1), 150),
        ("EGARCH", vp.EGARCH(), arch_fit(vol="EGARCH", o=1), 50),
        ("Unconstrained EGARCH", free, arch_fit(vol="EGARCH", o=1), 25),
        ("GJR, AR(1) mean, Student t", heavy, arch_fit("AR", lags=1, o=1, dist="t"), 20),
    ]
    return [
        *(
            (f"{name} fit: times as fast as arch", ratio(theirs, ours(model)), f">= {target}")
            for name, model, theirs, target in against_arch
        ),
        ("GARCH fit: times as fast as scivol", ratio(scivol_fit, ours(vp.GARCH())), ">= 8"),
        (
            "Invertible EGARCH fit: time over the unconstrained",
            ratio(ours(vp.EGARCH(invertible=True)), ours(free)),
            "<= 4",
        ),
        (
            "GJR as a user's family: time over the built-in",
            ratio(ours(OwnGJR()), ours(vp.GJR())),
            "<= 1.2",
        ),
        *broken_peg(),
        *automatic_start(),
        *hessian_pass(),
        *long_samples(),
    ]
