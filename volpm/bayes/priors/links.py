"""The law of one parameter given those before it. Its arguments may be tensors that read them.

Each has its normalising constant and its quantiles in closed form. So a chain of them is a proper
prior whatever those arguments are, and can be drawn from exactly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import pytensor.tensor as pt

from volpm.models.core.names import Tensor
from volpm.models.core.step import real

#: The least width of an interval, and the least mass in it.
TINY = 1e-12


class Logistic(NamedTuple):
    """Of the value, or of its logarithm. Its pull on an estimate never exceeds ``1 / scale``."""

    centre: Any
    scale: Any
    logarithmic: bool = False
    weight: Any = 1.0

    @classmethod
    def spread(cls, centre: Any, deviation: Any, weight: Any = 1.0) -> Logistic:
        return cls(centre, deviation * math.sqrt(3) / math.pi, weight=weight)

    def _standard(self, x: Tensor) -> Tensor:
        return ((pt.log(x) if self.logarithmic else x) - self.centre) / self.scale

    def log_density(self, x: Tensor) -> Tensor:
        u, stretch = self._standard(x), self.scale * (x if self.logarithmic else real(1))
        return -pt.softplus(u) - pt.softplus(-u) - pt.log(stretch)

    def density(self, x: Tensor) -> Tensor:
        return pt.exp(self.log_density(x))

    def cdf(self, x: Tensor) -> Tensor:
        return pt.sigmoid(self._standard(x))

    def quantile(self, p: Tensor) -> Tensor:
        x = self.centre + self.scale * (pt.log(p) - pt.log1p(-p))
        return pt.exp(x) if self.logarithmic else x


class Stick(NamedTuple):
    """The first of ``1 + later`` parts that are uniform on a simplex with this `length`. If it is
    `rising`, the others' room grows with it.
    """

    start: Any
    length: Any
    later: int = 0
    weight: Any = 1.0
    rising: bool = False

    def _turned(self, share: Tensor) -> Tensor:
        return share if self.rising else 1 - share

    def _room(self, x: Tensor) -> Tensor:
        return pt.clip(self._turned((x - self.start) / self.length), 0, 1)

    def density(self, x: Tensor) -> Tensor:
        return (self.later + 1) / self.length * (self._room(x) ** self.later if self.later else 1)

    def cdf(self, x: Tensor) -> Tensor:
        return self._turned(self._room(x) ** (self.later + 1))

    def quantile(self, p: Tensor) -> Tensor:
        return self.start + self.length * self._turned(self._turned(p) ** (1 / (self.later + 1)))


class Plateau(NamedTuple):
    """Uniform from `bottom` over a `length`, plus logistic noise with the scale `edge`."""

    bottom: Any
    length: Any
    edge: Any
    weight: Any = 1.0

    def _ends(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return (x - self.bottom) / self.edge, (x - self.bottom - self.length) / self.edge

    def density(self, x: Tensor) -> Tensor:
        above, beyond = self._ends(x)
        return (pt.sigmoid(-beyond) - pt.sigmoid(-above)) / self.length

    def cdf(self, x: Tensor) -> Tensor:
        above, beyond = self._ends(x)
        return (pt.softplus(above) - pt.softplus(beyond)) * self.edge / self.length

    def quantile(self, p: Tensor) -> Tensor:
        span = self.length / self.edge
        odds = pt.log(-pt.expm1(-p * span)) - pt.log(-pt.expm1((p - 1) * span))
        return self.bottom + p * self.length + self.edge * odds


Law = Logistic | Stick | Plateau


@dataclass(frozen=True)
class Link:
    """A mixture of one or two `laws`, cut to an interval. An end is a float if it never moves."""

    laws: tuple[Law, ...]
    lower: Any
    upper: Any
    words: str
    #: Whether its laws are sticks that span the interval.
    spanning: bool = False

    def _masses(self, lower: Any, upper: Any) -> list[tuple[Tensor, Tensor]]:
        """Each law's probability below the interval, and inside it."""

        def cdf(law: Law, end: Any) -> Tensor:
            infinite = isinstance(end, float) and math.isinf(end)
            return real(float(end > 0)) if infinite else law.cdf(real(end))

        ends = [(cdf(law, lower), cdf(law, upper)) for law in self.laws]
        return [(below, pt.maximum(top - below, TINY)) for below, top in ends]

    def log_density(self, x: Tensor) -> Tensor:
        """Inside the interval. Beyond an end that moves it goes on, as if that end lay at `x`."""
        if self.spanning:
            length = pt.maximum(abs(x - self.lower), abs(self.upper - x))
            length = pt.maximum(length, self.upper - self.lower)
            sticks = (law._replace(length=length) for law in self.laws)  # type: ignore[call-arg]
            total = sum(law.weight for law in self.laws)
            return pt.log(sum(law.weight * law.density(x) for law in sticks) / total)
        lower = self.lower if isinstance(self.lower, float) else pt.minimum(self.lower, x)
        upper = self.upper if isinstance(self.upper, float) else pt.maximum(self.upper, x)
        pairs = zip(self.laws, self._masses(lower, upper), strict=True)
        mass = sum(law.weight * inside for law, (_, inside) in pairs)
        if len(self.laws) == 1 and isinstance(law := self.laws[0], Logistic):
            return law.log_density(x) - pt.log(mass)
        return pt.log(sum(law.weight * law.density(x) for law in self.laws) / mass)

    def quantile(self, p: Tensor, choice: Tensor) -> Tensor:
        """From two uniform numbers, of which `choice` picks the law."""
        pairs = [*zip(self.laws, self._masses(self.lower, self.upper), strict=True)]
        values = [law.quantile(below + p * inside) for law, (below, inside) in pairs]
        first, *other = (law.weight * inside for law, (_, inside) in pairs)
        x = pt.switch(choice * (first + other[0]) < first, *values) if other else values[0]
        return pt.minimum(pt.maximum(x, real(self.lower)), real(self.upper))
