"""The test that some coefficients of a joint estimate are zero, as with no spillover."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from volpm.errors import ModelError, unknown_name
from volpm.inference.hypotheses import boundary
from volpm.inference.hypotheses.boundary import Expansion
from volpm.inference.hypotheses.outcome import HypothesisTest
from volpm.inference.hypotheses.zero import METHODS
from volpm.inference.joint_covariance import JointInformation, TwoStepInformation, check_joint_kind
from volpm.inference.joint_doubts import listed
from volpm.qml.joint_estimate import JointEstimate, estimate_joint


def joint_zero_test(
    information: JointInformation | TwoStepInformation,
    names: str | Iterable[str],
    method: str,
    kind: str,
    draws: int,
    seed: Any,
) -> HypothesisTest:
    """Test labels, blocks or groups of spillovers, by one of the univariate `METHODS`."""
    found = information.estimate
    check_joint_kind(kind, found.estimator)
    if not isinstance(method, str) or method not in METHODS:
        raise ModelError(unknown_name("method", method, METHODS))
    names = (
        list(map(str, names))
        if isinstance(names, Iterable) and not isinstance(names, str)
        else [str(names)]
    )
    tested, notes = _positions(found, names), []
    null = _restricted(found, tested) if method in ("lr", "score") else found
    if not (found.converged and null.converged):
        notes.append("A fit behind this test did not converge, so it cannot be trusted.")
    if method == "score":
        kept = replace(null, free=found.free)
        expansion, rows = _expansion(JointInformation(kept), tested, kind, observed=False)
        test = boundary.score_test(expansion, rows)
    else:
        expansion, rows = _expansion(information, tested, kind)
        if method == "t":
            test = boundary.t_test(expansion, rows)
        elif method == "wald":
            test = boundary.wald_test(expansion, rows, draws=draws, seed=seed)
        else:
            gain = 2 * (found.loglik - null.loglik)
            if gain < -1e-3:
                notes.append(
                    "The fit under the hypothesis is higher, so this fit is a local maximum."
                )
            test = boundary.ratio_test(
                expansion, rows, gain * (gain > 1e-7) + 0.0, draws=draws, seed=seed
            )
    hypothesis = (
        test.hypothesis if len(tested) <= 4 else f"{listed(names)} = 0 ({len(tested)} coefficients)"
    )
    return replace(
        test, hypothesis=hypothesis, notes=(*test.notes, *notes, *_caveats(found, tested))
    )


def _positions(found: JointEstimate, names: list[str]) -> list[int]:
    layout = found.model.layout
    if found.model.diagonal and any(name == "spillovers" or "->" in name for name in names):
        raise ModelError("A diagonal model has no spillovers to test. Fit vp.CCC() instead.")
    tested = sorted({k for name in names for k in layout.find(name)})
    if not tested:
        raise ModelError("Name at least one parameter to test.")
    if wrong := [layout.labels[k] for k in tested if not layout.owners[k].admits(0.0)]:
        raise ModelError(f"Zero is outside the range of {listed(wrong)}, so it is no hypothesis.")
    if wrong := [layout.labels[k] for k in tested if not found.free[k]]:
        raise ModelError(f"Fixed, so not open to a test: {listed(wrong)}. Leave it out.")
    return tested


def _restricted(found: JointEstimate, tested: list[int]) -> JointEstimate:
    first = found.model.layout.correlations.start
    if found.equations or tested[-1] >= first:
        raise ModelError(
            "The 'lr' and 'score' tests need estimator='joint', and do not apply to the "
            "correlations. Use method='wald'."
        )
    values = dict(enumerate(found.theta[:first].tolist()))
    fixed = {k: value for k, value in values.items() if not found.free[k]}
    return estimate_joint(found.likelihood, fixed | dict.fromkeys(tested, 0.0), values, "joint")


def _expansion(
    information: JointInformation | TwoStepInformation,
    tested: list[int],
    kind: str,
    observed: bool = True,
) -> tuple[Expansion, list[int]]:
    """The arrays of the parameters that bear on the test, and the rows of the tested ones."""
    found, layout = information.estimate, information.layout
    if isinstance(information, JointInformation):
        rows = np.flatnonzero(found.free)
        block = np.ix_(rows, rows)
        bread = information.bread(kind) if observed or kind == "opg" else information.expected
        bread, gradient = bread[block], found.gradient[rows]
        meat = bread if kind == "hessian" else information.meat(kind)[block]
    else:
        # Each equation is projected in its own metric, so only the tested ones matter.
        rows, bread, gradient = information.objectives(kind, tested)
        meat = bread @ information.covariance(kind, rows) @ bread
    # A coefficient that cannot be positive is a non-negative one with its sign changed.
    signs = np.where(layout.upper[rows] == 0, -1.0, 1.0)
    flips, lower = np.outer(signs, signs), np.where(signs < 0, 0.0, layout.lower[rows])
    labels, values = tuple(layout.labels[k] for k in rows), signs * found.theta[rows]
    arrays = (values, flips * bread, flips * meat, lower, signs * gradient)
    expansion = Expansion(labels, *arrays, found.likelihood.nobs, kind)
    return expansion, np.searchsorted(rows, tested).tolist()


def _caveats(found: JointEstimate, tested: list[int]) -> Iterator[str]:
    layout = found.model.layout
    held = [layout.labels[k] for k in np.flatnonzero(found.at_bound & (found.theta != 0))]
    if limits := [*found.binding, *(f"the bound of {label}" for label in held)]:
        yield f"The estimate is held by {listed(limits)}, which this law ignores."
    for series, (name, part) in enumerate(zip(layout.series, layout.equations, strict=True)):
        cells = dict(enumerate(layout.equation_cells[part], part.start))
        memory = [k for k, cell in cells.items() if cell.block == "beta" and cell.source == series]
        means = ("ar", "ma", "coef")
        drivers = [
            k for k, c in cells.items() if c.lag and c.block not in means and k not in memory
        ]
        left = [k for k in drivers if k not in tested and found.theta[k]]
        if set(drivers) & set(tested) and not left and any(k not in tested for k in memory):
            yield (
                f"Under the hypothesis nothing moves the variance of {name}, so its beta is not "
                "identified and this law does not hold. Use vp.arch_test on that series."
            )
