"""How fast a clean CSV file loads, against pandas.read_csv with its dates parsed."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from tests.benchmarks.timing import over
from volpm.io.tables import read_table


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


def against_pandas(path, repeats):
    calls = [lambda: read_table(path), lambda: pd.read_csv(path, index_col=0, parse_dates=True)]
    return over(*calls, rounds=repeats)


def measure() -> list[tuple[str, float, str]]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        daily = write_quotes(folder / "daily.csv", 5_000, "B")
        american = write_quotes(folder / "american.csv", 5_000, "B", "%m/%d/%Y")
        wide = write_panel(folder / "wide.csv", 2_500, 500)
        medium = write_quotes(folder / "medium.csv", 100_000, "min")
        large = write_quotes(folder / "large.csv", 1_000_000, "min")
        growth = over(lambda: read_table(large), lambda: read_table(medium), rounds=3) / 10
        cases = {
            "5,000 rows": (daily, 20),
            "5,000 rows, US dates": (american, 20),
            "2,500 rows of 500 series": (wide, 5),
            "1 million rows": (large, 3),
        }
        return [
            *(
                (f"`read_table`, {name}: time over pandas.read_csv", against_pandas(*case), "<= 2")
                for name, case in cases.items()
            ),
            ("`read_table`: time per row at 1 million over that at 100,000", growth, "<= 1.5"),
        ]
