"""A model joined to its sample and its start-up rule."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from volpm.arguments import whole_number
from volpm.data.sample import Sample
from volpm.engine.codegen.kernel import Kernel
from volpm.errors import DataError, ModelError
from volpm.models.core.programs import ModelProgram, StartKind, program_of
from volpm.models.model import Model

#: arch's weights on the first squared residuals.
BACKCAST_WEIGHTS = 0.94 ** np.arange(75)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Everything but the parameters. It holds no compiled code, so it can be pickled.

    `start` is the kind of start-up and `settings` its numbers, as `models.programs` lists them.
    """

    model: Model
    sample: Sample
    start: StartKind = "sample"
    settings: tuple[float, ...] = ()
    skip: int = 0

    @classmethod
    def of(cls, model: Model, sample: Sample, start: Any = "sample", skip: int = 0) -> Likelihood:
        """From the `start` and `skip` that users write."""
        skip = whole_number("skip", skip, 0)
        backcast = isinstance(start, str) and start == "backcast"
        held_back = max(model.mean.ar, default=0) if backcast else 0
        if len(sample) <= skip + held_back:
            raise DataError(
                f"Too few observations: the start-up and skip={skip} use up all {len(sample)}."
            )
        if backcast:
            # As arch does, condition on the returns that the first mean needs.
            before, sample = sample.y[:held_back], sample.rows(held_back) if held_back else sample
            residuals = _least_squares(model, sample, before)[1][: len(BACKCAST_WEIGHTS)]
            weights = BACKCAST_WEIGHTS[: len(residuals)]
            variance = model.family.backcast(residuals, weights / weights.sum())
            if not variance > 0:
                raise DataError("The first returns are all zero, so use start='sample' instead.")
            return cls(model, sample, "backcast", (variance, *before[::-1].tolist()), skip)
        if isinstance(start, str) and start == "sample":
            return cls(model, sample, "sample", (), skip)
        return cls(model, sample, "first", (first_variance(start),), skip)

    @property
    def program(self) -> ModelProgram:
        return program_of(self.model, self.start)

    @property
    def nobs(self) -> int:
        return len(self.sample) - self.skip

    @property
    def columns(self) -> tuple[np.ndarray, ...]:
        return (self.sample.y, *self.sample.columns)

    def scalars(self, theta: np.ndarray) -> np.ndarray:
        """A kernel's scalar inputs, for one parameter vector or for a batch of them."""
        scalars = np.empty((*theta.shape[:-1], theta.shape[-1] + 1 + len(self.settings)))
        scalars[..., : theta.shape[-1]] = theta
        scalars[..., theta.shape[-1] :] = (self.skip, *self.settings)
        return scalars

    def run(self, kernel: Kernel, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The results and paths of one of the program's kernels."""
        return kernel(self.scalars(theta), self.columns)

    def paths(self, theta: np.ndarray, *names: str) -> np.ndarray:
        """The named series of the program, skipped periods included."""
        return self.run(self.program.values(*names), theta)[1]

    def period_gradients(self, theta: np.ndarray, name: str) -> np.ndarray:
        """The gradient of a series in each period that counts, as ``(period, parameter)``."""
        return self.run(self.program.period_gradients(name), theta)[1].T[self.skip :]

    def final_state(self, theta: np.ndarray) -> np.ndarray:
        """The settings with which a program of the start ``state`` continues this path."""
        program = self.program
        if not program.slots:
            return np.empty((*theta.shape[:-1], 0))
        state, paths = self.run(program.carrying, theta)
        length, series = len(self.sample), dict(zip(program.depths, paths, strict=True))
        # Deepest lag first, since one that reaches past the sample reads a shallower slot.
        for k, (name, lag) in reversed(list(enumerate(program.slots))):
            state[..., k] = series[name][..., -lag] if lag <= length else state[..., k - length]
        return state

    @cached_property
    def mean_start(self) -> tuple[dict[str, Any], float]:
        """The mean's least-squares values, and the variance of their residuals."""
        y, depth = self.sample.y, max(self.model.mean.ar, default=0)
        before = np.full(depth, y.mean()) if depth else y[:0]
        values, residuals = _least_squares(self.model, self.sample, before)
        # Not `dot`, whose rounding depends on the number of threads.
        return values, float(np.einsum("i,i", residuals, residuals)) / len(residuals)


def first_variance(start: Any) -> float:
    if isinstance(start, bool) or not isinstance(start, Real) or not 0 < float(start) < math.inf:
        raise ModelError(
            "start must be 'sample', 'backcast' or the first conditional variance, a positive "
            f"number, not {start!r:.60}. Starting values for the parameters go in initial=."
        )
    return float(start)


def _least_squares(
    model: Model, sample: Sample, before: np.ndarray
) -> tuple[dict[str, Any], np.ndarray]:
    return model.mean.least_squares(sample.y, sample.columns[: len(model.mean.terms)], before)
