"""The likelihood of a sample that has been carried over later rows."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from volpm.data.sample import Sample
from volpm.models.core.law import LawForm
from volpm.models.tree.likelihood import Likelihood


@dataclass(frozen=True, eq=False)
class Continued(Likelihood):
    """Its paths are those of `first`, and then those from the state in which that ends.

    One pass over the joined sample would not do: a start-up rule may read the whole sample, or
    impose a first variance, which no earlier state gives. `theta` is one vector.
    """

    first: Likelihood = field(kw_only=True)

    @classmethod
    def of_both(cls, first: Likelihood, whole: Sample, theta: np.ndarray) -> Continued:
        """`whole` begins with the sample of `first`."""
        begun = replace(first, sample=whole)
        if first.start == "sample":
            settings = tuple(first.state(theta, final=False).tolist())
            begun = replace(begun, start="state", settings=settings)
        return _continued(begun, first)

    def __reduce__(self) -> tuple[Any, ...]:
        rebuild, arguments = super().__reduce__()
        return _continued, (rebuild(*arguments), self.first)

    def _pieces(self, theta: np.ndarray) -> tuple[Likelihood, Likelihood]:
        later, state = self.sample.rows(len(self.first.sample)), self.first.state(theta)
        return self.first, Likelihood(self.model, later, "state", tuple(state.tolist()))

    @cached_property
    def parts(self) -> tuple[Likelihood, ...]:
        parts = Likelihood(*(getattr(self, each.name) for each in fields(Likelihood))).parts
        if self.model.width > 1 and not self.model.separable:
            return parts
        # A series that has been halted ever since has nothing to continue with.
        pairs = zip(parts, self.first.parts, strict=True)
        return tuple(_continued(a, b) if len(a.sample) > len(b.sample) else a for a, b in pairs)

    def paths(self, theta: np.ndarray, *names: str) -> np.ndarray:
        return np.concatenate([part.paths(theta, *names) for part in self._pieces(theta)], axis=-1)

    def by_series(self, theta: np.ndarray, *names: str) -> np.ndarray:
        paths = [part.by_series(theta, *names) for part in self._pieces(theta)]
        return np.concatenate(paths, axis=-1)

    def laws(self, theta: np.ndarray) -> list[tuple[LawForm, np.ndarray]]:
        pairs = zip(*(part.laws(theta) for part in self._pieces(theta)), strict=True)
        return [(form, np.concatenate([a, b], axis=-1)) for (form, a), (_, b) in pairs]

    def loglik(self, theta: np.ndarray) -> float:
        return sum(part.loglik(theta) for part in self._pieces(theta))

    def state(self, theta: np.ndarray, *, final: bool = True) -> np.ndarray:
        return self._pieces(theta)[final].state(theta, final=final)


def _continued(whole: Likelihood, first: Likelihood) -> Continued:
    return Continued(*(getattr(whole, each.name) for each in fields(Likelihood)), first=first)
