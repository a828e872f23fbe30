"""The result that a command starts from: estimated now, or saved earlier."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import volpm as vp
from volpm.cli import inputs, specs
from volpm.cli.options import Data, Estimation, Spec
from volpm.cli.output import say
from volpm.errors import DataError, ModelError


def estimated(
    data: Data, spec: Spec, estimation: Estimation, time_of_day: bool = False
) -> tuple[Any, inputs.Inputs]:
    """The fit that the options ask for, and what it read."""
    keywords, model = specs.fit_keywords(estimation), specs.one_model(spec)
    read = inputs.read_for(model, data, specs.columns_named(spec), specs.own_terms(spec))
    keywords["time_of_day"] = time_of_day
    if model.width > 1:
        # Each series has returns on its own calendar here, so none is lost in a holiday.
        keywords["common_dates"] = True
    return vp.fit(specs.one_model(spec, read.covariates), read.y, read.x, **keywords), read


def saved_or_estimated(
    saved: str | None,
    data: Data,
    spec: Spec,
    estimation: Estimation,
    time_of_day: bool = False,
    accept: Sequence[str] = (),
) -> tuple[Any, tuple[str, ...]]:
    """A saved result, brought up to date with any file; or else a new fit. Also what was read."""
    from volpm.io.archive.container import is_saved

    if saved is None and data.file is not None and is_saved(data.file):
        saved, data = data.file, replace(data, file=None)
    if accept and (saved is None or data.file is None):
        raise DataError("--accept is for newer data beside a saved fit. Drop it.")
    if saved is None:
        result, read = estimated(data, spec, estimation, time_of_day)
        return result, read.notes
    if spec != Spec() or estimation != Estimation():
        raise ModelError("A saved result has its own model and estimates. Drop those options.")
    if data.file is None and data != Data():
        raise DataError("A saved result has its own data. For newer data: FILE --fit SAVED.")
    result = vp.load(saved)
    if time_of_day and getattr(result, "time_of_day", None) is None:
        raise ModelError("The saved result has no time of day. Fit it again with --time-of-day.")
    say(note := f"Loaded {result.model.label} from {saved}.")
    if data.file is None:
        return result, (note,)
    result, notes = _updated(result, data, accept)
    return result, (note, *notes)


def _updated(result: Any, data: Data, accept: Sequence[str]) -> tuple[Any, tuple[str, ...]]:
    import numpy as np

    from volpm.data.dates import in_zone_of, rows_at
    from volpm.data.returns import label

    if not hasattr(result, "update") or result.model.width > 1 or result.model.durations:
        raise ModelError("Only a fit to one series of returns takes newer data. Fit it again.")
    known, name = result.returns, result._likelihood.sample.name
    if data.column is None and isinstance(name, str):
        data = replace(data, column=[name])
    terms = result.model.terms
    read = inputs.read_for(result.model, data, [t.name for t in terms if not t.slow], terms)
    last = known.index[-1]
    daily = result._track.origin.schedule.daily
    rows = rows_at(read.y.index, known.index, "The file", daily)
    if rows[-1] < 0:
        raise DataError(
            f"The file must include the last return of the saved fit, at {label(last)}, so that "
            "no period is lost between them. Give a file that starts earlier."
        )
    shared, again = known[rows >= 0], read.y.to_numpy()[rows[rows >= 0]]
    # Prices adjusted anew for a dividend round otherwise, which moves returns a little.
    differ = np.abs(shared - again) > 0.05 * np.sqrt(np.mean(shared**2))
    if differ.mean() > 0.2 or differ.iloc[-1]:
        raise DataError(
            f"The file's returns differ from those of the saved fit, last at "
            f"{label(shared.index[differ][-1])}. Check --column and the units, or fit again."
        )
    new = read.y.iloc[rows[-1] + 1 :].rename(name)  # The overlap has shown that they are one.
    if len(new):
        new = new.set_axis(in_zone_of(new.index, known.index, "The file", daily))
        result = result.update(new, read.x, accept=list(accept))
    say(note := f"Took in {len(new):,} return(s) after {label(last)}, at the saved parameters.")
    return result, (*read.notes, note)
