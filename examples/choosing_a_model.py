"""Every family out of sample on the S&P 500. The data come with arch: pip install arch.

Parkinson's estimate from the day's range stands in for a realized variance, and the slow covariate
is the monthly spread of Baa over Aaa yields.
"""

import numpy as np
import pandas as pd
from arch.data import default, sp500

import volpm as vp

FAMILIES = {
    "EWMA": vp.EWMA(),
    "GARCH": vp.GARCH(),
    "IGARCH": vp.GARCH(integrated=True),
    "GJR": vp.GJR(),
    "TARCH": vp.TARCH(),
    "APARCH": vp.APARCH(),
    "NAGARCH": vp.NAGARCH(),
    "Hentschel": vp.Hentschel(),
    "EGARCH": vp.EGARCH(),
    "Log-GARCH": vp.LogGARCH(),
    "Beta-t-EGARCH": vp.BetaTEGARCH(),
    "Component GARCH": vp.ComponentGARCH(),
    "FIGARCH": vp.FIGARCH(),
    "HARCH": vp.HARCH(),
    "MIDAS": vp.MIDAS(asymmetric=True),
    "GARCH-MIDAS": vp.GARCHMIDAS("spread"),
    "Realized GARCH": vp.RealizedGARCH("range"),
    "HAR": vp.HAR("range", log=True),
}


def main(names=(*FAMILIES, "Two GJR regimes"), refit_every=60):
    quotes, yields = sp500.load(), default.load()
    y = vp.log_returns(quotes["Adj Close"])
    x = {
        "range": (100 * np.log(quotes["High"] / quotes["Low"])) ** 2 / (4 * np.log(2)),
        "spread": yields["BAA"] - yields["AAA"],
    }
    models = {n: vp.Model(f, covariates=[], shocks=vp.StudentT()) for n, f in FAMILIES.items()}
    models["Two GJR regimes"] = vp.MarkovSwitching(models["GJR"])
    options = {"window": 2000, "refit_every": refit_every}
    tests = {name: vp.backtest(models[name], y, x, **options) for name in names}
    return vp.compare_forecasts(tests, level=0.025)


if __name__ == "__main__":
    with pd.option_context("display.width", 200):
        print(main())
