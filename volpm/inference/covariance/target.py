"""The information in a variance target."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from volpm.estimation.estimate import Stage
from volpm.inference.covariance.scores import Scores
from volpm.inference.covariance.stage import StageInformation
from volpm.models.univariate.options import target_surprises


class TargetInformation(StageInformation):
    """The first stage under a variance target: a mean, whose error the fitted model describes."""

    def __init__(self, fitted: Stage, labels: Sequence[str]) -> None:
        target = fitted.likelihood.model.having("target")
        super().__init__(replace(fitted, free=target, at_bound=target & False, binding=()), labels)

    @cached_property
    def scores(self) -> Scores:
        surprises, loadings = target_surprises(self.likelihood, self.theta)
        return Scores.loaded(surprises[:, None], np.zeros(1), [np.outer(loadings, self.varying)])

    @cached_property
    def by_period(self) -> np.ndarray:
        return self.scores.by_period

    def bread(self, kind: str) -> np.ndarray:
        return np.eye(len(self.theta)) * self.likelihood.nobs

    def meat(self, kind: str) -> np.ndarray:
        return self.scores.variance(kind)
