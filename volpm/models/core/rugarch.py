"""The coefficients of a rugarch fit, as each part of a model reads its own."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from volpm.errors import ModelError


@dataclass
class Rugarch:
    """`values` by rugarch's names. `mean_size` gives ``E abs(z)`` under the fit's shock law."""

    values: Mapping[str, Any]
    mean_size: Callable[[], Any]
    taken: set[str] = field(default_factory=set)

    def __contains__(self, name: str) -> bool:
        return name in self.values

    def take(self, name: str, default: float | None = None) -> Any:
        if name not in self and default is None:
            raise ModelError(
                f"The model needs rugarch's {name}, but params has {', '.join(self.values)}. "
                "Check its family, orders, mean and shocks against the ugarchspec."
            )
        self.taken.add(name)
        return self.values.get(name, default)

    def renamed(self, **names: str) -> dict[str, Any]:
        """The values under our labels, from each label's name in rugarch."""
        return {label: self.take(name) for label, name in names.items()}

    def lagged(self, name: str, lags: tuple[int, ...]) -> dict[str, Any]:
        return {f"{name}[{lag}]": self.take(f"{name}{lag}") for lag in lags}
