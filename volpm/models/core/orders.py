"""What the families with ARCH and GARCH orders share, and lag polynomials."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from volpm.models.core.family import Family
from volpm.models.core.names import Lags, order_lags, order_text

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

#: How far the first start leans toward negative shocks, as returns usually do. Restarts do not.
LEVERAGE = 0.6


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
        for news, memory in totals:
            yield [news / max(q, 1)] * q, [memory / max(p, 1)] * p
        if p > 1:
            # With several lags of the state, each may carry a maximum of its own.
            for row in np.eye(p)[[0, -1]]:
                yield [0.1 / max(q, 1)] * q, list(0.85 * row)


def stable_roots(name: str, coefficients: Mapping[int, Any], sign: int = 1) -> dict[str, Any]:
    """Constraints that keep the roots of ``1 - sign sum(c_j B^j)`` outside the unit circle.

    That holds exactly when each partial autocorrelation, found by running the Levinson
    recursion backward, lies within (-1, 1). With one lag, bounds do the same at no cost.
    """
    if len(coefficients) < 2:
        return {}
    constraints = {}
    rest = {lag: sign * value for lag, value in coefficients.items()}
    while rest:
        order = max(rest)
        last = rest.pop(order)
        constraints[f"{name} has no unit root (lag {order})"] = 1 - last**2
        lags = {*rest, *(order - lag for lag in rest)}
        rest = {
            lag: (rest.get(lag, 0.0) + last * rest.get(order - lag, 0.0)) / (1 - last**2)
            for lag in sorted(lags)
        }
    return constraints


def stable_bounds(lags: tuple[int, ...]) -> dict[str, Any]:
    """The bounds that go with `stable_roots`, as keywords of a `Parameter`."""
    return {"lower": -1.0, "upper": 1.0, "strict": True} if len(lags) == 1 else {}
