"""The time of day in the saved format."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from volpm.data.sessions import DAY, WEEK, Sessions
from volpm.io.archive.labels import describe_zone, restore_zone
from volpm.results.formats.likelihoods import Entry, floats
from volpm.results.time_of_day import TimeOfDay


def describe_season(season: TimeOfDay) -> dict[str, Any]:
    return {
        "times": season.factors.index.as_unit("us").asi8,
        "factors": season.factors.to_numpy().ravel(),
        **({"series": list(season.factors)} if season.factors.ndim > 1 else {}),
        "slots": season._sessions.slots,
        "zone": describe_zone(season.zone),
        "zoned": season._zoned,
    }


def restore_season(document: Entry) -> TimeOfDay | None:
    if (entry := document.get("time_of_day")) is None:
        return None
    times, slots = _rising(entry["times"], DAY), _rising(entry["slots"], WEEK)
    factors = floats(entry["factors"], len(times) * len(series := entry.get("series", ["factor"])))
    if not (np.isfinite(factors) & (factors > 0)).all():
        raise ValueError("a factor of its time of day is not a positive number")
    zone = None if entry["zone"] is None else restore_zone(entry["zone"])
    by_time = pd.DataFrame(factors.reshape(len(times), -1), times.view("m8[us]"), series).squeeze(
        axis=1
    )
    return TimeOfDay(by_time, Sessions(slots, zone), bool(entry["zoned"]))


def _rising(values: Any, end: int) -> np.ndarray:
    times = np.array(values, dtype=np.int64)
    if not len(times) or (np.diff(times, prepend=-1, append=end) <= 0).any():
        raise ValueError("the times of its time of day are out of order")
    return times
