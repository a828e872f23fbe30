"""Francq, Wintenberger and Zakoian (2012), on the asymmetric log-GARCH against the EGARCH."""

import math
import warnings
from functools import partial

import numpy as np
import pandas as pd
from common import WIDTH, Paper

import volpm as vp

FAMILIES = {"log-GARCH": vp.LogGARCH(zeros="floor"), "EGARCH": vp.EGARCH(invertible=True)}
LABELS = {name: vp.Model(family).labels for name, family in FAMILIES.items()}
TRUTH = {"log-GARCH": [0.024, 0.027, 0.016, 0.971], "EGARCH": [-0.204, -0.012, 0.227, 0.963]}
ROUNDING = 0.0005

#: The log-GARCH's estimates, their standard errors and its criterion.
LOG_GARCH = {
    "USD": ([0.024, 0.027, 0.016, 0.971], [0.005, 0.004, 0.004, 0.005], -0.104),
    "JPY": ([0.051, 0.037, 0.042, 0.952], [0.007, 0.006, 0.006, 0.006], -0.354),
    "GBP": ([0.032, 0.030, 0.029, 0.964], [0.006, 0.005, 0.005, 0.006], 0.547),
    "CHF": ([0.057, 0.046, 0.036, 0.954], [0.012, 0.008, 0.007, 0.008], 1.477),
    "CAD": ([0.021, 0.025, 0.017, 0.969], [0.005, 0.004, 0.004, 0.006], -0.170),
}
EGARCH = {
    "USD": ([-0.202, -0.015, 0.218, 0.961], -0.116),
    "JPY": ([-0.152, -0.061, 0.171, 0.970], -0.334),
    "GBP": ([-0.447, -0.029, 0.420, 0.913], 0.503),
    "CHF": ([-0.246, -0.071, 0.195, 0.962], 1.568),
    "CAD": ([-0.091, -0.008, 0.103, 0.986], -0.161),
}

#: Tables 2 and 3, by the simulated and the fitted family: five rows of estimates and criterion.
SIMULATIONS = {
    ("log-GARCH", "log-GARCH"): [
        [0.025, 0.028, 0.018, 0.968, -0.415],
        [0.021, 0.023, 0.013, 0.976, -0.634],
        [0.026, 0.028, 0.017, 0.969, -0.754],
        [0.022, 0.024, 0.018, 0.972, -0.389],
        [0.024, 0.028, 0.014, 0.974, -0.822],
    ],
    ("log-GARCH", "EGARCH"): [
        [-0.095, -0.014, 0.104, 0.976, -0.424],
        [-0.127, 0.009, 0.148, 0.976, -0.645],
        [-0.147, 0.001, 0.177, 0.971, -0.770],
        [-0.136, -0.012, 0.155, 0.976, -0.404],
        [-0.146, -0.009, 0.177, 0.971, -0.842],
    ],
    ("EGARCH", "log-GARCH"): [
        [0.039, 0.071, 0.052, 0.874, -0.350],
        [0.055, 0.058, 0.052, 0.913, -0.476],
        [0.052, 0.070, 0.060, 0.873, -0.468],
        [0.051, 0.076, 0.056, 0.878, -0.416],
        [0.056, 0.061, 0.060, 0.896, -0.517],
    ],
    ("EGARCH", "EGARCH"): [
        [-0.220, -0.024, 0.235, 0.950, -0.335],
        [-0.196, -0.029, 0.219, 0.961, -0.468],
        [-0.222, -0.005, 0.241, 0.947, -0.448],
        [-0.227, -0.025, 0.248, 0.950, -0.402],
        [-0.209, -0.003, 0.234, 0.955, -0.504],
    ],
}


def start_up(y):
    """The first variance is that of the first five returns, and ten terms are left out."""
    return {"start": y.iloc[:5].var(), "skip": 10}


def criterion(result):
    """The tables' "Log-Lik.": ``-mean(e^2 / s^2 + log s^2)``."""
    return 2 * result.loglik / result.nobs + math.log(2 * math.pi)


def figure_1(paper, returns):
    paper.section("Figure 1: the impact of shocks on volatility")
    # The paper prints no coefficients. These are the dollar's, made symmetric, and with the
    # intercepts at which shocks of size 1 hold the variance at 1.
    _, alpha, beta = vp.fit(vp.GARCH(), returns["USD"]).params
    models = {
        "GARCH": (vp.GARCH(), {"omega": 1 - alpha - beta, "alpha": alpha, "beta": beta}),
        "log-GARCH": (vp.LogGARCH(symmetric=True), {"omega": 0, "alpha": 0.0215, "beta": 0.971}),
        "EGARCH": (vp.EGARCH(), {"omega": -0.218, "gamma": 0, "alpha": 0.218, "beta": 0.961}),
    }
    cases = {"One large shock": [6], "Ten tiny shocks": [0.01] * 10, "One tiny shock": [1e-6]}
    figure, axes = paper.figure(1, 3, size=(12, 4))
    curves = []
    for (title, shocks), panel in zip(cases.items(), axes, strict=True):
        z = np.concatenate([np.ones(20), shocks, np.ones(300 - len(shocks))])
        paths = {n: vp.simulate(*m, len(z), shocks=z, start=1.0) for n, m in models.items()}
        curves.append(pd.DataFrame({name: path["volatility"] for name, path in paths.items()}))
        panel.plot(curves[-1], label=list(models))
        panel.set(title=title, xlabel="period", ylabel="volatility")
    axes[0].legend()
    paper.save(figure, "francq_wintenberger_zakoian_figure_1")
    large, *tiny = curves
    paper.claim("a large shock moves the log-GARCH least", large.max().idxmin() == "log-GARCH")
    paper.claim("it lasts longest in the GARCH", large.loc[120].idxmax() == "GARCH")
    paper.claim(
        "one tiny shock lasts longest in the log-GARCH", tiny[1].loc[120].idxmin() == "log-GARCH"
    )
    paper.claim("so do ten", tiny[0].loc[120].idxmin() == "log-GARCH")


def table_1(paper, returns):
    for currency, (values, errors, published) in LOG_GARCH.items():
        paper.section(f"Table 1: {currency}")
        y = returns[currency]
        log, exponential = (vp.fit(f, y, cov="iid", **start_up(y)) for f in FAMILIES.values())
        for label, value, error in zip(log.params.index, values, errors, strict=True):
            paper.compare(f"log-GARCH {label}", log.params[label], value, 1.5 * error)
            paper.compare(
                "  its standard error", log.std_errors[label], error, 0.2 * error + ROUNDING
            )
        paper.show(
            "log-GARCH criterion",
            criterion(log),
            published,
            f"it turns on {(y == 0).sum()} zero returns",
        )

        point, published = EGARCH[currency]
        theirs = vp.filter(vp.EGARCH(), pd.Series(point, LABELS["EGARCH"]), y, **start_up(y))
        paper.compare("EGARCH criterion at their point", criterion(theirs), published, 0.0025)
        paper.show(
            "EGARCH criterion at the maximum",
            criterion(exponential),
            published,
            "theirs is no maximum",
        )
        paper.claim("the maximum is higher than their point", exponential.loglik > theirs.loglik)
        paper.claim("it meets their constraint", exponential.invertibility().statistic < 1e-8)
        paper.claim("EGARCH is the more likely", exponential.loglik > log.loglik)


def both_fits(simulated, fit):
    y = fit.returns
    with warnings.catch_warnings(action="ignore", category=vp.VolpmWarning):
        fits = {n: fit if n == simulated else vp.fit(f, y, skip=10) for n, f in FAMILIES.items()}
    point = pd.Series(np.mean(SIMULATIONS[simulated, "EGARCH"], axis=0)[:4], LABELS["EGARCH"])
    theirs = vp.filter(vp.EGARCH(), point, y, skip=10)
    row = {f"{n} {k}": value for n, result in fits.items() for k, value in result.params.items()}
    return row | {
        "criterion, log-GARCH less EGARCH": criterion(fits["log-GARCH"])
        - criterion(fits["EGARCH"]),
        "the same, at their mean EGARCH point": criterion(fits["log-GARCH"]) - criterion(theirs),
        "converged": all(result.converged for result in fits.values()),
    }


def tables_2_and_3(paper):
    for number, (simulated, family) in enumerate(FAMILIES.items(), start=2):
        paper.section(f"Table {number}: means over simulations of the {simulated}")
        study = vp.monte_carlo(
            family,
            pd.Series(TRUTH[simulated], LABELS[simulated]),
            3344,
            replications=paper.replications(1000, 40),
            statistic=partial(both_fits, simulated),
            fit_options={"skip": 10},
            seed=number,
        )
        table = paper.succeeded(simulated, study)
        share = table.pop("converged").mean()
        paper.claim(f"the other family converges ({share:.1%})", share >= 0.95)
        log, exponential = (np.mean(SIMULATIONS[simulated, name], axis=0) for name in FAMILIES)
        published = [*log[:4], *exponential[:4], *[log[4] - exponential[4]] * 2]
        for (name, ours), theirs in zip(table.items(), published, strict=True):
            # As in table 1, their EGARCH points give their criterion, but are not its maximum.
            if simulated == "log-GARCH" and name.startswith(("EGARCH", "criterion")):
                paper.show(name, ours.mean(), theirs, "theirs are no maxima")
            else:
                error = ours.std() * math.sqrt(1 / len(ours) + 1 / 5)
                paper.compare(name, ours.mean(), theirs, WIDTH * error + ROUNDING)
        wins = (table["criterion, log-GARCH less EGARCH"] > 0) == (simulated == "log-GARCH")
        paper.compare("the true family is the more likely, %", 100 * wins.mean(), 100, 5)


def log_acd(paper):
    paper.section("Section 5: the log-ACD, for which the paper prints no estimates")
    source = "duration and direction of IBM's trades, from Tsay (2005) or the R package FinTS"
    if (trades := paper.data("durations.csv", source)) is None:
        return
    fit = vp.fit(vp.LogACD(), trades.reset_index())
    print(pd.concat([fit.params, fit.std_errors], axis=1).round(4).to_string())
    moves = trades["direction"].to_numpy() != 0
    durations = np.diff(trades["duration"].cumsum().to_numpy()[moves], prepend=0)
    roots = vp.fit(vp.LogGARCH(), np.sqrt(durations) * trades["direction"].to_numpy()[moves])
    paper.claim(
        "it is the log-GARCH of sqrt(duration) * direction", np.allclose(fit.params, roots.params)
    )
    ratios = durations / fit.expected_durations
    paper.compare("mean of duration / expected duration", ratios.mean(), 1, WIDTH * ratios.sem())


if __name__ == "__main__":
    paper = Paper(__doc__)
    rates = vp.log_returns(vp.datasets.ecb_rates()[list(LOG_GARCH)][:"2012-01-18"])
    figure_1(paper, rates)
    table_1(paper, rates)
    tables_2_and_3(paper)
    log_acd(paper)
    paper.finish()
