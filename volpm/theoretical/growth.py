"""Whether the expected variance of a forecast grows without bound."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from volpm.errors import listed
from volpm.models.core.forms import Condition, dominant_root
from volpm.models.multivariate.ccc import CCC
from volpm.models.tree.programs import program_of, scalars_of
from volpm.notes import Note
from volpm.paths.outlook import Outlook
from volpm.paths.residuals import Residuals
from volpm.paths.scenarios import Scenarios
from volpm.paths.simulation import drawn_paths, own_shocks
from volpm.theoretical.dynamics import Dynamics
from volpm.theoretical.notes import PERIODS
from volpm.theoretical.stationarity import exponent, half_life, persistence

#: How many of a posterior's draws are examined: in closed form, and by simulation.
DRAWS, SIMULATED_DRAWS = 200, 4

#: The simulation has so many paths, and chooses among them after each block of periods.
PATHS, BLOCK, BLOCKS = 1000, 10, 30

#: It lifts the variance by at most the first factor. One that the second is beyond has a ceiling.
LIFT, CEILING = 1e12, 30.0

#: A simulated variance that falls by less than this share a period counts as one that stays.
LASTING = 3e-4

GROWS = (
    "The expected variance grows without bound{}: the model has no finite long-run variance, so "
    "long forecasts have no level to return to."
)
LASTS = (
    "A simulation finds no fall in the expectation of a high variance{}. So the expected variance "
    "grows without bound, or settles too slowly to measure: long forecasts have no sure level."
)


def growth_notes(ahead: Outlook) -> list[Note]:
    """A note on the series whose expected variance has no limit, unless it is infinite already."""
    scenarios, model = ahead.scenarios, ahead.model
    if ahead.horizon == 1:
        return []
    if ahead.method == "analytic":
        scenarios = _as_expected(scenarios)
    if not model.separable:
        return list(_of_one(scenarios)) if np.isfinite(ahead.moments[1]).all() else []
    held = np.ones(model.width) if ahead.weights is None else ahead.weights
    finite = np.broadcast_to(np.isfinite(ahead.moments[1]).all(axis=1), model.width)
    series: dict[Note, list[str]] = {}
    for k, (name, own) in enumerate(zip(model.layout.series, scenarios.margins, strict=True)):
        for note in _of_one(own) if held[k] and finite[k] else ():
            series.setdefault(note, []).append(name)
    return [note.about(listed(names)) for note, names in series.items()]


def _as_expected(scenarios: Scenarios) -> Scenarios:
    """With the shocks behind the closed forms: the residuals' sizes with either sign, where the
    model observes returns alone.
    """
    model, residuals = scenarios.origin.model, scenarios.residuals
    if residuals is None or len(model.drivers) > model.width:
        return replace(scenarios, residuals=None)
    mirrored = np.concatenate([residuals.z, -residuals.z], axis=-1)
    return replace(scenarios, residuals=Residuals(model, mirrored.view, False))


def _of_one(scenarios: Scenarios) -> Iterator[Note]:
    draws = len(scenarios.origin.theta)
    if _unbounded(scenarios, 0) is not None:
        chosen = range(0, draws, math.ceil(draws / DRAWS))
        found = [_unbounded(scenarios, k) for k in chosen]
        claim = GROWS
    else:
        chosen = range(0, draws, math.ceil(draws / SIMULATED_DRAWS))
        found = [_lasting(_draw(scenarios, k)) for k in chosen]
        claim = LASTS
    if count := sum(map(bool, found)):
        share = f" in {count} of the {len(found)} draws examined" if draws > 1 else ""
        law = "" if scenarios.residuals is None else " under the residuals' law"
        yield Note("persistence", claim.format(law + share))


def _draw(scenarios: Scenarios, k: int) -> Scenarios:
    origin, residuals = scenarios.origin, scenarios.residuals
    own = replace(origin, theta=origin.theta[[k]], state=origin.state[[k]])
    residuals = residuals and residuals.part(origin.model, np.s_[:, [k]])
    return replace(scenarios, origin=own, residuals=residuals)


def _unbounded(scenarios: Scenarios, k: int) -> bool | None:
    """In closed form, for one draw; None where the model has none."""
    model, theta = scenarios.origin.model, scenarios.origin.theta[k]
    if isinstance(model, CCC):
        return bool(model.system(theta).persistence >= 1)
    residuals = None if scenarios.residuals is None else scenarios.residuals.white[:, k]
    dynamics = Dynamics(model, theta, list(scenarios.x.T), residuals)
    if model.width > 1:
        return math.isinf(persistence(dynamics)[1])
    if (linear := dynamics.linear) is None:
        return None
    if linear.degenerate:  # A mean of past squares stays where it is.
        return False
    integrated = math.isinf(half_life(dominant_root(linear.mean_slopes)))
    stationary = exponent(dynamics, periods=PERIODS)[2] if integrated else Condition(True, "")
    finite = linear.moment(2.0, stationary).holds
    return integrated if finite is None else not finite


def _lasting(scenarios: Scenarios) -> bool:
    """Whether the expectation of a very high variance fails to fall, whatever the step.

    A few paths make up such an expectation, so a plain simulation misses it. Here the paths are
    drawn anew after each block, in proportion to their variances' growth, whose mean then estimates
    that of the expectation. Before that, all follow the wildest until the variance is high.
    """
    generator, origin = np.random.default_rng(0), scenarios.origin
    states, levels = origin.state.repeat(PATHS, axis=0), np.ones(PATHS)
    if not states.size:
        return False
    first = scenarios.first_step[1].item()
    for _ in range(BLOCKS):
        states, levels = _block(scenarios, states, generator)
        wildest = np.full(PATHS, levels.argmax())
        states, levels = states[wildest], levels[wildest]
        if not 0 < levels[0] < LIFT * first:
            break
    if not levels[0] > CEILING * first:
        return False
    lifted = math.log(levels[0] / first)
    rates: list[float] = []
    while len(rates) < BLOCKS and levels.max() < 1e100 * first:
        states, following = _block(scenarios, states, generator)
        if not (growth := following / levels).any():
            return False
        rates.append(math.log(growth.mean()) / BLOCK)
        if BLOCK * sum(rates) < -lifted / 2:
            return False
        kept = generator.choice(PATHS, PATHS, p=growth / growth.sum())
        states, levels = states[kept], following[kept]
    # The first blocks hold the fall of any short-lived part of the variance.
    late = np.array(rates[len(rates) // 3 :])
    return not rates or bool(late.mean() + 2 * late.std() / math.sqrt(len(late)) > -LASTING)


def _block(
    scenarios: Scenarios, states: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each path's state a block later, and its last variance; 0 where that broke down."""
    model, size = scenarios.origin.model, (PATHS, BLOCK)
    theta, terms = scenarios.origin.theta[0], [np.full(BLOCK, x) for x in scenarios.x[-1]]
    source: np.ndarray | np.random.Generator = generator
    if scenarios.residuals is not None:
        pool = scenarios.residuals.pool
        source = pool[:, 0, generator.integers(pool.shape[-1], size=size)]
    elif model.shock_laws:
        source = own_shocks(model, theta, size, generator)
    if isinstance(source, np.ndarray):  # An exact mean square takes away most of the error.
        source = source / np.sqrt(np.mean(source**2, axis=1, keepdims=True))
    thetas = np.tile(theta, (PATHS, 1))
    with np.errstate(all="ignore"):
        y, variance, _ = drawn_paths(model, thetas, ("state", states), terms, size, source)
    columns = [y[0], *terms]
    for k, observed in zip(model.drivers, y, strict=True):
        columns[k] = observed
    after = program_of(model, "state").carrying()(scalars_of(thetas, 0, states), columns)[0]
    sound = np.isfinite(after).all(axis=1) & np.isfinite(last := variance[0, :, -1])
    return after, np.where(sound & (last > 0), last, 0.0)
