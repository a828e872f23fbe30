"""What the families with ARCH and GARCH orders share."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import starmap

import numpy as np

from volpm.errors import ModelError
from volpm.models.core.names import Lags, Named, order_lags, order_text
from volpm.models.core.printing import equation, lagged
from volpm.models.families.family import Family, Values

#: Total weights on news and on the past state: the usual case, then the corners where short or
#: calm samples have other maxima.
WEIGHTS = (
    (0.07, 0.915),
    (0.01, 0.985),
    (0.15, 0.6),
    (0.3, 0.05),
    (0.03, 0.8),
    (0.0, 0.999),
    (0.03, 0.0),
)

#: Points that fill the unit cube evenly, for the far starts.
SPREAD = np.arange(1, 41)[:, None] * np.sqrt([2, 3, 5, 7, 11]) % 1

#: How far the first start leans toward negative shocks, as returns usually do. Restarts do not.
LEVERAGE = 0.6

#: By lag: the weights of a positive shock, of a negative shock, and of the state.
Weights = dict[int, tuple[float, float, float]]


@dataclass(frozen=True, kw_only=True)
class OrderedFamily(Family):
    """A family with lags of its news (`arch`) and of its state (`garch`)."""

    arch: Lags = 1
    garch: Lags = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "arch", order_lags("arch", self.arch))
        object.__setattr__(self, "garch", order_lags("garch", self.garch))

    @property
    def arch_lags(self) -> tuple[int, ...]:
        return self.arch  # type: ignore[return-value]

    @property
    def garch_lags(self) -> tuple[int, ...]:
        return self.garch  # type: ignore[return-value]

    @property
    def label(self) -> str:
        return f"{type(self).__name__}({order_text(self.arch_lags)},{order_text(self.garch_lags)})"

    def starting_weights(self) -> Iterator[tuple[list[float], list[float]]]:
        """Weights by lag, on the news and on the state, for the first start and the restarts."""
        q, p = len(self.arch_lags), len(self.garch_lags)
        totals = WEIGHTS if p else ((0.5, 0.0), (0.1, 0.0), (0.9, 0.0))
        yield from starmap(self._shared, totals)
        if p > 1:
            # With several lags of the state, each may carry a maximum of its own.
            for row in np.eye(p)[[0, -1]]:
                yield [0.1 / max(q, 1)] * q, list(0.85 * row)

    def _shared(self, news: float, memory: float) -> tuple[list[float], list[float]]:
        """Two totals, each shared evenly among its lags."""
        q, p = len(self.arch_lags), len(self.garch_lags)
        return [news / max(q, 1)] * q, [memory / max(p, 1)] * p


def far_memory(u: float) -> float:
    """From (0, 1) to a beta: half of them evenly spread, and half ever nearer to 1."""
    return 2 * u if u < 0.5 else 1 - 10 ** (-0.5 - 6 * (u - 0.5))


def printed(family: OrderedFamily, state: str, news: Mapping[str, str], x: list[str]) -> str:
    """``state = omega + sum(news) + sum(beta state) + x``, from templates."""
    memory = lagged({"&beta;": state}, family.garch_lags)
    return equation(state, "&omega;", *lagged(news, family.arch_lags), *memory, *x)


def in_arch_order(family: OrderedFamily, values: Values, *news: str) -> Values:
    """``omega``, the blocks in `news` and ``beta``. arch has every lag up to an order."""
    blocks = dict.fromkeys(news, family.arch_lags) | {"beta": family.garch_lags}
    labels = [f"{n}[{k + 1}]" for n, lags in blocks.items() for k in range(max(lags, default=0))]
    return {label: values.get(label, 0.0) for label in ("omega", *labels)}


def at_own_lags(family: OrderedFamily, values: Values) -> Values:
    """arch's values with an ``alpha`` and a ``gamma`` at each lag. Any other lag must be zero."""
    for name, value in values.items():
        if match := re.fullmatch(r"(alpha|gamma|beta)\[(\d+)\]", name):
            lags = family.garch_lags if match[1] == "beta" else family.arch_lags
            if int(match[2]) not in lags and value.real:
                raise ModelError(f"{family.label} has no {name}, but it is {value:g}. Add the lag.")
    absent = {"alpha": 0.0, "gamma": values.get("gamma", 0.0)}
    return {f"{n}[{lag}]": v for n, v in absent.items() for lag in family.arch_lags} | values


def weights_by_lag(p: Named) -> Weights:
    """The lags that have a weight: an order whose later lags are zero is a lower order."""
    up, down = (p.alpha, p.alpha) if "alpha" in p else (p.alpha_pos, p.alpha_neg)
    rows = {k: (up.get(k, 0.0), down.get(k, 0.0), p.beta.get(k, 0.0)) for k in {*up, *p.beta}}
    return {lag: rows[lag] for lag in sorted(rows) if any(rows[lag])} or {1: (0.0, 0.0, 0.0)}
