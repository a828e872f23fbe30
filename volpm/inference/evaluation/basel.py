"""The Basel Committee's (1996) traffic light for a backtest of value at risk."""

from __future__ import annotations

import numpy as np
import pandas as pd

from volpm.arguments import whole_number
from volpm.errors import DataError

#: From these probabilities of so many exceptions or fewer, the zone is yellow and red.
YELLOW, RED = 0.95, 0.9999


def traffic_light(hits: pd.Series, level: float, window: int) -> pd.DataFrame:
    """For each run of `window` forecasts, by its last date. If there are fewer, for all of them."""
    from scipy.special import bdtr

    if hits.empty:
        raise DataError("No row has a forecast, so there is nothing to count. Read the notes.")
    window = min(whole_number("window", window, 1), len(hits))
    counts = hits.rolling(window).sum().iloc[window - 1 :].round().astype(int)
    chances = bdtr(counts.to_numpy(), window, level)
    # In a few forecasts, even no exception at all is likelier than 95%.
    zones = np.select([counts == 0, chances >= RED, chances >= YELLOW], [0, 2, 1], 0)
    columns = {"forecasts": window, "exceptions": counts, "probability": chances}
    return pd.DataFrame(columns | {"zone": np.array(["green", "yellow", "red"])[zones]})
