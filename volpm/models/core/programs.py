"""The engine's programs for a model: one for each way to start, to filter or to simulate.

Parameters are the model's labels. Columns are the returns (or the shocks), then the model's
terms. Settings are the number of periods to skip, then those of the start:

============  =========================================================================
``sample``    none
``backcast``  the backcast variance, then the returns held back, the latest first
``first``     the first conditional variance
``state``     the value of each of `ModelProgram.slots`, to continue an earlier path
============  =========================================================================
"""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import Any, Literal

import pytensor.tensor as pt

from volpm.engine.codegen.kernel import Kernel
from volpm.engine.program import BUILDING, Program
from volpm.models.core.step import Recursion, real
from volpm.models.model import Model

StartKind = Literal["sample", "backcast", "first", "state"]


class ModelProgram(Program):
    """A model's scan as a `Program`, with these outputs:

    - the series in `recursion.OBSERVED`;
    - ``total``, the log-likelihood, and each of `constraints`, positive where it holds;
    - ``carried:name``, a series that the step reads, and ``initial:name:lag``, its pre-sample;
    - ``parameter:label``, and ``counted``, which is 0 in skipped periods and 1 after them;
    - ``counted/s^k`` for k of 1 and 2, ``counted z^4-1`` and ``counted z^3/s``, the weights in
      information matrices.
    """

    def __init__(self, model: Model, start: StartKind, simulating: bool) -> None:
        parameters = [pt.dscalar(label) for label in model.labels]
        recursion = Recursion(model, parameters)
        driver, x = pt.dvector("driver"), [pt.dvector(term.label) for term in model.terms]
        #: How many past values of each carried series a path needs in order to continue.
        self.depths = {name: lags[-1] for name, lags in recursion.taps.items()}
        self.slots = [(n, lag) for n, depth in self.depths.items() for lag in range(1, depth + 1)]
        self.state_names, self.news_names = recursion.state_names, recursion.news_names

        held_back = max(model.mean.ar, default=0)
        sizes = {"sample": 0, "backcast": 1 + held_back, "first": 1, "state": len(self.slots)}
        skip, settings = pt.dscalar("skip"), [pt.dscalar() for _ in range(sizes[start])]
        presample: Any
        if start == "sample":
            presample = recursion.sample_start(driver, x)
        elif start == "backcast":
            presample = recursion.backcast_start(settings[0], settings[1:])
        elif start == "first":
            presample = recursion.resting_start(settings[0])
        else:
            given = iter(settings)
            presample = {n: [next(given) for _ in range(depth)] for n, depth in self.depths.items()}
        first_variance = settings[0] if start == "first" else None
        series = {"z" if simulating else "y": driver}
        paths = recursion.run(presample, x, first_variance=first_variance, **series)

        outputs = dict(paths.observed)
        counted = pt.arange(driver.shape[0]) >= skip
        z, volatility = outputs["z"], outputs["volatility"]
        outputs["total"] = pt.sum(pt.switch(counted, outputs["loglik"], 0))
        weights = {
            "counted": 1.0,
            "counted/s^1": 1 / volatility,
            "counted/s^2": 1 / outputs["variance"],
            "counted z^4-1": z**4 - 1,
            "counted z^3/s": z**3 / volatility,
        }
        outputs |= {name: pt.switch(counted, weight, 0) for name, weight in weights.items()}
        outputs |= {f"parameter:{scalar.name}": scalar for scalar in parameters}
        outputs |= {f"carried:{name}": path for name, path in paths.carried.items()}
        for name, lag in self.slots:
            values = presample[name]
            outputs[f"initial:{name}:{lag}"] = real(
                values[lag - 1] if isinstance(values, list) else values
            )
        constraints = recursion.constraints(outputs["e"])
        self.constraints = tuple(constraints)
        outputs |= {f"constraint:{name}": value for name, value in constraints.items()}
        super().__init__(parameters, [skip, *settings], [driver, *x], outputs)

    @cached_property
    def carrying(self) -> Kernel:
        """The pre-sample value of each of `slots`, and the path of each series in `depths`."""
        initial = (f"initial:{name}:{lag}" for name, lag in self.slots)
        return self.values(*initial, *(f"carried:{name}" for name in self.depths))

    def likelihood_jets(self) -> Kernel:
        """The value, gradient and Hessian of the log-likelihood, then of each constraint."""
        return self.derivatives("total", *(f"constraint:{name}" for name in self.constraints))


@lru_cache(maxsize=256)
def program_of(model: Model, start: StartKind, simulating: bool = False) -> ModelProgram:
    """The program of a model, built once in a process."""
    with BUILDING:
        return ModelProgram(model, start, simulating)
