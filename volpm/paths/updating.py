"""Carry a path over new observations at fixed parameters, reading nothing but its origin."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from volpm.data.returns import as_floats, check_dates, label
from volpm.data.sample import Sample, align, covariate_columns, lagged
from volpm.errors import DataError, ModelError, unknown_name
from volpm.models.core.likelihood import Likelihood
from volpm.paths.origin import Origin, last_of, totals_of
from volpm.qml.given import checked_loglik


def advance(origin: Origin, y: Any, x: Any) -> tuple[Origin, Sample, float]:
    """The new origin, the new rows and their log-likelihood, for one parameter vector."""
    model, (theta,) = origin.model, origin.theta
    piece = _new_rows(origin, y, x)
    model.check_signs(piece)
    likelihood = Likelihood(model, piece, "state", tuple(origin.state[0].tolist()))
    loglik = checked_loglik(likelihood, theta)
    moved = Origin.after(model, piece, origin.theta, likelihood.final_state(theta)[None])

    depth, totals, last = max([1, *(term.lag for term in model.terms)]), {}, {}
    for name, rows in piece.history.items():
        late = rows[: -len(piece)][np.isnan(origin.recent[name])]
        totals[name] = origin.totals[name] + totals_of(late) + moved.totals[name]
        last[name] = last_of(np.append(origin.last[name], rows))
    index = moved.index if len(piece) >= depth else origin.index.append(piece.index)[-depth:]
    return replace(moved, index=index, totals=totals, last=last), piece, loglik


def joined(samples: Sequence[Sample]) -> Sample:
    """One sample from consecutive ones. Where covariate rows overlap, the later sample's count."""
    first, history = samples[0], {}
    for name in first.history:
        parts = [sample.history[name][: len(sample)] for sample in samples]
        history[name] = np.concatenate([*parts, samples[-1].history[name][len(samples[-1]) :]])
    return replace(
        first,
        y=np.concatenate([sample.y for sample in samples]),
        index=first.index.append([sample.index for sample in samples[1:]]).rename(first.index.name),
        history=history,
        columns=tuple(map(np.concatenate, zip(*(s.columns for s in samples), strict=True))),
        notes=tuple(dict.fromkeys(note for sample in samples for note in sample.notes)),
    )


def continuing(likelihood: Likelihood, theta: np.ndarray, sample: Sample) -> Likelihood:
    """The likelihood of a longer sample that starts exactly as this one does at `theta`."""
    if likelihood.start != "sample":
        return replace(likelihood, sample=sample)
    program = likelihood.program
    names = [f"initial:{name}:{lag}" for name, lag in program.slots]
    settings = likelihood.run(program.values(*names), theta)[0].tolist() if names else []
    return replace(likelihood, sample=sample, start="state", settings=tuple(settings))


def _new_rows(origin: Origin, y: Any, x: Any) -> Sample:
    model, given = origin.model, covariate_columns(x)
    if given and not model.terms:
        raise ModelError("x was given, but the model has no covariates. Drop x.")
    y, notes = model.family.observations([y] if np.ndim(y) == 0 else y)
    piece = align(y, {}, ())
    own_index = y.index if piece.labelled else pd.RangeIndex(len(y))
    if piece.index[0] != own_index[0]:
        raise DataError(
            "The first new return is missing (NaN), which would leave a gap. If it comes from "
            "vp.log_returns or diff(), include the last price before the new ones."
        )
    index, history = _index_after(origin, piece), {}
    for name in origin.recent:
        if name not in given and not (list(given) == ["x"] and len(origin.recent) == 1):
            problem = unknown_name("covariate", name, given) if given else None
            raise DataError(problem or f"The model needs the covariate {name!r}. Pass it in x.")
        column = given.get(name, given.get("x"))
        history[name] = _history(origin, name, column, piece, len(own_index))
    piece = replace(
        piece,
        index=index,
        labelled=origin.labelled,
        terms=model.terms,
        history=history,
        notes=(*notes, *piece.notes),
    )
    for term in model.terms:
        rows = history[term.name]
        first = len(rows) - len(piece) - term.lag
        if (wrong := np.isnan(rows[first : first + len(piece)])).any():
            row = int(wrong.argmax()) - term.lag
            where = piece.place(row) if row >= 0 else f"{-row} row(s) before the new returns"
            raise DataError(
                f"Covariate {term.name!r} is missing {where}, which the update needs. Give x a "
                "row for that date."
            )
    columns = tuple(lagged(history[term.name], term, len(piece)) for term in model.terms)
    return replace(piece, columns=columns)


def _index_after(origin: Origin, piece: Sample) -> pd.Index:
    if not piece.labelled:
        if origin.index.dtype.kind not in "iu":
            raise DataError(
                "The earlier returns are dated and the new ones are not, so an overlap could not "
                "be seen. Pass a pandas Series with their dates, as in y.loc[[date]]."
            )
        return pd.RangeIndex(origin.label + 1, origin.label + 1 + len(piece))
    try:
        follows = piece.index[0] > origin.label
    except TypeError:
        raise DataError(
            f"The new returns' index ({piece.index.dtype}) cannot follow the earlier one "
            f"({origin.index.dtype}). Index both alike, time zone included."
        ) from None
    if not follows:
        raise DataError(
            f"The new returns overlap the earlier ones: they start at {label(piece.index[0])}, and "
            f"the last one seen is at {label(origin.label)}. Pass only those after it."
        )
    zone = getattr(origin.index, "tz", None)
    return piece.index if zone is None else piece.index.tz_convert(zone)


def _history(origin: Origin, name: str, column: Any, piece: Sample, length: int) -> np.ndarray:
    if isinstance(column, pd.Series) and (piece.labelled or len(column) != length):
        check_dates(column.rename(name))
        dates = piece.index if piece.labelled else _index_after(origin, piece)
        before, new = origin.rows_before(name, column), as_floats(column.reindex(dates))
    else:
        before, new = origin.recent[name], np.atleast_1d(as_floats(column))
        if new.shape != (length,):
            raise DataError(
                f"Covariate {name!r} has the shape {new.shape}, but there are {length:,} new "
                "returns. Give it one row for each, or pass both as pandas objects."
            )
    rows = np.concatenate([before, new[: len(piece)]])
    if np.isinf(rows).any():
        raise DataError(f"Covariate {name!r} has an infinite value. Correct it.")
    return rows
