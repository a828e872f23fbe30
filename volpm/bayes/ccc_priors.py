"""Priors for several series: each series' defaults, half-normal spillovers and LKJ correlations."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from volpm.bayes.belief import Belief
from volpm.bayes.ccc_density import check_joint_density
from volpm.bayes.default_priors import WEIGHT_SCALE, Defaults, checked_priors
from volpm.bayes.evaluating import known_value
from volpm.errors import ModelError
from volpm.models.multivariate.ccc import CCC
from volpm.qml.joint_likelihood import JointLikelihood


def split_priors(model: CCC, priors: Any, stationary: bool) -> tuple[dict[str, Any], float]:
    """The user's distributions for the equations' blocks, and LKJ's ``eta``."""
    check_joint_density(model)
    if stationary:
        raise ModelError(
            "stationary=True is for one series. Drop it, and read the persistence of the draws "
            "with stationarity()."
        )
    if not isinstance(priors, Mapping) or "rho" not in priors:
        return checked_priors(model, priors), 1.0  # type: ignore[arg-type]
    size, node = len(model.names), getattr(priors["rho"], "owner", None)
    lkj = node is not None and type(node.op).__name__.startswith("LKJCorr")
    n, eta = (known_value(item) for item in node.inputs[-2:]) if node and lkj else (None, None)
    if n != size or eta is None or eta.ndim or not 0 < eta < np.inf:
        raise ModelError(
            f"The prior of rho must be pm.LKJCorr.dist(n={size}, eta=...), with a positive number "
            "for eta."
        )
    rest = {name: dist for name, dist in priors.items() if name != "rho"}
    return checked_priors(model, rest), float(eta)  # type: ignore[arg-type]


def joint_defaults(likelihood: JointLikelihood) -> np.ndarray:
    """The three rows of `Defaults`, over the equations' parameters."""
    layout, variances = likelihood.model.layout, [own.mean_start[1] for own in likelihood.own]
    table = np.zeros((3, layout.correlations.start))
    table[1] = [
        WEIGHT_SCALE * variances[c.target] / variances[c.source] for c in layout.equation_cells
    ]
    for own, part in zip(likelihood.own, layout.equations, strict=True):
        found = Defaults.of(own)
        table[:, part.start : part.start + len(found.scale)] = (
            found.centre,
            found.scale,
            found.slope,
        )
    return table


def default_law(model: CCC, table: Any, k: int, theta: Any) -> tuple[Any, dict[str, Any]]:
    """The distribution class and its arguments at position `k`; `theta` supplies any power."""
    cell = model.layout.cells[k]
    if cell.source != cell.target:
        return pm.HalfNormal, {"sigma": table[1][k]}
    own, part = model.own_models[cell.target], model.layout.equations[cell.target]
    block = model.layout.owners[k]
    named = isinstance(block.units, str)
    power = theta[part.start + own.layout.positions[str(block.units)][0]] if named else None
    return Defaults(*(row[part] for row in table)).law(own, block, k - part.start, power)


class JointBelief(Belief):
    """The prior of the equations' parameters. That of the correlations is in the density."""

    def __reduce__(self) -> tuple[Any, ...]:
        return JointBelief, (self.likelihood, self.given, self.fixed, self.stationary)

    @cached_property
    def _graph(self) -> tuple[list[Any], list[Any], list[Any]]:
        model, layout = self.likelihood.model, self.likelihood.model.layout
        theta = [pt.dscalar() for _ in layout.labels]
        table = [[pt.dscalar() for _ in layout.equation_cells] for _ in range(3)]
        terms = [pt.constant(0.0, dtype="float64")]
        for name in list(layout.blocks)[:-1]:
            positions, dist = layout.positions[name], self.given.get(name)
            free = [k for k in positions if k not in self.fixed]
            if dist is None:
                laws = (default_law(model, table, k, theta) for k in free)
                terms += [
                    pm.logp(law.dist(**of), theta[k])
                    for k, (law, of) in zip(free, laws, strict=True)
                ]
            elif not dist.ndim:
                terms += [pm.logp(dist, theta[k]) for k in free]
            elif free:
                joint = pm.logp(dist, pt.stack([theta[k] for k in positions]))
                terms += [joint[positions.index(k)] for k in free] if joint.ndim else [joint]
        return theta, [symbol for row in table for symbol in row], [pt.add(*terms, 0.0)]

    @cached_property
    def _settings(self) -> list[float]:
        return joint_defaults(self.likelihood).ravel().tolist()  # type: ignore[no-any-return]


def joint_priors(
    context: pm.Model, model: CCC, y: Any, x: Any, priors: Any, stationary: bool
) -> dict[str, Any]:
    """Add a variable for each block to a PyMC model, and return them as `params`.

    A block whose entries follow different laws is split (``beta``, ``beta_2``), and its entries
    come back by label.
    """
    likelihood = JointLikelihood.of(model, y, x)
    model, layout, table = likelihood.model, likelihood.model.layout, joint_defaults(likelihood)
    given, eta = split_priors(model, priors, stationary)
    groups, theta = defaultdict(list), [pt.dscalar()] * len(layout)
    for k, cell in enumerate(layout.equation_cells):
        law, arguments = default_law(model, table, k, theta)
        owner = layout.owners[k] if "dist" in arguments else None
        groups[cell.block, None if cell.block in given else (law, *arguments, owner)].append(k)

    def coordinate(name: str, positions: Sequence[int]) -> str:
        context.add_coord(dims := context.name_for(f"{name}_entry"), layout.entries(positions))
        return str(dims)

    params: dict[str, Any] = {}
    seen = Counter[str]()
    # A block whose unit depends on another comes after it.
    waits = {
        key: any(isinstance(layout.owners[k].units, str) for k in at) for key, at in groups.items()
    }
    for key in sorted(groups, key=waits.__getitem__):
        block, positions = key[0], groups[key]
        seen[block] += 1
        name = block if seen[block] == 1 else f"{block}_{seen[block]}"
        dims, shape = coordinate(name, positions), (len(positions),)
        if (dist := given.get(block)) is not None:
            if not dist.owner.op.ndim_supp:
                dist = pm.distributions.shape_utils.change_dist_size(dist, shape)
            variable = context.register_rv(dist, name, dims=dims)
        else:
            laws = [default_law(model, table, k, theta) for k in positions]
            law, first = laws[0]
            arguments = {
                key: value
                if key == "dist" or value is None
                else pt.stack([of[key] for _, of in laws])
                for key, value in first.items()
            }
            variable = law(name, **arguments, dims=dims, shape=shape)
        for number, k in enumerate(positions):
            theta[k] = variable[number]
        whole = len(positions) == len(layout.positions[block])
        params |= {block: variable} if whole else {layout.labels[k]: theta[k] for k in positions}
    dims = coordinate("rho", layout.positions["rho"])
    return params | {"rho": pm.Deterministic("rho", _lkj(model, eta, dims), dims=dims)}


def _lkj(model: CCC, eta: float, dims: str) -> Any:
    """Correlations from independent partial ones (Lewandowski, Kurowicka and Joe, 2009).

    PyMC's own LKJCorr is a vector in one release and a Cholesky factor in the next.
    """
    size, (first, second) = len(model.names), model.layout.pairs
    weight = eta + (size - 2 - first) / 2
    partial = 2 * pm.Beta("rho_vine", weight, weight, dims=dims) - 1
    below = pt.set_subtensor(pt.zeros((size, size), dtype="float64")[second, first], partial)
    left = pt.exp(pt.log1p(-(below**2)) @ np.triu(np.ones((size, size)), 1) / 2)
    factor = (below + np.eye(size)) * left
    return (factor @ factor.T)[first, second]
