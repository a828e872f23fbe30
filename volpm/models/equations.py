"""A model's equations as HTML, with its own lags and covariates written out."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import Any

from volpm.data.sample import Term
from volpm.models.core.family import Family
from volpm.models.families.aparch import APARCH
from volpm.models.families.baselines import EWMA, RollingWindow
from volpm.models.families.egarch import EGARCH
from volpm.models.families.log_garch import LogGARCH
from volpm.models.model import Model

MINUS = "&minus;"
VARIANCE = "s<sup>2</sup><sub>{t}</sub>"
LOG_VARIANCE = f"log {VARIANCE}"
POSITIVE, NEGATIVE = "&alpha;<sup>+</sup>", f"&alpha;<sup>{MINUS}</sup>"


def equations(model: Any) -> list[str]:
    """The returns, the volatility and the shocks, a line each."""
    if not isinstance(model, Model):
        return _joint(model)
    recursion = _recursion(model.family, model.covariate_terms)
    return [
        "y<sub>t</sub> = " + " + ".join([*_mean(model), "e<sub>t</sub>"]),
        *recursion,
        f"e<sub>t</sub> = s<sub>t</sub> z<sub>t</sub>, with z<sub>t</sub> ~ "
        f"{escape(type(model.shocks).__name__)} of mean 0 and variance 1",
    ]


def _time(lag: object) -> str:
    return f"t{MINUS}{lag}" if lag else "t"


def _lagged(coefficient: str, lags: Sequence[int], term: str) -> list[str]:
    """A term for each of a few lags, or one sum over many."""
    if len(lags) > 3:
        return [f"&Sigma;<sub>i</sub> {_lagged(coefficient, ['i'], term)[0]}"]  # type: ignore[list-item]
    return [f"{coefficient}<sub>{lag}</sub> {term.format(t=_time(lag))}" for lag in lags]


def _columns(coefficient: str, terms: Sequence[Term], variance: str = "{}") -> list[str]:
    forms = {"level": "{}", "squared": "{}<sup>2</sup>", "variance": variance}
    return [
        f"{coefficient}<sub>{k}</sub> "
        + forms[term.form].format(f"<i>{escape(term.name)}</i><sub>{_time(term.lag)}</sub>")
        for k, term in enumerate(terms, 1)
    ]


def _mean(model: Model) -> list[str]:
    mean = model.mean
    premium = {"variance": VARIANCE, "volatility": "s<sub>{t}</sub>", "log": LOG_VARIANCE}
    return [
        *["&mu;"] * mean.intercept,
        *_lagged("ar", mean.ar, "y<sub>{t}</sub>"),
        *_lagged("ma", mean.ma, "e<sub>{t}</sub>"),
        *_columns("coef", mean.terms),
        *([f"premium {premium[mean.in_mean].format(t='t')}"] if mean.in_mean else []),
    ]


def _recursion(family: Family, covariates: Sequence[Term]) -> list[str]:
    if not type(family).__module__.startswith("volpm."):
        return [f"s<sub>t</sub> follows {escape(family.label)}"]
    state, form, square = VARIANCE, "{}", "e<sup>2</sup><sub>{t}</sub>"
    if isinstance(family, EWMA):
        decay, before = f"{family.decay:g}" if family.decay else "decay", _time(1)
        terms = [f"(1 {MINUS} {decay}) {square}", f"{decay} {state}"]
        terms = [term.format(t=before) for term in terms]
    elif isinstance(family, RollingWindow):
        first, last = (square.format(t=_time(lag)) for lag in (1, family.window))
        terms = [f"({first} + &hellip; + {last}) / {family.window}"]
    elif isinstance(family, APARCH | EGARCH | LogGARCH):
        state, form, news = _news(family)
        terms = ["&omega;"]
        for coefficient, term in news.items():
            terms += _lagged(coefficient, family.arch_lags, term)
        terms += _lagged("&beta;", family.garch_lags, state)
    else:
        return [f"s<sub>t</sub> follows {escape(family.label)}"]
    return [f"{state.format(t='t')} = {' + '.join([*terms, *_columns('&pi;', covariates, form)])}"]


def _news(family: APARCH | EGARCH | LogGARCH) -> tuple[str, str, dict[str, str]]:
    """The state, the form in which a variance enters it, and the shock terms by coefficient."""
    if isinstance(family, EGARCH):
        return (
            LOG_VARIANCE,
            "log {}",
            {"&gamma;": "z<sub>{t}</sub>", "&alpha;": "|z<sub>{t}</sub>|"},
        )
    if isinstance(family, LogGARCH):
        state, form, size = LOG_VARIANCE, "log {}", "log e<sup>2</sup><sub>{t}</sub>"
    else:
        power = f"{family.power:g}" if family.power else "d"
        raised = "" if power == "1" else f"<sup>{power}</sup>"
        state = f"s{raised}<sub>{{t}}</sub>"
        form = "{}" if power == "2" else f"{{}}<sup>{power}/2</sup>"
        size = "e<sup>2</sup><sub>{t}</sub>" if power == "2" else f"|e<sub>{{t}}</sub>|{raised}"
    if family.symmetric:
        return state, form, {"&alpha;": size}
    sides = {POSITIVE: "&gt;", NEGATIVE: "&lt;"}
    return state, form, {c: f"{size} 1(e<sub>{{t}}</sub> {side} 0)" for c, side in sides.items()}


def _joint(model: Any) -> list[str]:
    shocks = "e<sub>t</sub> = s<sub>t</sub> z<sub>t</sub> by series, with Corr(z<sub>t</sub>) = R"
    if model.diagonal:
        own = dict.fromkeys(line for each in model.own_models for line in equations(each)[:2])
        return [*own, shocks]
    square = "e<sup>2</sup><sub>{t}</sub>"
    news = {"A": square}
    if model.asymmetric:
        sides = {"A<sup>+</sup>": "&gt;", f"A<sup>{MINUS}</sup>": "&lt;"}
        news = {name: f"{square} 1(e<sub>{{t}}</sub> {side} 0)" for name, side in sides.items()}
    terms = [part for name, term in news.items() for part in _lagged(name, model.arch, term)]
    terms += _lagged("B", model.garch, VARIANCE)
    return [
        "y<sub>t</sub> = e<sub>t</sub>, a vector",
        f"{VARIANCE.format(t='t')} = &omega; + {' + '.join(terms)}"
        + ("" if model.full_b else ", with B diagonal"),
        shocks,
    ]
