"""Curves of several models, densities of two estimators, and regions of parameters."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from volpm.plots.canvas import BLUE, COLOURS, GREEN, RED, label, legend, panel


def lines(curves: Mapping[str, pd.Series], *, title: str, x: str, y: str, ax: Any = None) -> Axes:
    """One line for each name, over its own index."""
    ax, entries = panel(ax, (6.4, 4)), {}
    styles = zip(cycle(COLOURS), cycle(("-", "--", "-.", ":")))
    for (name, curve), (colour, dashes) in zip(curves.items(), styles, strict=False):
        (entries[name],) = ax.plot(curve.index, curve.to_numpy(), color=colour, linestyle=dashes)
    label(ax, title, x, y)
    legend(ax, entries)
    return ax


def normal_over_draws(
    ax: Axes,
    draws: np.ndarray,
    estimate: float,
    error: float,
    bounds: tuple[float, float],
    name: str,
) -> dict[str, Any]:
    """A histogram of draws under an estimate's normal density, which stops at the bounds."""
    bars = ax.hist(draws, bins=40, density=True, color=BLUE, alpha=0.45, histtype="stepfilled")[2]
    entries = {"Posterior": bars[0], "QML": ax.axvline(estimate, color=RED, linewidth=1)}
    if error > 0:
        low, high = np.clip(estimate + error * np.array([-3.5, 3.5]), *bounds)
        grid = np.linspace(low, high, 200)
        density = np.exp(-(((grid - estimate) / error) ** 2) / 2) / (error * np.sqrt(2 * np.pi))
        ax.plot(grid, density, color=RED)
    ax.set_yticks([])
    ax.locator_params(axis="x", nbins=4)
    ax.spines["left"].set_visible(False)
    label(ax, name)
    return entries


def regions(
    outlines: Mapping[str, tuple[np.ndarray, np.ndarray]],
    point: tuple[float, float],
    *,
    title: str,
    x: str,
    y: str,
    ax: Any = None,
) -> Axes:
    """Up to three polygons, which can be told apart where they coincide, and a marked point."""
    ax, entries = panel(ax, (6.8, 5.2)), {}
    styles: tuple[dict[str, Any], ...] = (
        {"facecolor": (BLUE, 0.2), "edgecolor": BLUE},
        {"fill": False, "edgecolor": (GREEN, 0.7), "hatch": "//"},
        {"fill": False, "edgecolor": RED, "linestyle": "--", "linewidth": 1.5},
    )
    for (name, outline), style in zip(outlines.items(), styles, strict=False):
        (entries[name],) = ax.fill(*outline, **style)
    (entries["Estimate"],) = ax.plot(*point, "*", color="black", markersize=12)
    label(ax, title, x, y)
    legend(ax, entries, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2)
    return ax
