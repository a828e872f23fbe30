"""The parameters of a model as one labelled vector."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from volpm.errors import ModelError, unknown_name
from volpm.models.core.correlation import Correlation
from volpm.models.core.names import Coefficients, Named
from volpm.models.core.parameter import Parameter

#: The Hessian's code grows with the square of this number.
MAX_PARAMETERS = 120


class Layout:
    """Labels, bounds and positions of a sequence of parameter blocks."""

    #: The part of the vector that belongs to each series of returns.
    equations: Sequence[slice] = (slice(0, None),)
    #: The constant correlations among the parameters.
    correlation: Correlation | None = None
    #: The names of several series.
    series: tuple[str, ...] = ()

    #: Of correlations that move: the positions of their response to news, and of their memory.
    news: tuple[int, ...] = ()
    memory: tuple[int, ...] = ()
    #: Where those decide the margins too: each of their parameters that is a copy, and of which.
    copies: Mapping[int, int] = {}
    #: The positions that follow from the others.
    derived: tuple[int, ...] = ()
    limit = MAX_PARAMETERS

    def __init__(
        self,
        blocks: Iterable[Parameter],
        derive: Callable[[Named], Mapping[str, Any]] | None = None,
    ) -> None:
        """`derive` gives, by label, the parameters that are functions of the rest."""
        self.declared, self._derive = tuple(blocks), derive
        for name, count in Counter(block.name for block in self.declared).items():
            if count > 1:
                raise ModelError(
                    f"Two parameters are called {name!r}. Rename yours; the mean, the "
                    "covariates and the shock laws use mu, ar, ma, coef, premium, pi, nu and skew."
                )
        #: The blocks that have coefficients, by name.
        self.blocks = {block.name: block for block in self.declared if block.labels}
        self.labels = tuple(label for block in self.declared for label in block.labels)
        if len(self.labels) > self.limit:
            raise ModelError(
                f"The model has {len(self.labels)} parameters, above the limit of "
                f"{self.limit}. List only the lags that matter, as in arch=[1, 5, 22]."
            )
        #: The block of each coefficient.
        self.owners = tuple(block for block in self.declared for _ in block.labels)
        self.lower = np.array([block.lower for block in self.owners], dtype=float)
        self.upper = np.array([block.upper for block in self.owners], dtype=float)
        #: Where each label and each block lies in the vector.
        self.positions: dict[str, tuple[int, ...]] = {n: (k,) for k, n in enumerate(self.labels)}
        for block in self.declared:
            self.positions[block.name] = tuple(self.labels.index(label) for label in block.labels)
        for block in self.blocks.values():
            if isinstance(block.units, str) and len(self.positions.get(block.units, ())) != 1:
                raise ModelError(
                    f"The units of {block.name} must be a number or the name of a scalar "
                    f"parameter, not {block.units!r}."
                )
        if derive:
            self.derived = tuple(
                self.positions[n][0] for n in derive(self._named([0.0] * len(self)))
            )

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def powers(self) -> tuple[np.ndarray, np.ndarray]:
        """The power of the returns' unit in each parameter is ``a + B @ theta``: `a` and `B`."""
        fixed, variable = np.zeros(len(self)), np.zeros((len(self), len(self)))
        for k, block in enumerate(self.owners):
            if isinstance(block.units, str):
                variable[k, self.positions[block.units][0]] = 1.0
            else:
                fixed[k] = block.units
        return fixed, variable

    @cached_property
    def strict(self) -> np.ndarray:
        """Which lower bounds, and which upper ones, are themselves excluded."""
        return np.array([[b.excludes(side) for b in self.owners] for side in ("lower", "upper")])

    def point(self, values: Mapping[str, Any], where: str) -> np.ndarray:
        """A starting point, from what the method `where` gave."""
        assigned = self.assign(values, where)
        if len(assigned) < len(self):
            missing = [label for k, label in enumerate(self.labels) if k not in assigned]
            raise ModelError(f"{where} gives no value for {', '.join(missing)}. Add it.")
        return np.array([assigned[k] for k in range(len(self))], dtype=float)

    def find(self, name: str) -> tuple[int, ...]:
        """The positions of a label or a block."""
        if name not in self.positions:
            raise ModelError(
                unknown_name("parameter", name, dict.fromkeys([*self.labels, *self.blocks]))
            )
        return self.positions[name]

    def matrix(self, theta: np.ndarray, block: str, lag: int) -> np.ndarray:
        """A block's effects of each series on each."""
        raise AttributeError("A model of one series has no matrix: see vp.CCC.")

    def completed(self, values: Sequence[Any]) -> list[Any]:
        """The vector, with each derived parameter at the value that the others give it."""
        values = list(values)
        if self.derived and self._derive:
            for k, value in zip(
                self.derived, self._derive(self._named(values)).values(), strict=True
            ):
                values[k] = value
        return values

    def named(self, values: Sequence[Any]) -> Named:
        """The vector as the ``p`` that families are written with."""
        return self._named(self.completed(values))

    def _named(self, values: Sequence[Any]) -> Named:
        blocks = {}
        for block in self.declared:
            entries = [values[k] for k in self.positions[block.name]]
            if block.lags is None:
                blocks[block.name] = entries[0]
            elif block.size:
                symbolic = isinstance(entries[0], pt.TensorVariable)
                blocks[block.name] = (pt.stack if symbolic else np.array)(entries)
            else:
                blocks[block.name] = Coefficients(dict(zip(block.lags, entries, strict=True)))
        return Named("parameter", blocks)

    def assign(self, params: Any, what: str = "params") -> dict[int, float]:
        """Values by position, from a mapping by label or by block. A scalar fills its block."""
        if not hasattr(params, "items"):
            example = self.labels[0] if self.labels else "omega"
            raise ModelError(f"{what} must map labels to values, as in {{{example!r}: 0.1}}.")
        values: dict[int, float] = {}
        for name, given in params.items():
            positions = self.find(name)
            try:
                if isinstance(given, float):
                    entries = [given] * len(positions)
                elif isinstance(given, list) and len(given) == len(positions):
                    entries = list(map(float, given))
                else:
                    entries = np.broadcast_to(np.asarray(given, float), len(positions)).tolist()
            except (TypeError, ValueError):
                raise ModelError(
                    f"{what}[{name!r}] must be one number"
                    + (f" or {len(positions)}, one for each lag" if len(positions) > 1 else "")
                    + f", not {given!r}."
                ) from None
            if not values.keys().isdisjoint(positions):
                raise ModelError(f"{what} gives {name!r} by label and by block. Keep one of them.")
            values.update(zip(positions, entries, strict=True))
        return values

    def checked(self, params: Any, what: str = "params") -> dict[int, float]:
        """As `assign`, with every value within its bounds."""
        values = self.assign(params, what)
        for position, value in values.items():
            if not self.owners[position].admits(value):
                raise ModelError(
                    f"{what} has {self.labels[position]} = {value:g}, outside its range "
                    f"{self.owners[position].range_text}. Choose a value inside it."
                )
        return values

    def vector(self, params: Mapping[str, Any]) -> np.ndarray:
        """Every parameter, checked, in order."""
        values = self.checked(params)
        self.require(values)
        theta = self.completed([values.get(k, math.nan) for k in range(len(self))])
        for k in self.derived:
            if abs(values.get(k, theta[k]) - theta[k]) > 1e-6:
                raise ModelError(
                    f"In this model the other parameters make {self.labels[k]} = {theta[k]:.8g}, "
                    f"not {values[k]:.8g}. Leave it out of params."
                )
        return np.array(theta, dtype=float)

    def require(self, given: Container[int]) -> None:
        """Refuse parameters that lack a position which is not derived."""
        lacking = (k for k in range(len(self)) if k not in given and k not in self.derived)
        if missing := [self.labels[k] for k in lacking]:
            raise ModelError(f"params lacks {', '.join(missing)}. Give every parameter a value.")
