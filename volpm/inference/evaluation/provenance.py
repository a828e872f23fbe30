"""The backtest behind a series of forecasts, whose estimation a test of them must allow for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from volpm.data.dates import rows_at
from volpm.errors import DataError
from volpm.inference.evaluation.inputs import Matched
from volpm.inference.hypotheses.bootstrap import simulated_pvalues
from volpm.inference.hypotheses.outcome import HypothesisTest
from volpm.notes import Note

TIE = 1e-8  # statistics this close are one value, reached with different rounding

AS_GIVEN = Note(
    "estimation-error",
    "This law takes the forecasts as given. If they rest on an estimate that is seldom renewed, it "
    "rejects a true model too often. Pass a one-step backtest's own series, or use "
    "vp.evaluation.risk_tests on the backtest.",
)


class Risks(NamedTuple):
    """What happened in each period, and what was forecast for it."""

    returns: np.ndarray
    value_at_risk: np.ndarray
    expected_shortfall: np.ndarray
    pit: np.ndarray

    @property
    def hits(self) -> np.ndarray:
        return self.returns < -self.value_at_risk

    def at(self, rows: np.ndarray) -> Risks:
        return Risks(*(column[rows] for column in self))


Statistics = Callable[[Risks], Any]


@runtime_checkable
class Repeatable(Protocol):
    """A backtest, as its tests see it."""

    @property
    def notes(self) -> tuple[Note, ...]: ...

    @property
    def returns(self) -> pd.Series: ...

    @property
    def _seldom_refitted(self) -> bool: ...

    @property
    def _repeatable(self) -> bool: ...

    @property
    def _apart(self) -> np.ndarray: ...

    def _observed_risks(self, level: float) -> Risks: ...

    def _repeated(
        self, level: float, statistics: Statistics, count: int, generator: np.random.Generator
    ) -> list[np.ndarray]:
        """The statistics of the same backtest on samples of its fitted model."""


class _Link(dict[str, Any]):
    """It stands in ``Series.attrs``, which pandas copies deeply and may write as JSON. A copy keeps
    the backtest, and a file keeps the level alone.
    """

    backtest: Repeatable
    #: How many rows share a period.
    reach: int = 1

    def overlaps(self, dates: pd.Index | None) -> bool:
        if self.reach == 1 or dates is None:
            return False
        rows = rows_at(self.backtest.returns.index, dates, "The backtest")
        return bool(rows.min() >= 0 and np.diff(rows).min() < self.reach)

    def __deepcopy__(self, memo: Any) -> _Link:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def linked(series: pd.Series, backtest: Repeatable, level: float, reach: int = 1) -> pd.Series:
    series.attrs["backtest"] = link = _Link(level=float(level))
    link.backtest, link.reach = backtest, reach
    return series


def allowing_for_estimation(
    test: HypothesisTest,
    forecasts: Any,
    matched: Matched,
    statistic: Statistics,
    level: float | None = None,
    seed: Any = 0,
) -> HypothesisTest:
    """The `test`, with a p-value from repetitions of the backtest that made `forecasts` if its
    estimates call for that. `statistic` is large where it speaks against the model.
    """
    link = getattr(forecasts, "attrs", {}).get("backtest")
    if isinstance(link, _Link) and link.overlaps(matched.index):
        raise DataError(
            "These forecasts are of periods that overlap, so their exceedances come in runs. "
            "Backtest with step= at the horizon, or use vp.evaluation.risk_tests."
        )
    if isinstance(link, _Link) and not link.backtest._seldom_refitted:
        return test
    if isinstance(link, _Link) and link.backtest._repeatable and level in (None, link["level"]):
        backtest, level = link.backtest, link["level"]
        rows = rows_at(backtest.returns.index, matched.index, "The backtest")
        risks = backtest._observed_risks(level).at(rows)
        # Pandas hands the link on to whatever is computed from the series.
        same = (any(np.allclose(c, own, 1e-12, 0) for own in risks) for c in matched.columns)
        if rows.min() >= 0 and all(same):
            draw = partial(backtest._repeated, level, lambda again: statistic(again.at(rows)))
            drawn = simulated_pvalues(draw, statistic(risks) - TIE, 0, seed)
            law = f"bootstrap of the backtest; {drawn.samples:,} samples"
            pvalue, error, notes = float(drawn.pvalues), float(drawn.errors), drawn.notes
            return replace(
                test, law=law, pvalue=pvalue, mc_error=error, notes=(*test.notes, *notes)
            )
    return replace(test, notes=(*test.notes, AS_GIVEN))
