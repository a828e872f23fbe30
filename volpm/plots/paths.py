"""Returns through time: within their bands, ahead in a fan, and against a value at risk."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from volpm.plots.canvas import (
    BLUE,
    COLOURS,
    GREEN,
    GREY,
    ORANGE,
    RED,
    extremes,
    label,
    legend,
    panel,
    time_axis,
)


def bands(
    returns: pd.Series, lower: Any, upper: Any, *, title: str, band: str, ax: Any = None
) -> Axes:
    """Returns between the two edges of a band."""
    ax = panel(ax)
    rows = extremes(returns, lower, upper)
    when = time_axis(ax, returns.index)[rows]
    y, lower, upper = (np.asarray(values)[rows] for values in (returns, lower, upper))
    (line,) = ax.plot(when, y, color=GREY, linewidth=0.35)
    edges = ax.plot(when, lower, when, upper, color=BLUE, linewidth=1)
    label(ax, title, y="Return")
    legend(ax, {"Returns": line, band: edges[0]}, loc="upper right", ncols=2)
    return ax


def correlations(lines: list[pd.Series], targets: list[float], ax: Any = None) -> Axes:
    ax, entries = panel(ax), {}
    for line, target, colour in zip(lines, targets, cycle(COLOURS), strict=False):
        rows = extremes(line)
        when = time_axis(ax, line.index)[rows]
        (entries[line.name],) = ax.plot(when, line.to_numpy()[rows], color=colour, linewidth=0.8)
        ax.axhline(target, color=colour, linewidth=0.8, linestyle=":")
    label(ax, "Conditional correlations, and their targets (dotted)", y="Correlation")
    legend(ax, entries, loc="best", ncols=3)
    return ax


def states(axes: Any, frame: pd.DataFrame, title: str) -> None:
    for k, (ax, (name, path)) in enumerate(zip(axes, frame.items(), strict=True)):
        rows = extremes(path)
        ax.plot(time_axis(ax, path.index)[rows], path.to_numpy()[rows], color=BLUE, linewidth=0.8)
        label(ax, "" if k else title, y=name)


def regimes(
    axes: Any, returns: pd.Series, path: pd.Series, chances: pd.DataFrame, kind: str, title: str
) -> None:
    """Returns in the colour of their regime, over the probabilities. The wildest is red."""
    colours = [*(BLUE, GREEN, ORANGE)[: chances.shape[1] - 1], RED]
    rows = extremes(returns, *chances.to_numpy().T)
    above, when = (time_axis(ax, returns.index)[rows] for ax in axes)
    y, regime, entries = returns.to_numpy()[rows], path.to_numpy()[rows], {}
    for k, colour in zip(chances, colours, strict=True):
        own = regime == k
        entries[f"Regime {k}"] = axes[0].vlines(above[own], 0, y[own], colour, linewidth=0.6)
    axes[1].stackplot(when, chances.to_numpy()[rows].T[::-1], colors=colours[::-1], linewidth=0)
    axes[1].set_ylim(0, 1)
    label(axes[0], title, y="Return")
    label(axes[1], y=f"{kind.capitalize()} probability")
    legend(axes[0], entries, loc="upper right", ncols=len(entries))


def fan(
    past: Any,
    centre: pd.Series,
    intervals: Mapping[float, tuple[Any, Any]],
    *,
    title: str,
    quantity: str,
    centre_name: str,
    method: str,
    ax: Any = None,
) -> Axes:
    """Intervals by coverage around a path ahead. `past` ends at step 0.

    `method` says how they were found.
    """
    ax = panel(ax)
    steps, entries = np.asarray(centre.index, dtype=float), {}
    if len(steps) == 1:  # One step has no width of its own.
        steps = steps + np.array([-0.3, 0.3])
    if len(past):
        (entries["Past"],) = ax.plot(np.arange(1 - len(past), 1), past, color=GREY, linewidth=1)
    (entries[centre_name],) = ax.plot(steps, np.broadcast_to(centre, steps.shape), color="black")
    for rank, coverage in enumerate(sorted(intervals, reverse=True)):
        ends = (np.broadcast_to(end, steps.shape) for end in intervals[coverage])
        shade = 0.15 + 0.35 * rank / max(len(intervals) - 1, 1)
        entries[f"{100 * coverage:g}%"] = ax.fill_between(
            steps, *ends, color=BLUE, alpha=shade, linewidth=0
        )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.margins(x=0.005, y=0.15)
    label(ax, title, f"Steps ahead ({method})", quantity)
    legend(ax, entries, loc="upper left", ncols=len(entries))
    return ax


def exceedances(
    returns: pd.Series, limits: Mapping[str, Any], level: float, *, ax: Any = None
) -> Axes:
    """Returns over each model's value at risk, a positive loss, with the losses beyond it."""
    ax = panel(ax)
    when, y = time_axis(ax, returns.index), returns.to_numpy()
    rows = extremes(y)
    ax.plot(when[rows], y[rows], color=GREY, linewidth=0.35)
    entries = {}
    for (name, limit), colour, marker in zip(limits.items(), cycle(COLOURS), cycle("osD^v")):
        floor = -np.asarray(limit)
        rows, beyond = extremes(floor), y < floor
        (line,) = ax.plot(when[rows], floor[rows], color=colour, linewidth=1)
        style = {"color": colour if len(limits) > 1 else RED, "markersize": 4, "fillstyle": "none"}
        (marks,) = ax.plot(when[beyond], y[beyond], marker, **style)
        expected = level * np.isfinite(y + floor).sum()
        entries[f"{name}: {beyond.sum():,} exceedances, {expected:,.1f} expected"] = (line, marks)
    label(ax, f"Returns and the {100 * level:g}% value at risk", y="Return")
    legend(ax, entries, loc="upper right")
    return ax
