"""One climb from each of several points to the maximum nearest it, in one native call."""

from __future__ import annotations

import math

import numpy as np

from volpm.engine.calling import address
from volpm.estimation.maxima import Maxima, Values, searcher, span_of
from volpm.estimation.search import Phase
from volpm.estimation.starts import PointTable
from volpm.models.tree.likelihood import Likelihood


class Climber:
    """Each point keeps its own values of the `held` parameters.

    A `rough` climb takes first derivatives alone, and ends about 0.05 below the maximum.
    """

    def __init__(self, likelihood: Likelihood, held: Values, rough: bool = False) -> None:
        self.likelihood, phase = likelihood, Phase.SCOUTING if rough else Phase.FINISHING
        model, program = likelihood.model, likelihood.program
        self.engine = searcher(model, program, tuple(held), None, rough, phase)
        self.given, self.span = self.engine.given(likelihood, held), span_of(likelihood)

    def __call__(self, points: np.ndarray, returns: np.ndarray | None = None) -> Maxima:
        """`returns` has a row for each point, to take the place of the sample's."""
        rows, spans = (np.array([part] * len(points)) for part in (self.given, self.span))
        rows[:, 1 : 1 + self.engine.count] = points
        if returns is not None:
            returns = np.ascontiguousarray(returns, float)
            rows[:, 0], spans[:, 1] = math.nan, [*map(address, returns)]
        if self.engine.loop:
            return self.engine.run(spans, rows, {})
        ends = [
            self.engine.run_one(self.likelihood, row, {}, PointTable.fixed([point]))
            for row, point in zip(rows.tolist(), points, strict=True)
        ]
        return ends[0]._replace(ends=np.array([end.ends for end in ends]))
