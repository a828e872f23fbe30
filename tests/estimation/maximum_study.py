"""Fits of windows of real returns, against a wide random search.

    python -m tests.estimation.maximum_study SHARED_FOLDER [WINDOWS]

Window k goes to family k modulo their number. Its series is drawn evenly, and its length evenly on
a log scale. The random search shares only Newton's steps with a fit: its points are drawn here, and
each is climbed alone. The study of dynamic correlations follows it.
"""

import math
import sys
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from currency_converter import CURRENCY_FILE

import volpm as vp
from tests.estimation import correlations_study
from volpm.engine.solve.newton import Reason
from volpm.estimation import search
from volpm.estimation.maxima import searcher, span_of
from volpm.estimation.starts import PointTable
from volpm.models.lowering import prepare
from volpm.models.tree.likelihood import Likelihood
from volpm.parallel.running import run

FAMILIES = {
    "GARCH": vp.GARCH(),
    "GJR": vp.GJR(),
    "TARCH": vp.TARCH(),
    "APARCH": vp.APARCH(),
    "log-GARCH": vp.LogGARCH(),
    "EGARCH": vp.EGARCH(),
    "constrained EGARCH": vp.EGARCH(invertible=True),
    "EWMA": vp.EWMA(None),
    "log-ACD": vp.LogACD(),
}
POINTS, SHORTFALL, LONG = 32, 0.01, 1000


def euro_rates():
    rates = pd.read_csv(CURRENCY_FILE, index_col=0, parse_dates=True)
    return rates.sort_index().dropna(axis=1, how="all")


@cache
def real_returns(shared):
    """Percent log returns by name."""

    def read(name, **options):
        return pd.read_csv(Path(shared, "data", f"{name}.csv"), **options)

    prices = dict(euro_rates().items())
    prices |= {name: read(name)["close"] for name in ("dax", "ftse", "nikkei225", "sp500")}
    found = {name: 100 * np.log(p.dropna()).diff().iloc[1:] for name, p in prices.items()}
    found |= dict((100 * read("dji30", index_col=0)).items())
    for name, column, factor in (
        ("dmbp", "rate", 1),
        ("nikkei_returns", "value", 1),
        ("smi", "SMI", 1),
        ("sp500_nfci", "return", 1),
        ("sp500_oxfordman", "open_to_close", 100),
        ("spyreal", "SPY_OC", 100),
    ):
        found[name] = factor * read(name)[column].dropna()
    return {name: y for name, y in found.items() if y.any()}


@cache
def price_durations(shared):
    """Seconds between changes of IBM's price, with the sign of the change."""
    trades = pd.read_csv(Path(shared, "data", "durations.csv"))
    moved = trades["direction"] != 0
    waits = np.diff(trades["duration"].cumsum()[moved], prepend=0)
    return {"IBM": trades.loc[moved, ["direction"]].assign(duration=waits)[waits > 0]}


def window(shared, number):
    """The family's name, the series' name, and the values."""
    name, rng = list(FAMILIES)[number % len(FAMILIES)], np.random.default_rng([1, number])
    pool = (price_durations if FAMILIES[name].durations else real_returns)(shared)
    y = pool[series := list(pool)[rng.integers(len(pool))]]
    length = min(round(100 * 50 ** rng.random()), len(y))
    first = rng.integers(len(y) - length + 1)
    return name, series, y.iloc[first : first + length].reset_index(drop=True)


def random_points(family, labels, variance, rng):
    def spread(low, high):
        return 10 ** rng.uniform(low, high, POINTS)

    memory = np.where(rng.random(POINTS) < 0.5, rng.random(POINTS), 1 - spread(-3.5, 0))
    p = {"beta[1]": memory, "decay": memory, "power": spread(-0.8, 0.8)}
    news = [label for label in labels if label.startswith(("alpha", "gamma"))]
    if not family.signed_covariates:
        power = getattr(family, "power", None) or p["power"]
        p |= {label: spread(-3, 1) for label in news}
        share = spread(-1, 0.5) * np.where(rng.random(POINTS) < 0.4, spread(-6, 0), 1)
        p["omega"] = variance ** (power / 2) * (1 - memory) * share
        return np.column_stack([p[label] for label in labels])
    p["beta[1]"] = memory = np.where(rng.random(POINTS) < 0.25, -memory, memory)
    size = spread(-2, 0) * (1 if "gamma[1]" in labels else 0.3)
    p |= {label: size * rng.normal(0.5, 1, POINTS) for label in news}
    if "gamma[1]" in labels:
        if family.invertible is True:
            p["alpha[1]"], p["gamma[1]"] = size, size * rng.uniform(-1, 1, POINTS)
        push = 0.75 * p["alpha[1]"]
    else:
        push = sum(p[label] for label in news) / len(news) * (math.log(variance) - 1.5)
    p["omega"] = (1 - memory) * (math.log(variance) + rng.normal(0, 0.5, POINTS)) - push
    return np.column_stack([p[label] for label in labels])


def random_search(family, y, seed):
    """The ends of the searches that stayed within the constraints."""
    likelihood = Likelihood.of(*prepare(family, y, None), "sample", 0)
    model, rng = likelihood.model, np.random.default_rng([2, seed])
    engine, size = searcher(model, likelihood.program, ()), len(model.labels)
    given = np.tile(engine.given(likelihood, {}, measure=True), (POINTS, 1))
    given[:, 1 : 1 + size] = random_points(family, model.labels, likelihood.mean_start[1], rng)
    alone = PointTable.fixed([np.full(size, np.nan)])
    ends = engine.run([span_of(likelihood)] * POINTS, given, {}, table=alone).ends
    return ends[ends[:, search.REASON] > Reason.INFEASIBLE]


def highest(family, y, seed):
    """The highest log-likelihood that the random search reaches, and where."""
    ends = random_search(family, y, seed)
    if family == vp.EGARCH():
        # The free maximum counts only if its filter forgets its start.
        ends = ends[ends[:, search.REASON] == Reason.CONVERGED]
        top = ends[np.argsort(-ends[:, search.LOGLIK])[:1]]
        free = vp.fit(vp.EGARCH(invertible=False), y, start="sample")
        stands = top[:, search.INVERTIBILITY] > 0
        stands &= (top[:, search.LOGLIK] > free.loglik - 1e-6) | (not free.converged)
        ends = top if stands.any() else random_search(vp.EGARCH(invertible=True), y, seed)
    if not len(ends):
        return -math.inf, None
    best = ends[ends[:, search.LOGLIK].argmax()]
    return best[search.LOGLIK], best[search.FACTS :][:5]


def outcome(shared, number):
    name, series, y = window(shared, number)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            fit = vp.fit(FAMILIES[name], y, start="sample")
        except vp.DataError:  # A pegged rate may never move.
            return name, series, len(y), math.nan, False
        shortfall = highest(FAMILIES[name], y, number)[0] - fit.loglik
    # Reading the notes would take ten times as long as the fit. They follow this flag.
    return name, series, len(y), shortfall, fit._estimate.stages[0].doubtful


def study(shared, numbers):
    rows = run(outcome, str(shared), numbers, description="Searching", interpreted=True)
    return pd.DataFrame(rows, numbers, ["family", "series", "length", "shortfall", "doubtful"])


def table(rows):
    rows = rows[rows["shortfall"].notna()]
    short, long = rows["shortfall"] > SHORTFALL, rows["length"] >= LONG
    columns = {
        "windows": short.groupby(rows["family"]).size(),
        "fall short": short.groupby(rows["family"]).sum(),
        "without a note": (short & ~rows["doubtful"]).groupby(rows["family"]).sum(),
        "notes, under 1,000": rows[~long].groupby("family")["doubtful"].mean(),
        "notes, from 1,000": rows[long].groupby("family")["doubtful"].mean(),
    }
    return pd.DataFrame(columns).loc[list(FAMILIES)]


if __name__ == "__main__":
    found = study(sys.argv[1], range(int(sys.argv[2]) if len(sys.argv) > 2 else 100_000))
    print(table(found).round(4).to_string())
    print(found[(found["shortfall"] > SHORTFALL) & ~found["doubtful"]].to_string())
    correlations_study.report(sys.argv[1])
