"""The parameter space of an extended likelihood, and a point in it to start from."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from volpm.bayes.evaluating import initial_values, support
from volpm.bayes.extended.terms import Terms
from volpm.bayes.ops.loops import Total
from volpm.data.sample import Sample
from volpm.errors import ModelError, VolpmError
from volpm.estimation.estimate import estimate
from volpm.models.core.likelihood import Likelihood
from volpm.models.core.specification import MEAN_ROLES, Specification
from volpm.models.lowering import with_family


class Space:
    """Bounds on the elements of `Terms.vector`, and constraints that must stay positive.

    A variable's bounds are its distribution's support. Where it is itself a parameter of a
    volatility model, it takes that parameter's bounds too, and starts at the model's QML estimate.
    """

    def __init__(self, model: pm.Model, terms: Terms) -> None:
        self.terms = terms
        ends = [support(rv.name, rv) for rv in terms.variables]
        self.lower, self.upper = (self._flat([pair[side] for pair in ends]) for side in (0, 1))
        self.start = self._flat(initial_values(model, terms.variables))
        #: Which elements have an excluded lower bound, and which an excluded upper bound.
        self.strict = np.zeros((2, len(self.start)), dtype=bool)
        self.constraints: dict[str, Any] = {}
        self.skip = 0
        for number, node in enumerate(terms.loops):
            self._add(node, number)
        self.start = np.clip(self.start, self.lower, self.upper)

    @cached_property
    def _weighted(self) -> Any:
        loglik = sum(part.sum() for part in self.terms.parts.values())
        values, weights = pt.stack([loglik, *self.constraints.values()]), pt.dvector()
        gradient = pt.grad((weights * values).sum(), self.terms.vector)
        return self.terms.compile([self.terms.vector, weights], [values, gradient])

    def jets(self, point: np.ndarray) -> np.ndarray:
        """A row for the log-likelihood and for each constraint: its value, then its gradient."""
        rows = [self._weighted(point, weights) for weights in np.eye(1 + len(self.constraints))]
        return np.c_[rows[0][0], [gradient for _, gradient in rows]]

    def _flat(self, values: list[Any]) -> np.ndarray:
        pairs = zip(values, self.terms.shapes, strict=True)
        return np.hstack([np.broadcast_to(v, shape).ravel() for v, shape in pairs], dtype=float)

    def _add(self, node: Any, number: int) -> None:
        source, inputs = node.op.source, self.terms.compile([self.terms.vector], node.inputs)
        model, start = source.arguments
        if model.several:
            raise ModelError("fit_pymc takes no Process of several series. Use vp.fit for CCC.")
        # At a point whose elements all differ, a parameter that equals one of them is that one.
        moves = np.random.default_rng(0).uniform(1e-4, 1e-3, len(self.start))
        probe = self.start + moves * np.where(self.start, np.abs(self.start), 1.0)
        moved, _, moved_columns = (value.copy() for value in inputs(probe))
        thetas, settings, columns = (value.copy() for value in inputs(self.start))
        self.skip = max(self.skip, int(settings[0, 0]))
        names = [name for name in source.program.outputs if name.startswith("constraint:")]
        margins = {n.partition(":")[2]: Total(source, [n])(*node.inputs)[0] for n in names}
        for row, theta in enumerate(thetas):
            where = f" (recursion {number + 1}, series {row + 1})"
            where *= len(thetas) * len(self.terms.loops) > 1
            self.constraints |= {name + where: values[row] for name, values in margins.items()}
            direct, held = {}, {}
            for k, (block, label) in enumerate(zip(model.layout.owners, model.labels, strict=True)):
                if (same := np.flatnonzero(probe == moved[row, k])).size:
                    at = direct[k] = int(same[0])
                    self.lower[at] = max(self.lower[at], block.lower)
                    self.upper[at] = min(self.upper[at], block.upper)
                    self.strict[:, at] |= [block.excludes("lower"), block.excludes("upper")]
                elif moved[row, k] == theta[k]:
                    held[k] = float(theta[k])
                else:
                    value, size = node.inputs[0][row, k], abs(theta[k]) or 1.0
                    for sign, end, relation in ((1, block.lower, ">="), (-1, block.upper, "<=")):
                        if np.isfinite(end):
                            name = f"{label} {relation} {end:g}{where}"
                            self.constraints[name] = sign * (value - end) / size
            self._refuse_poles(model, held, (moved_columns[0] != columns[0]).any())
            y, *x = columns[:, row]
            sample = Sample(y, pd.RangeIndex(len(y)), False, None, model.terms, {}, tuple(x))
            likelihood = Likelihood(model, sample, start, tuple(settings[row, 1:]), self.skip)
            with suppress(VolpmError):  # Then the priors' own starting values stay.
                found = estimate(likelihood, held).theta
                self.start[list(direct.values())] = found[list(direct)]

    @staticmethod
    def _refuse_poles(model: Specification, held: dict[int, float], shifted: bool) -> None:
        moves = shifted or not held.keys() >= set(np.flatnonzero(model.having(*MEAN_ROLES)))
        if moves and model.has_state_at and not with_family(model).family.smooth_in_mean:
            raise ModelError(
                f"{model.family.label} has a pole at every zero residual, so its likelihood cannot "
                "be maximised over a mean. Estimate the mean first, and give it as numbers."
            )
