"""What the default prior takes from the data."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from volpm.errors import DataError
from volpm.models.tree.likelihood import Likelihood


class Scales(NamedTuple):
    """Numbers, or symbols for them. All but `means`, which are the terms', go by parameter.

    A parameter's unit is ``unit * exp(slope * power)``, if its units name a parameter.
    """

    start: Any
    unit: Any
    slope: Any
    #: That of the parameter's own series.
    log_variance: Any
    means: Any

    @classmethod
    def of(cls, likelihood: Likelihood) -> Scales:
        model, columns = likelihood.model, likelihood.sample.columns
        if not all(0 < own.mean_start[1] < math.inf for own in likelihood.margins):
            raise DataError("The returns do not vary, so priors cannot follow their units.")
        offset, slopes = model.units(likelihood)
        start, log_variance = np.zeros((2, len(offset)))
        parts = zip(likelihood.margins, (part.parameters for part in model.margins), strict=True)
        for own, at in parts if model.margins else [(likelihood, slice(None))]:
            start[at] = next(own.model.initial_points(own))
            log_variance[at] = math.log(own.mean_start[1])
        unit = np.exp(offset)
        # A signed covariate's origin may move with the units, as a logarithm's does.
        for term, k in model.term_positions:
            signed = model.roles[k] == "covariate" and model.layout.lower[k] < 0
            if signed and (spread := columns[term].std()) > 1e-6 / unit[k]:
                unit[k] = 1 / spread
        return cls(start, unit, slopes.sum(axis=1), log_variance, [c.mean() for c in columns])

    @property
    def flat(self) -> list[Any]:
        return [value for field in self for value in field]
