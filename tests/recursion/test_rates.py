"""Coverage and size by simulation. ``pytest -m slow -s`` prints the rates."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import volpm as vp
from tests.recursion import loops

pytestmark = pytest.mark.slow
N, REPLICATIONS = 4000, 600


def samples(loop, seed):
    """From the NumPy loop, so that nothing of the package makes its own data."""
    rng, rows = np.random.default_rng(seed), []
    s = {name: np.array([value] * REPLICATIONS) for name, value in loop.first(np.ones(1)).items()}
    for _ in range(500 + N):
        rows.append(loop.draw(s, rng, REPLICATIONS))
        s = loop.next(s, *rows[-1])
    return np.array(rows[500:]).T


def outcomes(loop, y, *others):
    fit = vp.fit(loop.model, y, {"log_rv": others[0]} if others else None)
    truth, ends, table = np.hstack(list(loop.truth.values())), fit.conf_int(), fit.portmanteau(6)
    covered = (ends["lower"] <= truth) & (truth <= ends["upper"])
    plain = N * (table["autocorrelation"] ** 2).sum()
    return {
        "converged": fit.converged,
        **{f"{label} missed": not hit for label, hit in covered.items()},
        "portmanteau": table["pvalue"][6] < 0.05,
        "sign bias": fit.diagnostics(6)["pvalue"]["sign bias"] < 0.05,
        "without the allowance": stats.chi2.sf(plain, 6) < 0.05,
        "mean statistic": table["statistic"][6],
        "mean statistic without": plain,
    }


@pytest.mark.filterwarnings("ignore::volpm.VolpmWarning")
@pytest.mark.parametrize("kind", [loops.Realized, loops.BetaT, loops.Switching, loops.Skew])
def test_rates(kind):
    table = pd.DataFrame([outcomes(kind(), *rows) for rows in samples(kind(), seed=0)])
    print(f"\n{kind.__name__}\n{table.mean().round(3).to_string()}")
