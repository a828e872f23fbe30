"""Beside ``pm.GARCH11``, with the same priors, data and sampler. Run it under PyMC 6."""

import tempfile
import time
import timeit
from pathlib import Path

import arch.data.sp500
import arviz as az
import numpy as np
import nutpie
import pymc as pm

import volpm as vp
from tests.benchmarks.startup import run

Y = vp.log_returns(arch.data.sp500.load()["Adj Close"]).iloc[-5000:]
CHAINS = {"draws": 500, "tune": 500, "chains": 2, "cores": 1}

FIRST_DRAWS = """
import volpm as vp, warnings
warnings.simplefilter("ignore")
y = vp.log_returns(vp.datasets.ecb_rates()["USD"])[:5000]
vp.sample(vp.GJR(), y, draws=10, chains=1, random_seed=1, progressbar=False)
"""

HIERARCHY = """
import sys, time, timeit, pandas as pd, volpm as vp
from examples.hierarchical_gjr import build
truth = {"omega": 0.02, "alpha_pos": 0.02, "alpha_neg": 0.12, "beta": 0.9}
count = int(sys.argv[1])
y = vp.simulate(vp.GJR(), truth, count * 5000, seed=0)["returns"].to_numpy()
model = build(pd.DataFrame(y.reshape(count, -1).T))
point = model.initial_point()
begin = time.perf_counter()
function = model.compile_fn([model.logp(), model.dlogp()], mode="NUMBA")
function(point)
print(time.perf_counter() - begin, min(timeit.repeat(lambda: function(point), number=50, repeat=5)))
"""

# Each prints the seconds from its imports to its first draws.
IN_PYMC = """
import sys, time, warnings
warnings.simplefilter("ignore")
begin = time.perf_counter()
import numpy as np, pandas as pd, pymc as pm
y, x = np.random.default_rng(0).standard_normal((2, 5000))
if sys.argv[1] == "regression":
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a") + pm.Normal("b") * x, pm.HalfNormal("s"), observed=y)
else:
    import volpm as vp
    from examples.hierarchical_gjr import build
    truth = {"omega": 0.02, "alpha_pos": 0.02, "alpha_neg": 0.12, "beta": 0.9}
    count = int(sys.argv[1])
    y = vp.simulate(vp.GJR(), truth, count * 5000, seed=0)["returns"].to_numpy()
    with build(pd.DataFrame(y.reshape(count, -1).T)) if count > 1 else pm.Model() as model:
        if count == 1:
            vp.Process("y", vp.GJR(), vp.priors(vp.GJR(), y), observed=y)
pm.sample(2, tune=2, chains=1, model=model, nuts_sampler="nutpie", random_seed=1, progressbar=False)
print(time.perf_counter() - begin)
"""


def garch(ours):
    with pm.Model() as model:
        params = vp.priors(vp.GARCH(), Y)
        if ours:
            vp.Process("y", vp.GARCH(), params, start=Y.var(), observed=Y)
        else:
            weights = params["omega"], params["alpha"][0], params["beta"][0]
            pm.GARCH11("y", *weights, initial_vol=Y.std(), observed=Y.to_numpy())
    return model


def gradient_seconds(model):
    function = model.compile_fn([model.logp(), model.dlogp()], mode="NUMBA")
    point = model.initial_point()
    value = function(point)[0]
    return min(timeit.repeat(lambda: function(point), number=100, repeat=5)), value


def effective_per_second(draw):
    begin = time.perf_counter()
    idata = draw()
    seconds = time.perf_counter() - begin
    sizes = az.ess(idata, var_names=["omega", "alpha", "beta"], method="bulk")
    return min(float(sizes[name].min()) for name in ("omega", "alpha", "beta")) / seconds


def with_nutpie(model):
    compiled = nutpie.compile_pymc_model(model)
    return effective_per_second(
        lambda: nutpie.sample(compiled, seed=1, progress_bar=False, **CHAINS)
    )


def in_new_processes():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        cold, cached = (run(folder / "sample", "-c", FIRST_DRAWS)[0] for _ in range(2))
        few, many = (
            np.array(run(folder / count, "-c", HIERARCHY, count)[1].split(), dtype=float)
            for count in ("5", "50")
        )
        regression, *ours = (
            float(run(folder / f"first {kind}", "-c", IN_PYMC, kind)[1])
            for kind in ("regression", "1", "5", "50")
        )
    over = "time to the first draws, over a normal regression's"
    return [
        (f"One `Process`, empty cache: {over}", ours[0] / regression, "<= 1.5"),
        ("Hierarchy of 5 series: the same", ours[1] / regression, "<= 2.5"),
        ("Hierarchy of 50 series: the same", ours[2] / regression, "<= 2.5"),
        ("`vp.sample`, empty cache: seconds from start to the first draws", cold, ""),
        ("`vp.sample`, loops cached: seconds from start to the first draws", cached, "<= 10"),
        ("Hierarchy of 50 series: time for a gradient over that of 5", many[1] / few[1], "<= 12"),
        ("Hierarchy of 5 series, empty cache: seconds to compile", few[0], ""),
        ("Hierarchy of 50 series: time to compile over that of 5", many[0] / few[0], "<= 1"),
    ]


def measure():
    def sample():
        return vp.sample(vp.GARCH(), Y, start=Y.var(), random_seed=1, progressbar=False, **CHAINS)

    ours, theirs = garch(ours=True), garch(ours=False)
    (our_time, our_value), (their_time, their_value) = map(gradient_seconds, (ours, theirs))
    np.testing.assert_allclose(our_value, their_value, rtol=1e-10)
    sample()
    peer = with_nutpie(theirs)
    return [
        ("Log density and gradient: times as fast as pm.GARCH11", their_time / our_time, ">= 25"),
        ("pm.GARCH11 with nutpie: smallest bulk ESS per second", peer, ""),
        (
            "`vp.sample`: smallest bulk ESS per second, over pm.GARCH11's",
            effective_per_second(lambda: sample().idata) / peer,
            ">= 1000",
        ),
        ("`vp.Process` with nutpie: the same", with_nutpie(ours) / peer, ">= 200"),
        *in_new_processes(),
    ]
