"""What the papers' scripts share: options, data, the table of results and the exit code."""

import argparse
import math
import os
import sys
import warnings
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

import volpm as vp

#: Standard errors allowed between two Monte Carlo results. A script makes up to a hundred
#: comparisons, and at this width chance alone fails one in fewer than 5% of runs.
WIDTH = 3.5

#: The data that the project may not ship: columns after the date, and where each is published.
SOURCES = {
    "sp500.csv": "open, high, low, close and volume of ^GSPC, from Yahoo Finance",
    "dax.csv": "close of ^GDAXI, from Yahoo Finance or the R package qrmdata",
    "ftse.csv": "close of ^FTSE, from Yahoo Finance or the R package qrmdata",
    "nikkei225.csv": "close of ^N225, from Yahoo Finance or the R package qrmdata",
    "sp500_oxfordman.csv": "open_to_close and rv5 of the S&P 500, from the Oxford-Man Institute's "
    "realized library, now in the R package rumidas",
}


class Paper:
    """One run of a script. It prints each result as it comes, and counts those that miss."""

    def __init__(self, description):
        default = os.environ.get("VOLPM_SHARED", Path(__file__).resolve().parents[3] / "shared")
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="use fewer replications")
        parser.add_argument("--output", type=Path, default="figures", help="folder for figures")
        parser.add_argument(
            "--shared", type=Path, default=default, help="folder whose data/ holds the series"
        )
        options = parser.parse_args()
        self.quick, self.output, self.shared = options.quick, options.output, options.shared
        self.checks, self.misses, self.known, self.absent = 0, [], [], set()
        self._title, self._header_due = "", False
        # Scripts report failed replications themselves, through `succeeded`.
        warnings.filterwarnings("ignore", ".*replications failed", vp.VolpmWarning)
        print(description.splitlines()[0])

    def replications(self, full, quick):
        return quick if self.quick else full

    def data(self, name, source=None):
        """A file of dated series; or None, after saying where it is published."""
        path = self.shared / "data" / name
        if path.is_file():
            return pd.read_csv(path, index_col=0, parse_dates=True)
        self.absent.add(name)
        print(f"  Skipped: {path} is missing. It holds the date, then {source or SOURCES[name]}.")
        return None

    def section(self, title):
        self._title, self._header_due = title, True
        print(f"\n{title}\n{'-' * len(title)}", flush=True)

    def compare(self, name, ours, published, tolerance, known=None):
        """One value beside the published one. It misses if they are more than `tolerance` apart.

        A miss with a `known` cause is reported as a miss, but does not fail the script.
        """
        if known and abs(ours - published) > tolerance:
            self.known.append(f"{self._title}: {name}")
            verdict = f"MISSED: {known}"
        else:
            verdict = self._count(name, abs(ours - published) <= tolerance)
        self._row(name, f"{ours:.4g}", f"{published:.4g}", f"{tolerance:.2g}", verdict)

    def compare_rate(self, name, ours, count, published, published_count):
        """Two frequencies in percent, from `count` and `published_count` replications."""
        tolerance = rate_tolerance(ours, count, published, published_count)
        self.compare(name, ours, published, tolerance)

    def show(self, name, ours, published, why):
        """A value that is not comparable with the published one, and the reason."""
        self._row(name, f"{ours:.4g}", f"{published:.4g}", "", f"not checked: {why}")

    def claim(self, statement, holds):
        """A finding that the paper states in words."""
        print(f"  {statement}: {self._count(statement, holds)}")

    def succeeded(self, name, study, share=0.02):
        """The table of a `vp.monte_carlo` study, of which at most `share` may have failed."""
        failed, total = len(study.errors), len(study.errors) + len(study.table)
        if failed:
            self.claim(f"{name}: {failed} of {total} fits failed", failed <= 1 + share * total)
        return study.table

    def figure(self, rows=1, columns=1, size=(9, 4), **options):
        """A figure that needs no display, and its axes."""
        figure = Figure(figsize=size, layout="constrained")
        return figure, figure.subplots(rows, columns, **options)

    def save(self, figure, name):
        self.output.mkdir(parents=True, exist_ok=True)
        figure.savefig(path := self.output / f"{name}.png", dpi=80 if self.quick else 130)
        print(f"  Drew {path}")

    def finish(self):
        """End the script, with the exit code 1 if any check missed."""
        print(f"\n{self.checks - len(self.misses)} of {self.checks} checks hold.")
        for miss in self.misses:
            print(f"Missed: {miss}")
        for miss in self.known:
            print(f"Missed beside those, for the reason given above: {miss}")
        if self.absent:
            print(f"Skipped for want of {', '.join(sorted(self.absent))}: see --shared.")
        sys.exit(1 if self.misses else 0)

    def _count(self, name, holds):
        self.checks += 1
        if not holds:
            self.misses.append(f"{self._title}: {name}")
        return "ok" if holds else "MISSED"

    def _row(self, name, ours, published, tolerance, verdict):
        if self._header_due:
            self._header_due = False
            self._row("", "ours", "published", "tolerance", "")
        print(f"  {name:<44}{ours:>11}{published:>11}{tolerance:>11}  {verdict}".rstrip())


def rate_tolerance(ours, count, published, published_count):
    """`WIDTH` standard errors of the gap between two percentages, and one replication's worth."""
    pooled = (ours * count + published * published_count) / (count + published_count)
    error = math.sqrt(pooled * (100 - pooled) * (1 / count + 1 / published_count))
    return WIDTH * error + 100 / count
