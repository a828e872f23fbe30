"""The two filters that forecasts are measured against."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from volpm.arguments import whole_number
from volpm.data.sample import Term
from volpm.errors import ModelError
from volpm.models.core.forms import Forms, Point
from volpm.models.core.names import MAX_LAG, Named, Tensor, Tensors
from volpm.models.core.parameter import Parameter
from volpm.models.core.printing import MINUS, SQUARE, VARIANCE, columns, dated, equation
from volpm.models.families.aparch.forms import AparchForms
from volpm.models.families.family import Family, Values
from volpm.models.families.orders import Weights


class AverageForms(AparchForms):
    """A weighted mean of past squares: an integrated GARCH without an intercept."""

    persistence = 1.0

    def __init__(self, point: Point, weights: Weights) -> None:
        super().__init__(point, 0.0, weights, 2.0)
        if not (self.terms and any(self.p.pi.values())):
            self.degenerate = (
                f"{point.family_label} has no intercept, so as a process its variance dies out: "
                "it is a filter, not a stationary model."
            )


class OfSquares(Family):
    """A variance that is linear in past squared residuals."""

    def news(self, p: Named, e: Tensor, state: Named) -> Tensors:
        return {"square": e**2}

    def variance(self, p: Named, state: Named) -> Tensor:
        return state.h

    def state_at(self, p: Named, variance: Tensor) -> Tensors:
        return {"h": variance}


class AverageOfSquares(OfSquares):
    """One that is their weighted mean."""

    @property
    def unit_persistence(self) -> bool:
        return True


@dataclass(frozen=True)
class EWMA(AverageOfSquares):
    """The exponentially weighted moving average: ``s^2 = (1 - decay) e^2 + decay s^2 + pi'x``.

    Parameters
    ----------
    decay : float or None
        Between 0 and 1; 0.94 is RiskMetrics' daily value. None estimates it.

    Examples
    --------
    >>> EWMA().label
    'EWMA(0.94)'
    """

    decay: float | None = 0.94

    def __post_init__(self) -> None:
        if self.decay is not None and not (isinstance(self.decay, Real) and 0 < self.decay < 1):
            raise ModelError(
                f"decay must lie between 0 and 1, not {self.decay!r}. Pass None to estimate it."
            )

    @property
    def label(self) -> str:
        return "EWMA" if self.decay is None else f"EWMA({self.decay:g})"

    def parameters(self) -> list[Parameter]:
        return [] if self.decay else [Parameter("decay", lower=0, upper=1, strict=True)]

    def step(self, p: Named, past: Named, x: Tensor) -> Tensors:
        decay = self.decay or p.decay
        return {"h": (1 - decay) * past.square[1] + decay * past.h[1] + x}

    def initial_values(self, variance: float) -> list[dict[str, Any]]:
        return [{}] if self.decay else [{"decay": decay} for decay in (0.94, 0.995, 0.7, 0.99999)]

    def closed_forms(self, point: Point) -> Forms:
        decay = self.decay or point.p.decay
        return AverageForms(point, {1: (1 - decay, 1 - decay, decay)})

    def equation_html(self, covariates: Sequence[Term]) -> str:
        decay = f"{self.decay:g}" if self.decay else "decay"
        average = dated(f"(1 {MINUS} {decay}) {SQUARE} + {decay} {VARIANCE}", 1)
        return equation(VARIANCE, average, *columns("&pi;", covariates))

    def to_arch(self, values: Values) -> Values:
        return {} if self.decay else {"lam": values["decay"]}

    def from_arch(self, values: Values) -> Values:
        return values if self.decay else values | {"decay": values["lam"]}


@dataclass(frozen=True)
class RollingWindow(AverageOfSquares):
    """The mean of the last `window` squared residuals, plus ``pi'x``.

    Until the window has filled, the start-up rule supplies its missing terms.

    Examples
    --------
    >>> RollingWindow(window=20).label
    'RollingWindow(20)'
    """

    window: int = 60

    def __post_init__(self) -> None:
        object.__setattr__(self, "window", whole_number("window", self.window, 1, MAX_LAG))

    @property
    def label(self) -> str:
        return f"RollingWindow({self.window})"

    def parameters(self) -> list[Parameter]:
        return []

    def step(self, p: Named, past: Named, x: Tensor) -> Tensors:
        squares = sum(past.square[lag] for lag in range(1, self.window + 1))
        return {"h": squares / self.window + x}

    def initial_values(self, variance: float) -> list[dict[str, Any]]:
        return [{}]

    def closed_forms(self, point: Point) -> Forms:
        row = (1 / self.window, 1 / self.window, 0.0)
        return AverageForms(point, dict.fromkeys(range(1, self.window + 1), row))

    def equation_html(self, covariates: Sequence[Term]) -> str:
        average = f"({dated(SQUARE, 1)} + &hellip; + {dated(SQUARE, self.window)}) / {self.window}"
        return equation(VARIANCE, average, *columns("&pi;", covariates))
