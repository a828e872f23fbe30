"""Hypotheses of zero that no test here can take, found by running the model under them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from volpm.errors import ModelError
from volpm.estimation.estimate import Estimate
from volpm.models.core.likelihood import Likelihood
from volpm.models.core.specification import MEAN_ROLES, VARIANCE_ROLES

#: Periods enough to see whether a variance responds, beyond the model's longest lag.
PROBE = 64


def check_hypothesis(found: Estimate, tested: list[int]) -> list[str]:
    """Refuse a hypothesis outside the theory; return notes on one that is close to it."""
    model = found.likelihood.model
    for k in tested:
        label, block = model.labels[k], model.layout.owners[k]
        if not found.estimated[k]:
            raise ModelError(f"Fixed, so not open to a test: {label} was fixed. Leave it out.")
        if not block.admits(0.0):
            raise ModelError(
                f"{label} = 0 is outside its range {block.range_text}, so it is no hypothesis and "
                "cannot be tested. To test another value, use fit.test_linear."
            )
    null, marked = found.theta.copy(), np.zeros(len(found.theta), dtype=bool)
    null[tested], marked[tested] = 0, True
    for own, (theta, marks) in found.likelihood.by_margin(np.array([null, marked])):
        _check_constraints(own, theta, marks > 0)
    if model.several:
        return list(_equations_at_rest(found, marked))
    slopes = np.flatnonzero(model.having(*VARIANCE_ROLES)).tolist()
    if not set(tested) & set(slopes):
        return []
    null[model.having(*MEAN_ROLES)] = 0  # Without a mean, the residuals are the returns.
    if _responds(found.likelihood, null):
        return []

    def switched_on(k: int) -> np.ndarray:
        return np.where(np.arange(len(null)) == k, found.theta[k] or 0.01, null)

    free = [k for k in slopes if found.estimated[k]]
    drivers = [k for k in free if _responds(found.likelihood, switched_on(k))]
    # A constant variance determines one parameter, the intercept.
    idle = [model.labels[k] for k in free if k not in drivers][1:]
    if not idle:
        return []
    names = " and ".join(idle) + (" are" if len(idle) > 1 else " is")
    if left := [model.labels[k] for k in drivers if k not in tested]:
        return [
            f"The other terms ({', '.join(left)}) are estimated at zero. If they are zero, {names} "
            "not identified under the hypothesis and this law fails: see vp.arch_test."
        ]
    raise ModelError(
        "This hypothesis removes every ARCH and covariate term. The variance is then constant, "
        f"{names} not identified, and the statistic has none of the usual laws. To test for "
        "ARCH effects, use vp.arch_test(y)."
    )


def _equations_at_rest(found: Estimate, marked: np.ndarray) -> Iterator[str]:
    model = found.likelihood.model
    drivers, memory = model.having("slope", "covariate", "spillover"), model.having("memory")
    for name, at in zip(model.layout.series, model.layout.equations, strict=True):
        left = drivers[at] & ~marked[at] & (found.theta[at] != 0)
        if (drivers & marked)[at].any() and not left.any() and (memory & ~marked)[at].any():
            yield (
                f"Under the hypothesis nothing moves the variance of {name}, so its beta is not "
                "identified and this law does not hold. Use vp.arch_test on that series."
            )


def _responds(likelihood: Likelihood, theta: np.ndarray) -> bool:
    """Whether the law, but for its mean, changes when the same data run backwards."""
    program, steps = likelihood.program, np.arange(PROBE + 2 * _depth(likelihood))
    wave = np.sin(steps**2.0)
    size = np.abs(likelihood.sample.y[:PROBE]).max() or 1.0
    columns = [size * wave, *((2 + wave) * np.abs(c).max() / 3 for c in likelihood.sample.columns)]
    shapes = () if likelihood.model.shock_laws else program.arguments[0][1:]
    kernel, scalars = program.values("volatility", "e", *shapes), likelihood.scalars(theta)
    kept = [0, *range(2, 2 + len(shapes))]
    forward, backward = (
        kernel(scalars, [column[::way].copy() for column in columns])[1][kept] for way in (1, -1)
    )
    with np.errstate(all="ignore"):
        return not (np.abs(forward - backward) <= 1e-11 * np.abs(forward)).all()


def _depth(likelihood: Likelihood) -> int:
    return max(likelihood.program.depths.values(), default=0)


def _check_constraints(likelihood: Likelihood, null: np.ndarray, tested: np.ndarray) -> None:
    """A hypothesis on the edge of a constraint has a cone that is not a product of half-lines."""
    if not likelihood.constraints:
        return
    values, slopes, _ = likelihood.jets(null)
    for name, value, slope in zip(likelihood.constraints, values[1:], slopes[1:], strict=True):
        if value == 0 and slope[tested].any():
            raise ModelError(
                f"This hypothesis lies on the edge of the constraint {name}, where the laws of "
                f"these tests fail. Test it on a fit without it. {likelihood.model.family.relaxing}"
            )
