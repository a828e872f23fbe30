"""What theory has to say of a path, in words."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from volpm.models.core.likelihood import Likelihood
from volpm.models.lowering import with_theory
from volpm.notes import Note
from volpm.theoretical.dynamics import Dynamics
from volpm.theoretical.invertibility import along_sample
from volpm.theoretical.stationarity import exponent, persistence

#: Fewer periods than this say nothing of what is sensible.
SHORTEST = 20

#: A note's simulation is short, to stay quick.
PERIODS = 20_000


def theory_notes(
    likelihood: Likelihood, theta: np.ndarray, volatility: np.ndarray, e: np.ndarray
) -> Iterator[Note]:
    if not (np.isfinite(volatility).all() and volatility.min() > 0):
        yield Note(
            "path", "The volatility path is not sensible: it overflows or vanishes. Do not use it."
        )
        return
    model, skip = likelihood.model, likelihood.skip
    columns, alone = likelihood.sample.columns, model.has_state_at and len(model.drivers) == 1
    dynamics = Dynamics(with_theory(model), theta, columns) if alone else None
    if dynamics:
        yield from _memory(dynamics, likelihood, volatility, e)
    if len(e) >= SHORTEST and e.any():
        yield from _implausible(volatility[skip:], e[skip:])
    if dynamics:
        yield from _persistent(dynamics, (e / volatility)[skip:])


def _memory(
    dynamics: Dynamics, likelihood: Likelihood, volatility: np.ndarray, e: np.ndarray
) -> Iterator[Note]:
    forgetting = along_sample(dynamics, likelihood, volatility, e)
    if note := dynamics.forms.invertibility_note(forgetting.exponent, forgetting.statistic):
        yield Note("invertibility", note)
    if forgetting.exponent >= 0:
        yield Note(
            "path",
            "The filter does not forget its start: its exponent along the path is "
            f"{forgetting.exponent:.4f}, not negative. The volatility depends on the start-up for "
            "ever, and forecasts are unsafe. Try a longer sample, or a simpler or invertible "
            "model.",
        )
    elif len(e) >= SHORTEST and (left := math.exp(forgetting.exponent * len(e))) > 0.1:
        yield Note(
            "start",
            f"The filter does not forget its start within the sample: {left:.0%} of an error "
            "in the start-up is left at the end. Try a longer sample.",
        )


def _implausible(volatility: np.ndarray, e: np.ndarray) -> Iterator[Note]:
    size = np.abs(e[e != 0])
    if not len(size):
        return
    highest, lowest = volatility.max() / size.max(), volatility.min() / np.median(size)
    square = np.mean((e / volatility) ** 2)
    faults = {
        f"it reaches {highest:.3g} times the largest residual": highest > 5,
        f"it falls to {lowest:.2g} of the typical residual": lowest < 0.01,
        f"the standardised residuals have mean square {square:.3g}, not 1": not 0.25 < square < 4,
    }
    if seen := [fault for fault, present in faults.items() if present]:
        yield Note(
            "path",
            f"The volatility path is not sensible: {'; '.join(seen)}. Look for outliers, "
            "stale prices and wrong units, or try a simpler model or a longer sample.",
        )


def _persistent(dynamics: Dynamics, z: np.ndarray) -> Iterator[Note]:
    linear = dynamics.linear
    if linear and linear.degenerate:  # A baseline is integrated by design.
        return
    total, half_life = persistence(dynamics)
    if math.isnan(total) or (total < 1 and math.isfinite(half_life)):
        return
    stationary = exponent(dynamics, periods=PERIODS)[2]
    note = f"The persistence is {total:.6g}, and shocks do not die out in mean. {stationary.reason}"
    if len(z) >= SHORTEST and z.any():
        empirical = exponent(replace(dynamics, residuals=z), periods=PERIODS)[2]
        if empirical.holds != stationary.holds:
            note += f" {empirical.reason}"
    yield Note("persistence", note)
