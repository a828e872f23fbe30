"""The covariates over a forecast's steps: those observed, then a given path or a named rule."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from volpm.data.dates import as_series, beside, is_dated
from volpm.data.returns import as_floats, check_dates, label
from volpm.data.sample import Sample, Term, covariate_columns
from volpm.data.schedule import Schedule
from volpm.errors import DataError, ModelError, unknown_name
from volpm.paths.origin import Origin

RULES = ("last", "mean")


def future_terms(origin: Origin, horizon: int, x: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    """The model's terms as ``(step, term)``, and a note for each rule or holiday."""
    model, given = origin.model, _by_name(origin, x)
    columns, notes = np.ones((horizon, len(model.terms))), {}
    for k, term in enumerate(model.terms):
        if term.role == "observed":  # It is simulated.
            continue
        source = given.get(term.column, "last" if term.slow else None)
        if term.slow and not isinstance(source, str):
            raise DataError(
                f"A forecast takes no path for the slow covariate {term.column!r}. Leave it out, "
                "and the long-run component stays at that of step 1."
            )
        rows, holidays, end = _rows(origin, term.name, source, horizon)
        if holidays:
            notes[term.column] = _holidays(f"The path of {term.name!r}", holidays)
        first = len(rows) - horizon - term.lag
        column = term.read(rows[first : first + horizon].copy())
        if term.role == "late" and np.isnan(column[-1]):  # No step's law reads the last row.
            column[-1] = origin.last[term.name]
        missing = np.isnan(column)
        if isinstance(source, str):
            stand_in = _by_rule(origin, term, source)
            if missing.any():
                column[missing] = stand_in
                notes[term.column] = (
                    f"Beyond its last observation {term.column!r} is held at its {source} value, "
                    "as if that were known: the forecast leaves out the covariate's own "
                    "uncertainty."
                )
        if np.isnan(column).any():
            raise DataError(_missing(origin, term, missing, horizon) + _lacks(end))
        columns[:, k] = column
    if given:
        steps = pd.RangeIndex(1, horizon + 1)
        try:
            model.check_terms(Sample(steps, steps, False, None, model.terms, {}, tuple(columns.T)))
        except DataError as error:
            raise DataError(f"In the forecast's x, counting steps from 1: {error}") from None
    return columns, tuple(notes.values())


def _by_name(origin: Origin, x: Any) -> dict[str, Any]:
    names = list(dict.fromkeys(t.column for t in origin.model.terms if t.role != "observed"))
    if x is None:
        return {}
    if not names:
        raise ModelError("x was given, but the model has no covariates. Drop x.")
    if isinstance(x, str) or (isinstance(x, Real) and (len(names) == 1 or origin.model.width > 1)):
        return dict.fromkeys(names, x)
    given = covariate_columns(x)
    if list(given) == ["x"] and len(names) == 1:
        return {names[0]: given["x"]}
    # A table may hold other columns too, but a stray key of a mapping is a slip.
    strays = [name for name in given if name not in names]
    if strays and (isinstance(x, Mapping) or len(strays) == len(given)):
        raise DataError(unknown_name("covariate", strays[0], names))
    return given


def future_mean(index: pd.Index, mean: Any, horizon: int) -> tuple[Any, tuple[str, ...]]:
    """A mean by step after the returns on `index`, and any note. A dated one is read by date."""
    if not isinstance(mean := as_series(mean), pd.Series) or not _dates_rows(index, mean, horizon):
        return mean, ()
    path, holidays, end = Schedule(index).ahead(mean, index[-1:], horizon, "The mean")
    if len(path) < horizon:
        raise DataError(
            f"The mean has rows for {len(path)} of the {horizon} steps after {label(index[-1])}. "
            f"Give it one for each.{_lacks(end)}"
        )
    return path.to_numpy(), (_holidays("The mean", holidays),) if holidays else ()


def _holidays(subject: str, dates: str) -> str:
    return f"{subject} has no row for some periods, which are taken for holidays: {dates}."


def _lacks(dates: str) -> str:
    return dates and (
        f" The dated rows skip periods ({dates}): add those, or if they are holidays pass a list "
        "with a value a step."
    )


def _rows(origin: Origin, name: str, source: Any, horizon: int) -> tuple[np.ndarray, str, str]:
    """A covariate's recent rows, then one for each step; NaN where it is not known.

    Then the words of `Schedule.ahead` on a dated path.
    """
    before, ahead, holidays, end = origin.recent[name], np.full(horizon, np.nan), "", ""
    if isinstance(source := beside(source, origin.index), Real):
        value = float(source)
        before, source = np.where(np.isnan(before), value, before), np.full(horizon, value)
    elif isinstance(source, pd.Series):
        source = source.rename(name)
        if _dates_rows(origin.index, source, horizon, origin.labelled):
            later = origin.schedule.ahead(source, origin.index, horizon, f"The path of {name!r}")
            before, (source, holidays, end) = origin.rows_before(name, source), later
        elif is_dated(source.index):  # The returns have no dates, but its order still counts.
            check_dates(source)
    if source is not None and not isinstance(source, str):
        path = as_floats(source, flags=True)
        if path.ndim != 1 or len(path) > horizon:
            raise DataError(
                f"The path of {name!r} has the shape {path.shape}, for a horizon of {horizon}. "
                "Give at most one value for each step, starting with the period after the origin."
            )
        ahead[: len(path)] = path
    rows = np.concatenate([before, ahead])
    if np.isinf(rows).any():
        raise DataError(f"The path of {name!r} has an infinite value. Correct it.")
    return rows, holidays, end


def _dates_rows(index: pd.Index, path: pd.Series, horizon: int, labelled: bool = True) -> bool:
    """Whether a path's index is like that of the returns. Small integers only count the steps."""
    if path.index.dtype.kind not in "iu":
        return labelled
    return index.dtype.kind in "iu" and len(path) > 0 and path.index.max() > horizon


def _by_rule(origin: Origin, term: Term, rule: str) -> float:
    power = 2 if term.form == "squared" else 1
    if rule not in RULES:
        raise ModelError(unknown_name("rule for future covariates", rule, RULES))
    if rule == "last":
        return float(origin.last[term.name] ** power)
    return float(origin.totals[term.name][power] / origin.totals[term.name][0])


def _missing(origin: Origin, term: Term, missing: np.ndarray, horizon: int) -> str:
    steps = (np.flatnonzero(missing) + 1 - term.lag).tolist()
    places = [
        f"{k} period(s) before the origin" if k else "the origin"
        for k in (-step for step in steps if step <= 0)
    ]
    if ahead := [step for step in steps if step > 0]:
        unbroken = len(ahead) > 2 and ahead[-1] - ahead[0] == len(ahead) - 1
        listed = f"{ahead[0]} to {ahead[-1]}" if unbroken else ", ".join(map(str, ahead))
        places.append(f"steps {listed}" if len(ahead) > 1 else f"step {listed}")
    return (
        f"A forecast of {horizon} step(s) from {label(origin.label)} needs {term.name!r} (at lag "
        f"{term.lag}) for {' and '.join(places)}, where it is missing. Pass a path, as in "
        f"x={{{term.name!r}: [...]}}, or ask for a rule: x='last' or x='mean'."
    )
