"""The parameter space of an extended likelihood, and a point in it to start from."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from volpm.bayes.evaluating import initial_values, interpreted, support
from volpm.bayes.extended.terms import Terms
from volpm.bayes.ops.loops import Total
from volpm.data.sample import Sample
from volpm.errors import ModelError, VolpmError
from volpm.estimation.estimate import estimate_model
from volpm.models.core.layout import Layout
from volpm.models.core.likelihood import Likelihood
from volpm.models.core.parameter import Parameter
from volpm.models.core.specification import MEAN_ROLES, Specification
from volpm.models.lowering import with_family


@dataclass(frozen=True)
class Element(Parameter):
    """One number of a PyMC variable, whose name may be any text."""

    def __post_init__(self) -> None:
        return


class GraphLayout(Layout):
    """A block for each element, since bounds may differ; and a variable stands for all its own."""

    limit = 10**4

    def __init__(self, elements: list[Element], variables: dict[str, slice]) -> None:
        super().__init__(elements)
        self.blocks = {name: self.owners[at.start] for name, at in variables.items()}
        self.positions |= {name: tuple(range(len(self))[at]) for name, at in variables.items()}


class Space:
    """Bounds on the elements of the variables, and constraints that must stay positive.

    A variable's bounds are its distribution's support. Where it is itself a parameter of a
    volatility model, it takes that parameter's bounds too; and unless the user `chose` its
    ``initval``, it starts at that model's QML estimate.
    """

    def __init__(self, model: pm.Model, terms: Terms) -> None:
        self.terms = terms
        ends = [support(rv.name, rv) for rv in terms.variables]
        self.lower, self.upper = (self._flat([pair[side] for pair in ends]) for side in (0, 1))
        self.start = self._flat(initial_values(model, terms.variables))
        self.chose = self._flat([_has_initval(model, rv) for rv in terms.variables]) > 0
        #: Which elements have an excluded lower bound, and which an excluded upper bound.
        self.strict = np.zeros((2, len(self.start)), dtype=bool)
        self.roles: list[Any] = [None] * len(self.start)
        self.constraints: dict[str, Any] = {}
        self.skip = 0
        for number, node in enumerate(terms.loops):
            self._add(node, number)
        self.start = np.clip(self.start, self.lower, self.upper)

    @property
    def layout(self) -> GraphLayout:
        sides: Any = {(0, 0): False, (1, 0): "lower", (0, 1): "upper", (1, 1): True}
        rows = zip(self.terms.labels, self.lower, self.upper, self.strict.T.tolist(), strict=True)
        elements = [Element(n, lower=a, upper=b, strict=sides[tuple(s)]) for n, a, b, s in rows]
        names = (rv.name for rv in self.terms.variables)
        return GraphLayout(elements, dict(zip(names, self.terms.slices, strict=True)))

    def _flat(self, values: list[Any]) -> np.ndarray:
        pairs = zip(values, self.terms.shapes, strict=True)
        return np.hstack([np.broadcast_to(v, shape).ravel() for v, shape in pairs], dtype=float)

    def _add(self, node: Any, number: int) -> None:
        terms, source = self.terms, node.op.source
        function, (model, start) = interpreted(terms.inputs, node.inputs), source.arguments
        if model.several:
            raise ModelError("fit_pymc takes no Process of several series. Use vp.fit for CCC.")

        def inputs(point: np.ndarray) -> list[np.ndarray]:
            pairs = zip(terms.inputs, terms.slices, strict=True)
            values = (point[at].reshape(v.type.shape).astype(v.dtype) for v, at in pairs)
            return [value.copy() for value in function(*values)]

        # At a point whose elements all differ, a parameter that equals one of them is that one.
        moves = np.random.default_rng(0).uniform(1e-4, 1e-3, len(self.start))
        probe = self.start + moves * np.where(self.start, np.abs(self.start), 1.0)
        (moved, _, moved_columns), (thetas, settings, columns) = map(inputs, (probe, self.start))
        self.skip = max(self.skip, int(settings[0, 0]))
        names = [name for name in source.program.outputs if name.startswith("constraint:")]
        margins = {n.partition(":")[2]: Total(source, [n])(*node.inputs)[0] for n in names}
        for row, theta in enumerate(thetas):
            several = len(thetas) * len(terms.loops) > 1
            where = f" (recursion {number + 1}, series {row + 1})" if several else ""
            self.constraints |= {name + where: values[row] for name, values in margins.items()}
            direct, held = {}, {}
            for k, (block, label) in enumerate(zip(model.layout.owners, model.labels, strict=True)):
                if (same := np.flatnonzero(probe == moved[row, k])).size:
                    at = direct[k] = int(same[0])
                    self.lower[at] = max(self.lower[at], block.lower)
                    self.upper[at] = min(self.upper[at], block.upper)
                    self.strict[:, at] |= [block.excludes("lower"), block.excludes("upper")]
                    self.roles[at] = model.roles[k]
                elif moved[row, k] == theta[k]:
                    held[k] = float(theta[k])
                elif k not in model.derived:
                    value, size = node.inputs[0][row, k], abs(theta[k]) or 1.0
                    for sign, end, relation in ((1, block.lower, ">="), (-1, block.upper, "<=")):
                        if np.isfinite(end):
                            name = f"{label} {relation} {end:g}{where}"
                            self.constraints[name] = sign * (value - end) / size
            self._refuse_poles(model, held, (moved_columns[0] != columns[0]).any())
            if left := {k: at for k, at in direct.items() if not self.chose[at]}:
                y, *x = columns[:, row]
                sample = Sample(y, pd.RangeIndex(len(y)), False, None, model.terms, {}, tuple(x))
                likelihood = Likelihood(model, sample, start, tuple(settings[row, 1:]), self.skip)
                held |= {k: self.start[at] for k, at in direct.items() if k not in left}
                with suppress(VolpmError):  # Then the priors' own starting values stay.
                    self.start[[*left.values()]] = estimate_model(likelihood, held).theta[[*left]]

    @staticmethod
    def _refuse_poles(model: Specification, held: dict[int, float], shifted: bool) -> None:
        moves = shifted or not held.keys() >= set(np.flatnonzero(model.having(*MEAN_ROLES)))
        if moves and model.has_state_at and not with_family(model).family.smooth_in_mean:
            raise ModelError(
                f"{model.family.label} has a pole at every zero residual, so its likelihood cannot "
                "be maximised over a mean. Estimate the mean first, and give it as numbers."
            )


def _has_initval(model: pm.Model, variable: Any) -> bool:
    """Not a rule such as "prior", and not the value that `volpm.priors` set."""
    given = model.rvs_to_initial_values.get(variable)
    return not isinstance(given, str | None) and given is not getattr(variable.tag, "default", None)
