"""The declaration of a block of parameters."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass

from volpm.errors import ModelError


@dataclass(frozen=True)
class Parameter:
    """One parameter, or one for each of several lags.

    Parameters
    ----------
    name : str
        The block's name. Labels are ``name``, or ``name[lag]``.
    lags : tuple, optional
        The lags that have a coefficient. Without them the parameter is a scalar.
    lower, upper : float
        Bounds that an estimate may reach exactly.
    strict : bool
        The bounds themselves are excluded, as in ``omega > 0``.
    units : float or str
        The power of the returns' unit that the parameter carries (2 for a variance), or the
        name of the parameter that holds this power.

    Examples
    --------
    >>> Parameter("alpha", lags=(1, 5), lower=0).labels
    ('alpha[1]', 'alpha[5]')
    """

    name: str
    _: KW_ONLY
    lags: tuple[int | str, ...] | None = None
    lower: float = -math.inf
    upper: float = math.inf
    strict: bool = False
    units: float | str = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.isidentifier():
            raise ModelError(f"A parameter's name must be a Python identifier, not {self.name!r}.")
        if not self.lower < self.upper:
            raise ModelError(f"Give {self.name} a lower bound below its upper bound.")
        if isinstance(self.lags, int):
            raise ModelError(f"List the lags of {self.name}, as in lags=({self.lags},).")
        if self.lags is not None:
            object.__setattr__(self, "lags", tuple(self.lags))

    @property
    def labels(self) -> tuple[str, ...]:
        """The label of each coefficient in the block."""
        if self.lags is None:
            return (self.name,)
        return tuple(f"{self.name}[{lag}]" for lag in self.lags)
