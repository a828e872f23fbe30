"""The default prior of a memory coefficient: flat where the recursion is stable, and faint beyond.

A uniform ``beta`` beside the news' own priors makes three paths in ten explode. Data put the
estimate just inside the edge of stability, so the density stays flat up to a little beyond it.

Of prior predictive paths of 2,000 returns, those that then pass 1,000 times the data's deviation
are 1% for GARCH, 0.2% for GJR, 5% for TARCH, 6% for EGARCH, 14% for APARCH and 23% for log-GARCH,
whose intercept is vague. On the last 2,000 returns of each bundled currency, the taper moves no
posterior mean by more than 0.03 deviations.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.continuous import BoundedContinuous, bounded_cont_transform
from pymc.distributions.transforms import _default_transform
from pytensor.tensor.random.op import RandomVariable
from scipy.special import expit

from volpm.bayes.evaluating import as_written, interpreted
from volpm.models.lowering import family_of
from volpm.models.tree import long_run
from volpm.models.tree.specification import Specification
from volpm.models.univariate.options import starts_from_means

#: How far beyond the edge the density halves, the scale of its fall, and the share that is left.
BEYOND, WIDTH, FLOOR = 0.02, 0.004, 0.005

warnings.filterwarnings("ignore", "Numba will use object mode to run volpm_tapered")


class TaperedRV(RandomVariable):
    name, signature, dtype = "volpm_tapered", "(),(),(),()->()", "float64"
    _print_name = ("Tapered", "\\operatorname{Tapered}")

    @classmethod
    def rng_fn(cls, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        """By rejection from the uniform law."""
        *given, size = arguments
        shape = np.broadcast_shapes(*map(np.shape, given)) if size is None else size
        lower, upper, bottom, top = (np.broadcast_to(value, shape) for value in given)
        draws, wanted = np.zeros(shape), np.ones(shape, dtype=bool)
        while wanted.any():
            draws = np.where(wanted, rng.uniform(lower, upper), draws)
            weight = FLOOR + expit((top - draws) / WIDTH) - expit((bottom - draws) / WIDTH)
            wanted = wanted & (rng.uniform(0, 1 + FLOOR, shape) > weight)
        return draws


class Tapered(BoundedContinuous):
    """Uniform from `lower` to `upper`, but falling to `FLOOR` below `bottom` and above `top`."""

    rv_op = TaperedRV()

    @classmethod
    def dist(cls, lower: Any, upper: Any, bottom: Any, top: Any, **options: Any) -> Any:
        given = [pt.as_tensor(value).astype("float64") for value in (lower, upper, bottom, top)]
        return super().dist(given, **options)

    def support_point(rv: Any, size: Any, lower: Any, upper: Any, *_: Any) -> Any:
        return pt.full_like(rv, (lower + upper) / 2)

    def logp(value: Any, lower: Any, upper: Any, bottom: Any, top: Any) -> Any:
        def below(edge: Any) -> tuple[Any, Any]:
            mass = pt.softplus((edge - lower) / WIDTH) - pt.softplus((edge - upper) / WIDTH)
            return pt.sigmoid((edge - value) / WIDTH), WIDTH * mass

        weight, mass = below(top)
        if not isinstance(bottom, pt.TensorConstant) or np.isfinite(bottom.data).any():
            weight, mass = (a - b for a, b in zip((weight, mass), below(bottom), strict=True))
        density = pt.log(FLOOR + weight) - pt.log(FLOOR * (upper - lower) + mass)
        return pt.switch((value >= lower) & (value <= upper), density, -math.inf)


@_default_transform.register(Tapered)
def _within_bounds(op: Any, rv: Any) -> Any:
    return bounded_cont_transform(op, rv, (2, 3))


class Taper(NamedTuple):
    """The coefficient that simply adds to the persistence, and what those before it add."""

    position: int
    slopes: tuple[tuple[int, float], ...]
    logarithmic: bool

    def edges(self, theta: Sequence[Any]) -> dict[str, Any]:
        """For GARCH, ``E log(beta + alpha z^2)`` is zero near ``beta = exp(-alpha)``. Just below
        that, paths with large coefficients still have enormous bursts.
        """
        news = sum(slope * theta[k] for k, slope in self.slopes)
        if self.logarithmic:
            return {"bottom": -1 - news, "top": 1 - news + BEYOND}
        return {"bottom": -math.inf, "top": pt.exp(-news - news**2 / 4 - news**3) + BEYOND}

    def binds(self, theta: np.ndarray) -> bool:
        top = interpreted([], pt.as_tensor(self.edges(theta.tolist())["top"]))()
        return bool(theta[self.position] > top - BEYOND / 2)


@lru_cache(maxsize=256)
def persistence_slopes(model: Specification) -> tuple[int | None, np.ndarray]:
    """A single bounded coefficient that simply adds to a family's persistence, if there is one;
    and the persistence's gradient at the first starting point.
    """
    layout, scalars = model.layout, [pt.dscalar() for _ in model.labels]
    level = long_run.persistence(model, scalars, pt.as_tensor(np.float64(1)))
    at, start = as_written(scalars, [level]), np.nan_to_num(next(model.points_at(1.0)))
    moves = 1e-5 * np.eye(len(start))
    with np.errstate(all="ignore"):
        slopes, others = (
            np.ravel([np.subtract(at(*point + move), at(*point - move)) for move in moves]) / 2e-5
            for point in (start, 0.9 * start)
        )
    adds = np.isclose(slopes, 1, 0, 1e-9) & np.isclose(others, 1, 0, 1e-9)
    for k, block in enumerate(layout.owners):
        uniform = block.lower <= 0 and math.isfinite(block.upper - block.lower)
        if adds[k] and uniform and len(block.labels) == 1:
            return k, slopes
    return None, slopes


def taper_of(model: Specification) -> Taper | None:
    """For a family of one series, of the usual form."""
    if not starts_from_means(model) or len(model.drivers) > 1 or not model.having("memory").any():
        return None
    position, slopes = persistence_slopes(model)
    if position is None or position in model.derived or model.roles[position] != "memory":
        return None
    owners = model.layout.owners
    logarithmic = not family_of(model).state_units
    news = tuple(
        (k, float(f"{slope:.3g}"))
        for k, slope in enumerate(slopes[:position])
        if model.roles[k] == "slope" and slope > 1e-6 and (logarithmic or owners[k].lower == 0)
    )
    return Taper(position, news, logarithmic) if news else None
