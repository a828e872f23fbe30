"""Carbon and Francq (2010), Portmanteau goodness-of-fit test for asymmetric power GARCH models."""

import math

import pandas as pd
from common import Paper

import volpm as vp

PARAMS = {"omega": 0.04, "alpha_pos": 0.02, "alpha_neg": 0.13, "beta": 0.85, "nu": 9}
LAGS = (2, 4, 6, 8, 10, 12)

#: Table 1: percent of rejections at 5%, by power and then by number of lags.
SIZE = {
    0.5: (4.2, 4.9, 5.5, 5.3, 6.5, 6.2),
    1: (4.9, 4.9, 5.7, 6.0, 5.2, 4.8),
    1.5: (5.3, 6.5, 7.6, 7.6, 7.6, 7.5),
    2: (5.8, 5.9, 6.3, 6.6, 6.8, 5.1),
    2.5: (4.9, 4.9, 4.9, 5.1, 5.4, 4.7),
    3: (3.6, 4.4, 4.0, 5.0, 5.5, 5.4),
}
POWER = {
    0.5: (44.9, 65.1, 75.7, 80.8, 82.3, 82.0),
    1: (18.8, 26.6, 32.6, 35.5, 38.9, 40.4),
    1.5: (7.3, 11.0, 13.4, 13.8, 15.0, 15.7),
    2.5: (4.2, 3.9, 3.7, 4.2, 4.2, 4.4),
    3: (2.7, 2.3, 2.7, 3.0, 3.0, 3.8),
}

FAMILIES = (vp.TARCH(arch=5, garch=0), vp.GJR(arch=5, garch=0), vp.TARCH(), vp.GJR())

#: Table 2: p-values in thousandths for 1 to 12 lags, a row for each of `FAMILIES`.
TABLE_2 = {
    "dax": (
        (203, 188, 291, 128, 140, 177, 182, 243, 256, 303, 266, 326),
        (47, 11, 12, 5, 4, 7, 10, 17, 23, 35, 35, 52),
        (402, 595, 410, 563, 474, 602, 704, 793, 846, 899, 933, 952),
        (121, 293, 482, 651, 749, 839, 907, 944, 970, 980, 990, 991),
    ),
    "sp500": (
        (319, 94, 5, 0, 0, 0, 0, 0, 0, 0, 0, 0),
        (2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0),
        (13, 38, 82, 110, 125, 186, 223, 246, 328, 81, 109, 150),
        (7, 24, 35, 71, 125, 139, 204, 279, 351, 362, 439, 428),
    ),
    "ftse": (
        (468, 125, 15, 9, 0, 0, 0, 0, 0, 0, 0, 0),
        (43, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0),
        (462, 731, 514, 675, 703, 688, 731, 367, 324, 160, 1, 2),
        (191, 380, 504, 624, 759, 815, 890, 765, 378, 327, 31, 44),
    ),
    "nikkei225": (
        (332, 199, 343, 190, 63, 3, 0, 0, 0, 0, 0, 0),
        (0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0),
        (15, 40, 31, 61, 39, 68, 37, 20, 23, 27, 42, 62),
        (3, 5, 13, 24, 46, 59, 85, 129, 183, 241, 221, 217),
    ),
}

HOLIDAYS = "in this file holidays cannot be told from unchanged closes"
KNOWN = {f"ftse, {family}": HOLIDAYS for family in ("TARCH(5,0)", "TARCH(1,1)", "GJR(1,1)")}
KNOWN["nikkei225, TARCH(5,0)"] = "the cause is not known; the quotes may have been revised"


def pvalues_of(fit):
    """By lag, and that of the plain statistic at 2 lags, which ignores the estimation."""
    table = fit.portmanteau(12)
    plain = fit.nobs * (table["autocorrelation"].iloc[:2] ** 2).sum()
    return {**table["pvalue"], "plain": math.exp(-plain / 2)}


def table_1(paper, title, published, true_power):
    paper.section(title)
    tables = []
    for power, row in published.items():
        study = vp.monte_carlo(
            vp.Model(vp.APARCH(power=true_power or power), shocks=vp.StudentT()),
            PARAMS,
            4000,
            replications=paper.replications(1000, 200),
            fitted=vp.APARCH(power=power),
            statistic=pvalues_of,
            seed=int(10 * power),
        )
        tables.append(pvalues := paper.succeeded(f"power {power}", study))
        for lags, rate in zip(LAGS, row, strict=True):
            ours = 100 * (pvalues[lags] < 0.05).mean()
            paper.compare_rate(f"power {power}, {lags} lags", ours, len(pvalues), rate, 1000)
    # One cell has too few samples to tell this test from Ljung and Box's. Together they do.
    pooled, rates = pd.concat(tables), pd.DataFrame(published, LAGS).mean(axis=1)
    for lags, rate in rates.items():
        ours = 100 * (pooled[lags] < 0.05).mean()
        paper.compare_rate(f"all powers, {lags} lags", ours, len(pooled), rate, 1000 * len(tables))
    if true_power is None:
        ours, plain = pooled[[2, "plain"]].mean()
        statement = f"at 2 lags the mean p-value, {ours:.3f}, is nearer to 1/2 than {plain:.3f}"
        paper.claim(
            f"{statement}, the plain test's, by half", abs(ours - 0.5) < abs(plain - 0.5) / 2
        )


def table_2(paper):
    paper.section("Table 2: of the p-values for 1 to 12 lags, the one farthest from the paper's")
    for index, rows in TABLE_2.items():
        if (quotes := paper.data(f"{index}.csv")) is None:
            continue
        y = vp.log_returns(quotes["close"]["1990-01-02":"2010-11-06"])
        if index == "ftse":
            y = y[y != 0]  # This file repeats the last close on holidays.
        for family, row in zip(FAMILIES, rows, strict=True):
            ours = vp.fit(family, y).portmanteau(12, form="paper")["pvalue"]
            published = pd.Series(row, ours.index) / 1000
            lags, name = (ours - published).abs().idxmax(), f"{index}, {family.label}"
            paper.compare(
                f"{name}, {lags} lags", ours[lags], published[lags], 0.06, KNOWN.get(name)
            )


if __name__ == "__main__":
    paper = Paper(__doc__)
    table_1(paper, "Table 1, size: percent of rejections of the true model", SIZE, None)
    table_1(paper, "Table 1, power: percent of rejections when the true power is 2", POWER, 2)
    table_2(paper)
    paper.finish()
