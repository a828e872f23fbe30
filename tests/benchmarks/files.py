"""How fast a clean CSV file loads, against pandas.read_csv with its dates parsed."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from volpm.data.files import read_table


def write_quotes(path, rows, frequency, date_format=None):
    rng = np.random.default_rng(0)
    close = 1000 * np.exp(np.cumsum(rng.normal(0, 0.5 / np.sqrt(rows), rows)))
    frame = pd.DataFrame(
        {"Open": close * 0.999, "High": close * 1.01, "Low": close * 0.99, "Close": close},
        index=pd.date_range("2000-01-03", periods=rows, freq=frequency, name="Date"),
    ).round(4)
    frame["Volume"] = rng.integers(10**5, 10**8, rows)
    frame.to_csv(path, date_format=date_format)
    return path


def write_panel(path, rows, columns):
    prices = 100 + np.random.default_rng(0).random((rows, columns))
    days = pd.bdate_range("2000-01-03", periods=rows, name="Date")
    pd.DataFrame(prices.round(4), days).add_prefix("S").to_csv(path)
    return path


def best_times(calls, repeats):
    """Processor time, with the calls taking turns so that a busy machine slows all alike."""
    times = np.empty((repeats, len(calls)))
    for repeat, position in np.ndindex(times.shape):
        start = time.process_time()
        calls[position]()
        times[repeat, position] = time.process_time() - start
    return times.min(axis=0)


def against_pandas(path, repeats):
    calls = [lambda: read_table(path), lambda: pd.read_csv(path, index_col=0, parse_dates=True)]
    ours, theirs = best_times(calls, repeats)
    return float(ours / theirs)


def measure() -> list[tuple[str, float, str]]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        daily = write_quotes(folder / "daily.csv", 5_000, "B")
        american = write_quotes(folder / "american.csv", 5_000, "B", "%m/%d/%Y")
        wide = write_panel(folder / "wide.csv", 2_500, 500)
        medium = write_quotes(folder / "medium.csv", 100_000, "min")
        large = write_quotes(folder / "large.csv", 1_000_000, "min")
        short, long = best_times([lambda: read_table(medium), lambda: read_table(large)], 3)
        return [
            ("read_table / read_csv, 5,000 rows", against_pandas(daily, 20), "<= 2"),
            ("read_table / read_csv, 5,000 rows, US dates", against_pandas(american, 20), "<= 2"),
            ("read_table / read_csv, 2,500 rows of 500 series", against_pandas(wide, 5), "<= 2"),
            ("read_table / read_csv, 1 million rows", against_pandas(large, 3), "<= 2"),
            ("read_table time per row, 1 million / 100,000", float(long / short / 10), "<= 1.5"),
        ]


if __name__ == "__main__":
    for what, ratio, target in measure():
        print(f"{what:50}{ratio:6.2f}  {target}")
