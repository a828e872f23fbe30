"""The declaration of a block of parameters."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal

from volpm.arguments import whole_number
from volpm.errors import ModelError, unknown_name

#: The roles of the parameters that move the variance, and of those that move the mean.
VARIANCE_ROLES = ("level", "memory", "slope", "power", "covariate", "multiplier", "spillover")
MEAN_ROLES = ("intercept", "mean", "arma")
ROLES = (
    *VARIANCE_ROLES,
    *MEAN_ROLES,
    *("shape", "correlation", "weight", "measurement", "transition", "target", "start"),
)


@dataclass(frozen=True)
class Parameter:
    """One parameter, one for each of several lags, or a vector.

    Parameters
    ----------
    name : str
        The block's name. Labels are ``name``, or ``name[lag]``.
    lags : tuple, optional
        The lags that have a coefficient. Without them the parameter is a scalar.
    size : int, optional
        The length of a vector, which a step reads as one tensor. Labels count from ``name[0]``.
    lower, upper : float
        Bounds that an estimate may reach exactly.
    strict : bool, "lower" or "upper"
        Both bounds, or the one named, are themselves excluded, as in ``omega > 0``.
    units : float or str
        The power of the returns' unit that the parameter carries (2 for a variance), or the
        name of the parameter that holds this power.
    role : str, optional
        What it does, for the checks, priors and options that need to know: "level" for the
        variance's intercept, "memory" for a weight on a past state, "slope" for one on news, or
        "measurement" if it belongs to a further series. By default ``omega`` is the level,
        ``beta`` the memory, and any other a slope.

    Examples
    --------
    >>> Parameter("alpha", lags=(1, 5), lower=0).labels
    ('alpha[1]', 'alpha[5]')
    """

    name: str
    _: KW_ONLY
    lags: tuple[int | str, ...] | None = None
    size: int | None = None
    lower: float = -math.inf
    upper: float = math.inf
    strict: bool | Literal["lower", "upper"] = False
    units: float | str = 0.0
    role: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.isidentifier():
            raise ModelError(f"A parameter's name must be a Python identifier, not {self.name!r}.")
        usual = {"omega": "level", "beta": "memory"}.get(self.name, "slope")
        object.__setattr__(self, "role", self.role or usual)
        if self.role not in ROLES:
            raise ModelError(unknown_name("role", self.role, ROLES))
        if not self.lower < self.upper:
            raise ModelError(f"Give {self.name} a lower bound below its upper bound.")
        if self.strict not in (True, False, "lower", "upper"):
            raise ModelError(f"strict is True, False, 'lower' or 'upper', not {self.strict!r}.")
        if isinstance(self.lags, int):
            raise ModelError(f"List the lags of {self.name}, as in lags=({self.lags},).")
        if self.size is not None:
            count = whole_number(f"The size of {self.name}", self.size, 1, 10**6)
            if self.lags is not None and tuple(self.lags) != tuple(range(count)):
                raise ModelError(f"Give {self.name} lags or a size, not both.")
            object.__setattr__(self, "lags", range(count))
        if self.lags is not None:
            object.__setattr__(self, "lags", tuple(self.lags))

    @property
    def labels(self) -> tuple[str, ...]:
        """The label of each coefficient in the block."""
        if self.lags is None:
            return (self.name,)
        return tuple(f"{self.name}[{lag}]" for lag in self.lags)

    def excludes(self, side: str) -> bool:
        """Whether the "lower" or the "upper" bound is itself outside the parameter space."""
        return self.strict in (True, side)

    def admits(self, value: float) -> bool:
        """Whether a value lies within the bounds."""
        above = value > self.lower if self.excludes("lower") else value >= self.lower
        below = value < self.upper if self.excludes("upper") else value <= self.upper
        return above and below and math.isfinite(value)

    @property
    def range_text(self) -> str:
        """The bounds as an interval, such as ``[0, 1)``."""
        left = "(" if self.excludes("lower") or math.isinf(self.lower) else "["
        right = ")" if self.excludes("upper") or math.isinf(self.upper) else "]"
        return f"{left}{self.lower:g}, {self.upper:g}{right}"
