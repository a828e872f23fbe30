"""The parameter space of an extended likelihood, and a point in it to start from."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from volpm.bayes.extended.limits import Limits
from volpm.bayes.extended.region import Box, sort_out
from volpm.bayes.extended.terms import Terms
from volpm.bayes.extended.walls import Condition
from volpm.bayes.ops.loops import Total
from volpm.data.sample import Sample
from volpm.errors import ModelError, VolpmError
from volpm.estimation.estimate import estimate_model
from volpm.models.core.layout import Layout
from volpm.models.core.parameter import MEAN_ROLES, Parameter
from volpm.models.tree.likelihood import Likelihood
from volpm.models.tree.specification import Specification


@dataclass(frozen=True)
class Element(Parameter):
    """One number of a PyMC variable, whose name may be any text."""

    def __post_init__(self) -> None:
        return


class GraphLayout(Layout):
    """A block for each element, since bounds may differ; and a variable stands for all its own."""

    limit = 10**4

    def __init__(
        self, elements: list[Element], variables: dict[str, slice], derived: tuple[int, ...]
    ) -> None:
        super().__init__(elements)
        self.derived = derived
        self.blocks = {name: self.owners[at.start] for name, at in variables.items()}
        self.positions |= {name: tuple(range(len(self))[at]) for name, at in variables.items()}

    def within(self, fences: np.ndarray | float) -> GraphLayout:
        """With these in place of infinite bounds."""
        layout = copy(self)
        layout.lower = np.where(np.isinf(self.lower), -fences, self.lower)
        layout.upper = np.where(np.isinf(self.upper), fences, self.upper)
        return layout


class Space:
    """Bounds on the elements of the variables, and constraints that must stay positive.

    They come from the model's `limits`. A variable that is itself a parameter of a volatility
    model takes that parameter's bounds too; and unless the user `chose` its ``initval``, it starts
    at that model's QML estimate.
    """

    def __init__(self, model: pm.Model, terms: Terms) -> None:
        self.terms, self.limits = terms, Limits(model, terms)
        self.start = terms.flat([terms.supports.point[rv] for rv in terms.variables])
        self.chose = terms.flat([_has_initval(model, rv) for rv in terms.variables]) > 0
        self.box, self.conditions = Box.unbounded(len(self.start)), [*self.limits.conditions]
        self.roles: list[Any] = [None] * len(self.start)
        self.constraints: dict[str, Any] = {}
        self.skip = 0
        for number, node in enumerate(terms.loops):
            self._add(node, number)
        slacks = terms.function([each.slack for each in self.conditions])
        most = max(terms.periods / 2, len(self.start))
        self.constraints |= sort_out(self.conditions, slacks, self.start, self.box, most)
        for label, lower, upper in zip(terms.labels, *self.box.ends, strict=True):
            if lower > upper:
                raise ModelError(
                    f"The model leaves no value for {label}, which must be at least {lower:g} and "
                    f"at most {upper:g}. Correct its prior, or the potential that limits it."
                )
        self.start = np.clip(self.start, *self.box.ends)

    @property
    def layout(self) -> GraphLayout:
        sides: Any = {(0, 0): False, (1, 0): "lower", (0, 1): "upper", (1, 1): True}
        rows = zip(self.terms.labels, *self.box.ends, self.box.strict.T.tolist(), strict=True)
        elements = [Element(n, lower=a, upper=b, strict=sides[tuple(s)]) for n, a, b, s in rows]
        names = (rv.name for rv in self.terms.variables)
        variables = dict(zip(names, self.terms.slices, strict=True))
        return GraphLayout(elements, variables, tuple(self.terms.derived))

    def _add(self, node: Any, number: int) -> None:
        terms, source = self.terms, node.op.source
        inputs, (model, start) = terms.function(node.inputs), source.arguments
        if model.width > 1:
            raise ModelError("fit_pymc takes no Process of several series. Use vp.fit for CCC.")

        # At a point whose elements all differ, a parameter that equals one of them is that one.
        moves = np.random.default_rng(0).uniform(1e-4, 1e-3, len(self.start))
        probe = self.start + moves * np.where(self.start, np.abs(self.start), 1.0)
        probe = probe.astype(np.float32).astype(float)  # So that float32 variables keep it whole.
        (moved, _, moved_columns), (thetas, settings, columns) = map(inputs, (probe, self.start))
        self.skip = max(self.skip, int(settings[0, 0]))
        names = [name for name in source.program.outputs if name.startswith("constraint:")]
        slacks = {n.partition(":")[2]: Total(source, [n])(*node.inputs)[0] for n in names}
        for row, theta in enumerate(thetas):
            several = len(thetas) * len(terms.loops) > 1
            where = f" (recursion {number + 1}, series {row + 1})" if several else ""
            self.constraints |= {name + where: values[row] for name, values in slacks.items()}
            direct, held = {}, {}
            for k, (block, label) in enumerate(zip(model.layout.owners, model.labels, strict=True)):
                if (same := np.flatnonzero(probe == moved[row, k])).size:
                    at = direct[k] = int(same[0])
                    self.box.narrow(0, at, block.lower, block.excludes("lower"))
                    self.box.narrow(1, at, block.upper, block.excludes("upper"))
                    self.roles[at] = model.roles[k]
                elif moved[row, k] == theta[k]:
                    held[k] = float(theta[k])
                elif k not in model.derived:
                    self.conditions += _within(block, node.inputs[0][row, k], label, where)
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
        if moves and not all(family.smooth_in_mean for family in model.families):
            raise ModelError(
                f"{model.name} has a pole at every zero residual, so its likelihood cannot "
                "be maximised over a mean. Estimate the mean first, and give it as numbers."
            )


def _within(block: Parameter, value: Any, label: str, where: str) -> Iterator[Condition]:
    """The bounds of a parameter that is an expression."""
    for side, sign, relation in (("lower", 1, ">="), ("upper", -1, "<=")):
        if np.isfinite(end := getattr(block, side)):
            name = f"{label} {relation} {end:g}{where}"
            yield Condition(name, sign * (value - np.float64(end)), block.excludes(side))


def _has_initval(model: pm.Model, variable: Any) -> bool:
    """Not a rule such as "prior", and not the value that `volpm.priors` set."""
    given = model.rvs_to_initial_values.get(variable)
    return not isinstance(given, str | None) and given is not getattr(variable.tag, "default", None)
