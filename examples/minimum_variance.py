"""The minimum-variance portfolio out of sample, under DCC, CCC and the sample covariance.

Run it on a file of returns with a column for each series: python minimum_variance.py returns.csv.
Without one it takes the bundled currencies.
"""

import sys

import numpy as np
import pandas as pd

import volpm as vp

MODELS = {"DCC": vp.DCC(), "CCC": vp.CCC(diagonal=True), "Scalar BEKK": vp.BEKK()}


def main(returns, window=1250, refit_every=250):
    """The annualised variance of each portfolio's returns, rebalanced every day."""
    options = {"window": window, "refit_every": refit_every, "weights": "minimum_variance"}
    earned = {name: vp.backtest(m, returns, **options).returns for name, m in MODELS.items()}
    y, plain = returns.to_numpy(), []
    for stop in range(window, len(y)):
        weights = np.linalg.solve(np.cov(y[stop - window : stop].T), np.ones(y.shape[1]))
        plain.append(weights @ y[stop] / weights.sum())
    earned |= {"Sample covariance": plain, "Equal weights": y[window:].mean(axis=1)}
    variances = 252 * pd.DataFrame(earned).var()
    print(variances.round(1))
    return variances


if __name__ == "__main__":
    if sys.argv[1:]:
        main(100 * pd.read_csv(sys.argv[1], index_col=0, parse_dates=True))
    else:
        main(vp.log_returns(vp.datasets.ecb_rates()))
