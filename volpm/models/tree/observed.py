"""A model on its sample, as the model and its dependence see it. `Likelihood` is one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from volpm.data.sample import Sample


class Observed(Protocol):
    """Each member is documented where `Likelihood` has it."""

    @property
    def sample(self) -> Sample: ...
    @property
    def skip(self) -> int: ...
    @property
    def state_before(self) -> Sequence[float] | None: ...
    @property
    def mean_start(self) -> tuple[dict[str, float | np.ndarray], float]: ...
    @property
    def parts(self) -> Sequence[Observed]: ...
    def paths(self, theta: np.ndarray, *names: str) -> np.ndarray: ...
    def by_series(self, theta: np.ndarray, *names: str) -> np.ndarray: ...
    def pit(self, theta: np.ndarray) -> np.ndarray: ...
