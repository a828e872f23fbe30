"""Models written as recursions: the examples' cold starts, and GARCH against the built-in."""

import tempfile
from pathlib import Path

import volpm as vp
from tests.benchmarks.fits import ours, ratio
from tests.benchmarks.startup import run
from tests.recursion.models import GARCH

EXAMPLES = {
    "realized_garch": "RealizedGARCH()",
    "beta_t_egarch": "BetaTEGARCH()",
    "regime_switching": "RegimeSwitching()",
    "time_varying_skew": "TimeVaryingSkew()",
    "figarch": "FIGARCH()",
    "neural_news": "NeuralNews()",
    "contaminated_normal": "vp.Model(vp.GJR(), covariates=[], shocks=Contaminated())",
}

# No realized variance is bundled, so the mean of the last five squares stands in.
FIRST_FIT = """
import time
from examples.{example} import *
import numpy as np
y = vp.log_returns(vp.datasets.ecb_rates()["JPY"])
x = {{"log_rv": np.log((y**2).rolling(5, 1).mean())}} if "realized" in "{example}" else None
fit, begin = vp.fit, time.process_time()
result = fit({model}, y, x)
result.std_errors
print(time.process_time() - begin)
assert result.converged and not result._likelihood.program.foreign
"""


def first_fit(example, model):
    with tempfile.TemporaryDirectory() as cache:
        return float(run(Path(cache), "-c", FIRST_FIT.format(example=example, model=model))[1])


def measure():
    return [
        *(
            (f"First fit of {name}.py, compiling included: seconds", first_fit(name, model), "<= 5")
            for name, model in EXAMPLES.items()
        ),
        (
            "GARCH as a recursion: time over the built-in",
            ratio(ours(GARCH()), ours(vp.GARCH())),
            "<= 1.2",
        ),
    ]
