"""Standardised residuals against what a right model leaves."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from volpm.plots.canvas import BLUE, GREY, RED, extremes, label, legend, time_axis


def trace(ax: Axes, z: pd.Series) -> None:
    rows = extremes(z)
    ax.plot(time_axis(ax, z.index)[rows], z.to_numpy()[rows], color=GREY, linewidth=0.35)
    label(ax, "Standardised residuals")


def quantiles(ax: Axes, z: Any, quantile: Callable[[np.ndarray], Any], law: str) -> None:
    """Each order statistic over the law's quantile at ``(rank - 1/2) / n``, in its 95% band.

    The law's probability below the k-th of n independent draws is Beta(k, n + 1 - k).
    """
    from scipy.special import betaincinv

    n = len(z)
    # Every point of the tails shows; in the middle they overlap.
    ranks = np.r_[np.arange(min(n, 200)), np.linspace(0, n - 1, 400).astype(int)]
    ranks = np.union1d(ranks, n - 1 - ranks)
    expected, seen = quantile((ranks + 0.5) / n), np.sort(z)[ranks]
    lower, upper = (quantile(betaincinv(ranks + 1, n - ranks, p)) for p in (0.025, 0.975))
    ax.plot(expected, seen, ".", color=BLUE, markersize=3)
    ax.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    ends = np.r_[expected, seen]
    shade = ax.fill_between(expected, lower, upper, color=GREY, alpha=0.2, linewidth=0)
    ax.set_ylim(1.2 * ends.min(), 1.2 * ends.max())  # A heavy tail's band reaches far.
    label(ax, f"Quantiles against the {law} law", "Law", "Residuals")
    legend(ax, {"95% band of each point": shade}, loc="upper left")


def correlogram(ax: Axes, values: pd.Series, band: Any, *, title: str, band_name: str) -> None:
    """Autocorrelations by lag, each within plus and minus its own `band`."""
    lags, band = np.asarray(values.index), np.asarray(band)
    colours = np.where(np.abs(values) > band, RED, BLUE)
    ax.bar(lags, values, width=0.4, color=colours, zorder=2)
    edges = np.append(lags, lags[-1] + 1) - 0.5
    shade = ax.stairs(band, edges, baseline=-band, fill=True, color=GREY, alpha=0.2, linewidth=0)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    reach = 1.45 * np.nanmax(np.r_[np.abs(values), band, 1e-9])
    ax.set(xlim=edges[[0, -1]], ylim=(-reach, reach))
    label(ax, title, "Lag")
    legend(ax, {band_name: shade}, loc="upper right")
