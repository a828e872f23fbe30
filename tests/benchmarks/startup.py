"""Cold starts, each in a process of its own."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import volpm

FIRST_FIT = """
import time, numpy as np, volpm as vp
y = vp.log_returns(vp.datasets.ecb_rates()["{series}"]).to_numpy()
fit, model, x = vp.fit, {model}, {x}
begin = time.perf_counter()
fit(model, y, x).std_errors
print(time.perf_counter() - begin)
"""

LARGE = (
    "vp.Model(vp.GARCH(), mean=vp.ARMA(ar=(1, 252), ma=(1, 252)))",
    "vp.MarkovSwitching(vp.GJR(), regimes=4)",
    "vp.GJR(arch=30, garch=20)",
    "vp.EGARCH(arch=30, garch=20)",
    "vp.Model(vp.GARCH(), mean=vp.ARMA(ar=50, ma=50))",
)

WITH_ARCH = """
import sys, numpy as np, pandas as pd
from arch import arch_model
y = 100 * np.log(pd.read_csv(sys.argv[1], index_col=0, parse_dates=True)["USD"]).diff().dropna()
print(arch_model(y, mean="Zero", o=1).fit(disp="off").summary())
"""

#: In GB, on Linux. ``getrusage`` would count the peak of the parent too.
PEAK_MEMORY = """
print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 2**20)
"""


def run(cache, *arguments):
    """The seconds that a process takes, and what it prints."""
    environment = os.environ | {
        "VOLPM_CACHE_DIR": str(cache),
        "PYTENSOR_FLAGS": f"base_compiledir={cache / 'pytensor'}",
    }
    begin = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, check=True
    )
    return time.perf_counter() - begin, done.stdout


def measure():
    compileall.compile_dir(Path(volpm.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        volpm.datasets.ecb_rates().to_csv(folder / "rates.csv")

        def first_fit(cache, model, x="None", series="USD"):
            program = FIRST_FIT.format(model=model, x=x, series=series)
            return float(run(folder / cache, "-c", program)[1])

        def command():
            return run(folder / "command", "-m", "volpm", "fit")[0]

        def peer():
            return run(folder, "-c", WITH_ARCH, folder / "rates.csv")[0]

        covariates = "np.random.default_rng(0).random((len(y), 20))"
        return [
            ("First GJR fit, compiling included: seconds", first_fit("gjr", "vp.GJR()"), "<= 2"),
            (
                "First EGARCH fit of the franc, which takes the wider search: seconds",
                first_fit("wild", "vp.EGARCH()", series="CHF"),
                "<= 2",
            ),
            (
                "First EGARCH fit, compiling included: seconds",
                first_fit("egarch", "vp.EGARCH()"),
                "<= 2.5",
            ),
            (
                "First fit of ARCH(22) with 20 covariates: seconds",
                first_fit("large", "vp.GARCH(arch=22, garch=0)", covariates),
                "<= 20",
            ),
            *(
                (f"First fit of {model}: seconds", first_fit(str(k), model), "")
                for k, model in enumerate(LARGE)
            ),
            (
                "`volpm fit`, empty cache: time over a process that uses arch",
                command() / peer(),
                "",
            ),
            (
                "`volpm fit`, loops cached: time over a process that uses arch",
                statistics.median(command() / peer() for _ in range(5)),
                "<= 1.25",
            ),
        ]
