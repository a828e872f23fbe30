"""Fits and posteriors side by side, as a paper prints them."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from volpm.arguments import whole_number
from volpm.errors import ModelError
from volpm.results.fit import Fit
from volpm.results.summary import aligned, html_table
from volpm.text import printable

MEASURES = {"Log-likelihood": "loglik", "AIC": "aic", "BIC": "bic"}
CAPTION = "In parentheses: standard errors, or posterior deviations."

_LATEX = {char: f"\\{char}" for char in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """The result of `volpm.table`. It prints as text, and shows as a table in a notebook."""

    _frame: pd.DataFrame
    _methods: list[str]
    _digits: int

    def to_frame(self) -> pd.DataFrame:
        """The numbers: rows by label and then ``estimate`` or ``error``, and last the measures."""
        return self._frame.copy()

    def _rows(self) -> tuple[list[list[str]], int]:
        """As text, and the number of the first row of measures."""
        rows = [["", *map(printable, self._frame.columns)]]
        for (label, part), values in self._frame.iterrows():
            form = f"#.{self._digits}g" if part else ",.0f" if label == "Observations" else ".2f"
            cells = ["" if math.isnan(v) else format(v, form) if v else "0" for v in values]
            if part == "error":
                label, cells = "", [cell and f"({cell})" for cell in cells]
            rows.append([printable(label), *cells])
        return [*rows, ["Method", *self._methods]], len(rows) - 1 - len(MEASURES)

    def __repr__(self) -> str:
        return "\n".join([*aligned(self._rows()[0]), "", CAPTION])

    def to_html(self) -> str:
        """A ``table`` element, and a line on the parentheses."""
        return f"{html_table(self._rows()[0])}<p>{CAPTION}</p>"

    _repr_html_ = to_html

    def to_markdown(self) -> str:
        """A pipe table."""
        head, *body = (
            [re.sub(r"[][\\`*_<>|&~#!$]", r"\\\g<0>", cell) for cell in row]
            for row in self._rows()[0]
        )
        rows = (head, ["---", *["---:"] * (len(head) - 1)], *body)
        return "\n".join([*(f"| {' | '.join(row)} |" for row in rows), "", CAPTION])

    def to_latex(self) -> str:
        """A ``tabular``, which needs the package booktabs."""

        def cell(text: str) -> str:
            text = text.translate(str.maketrans(_LATEX))
            return re.sub(r"^-(?=[\d.]+(e|$))", "$-$", text)

        rows, measures = self._rows()
        lines = [" & ".join(map(cell, row)) + r" \\" for row in rows]
        parts = (lines[:1], lines[1:measures], lines[measures:])
        body = "\n\\midrule\n".join("\n".join(part) for part in parts)
        columns = "l" + "r" * len(self._methods)
        return f"\\begin{{tabular}}{{{columns}}}\n\\toprule\n{body}\n\\bottomrule\n\\end{{tabular}}"


def table(results: Mapping[Any, Any], *, digits: int = 4) -> Table:
    """Set fits and posteriors side by side, with each error below its estimate.

    Parameters
    ----------
    results : mapping
        From a column's heading to a `Fit` or a `Posterior`, whose estimate is its mean.
    digits : int
        The significant digits.

    Examples
    --------
    >>> import volpm as vp
    >>> y = vp.log_returns(vp.datasets.ecb_rates()["USD"])
    >>> both = table({"GARCH": vp.fit(vp.GARCH(), y), "GJR": vp.fit(vp.GJR(), y)})
    >>> both.to_markdown().splitlines()[0]
    '|  | GARCH | GJR |'
    """
    if not isinstance(results, Mapping) or not results:
        raise ModelError("Give the results by name, as in vp.table({'QML': fit}).")
    columns, methods = [], []
    for name, result in results.items():
        if isinstance(result, Fit):
            errors = result.std_errors
            measures = {title: getattr(result, own) for title, own in MEASURES.items()}
            methods.append("QML" if result.model.gaussian else "ML")
        elif hasattr(result, "idata"):
            errors, measures = result.draws.std().where(result.draws.nunique() > 1), {}
            methods.append("Bayes")
        else:
            raise ModelError(f"{name!r} is no fit or posterior. Pass one from vp.fit or vp.sample.")
        numbers = {(label, "estimate"): value for label, value in result.params.items()}
        numbers |= {(label, "error"): value for label, value in errors.items()}
        numbers |= {(t, ""): v for t, v in {"Observations": result.nobs, **measures}.items()}
        columns.append(numbers)
    labels = dict.fromkeys(label for own in results.values() for label in own.params.index)
    rows = [(label, part) for label in labels for part in ("estimate", "error")]
    rows += [(title, "") for title in ("Observations", *MEASURES)]
    values = [[own.get(row, math.nan) for own in columns] for row in rows]
    frame = pd.DataFrame(values, pd.MultiIndex.from_tuples(rows), [*results], float)
    return Table(frame, methods, whole_number("digits", digits, 1, 17))
