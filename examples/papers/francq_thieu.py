"""Francq and Thieu (2015), QML inference for volatility models with covariates."""

from functools import partial

import numpy as np
import pandas as pd
from common import Paper
from scipy.signal import lfilter

import volpm as vp

MODEL = vp.Model(vp.TARCH(), covariates={"x": [1, 2]})
POWERS = (0.5, 1, 1.5, 2)
SIZES, BURN = (1000, 2000), 200
CASES = {
    "A": "strong, in the interior",
    "B": "strong, at the boundary",
    "C": "semi-strong, in the interior",
    "D": "semi-strong, at the boundary",
}

#: The paper does not give the covariate's autoregressive coefficient, and power rises with it.
#: This value was chosen to match table 1; with 0.9 the power is up to 11 points above it.
AUTOREGRESSION = 0.8

#: Percent of rejections: by lag of the covariate, then by level, then by sample size.
TABLE_1 = {
    "A": (83.0, 99.4, 96.0, 99.8, 66.8, 91.0, 85.8, 98.4),
    "B": (99.4, 100.0, 100.0, 100.0, 3.6, 1.4, 7.6, 5.2),
    "C": (72.8, 92.0, 88.0, 98.0, 50.8, 77.2, 70.6, 92.6),
    "D": (96.4, 98.8, 99.2, 98.8, 2.2, 2.0, 6.4, 5.8),
}

#: Section 3.2: each estimate, its standard error and its p-value.
SP500 = {
    "omega": (0.018, 0.006, 0.002),
    "alpha_pos[1]": (0.000, 0.020, 0.500),
    "alpha_neg[1]": (0.110, 0.035, 0.001),
    "beta[1]": (0.879, 0.020, 0.000),
    "pi[range.L1]": (4.331, 1.493, 0.002),
    "pi[volume.L1]": (0.061, 0.026, 0.010),
}


def truth(case):
    values = (0.046, 0.027, 0.092, 0.843, 0.089, 0.089 if case in "AC" else 0.0)
    return dict(zip(MODEL.labels, values, strict=True))


def covariate_and_shocks(case, n, rng):
    """Equation (21), and shocks whose degrees of freedom depend on it in cases C and D."""
    x = np.exp(lfilter([1], [1, -AUTOREGRESSION], rng.standard_normal(BURN + n + 1)))
    if case in "AB":
        shocks = rng.standard_normal(BURN + n)
    else:
        freedom = 5 + x[:-1]
        shocks = rng.standard_t(freedom) * np.sqrt((freedom - 2) / freedom)
    return {"x": {"x": x[-n:]}, "shocks": shocks, "start": 1.0}


def estimates_and_pvalues(fit):
    return [*fit.params.to_numpy(), *fit.pvalues.to_numpy()[-2:]]


def experiments(replications):
    return {
        (case, n): vp.monte_carlo(
            MODEL,
            truth(case),
            n,
            replications=replications,
            statistic=estimates_and_pvalues,
            simulate_options=partial(covariate_and_shocks, case, n),
            fit_options={"cov": "semistrong"},
            seed=ord(case) * n,
        )
        for case in CASES
        for n in SIZES
    }


def table_1_and_figures(paper):
    paper.section("Table 1: percent of rejections of a zero coefficient")
    columns = [*MODEL.labels, "p-value 1", "p-value 2"]
    tables = {
        (case, n): paper.succeeded(f"{case}, n = {n}", study).set_axis(columns, axis=1)
        for (case, n), study in experiments(paper.replications(500, 60)).items()
    }
    cells = [(lag, level, n) for lag in (1, 2) for level in (0.01, 0.05) for n in SIZES]
    for case, row in TABLE_1.items():
        for (lag, level, n), published in zip(cells, row, strict=True):
            pvalues = tables[case, n][f"p-value {lag}"]
            name = f"{case}: lag {lag}, level {level:.0%}, n = {n}"
            paper.compare_rate(name, 100 * (pvalues < level).mean(), len(pvalues), published, 500)

    for number, (case, words) in enumerate(CASES.items(), start=1):
        figure, axes = paper.figure(1, 2, size=(14, 4), sharey=True)
        for n, panel in zip(SIZES, axes, strict=True):
            errors = tables[case, n][list(MODEL.labels)] - pd.Series(truth(case))
            panel.boxplot(errors, tick_labels=MODEL.labels, flierprops={"markersize": 3})
            panel.axhline(0, color="grey", linewidth=0.5)
            panel.set_title(f"n = {n:,}")
        axes[0].set_ylabel("estimate less true value")
        figure.suptitle(f"Case {case}: {words}")
        paper.save(figure, f"francq_thieu_figure_{number}")


def best_power(y, x, covariates):
    models = {d: vp.Model(vp.APARCH(power=d), covariates=covariates) for d in POWERS}
    choice = vp.select(models, y, x, criterion="loglik", cov="semistrong")
    print("  Log-likelihood by power:", choice.table["loglik"].sort_index().round(1).to_dict())
    return choice.table.index[0], choice.best


def sp500(paper):
    paper.section("Section 3.2: the S&P 500 with its range and volume, the Nikkei and the FTSE")
    quotes, nikkei, ftse = (paper.data(f"{name}.csv") for name in ("sp500", "nikkei225", "ftse"))
    if quotes is None or nikkei is None or ftse is None:
        return
    y = vp.log_returns(quotes["close"])["1985-01-04":"2011-08-26"]
    x = {
        "range": vp.relative_range(quotes["high"], quotes["low"]),
        "volume": vp.relative_volume(quotes["volume"]),
    }
    # The paper's estimates for the two other indices are 0, so this is its fitted model.
    power, fit = best_power(y, x, list(x))
    paper.compare("power", power, 1, 0)
    for label, (value, error, pvalue) in SP500.items():
        # Beyond rounding, allow for revised quotes and for a start-up that the paper omits.
        paper.compare(label, fit.params[label], value, error / 4 + 0.0005)
        paper.compare("  standard error", fit.std_errors[label], error, error / 10 + 0.0005)
        paper.compare("  p-value", fit.pvalues[label], pvalue, min(pvalue / 2, 0.01) + 0.0005)

    for name, other in (("nikkei", nikkei), ("ftse", ftse)):
        # The last close on or before each New York date, so a holiday abroad is a zero return.
        closes = other["close"].reindex(quotes.index, method="ffill").dropna()
        x[name] = vp.log_returns(closes) ** 2
    power, fit = best_power(y, x, list(x))
    paper.compare("power, with the two other indices", power, 1, 0)
    for name in ("nikkei", "ftse"):
        label = f"pi[{name}.L1]"
        paper.compare(label, fit.params[label], 0, 0.007)  # its published standard error
        paper.show("  p-value", fit.pvalues[label], 0.5, "the paper's calendar is not stated")
    significant = [name for name in x if fit.test_zero(name, "t").pvalue < 0.05]
    paper.claim("only the range and the volume matter", significant == ["range", "volume"])


def realized_variance(paper):
    paper.section("Section 3.3, on the S&P 500: the paper's 49 stocks are not public")
    data, quotes = paper.data("sp500_oxfordman.csv"), paper.data("sp500.csv")
    if data is None or quotes is None:
        return
    y = vp.log_returns(quotes["close"]).reindex(data.index[2:]).dropna()
    x = {"rv": 1e4 * data["rv5"]}

    power, fit = best_power(y, x, {"rv": vp.Covariate([1, 2], form="variance")})
    print(f"  Model (22), power {power:g}:", fit.params.round(3).to_dict())
    first, second = (fit.test_zero(f"pi[rv.L{lag}]", "t").pvalue for lag in (1, 2))
    paper.claim(f"yesterday's realized variance matters (p = {first:.2g})", first < 0.05)
    paper.claim(f"that of the day before does not (p = {second:.2g})", second > 0.05)
    paper.claim("alpha_neg > alpha_pos", fit.params["alpha_neg[1]"] > fit.params["alpha_pos[1]"])

    today = {"rv": vp.Covariate(0, form="variance")}
    power, fit = best_power(y, x, today)
    print(f"  Model (23), power {power:g}:", fit.params.round(3).to_dict())
    pvalue = fit.test_zero(["alpha_pos", "alpha_neg", "beta"]).pvalue
    paper.claim(
        f"realized variance is not the volatility: (24) has p = {pvalue:.2g}", pvalue < 0.05
    )

    fit = best_power(100 * data["open_to_close"], x, today)[1]
    pvalue = fit.test_zero(["alpha_pos", "alpha_neg", "beta"]).pvalue
    print(f"  For open-to-close returns, the hours that it measures, (24) has p = {pvalue:.2g}")


if __name__ == "__main__":
    paper = Paper(__doc__)
    table_1_and_figures(paper)
    sp500(paper)
    realized_variance(paper)
    paper.finish()
