"""What a model's priors and potentials allow of the variables in its likelihood."""

from __future__ import annotations

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from volpm.bayes.evaluating import without_checks
from volpm.bayes.extended.region import NUDGE, Box, sort_out
from volpm.bayes.extended.terms import Terms
from volpm.bayes.extended.walls import NO_DENSITY, Condition, conditions, is_penalty, walls
from volpm.errors import ModelError

#: An estimate on an edge counts as inside if one of so many points is, at this relative distance.
NEIGHBOURS, NEARBY = 30, 1e-6


class Limits:
    """The `conditions` that the graph shows, on the inputs of the terms, and a `check` of the rest.

    A variable that only priors read is no parameter. Where it sets a limit, as ``c`` does in
    ``Uniform(0, c)``, it stands at the end of its own support that leaves the most room.
    """

    def __init__(self, model: pm.Model, terms: Terms) -> None:
        supports, found, tests = terms.supports, [], {}
        for rv in terms.variables:
            found += supports[rv].conditions
            tests[f"the support of {rv.name}"] = supports[rv].inside
        for potential in model.potentials:
            name, own = f"the potential {potential.name!r}", list(walls(potential))
            read = [each for wall in own for each in conditions(name, wall)]
            if potential.name not in terms.potentials:
                found += read
                least = NO_DENSITY if is_penalty(potential, model.basic_RVs) else -math.inf
                tests[name] = pt.all([pt.all(potential > least), *(w.holds for w in own)])
            else:  # Its walls stay in the likelihood. Those on parameters alone guide the search.
                found += [each for each in read if all(each.slack.type.broadcastable)]

        found = [each for each in found if _read(terms, each) & {*terms.variables}]
        idle = {rv: supports.point[rv] for rv in model.free_RVs if rv not in terms.variables}
        for rv in idle:
            if limited := [each for each in found if rv in _read(terms, each)]:
                idle[rv] = _loosest(terms, rv, limited)
                for each in limited:  # A prior of infinite width has no density to test.
                    tests.pop(each.name, None)
        fixed = {rv: pt.constant(value, dtype=rv.dtype) for rv, value in idle.items()}
        graphs = terms.natural(*(each.slack for each in found), *tests.values(), idle=fixed)
        self.conditions = [c._replace(slack=m) for c, m in zip(found, graphs, strict=False)]
        self._names = list(tests)
        self._inside = terms.function(without_checks(graphs[len(found) :]))
        self._passed = np.empty(0)
        self._centre = terms.flat([supports.point[rv] for rv in terms.variables])

    def check(self, theta: np.ndarray) -> None:
        """A maximum that respects a limit which was not imposed is a maximum within it too."""
        if np.array_equal(theta, self._passed):
            return
        around = np.random.default_rng(0).normal(size=(NEIGHBOURS, len(theta))) * theta
        outside = np.ones(len(self._names), dtype=bool)
        for move in (0.0, self._centre - theta, *around):
            outside &= np.logical_not(self._inside(theta + NEARBY * move))
            if not outside.any():
                self._passed = theta.copy()
                return
        raise ModelError(
            f"The likelihood is highest outside {self._names[outside.argmax()]}, which fit_pymc "
            "cannot read as inequalities that must all hold. State them in a potential, as in "
            "pm.Potential('limit', pt.switch((a > 0) & (a + b < 1), 0, -np.inf))."
        )


def _read(terms: Terms, condition: Condition) -> set[TensorVariable]:
    free = terms.supports.point.keys()
    return free & set(ancestors([condition.slack], free))


def _loosest(terms: Terms, rv: TensorVariable, limited: list[Condition]) -> np.ndarray:
    supports, here = terms.supports, np.asarray(terms.supports.point[rv], dtype=float)
    slacks, flat = supports.function([rv], [each.slack.ravel() for each in limited]), here.ravel()
    moved = flat + np.diag(NUDGE * np.where(flat, np.abs(flat), 1.0))
    before, *after = (np.hstack(slacks(point.reshape(here.shape))) for point in (flat, *moved))
    up, down = (after > before).any(axis=1), (after < before).any(axis=1)
    if not (up | down).any():
        return here
    own, box = supports[rv].conditions, Box.unbounded(here.size)
    function = supports.function([rv], [each.slack for each in own])
    curved = sort_out(own, lambda point: function(point.reshape(here.shape)), flat, box)
    nested = any(_read(terms, each) - {rv} for each in own)
    if curved or nested or supports[rv].plane or (up & down).any():
        raise ModelError(
            f"{rv.name} is not in the likelihood, so it has no estimate, and yet it decides "
            f"{limited[0].name}. Put a number in its place."
        )
    return np.select([up, down], box.ends[::-1], flat).reshape(here.shape)
