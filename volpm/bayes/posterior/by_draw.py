"""What a `Process` reads that differs by draw: a mean, latent values or a start of the user's."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from volpm.models.tree.likelihood import Likelihood


@dataclass(frozen=True, eq=False)
class _OfDraws(Likelihood):
    """For as many rows of `theta` as it has draws."""

    varying: Mapping[int, np.ndarray] = field(kw_only=True)

    @property
    def columns(self) -> tuple[np.ndarray, ...]:
        return tuple(self.varying.get(k, own) for k, own in enumerate(self.sample.arrays))


class ByDraw(NamedTuple):
    """Columns by their number, and the start's settings, each with a row for every draw."""

    columns: Mapping[int, np.ndarray] = {}
    settings: np.ndarray | None = None
    #: Whether the returns' columns lack a mean of the user's.
    shifted: bool = False

    @property
    def varies(self) -> bool:
        return bool(self.columns) or self.settings is not None

    def of(self, likelihood: Likelihood, rows: Any) -> Likelihood:
        """The likelihood of some draws, or of one."""
        if not self.varies:
            return likelihood
        settings: Any = likelihood.settings if self.settings is None else self.settings[rows]
        varying = {k: np.ascontiguousarray(own[rows]) for k, own in self.columns.items()}
        start = (likelihood.start, settings, likelihood.skip)
        return _OfDraws(likelihood.model, likelihood.sample, *start, varying=varying)
