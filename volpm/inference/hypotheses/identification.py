"""Hypotheses of zero that no test here can take, found by running the model under them."""

from __future__ import annotations

import numpy as np

from volpm.errors import ModelError
from volpm.estimation.estimate import Estimate
from volpm.models.core.likelihood import Likelihood

#: Periods enough to see whether a variance responds, beyond the model's longest lag.
PROBE = 64


def check_hypothesis(found: Estimate, tested: list[int]) -> list[str]:
    """Refuse a hypothesis outside the theory; return notes on one that is close to it."""
    model = found.model
    for k in tested:
        label, block = model.labels[k], model.layout.owners[k]
        if not found.free[k]:
            raise ModelError(f"{label} was fixed, not estimated. Leave it out of the test.")
        if not block.admits(0.0):
            raise ModelError(
                f"{label} = 0 is outside its range {block.range_text}, so it cannot be tested. "
                "To test another value, use fit.test_linear."
            )
    null = found.theta.copy()
    null[tested] = 0
    _check_constraints(found, null, tested)

    family = np.flatnonzero(model.family_mask)
    slopes = [*family.tolist(), *model.layout.positions.get("pi", ())]
    if not set(tested) & set(slopes):
        return []
    null[: min(slopes)] = 0  # The mean comes first. Without it, the residuals are the returns.
    if _responds(found.likelihood, null):
        return []

    def switched_on(k: int) -> np.ndarray:
        return np.where(np.arange(len(null)) == k, found.theta[k] or 0.01, null)

    free = [k for k in slopes if found.free[k]]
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


def _responds(likelihood: Likelihood, theta: np.ndarray) -> bool:
    """Whether the volatility changes when the data run backwards, which keeps their means."""
    program, steps = likelihood.program, np.arange(PROBE + 2 * _depth(likelihood))
    wave = np.sin(steps**2.0)
    size = np.abs(likelihood.sample.y[:PROBE]).max() or 1.0
    columns = [size * wave, *((2 + wave) * np.abs(c).max() / 3 for c in likelihood.sample.columns)]
    kernel, scalars = program.values("volatility", "e"), likelihood.scalars(theta)
    forward = kernel(scalars, columns)[1][0]
    backward = kernel(scalars, [column[::-1].copy() for column in columns])[1][0]
    with np.errstate(all="ignore"):
        return not (np.abs(forward - backward) <= 1e-11 * forward).all()


def _depth(likelihood: Likelihood) -> int:
    return max(likelihood.program.depths.values(), default=0)


def _check_constraints(found: Estimate, null: np.ndarray, tested: list[int]) -> None:
    """A hypothesis on the edge of a constraint has a cone that is not a product of half-lines."""
    program = found.likelihood.program
    if not program.constraints:
        return
    jets = found.likelihood.run(program.likelihood_jets(), null)[0]
    for name, jet in zip(
        program.constraints, jets.reshape(1 + len(program.constraints), -1)[1:], strict=True
    ):
        if jet[0] == 0 and jet[1:][tested].any():
            raise ModelError(
                f"This hypothesis lies on the edge of the constraint {name}, where the laws of "
                f"these tests fail. Test it on a fit without it. {found.model.family.relaxing}"
            )
