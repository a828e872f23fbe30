"""Tests of a backtest's risk forecasts that allow for the estimation behind them."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from volpm.arguments import check_tail_probability
from volpm.errors import DataError, ModelError
from volpm.inference.evaluation import risk
from volpm.inference.evaluation.provenance import TIE, Repeatable, Risks
from volpm.inference.evaluation.tail_tests import (
    LAGS,
    depth_statistic,
    du_escanciano,
    dynamic_quantile,
    quantile_statistic,
)
from volpm.inference.hypotheses.bootstrap import checked_samples, simulated_pvalues
from volpm.notes import Note

TESTS = ("kupiec", "christoffersen", "dynamic_quantile", "du_escanciano", "mcneil_frey")

SELDOM = Note(
    "estimation-error",
    "Each estimate serves many forecasts, so the tests of risk reject a true model too often. "
    "Lower refit_every to a fifth of the window.",
)


def risk_tests(
    backtest: Any, level: float = 0.01, *, bootstrap: int = 0, seed: Any = 0
) -> pd.DataFrame:
    """The tests of value at risk and expected shortfall, with p-values that allow for estimation.

    The error in an estimate moves every forecast that uses it, so tests that take forecasts as
    given reject a true model too often when it is seldom refitted, and too seldom when its window
    rolls. Here the backtest is repeated on samples of the model, fitted to all the returns.

    A portfolio or a longer horizon would take too long to repeat. Its `cumulative_returns` are
    tested over periods that do not overlap, with the forecasts taken as given.

    Parameters
    ----------
    backtest : result of `volpm.backtest`
    level : float
        The tail probability.
    bootstrap : int
        The number of samples. By default 499, or 99 if those leave no doubt.

    Returns
    -------
    pandas.DataFrame
        The ``statistic``, ``pvalue`` and ``mc_error`` of `kupiec`, `christoffersen`,
        `dynamic_quantile`, `du_escanciano` and `mcneil_frey`, each with its default options.

    Examples
    --------
    >>> import volpm as vp
    >>> y = vp.log_returns(vp.datasets.ecb_rates()["USD"])[:2000]
    >>> risk_tests(vp.backtest(vp.GARCH(), y, window=1000, refit_every=None), 0.05).shape
    (5, 3)
    """
    if not isinstance(backtest, Repeatable):
        raise ModelError("risk_tests takes the result of vp.backtest. For series, use kupiec.")
    check_tail_probability("level", level)
    if backtest._repeatable:
        table = tested(backtest, level, None, checked_samples(bootstrap), seed)
    else:
        table = _as_given(backtest, level, seed)
    table.attrs["notes"] = (*table.attrs["notes"], *(n for n in backtest.notes if n.grave))
    return table


def _as_given(backtest: Repeatable, level: float, seed: Any) -> pd.DataFrame:
    risks = backtest._observed_risks(level)
    y, limit, shortfall, pit = risks.at(_enough(backtest._apart & np.isfinite(risks).all(axis=0)))
    tests = [
        risk.kupiec(y, value_at_risk=limit, level=level),
        risk.christoffersen(y, value_at_risk=limit, level=level),
        dynamic_quantile(y, value_at_risk=limit, level=level),
        du_escanciano(pit, level=level),
        risk.mcneil_frey(y, value_at_risk=limit, expected_shortfall=shortfall, seed=seed),
    ]
    rows = [(test.statistic, test.pvalue, test.mc_error) for test in tests]
    table = pd.DataFrame(rows, pd.Index(TESTS, name="test"), ["statistic", "pvalue", "mc_error"])
    table.attrs["notes"] = (SELDOM,) * backtest._seldom_refitted
    return table


def _enough(rows: np.ndarray) -> np.ndarray:
    if rows.sum() < 4 * LAGS:
        raise DataError(f"{rows.sum()} forecasts are too few to test. Give at least {4 * LAGS}.")
    return rows


def tested(
    backtest: Repeatable, level: float, rows: np.ndarray | None, samples: int = 0, seed: Any = 0
) -> pd.DataFrame:
    """On the periods that `rows` marks, or on all that have a forecast."""
    risks = backtest._observed_risks(level)
    rows = _enough(np.asarray(np.isfinite(risks).all(axis=0)) if rows is None else rows)
    signed = _statistics(level, rows, risks)
    draw = partial(backtest._repeated, level, partial(_extremes, level, rows))
    drawn = simulated_pvalues(draw, _extremes(level, rows, risks) - TIE, samples, seed)
    columns = {"statistic": signed, "pvalue": drawn.pvalues, "mc_error": drawn.errors}
    table = pd.DataFrame(columns, pd.Index(TESTS, name="test")).mask(
        np.isnan(signed)[:, None].repeat(3, 1)
    )
    table.attrs["notes"] = drawn.notes
    return table


def _statistics(level: float, rows: np.ndarray, risks: Risks) -> np.ndarray:
    risks = risks.at(rows)
    coverage = risk.coverage_ratio((hits := risks.hits).sum(), len(hits), level)
    runs = coverage + risk.independence_ratio(*risk.transitions_of(hits))
    quantile = quantile_statistic(hits, risks.value_at_risk, level)
    return np.array(
        [coverage, runs, quantile, depth_statistic(risks.pit, level), risk.size_ratio(risks)]
    )


def _extremes(level: float, rows: np.ndarray, risks: Risks) -> np.ndarray:
    """Each is large where it speaks against the model. A missing t-ratio does not."""
    *ratios, depth, size = _statistics(level, rows, risks)
    return np.array([*ratios, abs(depth), -1e9 if math.isnan(size) else size])
