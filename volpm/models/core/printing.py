"""The pieces of an equation in HTML. In a template, ``{t}`` stands for the period."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from html import escape

from volpm.data.sample import Term

MINUS = "&minus;"
SQUARE = "e<sup>2</sup><sub>{t}</sub>"
VARIANCE = "s<sup>2</sup><sub>{t}</sub>"
LOG_VARIANCE = f"log {VARIANCE}"


def dated(template: str, lag: int | str = 0) -> str:
    return template.format(t=f"t{MINUS}{lag}" if lag else "t")


def lagged(templates: Mapping[str, str], lags: Sequence[int | str]) -> list[str]:
    """By coefficient, a term for each of a few lags, or one sum over many."""
    if len(lags) > 3:
        return [f"&Sigma;<sub>i</sub> {term}" for term in lagged(templates, ["i"])]
    return [f"{c}<sub>{lag}</sub> {dated(t, lag)}" for c, t in templates.items() for lag in lags]


def by_sign(coefficient: str, template: str, symmetric: bool) -> dict[str, str]:
    """A shock term under one coefficient, or under one for each sign."""
    if symmetric:
        return {coefficient: template}
    return {
        f"{coefficient}<sup>{sign}</sup>": f"{template} 1(e<sub>{{t}}</sub> {side} 0)"
        for sign, side in (("+", "&gt;"), (MINUS, "&lt;"))
    }


def columns(coefficient: str, terms: Sequence[Term], variance: str = "{}") -> list[str]:
    """The terms of columns of ``x``; `variance` is how a measure of variance enters."""
    forms = {"level": "{}", "squared": "{}<sup>2</sup>", "variance": variance}
    return [
        f"{coefficient}<sub>{k}</sub> "
        + forms[term.form].format(f"<i>{escape(term.name)}</i><sub>{dated('{t}', term.lag)}</sub>")
        for k, term in enumerate(terms, 1)
    ]


def equation(left: str, *terms: str) -> str:
    return f"{dated(left)} = {' + '.join(terms)}"
