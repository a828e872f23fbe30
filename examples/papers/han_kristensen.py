"""Han and Kristensen (2013), on the QMLE of GARCH-X models with persistent covariates."""

import math
from functools import partial

import numpy as np
import pandas as pd
from common import WIDTH, Paper
from scipy import stats

import volpm as vp

MODEL = vp.Model(vp.GARCH(), covariates={"x": vp.Covariate(form="squared")})
TRUTH = pd.Series([0.01, 0.05, 0.6, 0.1], MODEL.labels)
FIGURES = {1: (0.0, 0.3), 2: (0.7, 1.0)}

#: The paper prints densities and no numbers. "Close to normal" is read here as this largest gap
#: between the distribution functions, by sample size, to which Monte Carlo error is added.
CLOSE = {500: 0.15, 5000: 0.05}

#: That gap hardly sees a wrong spread, so a 5% test must also be this near its level.
POINTS = 3.0


def covariate(d, rng, n):
    """A row more than there are returns, for the paper's x_0 = 0."""
    return np.append(0, vp.fractional_noise(n, d, seed=rng))


def t_statistics(fit):
    return (fit.params - TRUTH) / fit.std_errors


def experiment(paper, d, n):
    study = vp.monte_carlo(
        MODEL,
        TRUTH,
        n,
        partial(covariate, d),
        replications=paper.replications(10_000, 600),
        statistic=t_statistics,
        simulate_options={"burn": 0, "start": 0.01},
        fit_options={"cov": "sandwich", "start": "estimate"},
        seed=int(10 * d) + n,
    )
    return paper.succeeded(f"d = {d}, n = {n}", study)


def densities(paper, number):
    paper.section(f"Figure {number}: the t statistics' largest gap from the normal distribution")
    figure, axes = paper.figure(2, 4, size=(12, 6), sharex=True, sharey=True)
    grid = np.linspace(-4, 4, 161)
    for d, panels in zip(FIGURES[number], axes, strict=True):
        for n, close in CLOSE.items():
            table = experiment(paper, d, n)
            for label, panel in zip(MODEL.labels, panels, strict=True):
                t = table[label].dropna()
                name = f"d = {d}, n = {n}, {label}"
                error = WIDTH * 0.5 / math.sqrt(len(t))
                paper.compare(name, stats.kstest(t, "norm").statistic, 0, close + error)
                error = WIDTH * math.sqrt(5 * 95 / len(t))
                paper.compare(
                    "  percent rejected", 100 * (t.abs() > 1.96).mean(), 5, POINTS + error
                )
                # A fixed bandwidth, since a few wild ratios would inflate the usual one.
                density = stats.gaussian_kde(t, len(t) ** -0.2 / t.std())
                panel.plot(grid, density(grid), label=f"n = {n:,}")
                panel.set_title(f"{label}, d = {d}")
        for panel in panels:
            panel.plot(grid, stats.norm.pdf(grid), "k--", linewidth=1, label="standard normal")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.suptitle("Densities of the t statistics")
    paper.save(figure, f"han_kristensen_figure_{number}")


def table_1(paper):
    paper.section("Table 1: the S&P 500's realized variance from 2000, beside the Dow's from 1996")
    if (data := paper.data("sp500_oxfordman.csv")) is None:
        return
    found = vp.memory(data["rv5"][:"2009-02-27"])
    paper.compare("memory", found.d, 0.46, 2 * found.std_error)
    paper.show("first autocorrelation", found.autocorrelation, 0.66, "another index and period")
    paper.claim("it lies in the paper's range, 0.64 to 0.88", 0.64 <= found.autocorrelation <= 0.88)


if __name__ == "__main__":
    paper = Paper(__doc__)
    for number in FIGURES:
        densities(paper, number)
    table_1(paper)
    paper.finish()
