"""The asymmetric log-ACD model of durations, which is log-GARCH on their signed roots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from volpm.data.dates import beside
from volpm.data.returns import as_floats, label
from volpm.data.sample import covariate_columns
from volpm.errors import DataError, ModelError, unknown_name
from volpm.models.core.names import Named, Tensor, Tensors
from volpm.models.families.log_garch import LogGARCH
from volpm.models.families.orders import OrderedFamily


@dataclass(frozen=True, kw_only=True)
class LogACD(LogGARCH):
    """Bauwens and Giot's (2003) model of the durations ``d`` between price changes.

    ``d = psi u`` with ``E u = 1``, and ``log psi = omega + sum((alpha_pos 1{up} + alpha_neg
    1{down}) log d) + sum(beta log psi) + pi'x``. Pass a frame or a mapping with the columns
    ``duration`` and ``direction``, whose sign alone is read; the fit has ``psi`` as
    `expected_durations`. Gaussian QML on ``sqrt(d) * direction`` is exponential QML on ``d``.

    Parameters
    ----------
    arch, garch : int or list of int
        The lags of the durations and of their expectations: a count, or the lags themselves.
    symmetric : bool
        One ``alpha`` for both directions. A bare series of durations will then do.
    unchanged : "merge" or "carry"
        For a direction of zero. "merge" adds its duration to the next event that moves the price,
        which gives price durations. "carry" keeps the event, with the last direction before it.
    zeros : "drop" or "impute"
        For a duration that is still zero after that. "drop" counts the event as part of the one
        before. "impute" keeps it, with ``log psi - 1.27`` for ``log d``, as `LogGARCH` does.

    Examples
    --------
    >>> roots, _ = LogACD().observations({"duration": [1, 3, 9, 0], "direction": [0, 1, -1, 1]})
    >>> roots.to_dict()
    {1: 2.0, 2: -3.0}
    """

    unchanged: Literal["merge", "carry"] = "merge"
    zeros: Literal["drop", "impute"] = "drop"  # type: ignore[assignment]
    durations: ClassVar[bool] = True

    def __post_init__(self) -> None:
        OrderedFamily.__post_init__(self)
        for name, rules in (("unchanged", ("merge", "carry")), ("zeros", ("drop", "impute"))):
            if getattr(self, name) not in rules:
                raise ModelError(unknown_name(f"rule for {name}", getattr(self, name), rules))

    def constraints(self, p: Named, e: Tensor) -> Tensors:
        if any(name in p and p[name] != {} for name in ("mu", "coef")):
            raise ModelError("LogACD takes no mean: omega sets the level. Drop mean=.")
        return super().constraints(p, e)

    def observations(self, y: Any) -> tuple[Any, Sequence[str]]:
        duration, direction, index = self._columns(y)
        rows, notes = np.flatnonzero(direction), []
        if not len(rows):
            raise DataError(
                "Every direction is zero. Pass the durations alone, to LogACD(symmetric=True)."
            )
        if self.unchanged == "merge":
            if flat := len(direction) - len(rows):
                notes.append(
                    f"{flat:,} events leave the price unchanged: each one's duration is added to "
                    "the next change's, and any after the last are left out (unchanged='merge')."
                )
            duration = np.add.reduceat(duration[: rows[-1] + 1], np.append(0, rows[:-1] + 1))
            direction = direction[rows]
        else:
            if flat := len(direction) - len(rows):
                notes.append(
                    f"{flat:,} events leave the price unchanged: each takes the last direction, "
                    "and any before the first are left out (unchanged='carry')."
                )
            moved, rows = rows, np.arange(rows[0], len(direction))
            duration = duration[rows]
            direction = direction[moved[np.searchsorted(moved, rows, side="right") - 1]]
        kept = duration > 0 if self.zeros == "drop" else np.ones(len(rows), dtype=bool)
        if instant := np.count_nonzero(duration == 0):
            rule = {
                "drop": "each counts as part of the event before it",
                "impute": "their logarithm is replaced by log psi - 1.27",
            }[self.zeros]
            notes.append(f"{instant:,} durations are zero: {rule} (zeros={self.zeros!r}).")
        roots = np.sqrt(duration) * direction
        return pd.Series(roots[kept], index[rows[kept]], name="duration"), notes

    def _columns(self, y: Any) -> tuple[np.ndarray, np.ndarray, pd.Index]:
        """The checked durations, the signs of their directions, and their index."""
        table = isinstance(y, Mapping | pd.DataFrame) or hasattr(y, "get_columns")
        columns = covariate_columns(y) if table else {"duration": y}
        # Events may share a time, so a table's column of times is not their index.
        columns = {name: beside(column, pd.RangeIndex(0)) for name, column in columns.items()}
        if "duration" not in columns or ("direction" not in columns and not self.symmetric):
            raise DataError(
                "LogACD needs a frame with the columns 'duration' and 'direction', and has "
                f"{list(columns) if table else 'one series'}. Without directions, use "
                "LogACD(symmetric=True)."
            )
        given = columns["duration"]
        if getattr(getattr(given, "dtype", None), "kind", "") == "m":
            raise DataError("Give the durations a unit, as with .dt.total_seconds().")
        duration = as_floats(given)
        # A symmetric model reads no sign, and signs that alternate are not mistaken for prices.
        signs = columns.get("direction", np.resize([1.0, -1.0], duration.size))
        direction = as_floats(signs)
        if duration.ndim != 1 or direction.shape != duration.shape:
            raise DataError("duration and direction must be two columns of the same length.")
        index = given.index if isinstance(given, pd.Series) else pd.RangeIndex(len(duration))
        if isinstance(signs, pd.Series) and not signs.index.equals(index):
            raise DataError("duration and direction have different indexes. Align them first.")
        for name, values, valid in (
            ("duration", duration, np.isfinite(duration) & (duration >= 0)),
            ("direction", direction, np.isfinite(direction)),
        ):
            if not valid.all():
                row = int(valid.argmin())
                raise DataError(
                    f"The {name} of event {label(index[row])} is {values[row]:g}. Durations must "
                    "be non-negative and directions known: correct the event or drop it."
                )
        return duration, np.sign(direction), index

    def simulated(self, returns: np.ndarray, volatility: np.ndarray) -> dict[str, np.ndarray]:
        """The events of a simulated path. A shock ``z`` is ``sqrt(u)`` with a direction."""
        return {
            "duration": returns**2,
            "direction": np.sign(returns),
            "expected_duration": volatility**2,
        }

    def notes(self, params: Mapping[str, float], residuals: np.ndarray) -> list[str]:
        notes = [
            "The returns, the residuals, the log-likelihood and the diagnostics are those of "
            "sqrt(duration) * direction, and a variance is an expected duration. Autocorrelation "
            "in these shocks is that of the directions, which the model leaves free."
        ]
        if not self.symmetric:
            notes.append(
                "The asymmetric log-ACD is a different model in different units of time: "
                "rescaling the durations changes its fit."
            )
        return notes
