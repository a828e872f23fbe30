"""One self-contained HTML page for a book of positions."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from volpm.plots import page
from volpm.plots.canvas import BLUE, ORANGE, RED, label
from volpm.results.summary import Summary
from volpm.results.tables import largest_positions


def write_book_report(
    path: str | os.PathLike[str],
    summaries: Sequence[Summary],
    table: pd.DataFrame,
    parts: pd.DataFrame,
    matrix: pd.DataFrame,
    read: Sequence[str],
) -> None:
    """The tables are those of `book_tables`, and `summaries` those of `book_summaries`."""
    risk, contributions, _ = summaries
    largest = largest_positions(parts)
    names = list(largest.index)

    def draw(axes: Any) -> None:
        _by_step(axes[0], table)
        _shares(axes[1], largest.iloc[:, -1])

    caption = "The loss up to each step, and the positions that make up most of its shortfall"
    chosen = "those positions" if len(names) < len(matrix) else "the positions"
    sections = {
        "Risk": page.summary(risk) + page.picture(caption, draw, (1, 2), 3.4),
        "Contributions": page.summary(contributions),
        "Correlations": page.picture(
            f"The correlations of {chosen} that are forecast for step 1",
            lambda axes: _heat(axes[0], matrix.loc[names, names]),
            (1, 1),
            4.6,
        ),
        "Data": page.sentences(read),
    }
    page.write_page(path, risk.heading, sections)


def _by_step(ax: Any, table: pd.DataFrame) -> None:
    for name, colour in (("expected_shortfall", RED), ("value_at_risk", BLUE)):
        own = table[f"cumulative_{name}"]
        ax.plot(own.index, own, color=colour, marker=".", label=name.replace("_", " ").capitalize())
    label(ax, "Risk up to each step", y="Loss")
    ax.set(xlabel="Step", ylim=(min(0, table["cumulative_value_at_risk"].min()), None))
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.yaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    ax.legend(frameon=False)


def _shares(ax: Any, parts: pd.Series) -> None:
    ax.barh(range(len(parts)), parts, color=np.where(parts < 0, ORANGE, BLUE))
    ax.set_yticks(range(len(parts)), _names(parts.index), parse_math=False)
    ax.invert_yaxis()
    ax.locator_params(axis="x", nbins=4)
    ax.xaxis.set_major_formatter(lambda value, _: f"{value:,.10g}")
    label(ax, "Contributions at the last step")


def _heat(ax: Any, matrix: pd.DataFrame) -> None:
    mesh = ax.pcolormesh(matrix.to_numpy(), cmap="RdBu_r", vmin=-1, vmax=1)
    places, names = np.arange(len(matrix)) + 0.5, _names(matrix.index)
    ax.set_xticks(places, names, rotation=90, parse_math=False)
    ax.set_yticks(places, names, parse_math=False)
    ax.set(aspect=1, ylim=(len(matrix), 0))
    ax.figure.colorbar(mesh, ax=ax)


def _names(index: pd.Index) -> list[str]:
    return [name if len(name) < 21 else f"{name[:19]}…" for name in map(str, index)]
