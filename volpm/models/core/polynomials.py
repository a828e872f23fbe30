"""Constraints that keep the roots of a lag polynomial outside the unit circle."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad as held

from volpm.models.core.step import Read, Tensors, scan

#: The second derivatives of Levinson's recursion grow as the square of the order times the number
#: of lags. Up to this product it is used.
MOST_LEVINSON = 40

#: Points on the upper half of the unit circle, for each unit of the order.
DENSITY = 16

Point = tuple[Any, Any]


def stable_roots(name: str, coefficients: Mapping[int, Any], sign: int = 1) -> dict[str, Any]:
    """What is positive when ``1 - sign sum(c_j B^j)`` has no root in the unit disc.

    With one lag, `stable_bounds` do the same at no cost.
    """
    if len(coefficients) < 2:
        return {}
    signed = {lag: sign * value for lag, value in coefficients.items()}
    if max(signed) * len(signed) > MOST_LEVINSON:
        return {f"{name} has no unit root": _clearance(signed)}
    return {f"{name} has no unit root (lag {k})": room for k, room in _levinson(signed).items()}


def stable_bounds(lags: tuple[int, ...]) -> dict[str, Any]:
    """The bounds that go with `stable_roots`, as keywords of a `Parameter`."""
    return {"lower": -1.0, "upper": 1.0, "strict": True} if len(lags) == 1 else {}


def _levinson(rest: dict[int, Any]) -> dict[int, Any]:
    """One less the square of each partial autocorrelation, by the recursion run backward."""
    rooms = {}
    while rest:
        order = max(rest)
        last = rest.pop(order)
        rooms[order] = 1 - last**2
        lags = {*rest, *(order - lag for lag in rest)}
        rest = {
            lag: (rest.get(lag, 0.0) + last * rest.get(order - lag, 0.0)) / (1 - last**2)
            for lag in sorted(lags)
        }
    return rooms


def _clearance(coefficients: Mapping[int, Any]) -> Any:
    """How far the polynomial's image of the unit circle passes from 0; negative if it winds round.

    It winds once for each root inside (the argument principle). The image is taken as a polygon,
    which is exact at the real roots 1 and -1. Elsewhere it may misplace a root's modulus by about
    ``0.005 / order``.
    """
    sides = DENSITY * max(coefficients)
    step = np.pi / sides

    def image(angle: Any) -> Point:
        powers = {1: (pt.cos(angle), pt.sin(angle))}

        def power(lag: int) -> Point:
            if lag not in powers:
                (a, b), (c, d) = power(lag // 2), power(lag - lag // 2)
                powers[lag] = a * c - b * d, a * d + b * c
            return powers[lag]

        real, imaginary = (
            pt.add(*(c * power(lag)[part] for lag, c in coefficients.items())) for part in (0, 1)
        )
        return 1 - real, imaginary

    def side(read: Read, angle: Any) -> tuple[Tensors, Tensors]:
        (x, y), (u, v) = ends = (read("x", 1), read("y", 1)), image(angle)
        _, across, up = _nearest(*ends)
        nearer = pt.lt(square := across**2 + up**2, read("least", 1))
        cross, dot = x * v - y * u, x * u + y * v
        turn = 2 * pt.arctan(cross / (pt.sqrt(cross**2 + dot**2) + dot + 1e-300))
        least = {"least": pt.switch(nearer, square, read("least", 1))}
        least["angle"] = pt.switch(nearer, angle, read("angle", 1))
        return {"x": u, "y": v, "turned": read("turned", 1) + turn, **least}, {}

    at_one = 1 - pt.add(*coefficients.values())
    first = {"x": at_one, "y": 0.0, "turned": 0.0, "least": 1e300, "angle": step}
    angles = pt.as_tensor(step * np.arange(1, sides + 1))
    walked = scan(side, [angles], {name: [1] for name in first}, first)[0]
    # A root inside turns the upper half of the image by a half circle.
    sign = pt.switch(pt.lt(pt.abs(walked["turned"][-1]), np.pi / 2) & (at_one > 0), 1.0, -1.0)

    # The nearest point and its direction are held, which leaves the gradient exact and the
    # constraint linear.
    angle = held(walked["angle"][-1])
    (x, y), (u, v) = ends = image(angle - step), image(angle)
    share, across, up = _nearest(*ends)
    scale = sign / pt.sqrt(across**2 + up**2 + 1e-300)
    share, across, up = map(held, (share, scale * across, scale * up))
    return across * (x + share * (u - x)) + up * (y + share * (v - y))


def _nearest(start: Point, end: Point) -> tuple[Any, Any, Any]:
    """How far along a segment it is nearest to 0, and that point."""
    (x, y), (u, v) = start, end
    share = (x * (x - u) + y * (y - v)) / ((x - u) ** 2 + (y - v) ** 2 + 1e-300)
    share = pt.clip(share, 0.0, 1.0)
    return share, x + share * (u - x), y + share * (v - y)
