"""Carry a path over new observations at fixed parameters, reading nothing but its origin."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from volpm.data.calendar import on_one_calendar
from volpm.data.dates import appended, as_dates, as_pandas, as_series, beside, in_zone_of
from volpm.data.gaps import gap_notes, spans_of
from volpm.data.returns import as_floats, check_dates, label
from volpm.data.sample import Sample, align, covariate_columns, lagged, with_slow_terms
from volpm.data.sizes import Sizes, check_name
from volpm.errors import DataError, ModelError, unknown_name
from volpm.models.multivariate.margins import as_observed
from volpm.models.tree.likelihood import Likelihood
from volpm.paths.continued import Continued
from volpm.paths.origin import Origin, last_of, totals_of

#: What a user may vouch for in new returns: a long gap before or among them, and their size.
ACCEPTED = ("closure", "size")


@dataclass(frozen=True, eq=False)
class Track:
    """A path at fixed parameters: over the `first` sample, and then over any updates.

    The samples are joined only when a whole path is asked for. `chain` holds the latest update and
    the chain before it; tracks share it, so that none copies it. `end` is the origin after it.
    """

    first: Likelihood
    theta: np.ndarray
    loglik: float
    added: int = 0
    chain: tuple[Any, ...] = ()
    end: Origin | None = None
    #: Those of the first sample, if an earlier track has them.
    known_sizes: Sizes | None = None
    later_gaps: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        chain = (self.updates, ()) if self.chain else ()  # pickle would recurse along a long one
        return Track, (
            self.first,
            self.theta,
            self.loglik,
            self.added,
            chain,
            self.end,
            None,
            self.later_gaps,
        )

    @cached_property
    def origin(self) -> Origin:
        return self.end or Origin.of(self.first, self.theta)

    @property
    def has_gaps(self) -> bool:
        return self.first.sample.spans is not None or self.later_gaps

    @property
    def updates(self) -> Sample:
        """All rows after the first sample."""
        pieces, chain = [], self.chain
        while chain:
            piece, chain = chain
            pieces.append(piece)
        return joined(pieces[::-1])

    @cached_property
    def likelihood(self) -> Likelihood:
        """That of the joined sample, which starts exactly as the first does at `theta`."""
        if not self.chain:
            return self.first
        return Continued.of_both(self.first, self._whole(), self.theta)

    def shocks(self) -> np.ndarray:
        return self.likelihood.shocks(self.theta)

    def white_shocks(self) -> np.ndarray:
        return self.likelihood.white_shocks(self.theta)

    @cached_property
    def sizes(self) -> Sizes:
        return self.known_sizes or Sizes(self.first.sample)

    def _whole(self) -> Sample:
        return joined([self.first.sample, self.updates]) if self.chain else self.first.sample

    def notes(self) -> Iterator[str]:
        """On what the updates were let through with."""
        if not self.chain:
            return
        first, updates = self.first.sample, self.updates
        dates = appended(first.index[-1:], updates.index)
        if first.labelled and (lacking := self.origin.schedule.lacking(dates)):
            yield (
                f"The new returns skip some periods, latest first: {lacking}. Unless the market "
                "was closed then, returns are missing."
            )
        if self.first.model.observes_as_given:
            yield from self.sizes.notes(updates)

    def update(
        self,
        y: Any,
        x: Any,
        accept: str | Collection[str] = (),
        convert: Callable[[Sample], Sample] | None = None,
    ) -> Track:
        """This path, carried over new returns that continue it, as `convert` leaves them."""
        accepted = accept if isinstance(accept, list | tuple | set) else [accept]
        for name in accepted:
            if name not in ACCEPTED:
                raise ModelError(unknown_name("thing to accept", name, ACCEPTED))
        piece = new_rows(self.origin, y, x, "closure" in accepted)
        piece = piece if convert is None or not len(piece) else convert(piece)
        check_name(self.first.sample, piece)
        if "size" not in accepted and self.first.model.observes_as_given:
            self.sizes.check(piece, self._whole)
        return self.over(piece)

    def over(self, piece: Sample) -> Track:
        """This path, carried over rows that directly follow it."""
        if not len(piece):
            return self._waiting(piece.unread)
        end, loglik = _advance(self.origin, piece)
        grown = (self.loglik + loglik, self.added + len(piece), (piece, self.chain))
        return Track(
            self.first,
            self.theta,
            *grown,
            end,
            self.sizes,
            self.later_gaps or piece.spans is not None,
        )

    def _waiting(self, dates: pd.Index | None) -> Track:
        """One series, after these dates without a return."""
        before = self.origin.calendar[1]
        unread = dates if before is None else before.union(dates)
        end = replace(self.origin, calendar=(False, unread))
        if self.chain:
            chain = (replace(self.chain[0], unread=unread), self.chain[1])
            return replace(self, chain=chain, end=end)
        first = replace(self.first, sample=replace(self.first.sample, unread=unread))
        return replace(self, first=first, end=end)


def _advance(origin: Origin, piece: Sample) -> tuple[Origin, float]:
    model, (theta,) = origin.model, origin.theta
    model.check_terms(piece)
    likelihood = Likelihood(model, piece, "state", tuple(origin.state[0].tolist()))
    loglik = likelihood.checked_loglik(theta)
    moved = Origin.after(model, piece, origin.theta, likelihood.state(theta)[None])

    depth, totals, last = max([1, *(term.lag for term in model.terms)]), {}, {}
    for name, rows in piece.history.items():
        late = rows[: -len(piece)][np.isnan(origin.recent[name])]
        totals[name] = origin.totals[name] + totals_of(late) + moved.totals[name]
        last[name] = last_of(np.append(origin.last[name], rows))
    index = moved.index if len(piece) >= depth else appended(origin.index, piece.index)[-depth:]
    ages = moved.ages + origin.ages * np.isnan(piece.y).all(axis=-1)
    kept: dict[str, Any] = {"totals": totals, "last": last, "schedule": origin.schedule}
    return replace(moved, index=index, ages=ages, **kept), loglik


def joined(samples: Sequence[Sample]) -> Sample:
    """One sample from consecutive ones. Where covariate rows overlap, the later sample's count."""
    first, history = samples[0], {}
    for name in first.history:
        parts = [sample.history[name][: len(sample)] for sample in samples]
        history[name] = np.concatenate([*parts, samples[-1].history[name][len(samples[-1]) :]])
    spans = None
    if any(sample.spans is not None for sample in samples):
        each = [np.ones(s.y.shape, int) if s.spans is None else s.spans for s in samples]
        spans = np.concatenate(each, axis=-1)
    return replace(
        first,
        spans=spans,
        y=np.concatenate([sample.y for sample in samples], axis=-1),
        index=appended(*(sample.index for sample in samples)),
        history=history,
        columns=tuple(map(np.concatenate, zip(*(s.columns for s in samples), strict=True))),
        notes=tuple(dict.fromkeys(note for sample in samples for note in sample.notes)),
        unread=samples[-1].unread,
    )


def _new_returns(origin: Origin, y: Any) -> tuple[Sample, np.ndarray]:
    """The checked returns, and which of the given rows they are."""
    model, (common_dates, unread) = origin.model, origin.calendar
    if model.width > 1:
        names = model.layout.series
        if isinstance(y := as_pandas(y), pd.Series) and set(names) <= set(map(str, y.index)):
            y = y.to_frame().T  # one row of a frame
        ragged = model.takes_gaps
        calendar = on_one_calendar(y, names, common_dates, ragged=ragged, continuing=True)
        if unread is not None and calendar.labelled and not unread.isin(calendar.dates).all():
            raise DataError(
                f"The returns of {label(unread[0])} were incomplete, so they have not been read "
                "yet. Start the new rows there."
            )
        piece = as_observed(model, calendar.sample({}, (), origin.ages))
        if piece.ragged and model.terms:
            raise DataError(
                "Margins with covariates take new returns without gaps, since their lags follow "
                "their own dates. Pass the whole sample to refit(y, x)."
            )
        return piece, np.isin(np.arange(len(calendar.dates)), calendar.rows)
    y, notes = model.families[0].observations(
        [y] if np.isscalar(y) or getattr(y, "shape", None) == () else y
    )
    if model.observes_as_given and getattr(y := as_series(y), "ndim", 1) == 1:
        gaps = np.isnan(values := as_floats(y))
        if gaps.ndim == 1 and gaps.any():
            piece = align(
                y.fillna(0.0) if isinstance(y, pd.Series) else np.where(gaps, 0.0, values), {}, ()
            )
            return replace(piece, y=values.copy()), ~gaps
    piece = align(y := as_series(y), {}, ())
    if len(piece) < len(y):
        raise DataError(f"{model.name} takes no missing values. Drop those rows.")
    return replace(piece, notes=(*notes, *piece.notes)), np.ones(len(y), dtype=bool)


def _on_own_dates(origin: Origin, piece: Sample, index: pd.Index, closure: bool) -> Sample:
    """The rows of one series without their gaps, which may have begun before them."""
    unread, y = origin.calendar[1], piece.y
    if unread is not None and not piece.labelled:
        index = index + len(unread)
    if unread is not None and len(unread := unread[unread < index[0]]):
        index, y = appended(unread, index), np.append(np.full(len(unread), np.nan), y)
    if origin.labelled and piece.labelled:
        origin.schedule.check(origin.index, index, closure)
    if not (gaps := np.isnan(y)).any():
        return replace(piece, index=index)
    end, spans = len(y) - int(np.append(gaps[::-1], False).argmin()), spans_of(y, index, 0)[~gaps]
    notes, later = tuple(gap_notes(spans, index[~gaps])), index[end:] if end < len(y) else None
    return replace(piece, y=y[~gaps], index=index[~gaps], notes=notes, unread=later).spanning(spans)


def new_rows(origin: Origin, y: Any, x: Any, closure: bool = False) -> Sample:
    """The rows that follow an origin. With `closure`, they may do so after a hole."""
    model, given = origin.model, covariate_columns(x)
    if given and not model.terms:
        raise ModelError("x was given, but the model has no covariates. Drop x.")
    piece, rows = _new_returns(origin, y)
    index, history = _index_after(origin, piece), {}
    if model.width == 1:
        index = (piece := _on_own_dates(origin, piece, index, closure)).index
        if not len(piece):
            return piece
    elif origin.labelled and piece.labelled:
        origin.schedule.check(origin.index, index, closure)
    terms = tuple(term for term in model.terms if not term.slow)
    for name in dict.fromkeys(term.name for term in terms):
        if name not in given and not (list(given) == ["x"] and len(origin.recent) == 1):
            problem = unknown_name("covariate", name, given) if given else None
            raise DataError(problem or f"The model needs the covariate {name!r}. Pass it in x.")
        column = given.get(name, given.get("x"))
        history[name] = _history(origin, name, column, index, piece.labelled, rows)
    piece = replace(piece, index=index, labelled=origin.labelled, terms=terms, history=history)
    for term in terms:
        rows = history[term.name]
        first = len(rows) - len(piece) - term.lag
        if (wrong := np.isnan(rows[first : first + len(piece)])).any():
            row = int(wrong.argmax()) - term.lag
            where = piece.place(row) if row >= 0 else f"{-row} row(s) before the new returns"
            raise DataError(
                f"Covariate {term.name!r} is missing {where}, which the update needs. Give x a "
                "row for that date."
            )
    columns = tuple(lagged(history[term.name], term, len(piece)) for term in terms)
    whole = with_slow_terms(replace(piece, columns=columns), model.terms, given, index)
    if len(whole) < len(piece):
        raise DataError(
            f"{whole.notes[-1]} An update takes every return: give x all the periods that they "
            "read."
        )
    return whole


def _index_after(origin: Origin, piece: Sample) -> pd.Index:
    if not piece.labelled:
        if origin.index.dtype.kind not in "iu":
            raise DataError(
                "The earlier returns are dated and the new ones are not, so an overlap could not "
                "be seen. Pass a pandas Series with their dates, as in y.loc[[date]]."
            )
        return pd.RangeIndex(origin.label + 1, origin.label + 1 + len(piece))
    earlier, dates = as_dates(origin.index), as_dates(piece.index)
    try:
        if (getattr(earlier, "tz", None) is None) != (getattr(dates, "tz", None) is None):
            raise TypeError
        dates = in_zone_of(dates, earlier, "The new returns", origin.schedule.daily)
        follows = dates[0] > earlier[-1]
    except (TypeError, ValueError):
        raise DataError(
            f"The new returns' index ({piece.index.dtype}) cannot follow the earlier one "
            f"({origin.index.dtype}). Index both alike, time zone included."
        ) from None
    if not follows:
        raise DataError(
            f"The new returns overlap the earlier ones: they start at {label(piece.index[0])}, and "
            f"the last one seen is at {label(origin.label)}. Pass only those after it."
        )
    return piece.index if piece.index.dtype == origin.index.dtype else dates


def _history(
    origin: Origin, name: str, column: Any, dates: pd.Index, labelled: bool, kept: np.ndarray
) -> np.ndarray:
    length, column = len(kept), beside(column, dates)
    if isinstance(column, pd.Series) and (labelled or len(column) != length):
        check_dates(column := column.rename(name))
        before, new = origin.rows_before(name, column), origin.values_at(name, column, dates)
    else:
        before, new = origin.recent[name], np.atleast_1d(as_floats(column, flags=True))
        if new.shape != (length,):
            raise DataError(
                f"Covariate {name!r} has the shape {new.shape}, but there are {length:,} new "
                "returns. Give it one row for each, or pass both as pandas objects."
            )
        new = new[kept]
    rows = np.concatenate([before, new])
    if np.isinf(rows).any():
        raise DataError(f"Covariate {name!r} has an infinite value. Correct it.")
    return rows
