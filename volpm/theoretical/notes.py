"""What theory has to say of a path, in words."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from volpm.models.tree.likelihood import Likelihood
from volpm.notes import Note
from volpm.theoretical import regimes
from volpm.theoretical.dynamics import Dynamics
from volpm.theoretical.invertibility import along_sample
from volpm.theoretical.stationarity import exponent, persistence

#: Fewer periods than this say nothing of what is sensible.
SHORTEST = 20

#: A note's simulation is short, to stay quick.
PERIODS = 20_000

_PERSISTENT = "The persistence is {:.6g}, and shocks do not die out in mean. {}"


def theory_notes(
    likelihood: Likelihood, theta: np.ndarray, volatility: np.ndarray, e: np.ndarray
) -> Iterator[Note]:
    if not (np.isfinite(volatility).all() and volatility.min() > 0):
        yield Note(
            "path", "The volatility path is not sensible: it overflows or vanishes. Do not use it."
        )
        return
    if likelihood.model.graph:
        yield from (
            _implausible(volatility[likelihood.skip :], e[likelihood.skip :])
            if len(e) >= SHORTEST
            else ()
        )
        return
    skip, nodes = likelihood.skip, list(likelihood.nodes(theta))
    # Each regime's recursion runs on the observed returns, as it would alone.
    leaves = [
        (Dynamics(own.model, at, own.sample.columns), own) for own, at in nodes if not own.parts
    ]
    for dynamics, own in leaves:
        paths = (
            (volatility, e)
            if own is likelihood
            else own.by_series(dynamics.theta, "volatility", "e")[:, 0]
        )
        yield from _memory(dynamics, own, *paths)
    if len(e) >= SHORTEST and e.any():
        yield from _implausible(volatility[skip:], e[skip:])
    if not likelihood.parts:
        yield from _persistent(leaves[0][0], likelihood)
    elif all(own.independent for own, _ in leaves) and any(_lasting(own) for own, _ in leaves):
        # Regimes that each forget a shock do so together.
        process = regimes.Process.of(Dynamics(likelihood.model, theta, likelihood.sample.columns))
        if (root := regimes.in_mean(process)[0]) >= 1 - 1e-12:
            yield Note(
                "persistence",
                _PERSISTENT.format(root, exponent(process, periods=PERIODS)[2].reason),
            )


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


def _lasting(dynamics: Dynamics) -> float | None:
    """The persistence, if shocks do not die out. A baseline is integrated by design."""
    if dynamics.linear and dynamics.linear.degenerate:
        return None
    total, half_life = persistence(dynamics)
    return None if math.isnan(total) or (total < 1 and math.isfinite(half_life)) else total


def _persistent(dynamics: Dynamics, likelihood: Likelihood) -> Iterator[Note]:
    if (total := _lasting(dynamics)) is None:
        return
    stationary, z = exponent(dynamics, periods=PERIODS)[2], likelihood.white_shocks(dynamics.theta)
    note = _PERSISTENT.format(total, stationary.reason)
    if dynamics.independent and z.shape[1] >= SHORTEST and z.any(axis=1).all():
        empirical = exponent(replace(dynamics, residuals=z), periods=PERIODS)[2]
        if empirical.holds != stationary.holds:
            note += f" {empirical.reason}"
    yield Note("persistence", note)
