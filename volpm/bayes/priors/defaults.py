"""The default prior: a chain of laws, each of one parameter given those before it.

First come the parameters that stand alone. The parts of the persistence then break a stick, which
is flat in all of them together, and last the level is placed given that persistence.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from volpm.bayes.evaluating import at_points
from volpm.bayes.priors.balance import balance_of
from volpm.bayes.priors.links import TINY, Link, Logistic, Plateau, Stick
from volpm.bayes.priors.region import Interval, box_points, intervals, linear_constraints
from volpm.bayes.priors.scales import Scales
from volpm.engine.building import BUILDING
from volpm.engine.program import Program
from volpm.models.core.names import Tensor
from volpm.models.core.step import real, replaced
from volpm.models.tree.specification import Specification

#: The probability of a persistence a little above 1, and that of any other value beyond it.
ABOVE, BEYOND = 0.08, 0.008

#: The persistence of a logarithm, which explodes from 1 on: its ends, and the scale of their edges.
LOG_ENDS, LOG_EDGE = (-0.1, 1.008), 0.002

#: Within this distance of a persistence of 1, an intercept's scale stops shrinking.
NEAR_ONE = 0.1

#: The stages of the chain.
ALONE, NEWS, MEMORY, FURTHER, LEVEL = range(5)


class Pool(NamedTuple):
    """A family or a recursion within the model, in the whole model's symbols. As in `Balance`."""

    leaf: Any
    positions: list[int]
    persistence: Tensor | None
    parts: list[int]
    intercepts: dict[int, list[Tensor]]
    reach: dict[int, float]
    #: Half the power of the volatility that the step carries, up to 1. A lower one explodes sooner.
    power: Any


def _leaves(model: Specification, at: np.ndarray, terms: np.ndarray) -> Iterator[tuple[Any, ...]]:
    if not model.parts and model.width == 1:
        yield model, at.tolist(), terms.tolist()
    for part in model.parts:
        yield from _leaves(part.model, at[part.parameters], terms[part.terms])


@dataclass(frozen=True, eq=False)
class Chain:
    """For the parameters that are not `known`, in the symbols `theta` and `scales`."""

    model: Specification
    known: frozenset[int]
    stationary: bool

    def __reduce__(self) -> tuple[Any, ...]:
        return chain_of, (self.model, self.known, self.stationary)

    @cached_property
    def theta(self) -> list[Tensor]:
        return [pt.dscalar() for _ in self.model.labels]

    @cached_property
    def scales(self) -> Scales:
        sizes = [len(self.theta)] * 4 + [len(self.model.terms)]
        return Scales(*([pt.dscalar() for _ in range(size)] for size in sizes))

    @cached_property
    def pools(self) -> list[Pool]:
        model, theta, owners, pools = self.model, self.theta, self.model.layout.owners, []
        for leaf, at, terms in _leaves(model, np.arange(len(theta)), np.arange(len(model.terms))):
            own = balance_of(leaf, self.stationary)
            values, parts = [theta[k] for k in at], [at[j] for j in own.parts]
            # In units of the variances, spillovers add to the persistence as the own terms do.
            row = next(r for r in model.layout.equations if at[:1] <= [(r.stop or math.inf) - 1])
            for k in range(len(theta))[row]:
                alike = [j for j in own.parts if owners[at[j]].name == owners[k].name]
                if model.roles[k] == "spillover" and alike:
                    values[alike[0]] = values[alike[0]] + theta[k] / self.scales.unit[k]
                    parts.append(k)
            swaps = dict(zip(own.theta, values, strict=True))
            swaps |= {
                symbol: self.scales.means[t] for symbol, t in zip(own.means, terms, strict=True)
            }
            swaps[own.log_variance] = self.scales.log_variance[at[0]] if at else real(0)
            total = None if own.persistence is None else replaced(own.persistence, swaps)
            intercepts = {at[j]: replaced(pair, swaps) for j, pair in own.intercepts.items()}
            named = {owners[k].name: theta[k] for k in at}
            units = next((owners[k].units for k in at if model.roles[k] == "level"), 2) or 2
            power = pt.minimum(named[units] / 2, 1) if isinstance(units, str) else min(units / 2, 1)
            reach = dict(zip(at, own.reach.tolist(), strict=True))
            pools.append(Pool(leaf, at, total, parts, intercepts, reach, power))
        return pools

    @cached_property
    def stages(self) -> dict[int, int]:
        """Each parameter that has a link, with its stage, in the order of the chain."""
        model, owners = self.model, self.model.layout.owners
        stages = np.where(model.having("level"), LEVEL, ALONE)
        stages[model.having("covariate", "intercept")] = FURTHER
        stages[[isinstance(block.units, str) for block in owners]] = FURTHER
        for pool in self.pools:
            for k in pool.parts:
                stages[k] = MEMORY if model.roles[k] == "memory" else NEWS * (owners[k].lower >= 0)
            stages[[*pool.intercepts]] = FURTHER
            stages[[*pool.intercepts][-1:]] = LEVEL
        correlation, blocks = model.layout.correlation, list(model.layout.blocks)
        every = range(correlation.first if correlation else len(owners))

        def turn(k: int) -> tuple[int, ...]:
            # In a signed polynomial the first lag has the most room, so it closes.
            return stages[k], blocks.index(owners[k].name), k if owners[k].lower >= 0 else -k

        free = (k for k in every if k not in self.known and k not in model.derived)
        return {k: int(stages[k]) for k in sorted(free, key=turn)}

    @cached_property
    def _region(self) -> tuple[dict[int, Interval], bool]:
        rows, curved = linear_constraints(self.model)
        return intervals(self.model, rows, [*self.stages]), curved

    @property
    def curved(self) -> bool:
        """Whether the model has constraints that the links do not keep."""
        return self._region[1]

    @property
    def keeps_stationary(self) -> bool:
        """Whether the links alone keep the persistence below 1, where that is asked."""
        return all({*pool.parts} - self.known for pool in self.pools)

    @cached_property
    def links(self) -> dict[int, Link]:
        pools = {k: pool for pool in self.pools for k in pool.positions}
        links = {k: self._alone(k, pools.get(k)) for k in self.stages}
        for pool in self.pools:
            links |= self._shares(pool, links)
        return links

    def _alone(self, k: int, pool: Pool | None) -> Link:
        """The law of one that takes no share of a persistence."""
        block, interval, scales = self.model.layout.owners[k], self._region[0][k], self.scales
        lower, upper = interval.ends(self.theta)
        if block.lower > 0 and block.upper > 10 * block.lower and not block.units:
            typical = pt.switch(scales.start[k] > 0, scales.start[k], 8.0)
            law = Logistic(pt.log(typical) + 0.5, 0.6, logarithmic=True)
            return Link((law,), lower, upper, "log-logistic")
        if not (interval.lowers and interval.uppers):
            centre, deviation, words = self._located(k, pool)
            centre = next((end for end in (block.lower, block.upper) if math.isfinite(end)), centre)
            return Link((Logistic.spread(centre, deviation),), lower, upper, words)
        whole = Stick(lower, pt.maximum(real(upper - lower), TINY))
        moving = any(row[:-1].any() for row in (*interval.lowers, *interval.uppers))
        if not (moving or interval.later):
            return Link((whole,), lower, upper, "uniform")
        laws = (
            whole._replace(later=abs(interval.later), rising=interval.later < 0),
            whole._replace(weight=BEYOND),
        )
        return Link(
            laws[: 1 + bool(interval.later)], lower, upper, "flat within the constraints", True
        )

    def _located(self, k: int, pool: Pool | None) -> tuple[Any, Any, str]:
        """The centre, the deviation and the words of a law without two ends."""
        model, scales, owners = self.model, self.scales, self.model.layout.owners
        block, role, start, unit = owners[k], model.roles[k], scales.start[k], scales.unit[k]
        own = {
            owners[j].name: self.theta[j] for j in (pool.positions if pool else range(len(owners)))
        }
        if isinstance(block.units, str):
            unit = unit * pt.exp(scales.slope[k] * own[block.units])
        decay: Any = 0.5
        if pool and pool.persistence is not None:
            decay = pool.power * _off_one(1 - pool.persistence, pool.power)
        if pool and k in pool.intercepts:
            centre, slope = pool.intercepts[k]
            deviation = 1.5 * _off_one(slope, 1) if self.stages[k] == LEVEL else 2.0
            return centre, deviation, "logistic, about the value that gives the sample's level"
        if role == "level" and block.units:
            return (
                0.0,
                2 * unit * decay,
                "logistic, scaled by the sample's level and the persistence",
            )
        if role == "covariate":
            lasting = 0.5
            if pool and pool.persistence is not None and k in dict(model.term_positions).values():
                lasting = pool.power * _off_one(1 - pool.persistence, 2)
            words = "logistic, scaled by the covariate and the persistence"
            return 0.0, (2 if block.lower >= 0 else 0.8) * unit * lasting, words
        if role == "intercept" and pool and pool.leaf.mean.in_mean == "log":
            centre = -own["premium"] * scales.log_variance[k]
            return centre, 2.5 * unit, "logistic, about a mean of zero"
        if role in ("intercept", "mean", "multiplier") and block.name != "premium":
            return 0.0, 2 * pt.maximum(unit, abs(start)), "logistic"
        if role in ("arma", "mean"):
            return 0.0, (0.25 if role == "arma" else 0.2) * unit, "logistic"
        least: Any = 1.0
        if pool and k in pool.parts:
            least = 0.175
        elif pool and pool.reach[k] > 0 and block.lower < 0:
            # A shock of three deviations multiplies the variance by about e.
            least = min(0.5, 1 / pool.reach[k] / math.sqrt(len(block.labels)))
        elif pool and pool.intercepts and role != "shape":
            least = 0.5
        elif block.lags is None and block.lower < 0 and not (block.units or _has_level(pool)):
            least = 1 + abs(scales.log_variance[k])  # It may be the intercept of a logarithm.
        return start, pt.maximum(least * unit, 0.85 * abs(start)), "logistic"

    def _shares(self, pool: Pool, links: dict[int, Link]) -> dict[int, Link]:
        """The parts that cannot be negative, and the last, share a persistence of about 1."""
        lower, theta = self.model.layout.lower, self.theta
        parts = [k for k in self.stages if k in pool.parts]
        parts = [k for k in parts if lower[k] >= 0 or k == parts[-1]]
        if not parts or self._is_bounded(pool):
            return {}
        shared, excess, faint = {}, ABOVE * pool.power**2 / len(parts), 2 * BEYOND / len(parts)
        if self.model.having("transition").any():
            excess *= 2  # A regime that does not last may be explosive.
        bursts = 0.15 * (1 - pool.power)  # Below a power of 2, strong news explodes sooner.
        for turn, k in enumerate(parts):
            later = {theta[j]: real(0) for j in parts[turn + 1 :]}
            so_far, with_one = (
                replaced(pool.persistence, later | {theta[k]: real(v)}) for v in (0, 1)
            )
            slope = with_one - so_far
            slope = slope if self.model.roles[k] == "spillover" else pt.maximum(slope, 0.01)
            # Where the earlier parts have used up the room, a little is left.
            room = pt.maximum(1 + excess - so_far - bursts * so_far**2, excess) / slope
            wide = Logistic.spread(max(lower[k], 0.0), 1 / slope, faint)
            core: Any
            if later:
                core = Stick(lower[k], room, len(later))
            elif lower[k] >= 0:
                edge = excess / 5 / slope
                core = Plateau(lower[k] - 20 * edge, room + 20 * edge, edge, 1 + 20 * edge / room)
            else:
                bottom, top = ((end - so_far) / slope for end in LOG_ENDS)
                core = Plateau(bottom, top - bottom, LOG_EDGE / slope)
                wide = Logistic.spread(top, 0.5 / slope, BEYOND / 2)
            words = "flat over the shares of a persistence of up to about 1, and faint beyond"
            shared[k] = link = replace(links[k], laws=(core, wide), words=words, spanning=False)
            if self.stationary:
                upper = pt.minimum(real(link.upper), (1 - so_far) / slope)
                shared[k] = replace(link, upper=upper)
        return shared

    def _is_bounded(self, pool: Pool) -> bool:
        """Whether the bounds and the constraints already keep the persistence at or below 1."""
        points, spans = box_points(self.model, 60), self._region[0]
        generator = np.random.default_rng(0)
        for k in (k for k in self.stages if k in pool.parts):
            if not (spans[k].lowers and spans[k].uppers):
                return False
            low, high = spans[k].at(points)
            points[:, k] = low + generator.beta(2, 1, len(points)) * (high - low)
        units = dict.fromkeys(self.scales.unit, real(1))
        return bool(
            (at_points([replaced(pool.persistence, units)], self.theta, points) < 1 + 1e-6).all()
        )

    @cached_property
    def _quantiles(self) -> Program:
        with BUILDING:
            uniform = [pt.dscalar(), pt.dscalar()]
            outputs = {str(k): link.quantile(*uniform) for k, link in self.links.items()}
            return Program(self.theta, [*self.scales.flat, *uniform], [], outputs)

    def draw(
        self, thetas: np.ndarray, scales: Sequence[float], positions: Any, rng: np.random.Generator
    ) -> None:
        """Fill these positions of each row, given the earlier ones."""
        kernel = self._quantiles.values(*self._quantiles.outputs)
        known = np.tile(scales, (len(thetas), 1))
        for turn, k in enumerate(self.links):
            if k in positions:
                scalars = np.hstack([thetas, known, rng.uniform(TINY, 1 - TINY, (len(thetas), 2))])
                thetas[:, k] = kernel(scalars, [])[0][:, turn]


def _off_one(gap: Tensor, factor: Any) -> Tensor:
    """``1 - persistence``, which turns a level into an intercept, kept away from zero."""
    return pt.sqrt(gap**2 + (NEAR_ONE * factor) ** 2)


def _has_level(pool: Pool | None) -> bool:
    blocks = pool.leaf.layout.owners if pool else ()
    return any(block.role == "level" for block in blocks)


@lru_cache(maxsize=256)
def chain_of(model: Specification, known: frozenset[int], stationary: bool) -> Chain:
    return Chain(model, known, stationary)
