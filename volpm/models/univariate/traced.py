"""What one period's graph shows of a model's laws."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np
import pytensor.tensor as pt

from volpm.engine.building import BUILDING
from volpm.engine.codegen.kernel import Kernel
from volpm.engine.program import Program
from volpm.models.core.step import real
from volpm.models.laws import Located
from volpm.models.tree.specification import Specification
from volpm.models.tree.transition import Transition, reads


class Traced:
    """The period that simulates, at symbolic `parameters`."""

    def __init__(self, model: Specification) -> None:
        self.parameters = [pt.dscalar(label) for label in model.labels]
        self.p, step = model.layout.named(self.parameters), model.lower(self.parameters)
        self.period = period = Transition(step, len(model.drivers), len(model.terms), True)
        self.laws = laws = [seen.law for seen in period.observations]
        located = [law for law in laws if isinstance(law, Located)]
        steady = not reads([v for law in laws for v in law.shape.values()], period.moving)
        #: Each series' shock law, if all have one of a fixed shape.
        self.shock_laws = tuple(law.shocks for law in located if steady and located == laws)
        self.returns = returns = [law.marginal or law for law in laws[: model.width]]
        self.predictable = not reads(
            [v for law in returns for v in law.arguments], {*period.drivers}
        )
        self.moving_mean = reads([law.mean for law in returns], {*period.moving, *self.parameters})

    @cached_property
    def _constants(self) -> Kernel:
        moving, shapes = self.period.moving, [v for law in self.laws for v in law.shape.values()]
        values = [*(law.mean for law in self.returns), *shapes]
        with BUILDING:
            outputs = {
                str(k): real(np.nan) if reads([v], moving) else v for k, v in enumerate(values)
            }
            return Program(self.parameters, [], [], outputs).values(*outputs)

    def means(self, theta: np.ndarray) -> np.ndarray:
        """Of each series of returns, as ``(series, draw)``; NaN for one that moves."""
        return np.asarray(self._constants(theta, [])[0].T[: len(self.returns)])

    def shapes(self, theta: np.ndarray) -> list[dict[str, np.ndarray]]:
        laws = self.laws if self.shock_laws else []
        if not any(law.shape for law in laws):
            return [{} for _ in laws]
        values = iter(np.moveaxis(self._constants(theta, [])[0], -1, 0)[len(self.returns) :])
        return [{name: next(values) for name in law.shape} for law in laws]


@lru_cache(maxsize=256)
def traced(model: Specification) -> Traced:
    with BUILDING:
        return Traced(model)
