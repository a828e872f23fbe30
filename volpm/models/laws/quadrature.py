"""The cdf, quantiles, partial means and draws of a law of which only the density is known.

The line is mapped by ``x = centre + scale sinh(sinh(t))``, which makes a power tail short. Panels
in ``t`` are split until a polynomial fits on each, so kinks, jumps and poles may lie anywhere.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from volpm.errors import ModelError
from volpm.models.core.law import LawForm
from volpm.models.laws.roots import bracketed_root

#: The error allowed in the mass of a panel. No simulation could tell `COARSE` from `FINE`.
FINE, COARSE = 1e-12, 1e-7
#: The first panels' edges on each side. The last is at 1e144, whose square is still a float.
EDGES = (0.0, 0.6, 1.2, 1.8, 2.4, 3.5, 6.5)
#: Chebyshev points on [0, 1]. They include the ends, so that no jump hides beside an edge.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 17))) / 2
_CELLS = np.linspace(0, 1, 257)
_ROWS = 256  # laws in one table


@cache
def _rules() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From a panel's values to a Chebyshev series; from that to its integral's powers; weights."""
    from numpy.polynomial import chebyshev

    series = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, 16)).T
    integrals = [chebyshev.cheb2poly(row) for row in chebyshev.chebint(np.eye(17), lbnd=-1).T / 2]
    powers = np.array([np.pad(row, (0, 18 - len(row))) for row in integrals])
    return series, powers, series @ powers.sum(axis=1)


def _mapped(left: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``u = sinh(sinh(t))`` at the nodes of each panel, and the log of ``width du / dt``."""
    which: Any = slice(None)
    if len(left) > 200:  # The laws of a table have most of their panels in common.
        panels, which = np.unique(left + 1j * width, return_inverse=True)
        left, width = panels.real, panels.imag
    inner = np.sinh(left[:, None] + width[:, None] * _NODES)
    u = np.sinh(inner)
    return u[which], np.log(np.sqrt((1 + inner**2) * (1 + u**2)) * width[:, None])[which]


class Table:
    """Several laws, each as a run of panels. Methods take each value's row of `arguments`.

    Attributes
    ----------
    row, left, width : arrays
        Each panel's law, and its place in ``t``.
    log_mass : array
        At each panel's nodes, the log density per panel width.
    moments : array
        For each law the integrals of 1, ``u`` and ``u^2``, where ``u = (x - centre) / scale``.
    unresolved, remote : arrays
        The mass within rounding of a pole, and the part of ``E u^2`` from the farthest decades.
    """

    def __init__(
        self, law: Density, arguments: np.ndarray, edges: np.ndarray, tolerance: float
    ) -> None:
        self.arguments, self.tolerance, self.end = arguments, tolerance, edges[-1]
        self.centre, self.scale = law.frame(arguments)
        with np.errstate(all="ignore"):
            self.row, self.left, self.width, self.log_mass, stuck = self._panels(law, edges)
            # What is missing beside a pole lies closer to it than floats can: it goes there.
            mass = np.exp(self.log_mass) @ _rules()[2]
            self.unresolved = self.total(mass * stuck)
            share = (1 - self.total(mass)) / self.unresolved
            share = np.where(np.abs(share) < 100, share, 0)
            self.log_mass[stuck] += np.log1p(share[self.row[stuck], None])
            g, u = np.exp(self.log_mass), _mapped(self.left, self.width)[0]
            parts = g, g * u, g * u * u, g * u * u * (np.abs(u) > np.exp(0.6 * np.sinh(self.end)))
            totals = np.array([self.total(values @ _rules()[2]) for values in parts])
        self.moments, self.remote = totals[:3], totals[3]

    def _panels(self, law: Density, edges: np.ndarray) -> list[np.ndarray]:
        count, (series, _, weights), kept = len(self.arguments), _rules(), []
        edges = np.concatenate([-edges[:0:-1], edges])
        row = np.repeat(np.arange(count), len(edges) - 1)
        left, width = np.tile(edges[:-1], count), np.tile(np.diff(edges), count)
        offset = np.abs(self.centre) / self.scale
        while len(row):
            u, log_slope = _mapped(left, width)
            scale = self.scale[row, None]
            log_mass = law.log_density(self.centre[row, None] + scale * u, self.arguments[row])
            log_mass += log_slope + np.log(scale)
            log_mass[~(log_mass < 700)] = -np.inf  # outside the support, or exactly on a pole
            g, squares = np.exp(log_mass), u * u
            mass, error = g @ weights, np.abs(g @ series[:, -3:]).sum(axis=1)
            # An error far out counts for more, since a draw could land on it.
            near = np.maximum(1 / (1 + squares[:, 0] + squares[:, -1]), 1e-5)
            fits = error <= self.tolerance * (100 * mass + near)
            squares *= g
            spread = np.abs(squares @ series[:, -3:]).sum(axis=1)
            fits &= spread <= 100 * self.tolerance * (1 + squares @ weights)
            # No split can cure the rounding of x, or a density that is noisy everywhere.
            rounding = 1e-15 * (np.abs(left) + offset[row] + 1e-200) / width
            done = fits | (error < rounding * mass) | (rounding > 1) | (len(row) > 1000 * count)
            kept.append([part[done] for part in (row, left, width, log_mass, rounding > 0.01)])
            row, width = np.repeat(row[~done], 4), width[~done] / 4
            left = (left[~done, None] + width[:, None] * np.arange(4)).ravel()
            width = np.repeat(width, 4)
        columns = [np.concatenate(parts) for parts in zip(*kept, strict=True)]
        order = np.lexsort((columns[1], columns[0]))
        return [column[order] for column in columns]

    def total(self, parts: np.ndarray) -> np.ndarray:
        """The sum over each law's panels."""
        return np.bincount(self.row, parts, len(self.arguments))

    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes of each panel in ``x``, and the logs of their weights in an expectation."""
        u = _mapped(self.left, self.width)[0]
        x = self.centre[self.row, None] + self.scale[self.row, None] * u
        return x, self.log_mass + np.log(_rules()[2] / self.moments[0, self.row, None])

    def _integral(self, factor: Any) -> tuple[np.ndarray, np.ndarray]:
        """``E factor`` before each panel, and within it as a polynomial on [-1, 1]."""
        series, powers, weights = _rules()
        values = np.exp(self.log_mass) * factor / self.moments[0, self.row, None]
        place = np.arange(len(self.row)) - np.searchsorted(self.row, self.row)
        sums = np.zeros((len(self.arguments), place.max() + 2))
        sums[self.row, place + 1] = values @ weights
        return sums.cumsum(axis=1)[self.row, place], (values @ series) @ powers

    @cached_property
    def _cumulative(self) -> tuple[np.ndarray, np.ndarray]:
        return self._integral(1.0)

    def _panel(self, starts: np.ndarray, row: np.ndarray, value: np.ndarray) -> np.ndarray:
        # Complex numbers sort by row first, and keep every digit of the value.
        return np.searchsorted(self.row + 1j * starts, row + 1j * value, side="right") - 1

    def _below(
        self, integral: tuple[np.ndarray, np.ndarray], row: np.ndarray, x: np.ndarray
    ) -> np.ndarray:
        t = np.arcsinh(np.arcsinh((x - self.centre[row]) / self.scale[row]))
        t = np.clip(t, -self.end, self.end)
        panel = self._panel(self.left, row, t)
        place = np.minimum(2 * (t - self.left[panel]) / self.width[panel] - 1, 1)
        return integral[0][panel] + _polynomial(integral[1][panel], place)

    def _x(self, row: np.ndarray, t: np.ndarray) -> np.ndarray:
        return self.centre[row] + self.scale[row] * np.sinh(np.sinh(t))

    def cdf(self, row: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.clip(self._below(self._cumulative, row, x), 0, 1)

    def mean_below(self, row: np.ndarray, x: np.ndarray) -> np.ndarray:
        return self._below(self._integral(self.points()[0]), row, x)

    def quantile(self, row: np.ndarray, probability: np.ndarray) -> np.ndarray:
        before, within = self._cumulative
        probability = np.clip(probability, 1e-300, 1 - 1e-15)
        panel = self._panel(before, row, probability)
        powers, rest, one = within[panel], probability - before[panel], np.ones(len(row))
        place = bracketed_root(lambda at: _polynomial(powers, at) - rest, -one, one)
        return self._x(row, self.left[panel] + self.width[panel] * (place + 1) / 2)

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        """The row plus the cdf on a grid, between whose points a line errs by a few millionths."""
        before, within = self._cumulative
        cdf = np.clip(before[:, None] + within @ np.vander(2 * _CELLS - 1, 18, True).T, 0, 1)
        t = self.left[:, None] + self.width[:, None] * _CELLS
        return np.maximum.accumulate((cdf + self.row[:, None]).ravel()), t.ravel()

    def draw(self, row: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        if len(row) < 100 * (len(self.arguments) - 1):
            return self.quantile(row, uniform)
        return self._x(row, np.interp(row + np.clip(uniform, 1e-12, 1 - 1e-12), *self._cells))


def _polynomial(powers: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", powers, np.vander(x, powers.shape[1], increasing=True))


class Density(LawForm):
    """A form whose numbers all follow from its log density."""

    @abstractmethod
    def log_density(self, x: np.ndarray, arguments: np.ndarray) -> np.ndarray:
        """The log density at each row of points, for that row of arguments."""

    @abstractmethod
    def frame(self, arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Roughly the centre and the scale, for each row of arguments."""

    @abstractmethod
    def fault(self, table: Table) -> str:
        """Why one of the table's densities is no valid law; empty if all are."""

    def table(
        self, arguments: np.ndarray, edges: tuple[float, ...] = EDGES, tolerance: float = FINE
    ) -> Table:
        """The table for rows of arguments. Raises ModelError where there is a `fault`."""
        return _table(self, arguments.tobytes(), len(arguments), edges, tolerance)

    def each(
        self,
        action: Callable[[Table, np.ndarray, np.ndarray], np.ndarray],
        value: Any,
        arguments: np.ndarray,
        **options: Any,
    ) -> np.ndarray:
        """``action(table, row, value)`` for every element; NaN where an input is."""
        shape = np.shape(arguments)[1:]
        rows = np.asarray(arguments, dtype=float).reshape(len(arguments), math.prod(shape)).T
        finite = np.isfinite(rows).all(axis=1)
        rows, which = rows[finite], finite - 1
        if (rows == rows[:1]).all():
            rows = rows[:1]
        else:
            rows, inverse = np.unique(rows, axis=0, return_inverse=True)
            which[finite] = inverse.ravel()
        value, which = np.broadcast_arrays(np.asarray(value, dtype=float), which.reshape(shape))
        result = np.full(value.shape, np.nan)
        for start in range(0, len(rows), _ROWS):
            table = self.table(rows[start : start + _ROWS], **options)
            own = (start <= which) & (which < start + _ROWS) & ~np.isnan(value)
            result[own] = action(table, which[own] - start, value[own])
        return result[()]

    def cdf(self, value: Any, arguments: np.ndarray) -> np.ndarray:
        return self.each(Table.cdf, value, arguments)

    def quantile(self, probability: Any, arguments: np.ndarray) -> np.ndarray:
        return self.each(Table.quantile, probability, arguments)

    def mean_below(self, value: Any, arguments: np.ndarray) -> np.ndarray:
        return self.each(Table.mean_below, value, arguments)

    def sample(self, generator: np.random.Generator, arguments: np.ndarray) -> np.ndarray:
        return self.draws(generator.random(arguments.shape[1:]), arguments)

    def draws(self, uniform: np.ndarray, arguments: np.ndarray) -> np.ndarray:
        """Draws from uniform ones."""
        return self.each(Table.draw, uniform, arguments, tolerance=COARSE)

    def check(self, arguments: np.ndarray) -> None:
        self.each(lambda table, row, value: value, 0.0, arguments)


@lru_cache(maxsize=20)
def _table(
    law: Density, data: bytes, count: int, edges: tuple[float, ...], tolerance: float
) -> Table:
    arguments = np.frombuffer(data).reshape(count, len(data) // (8 * count))
    table = Table(law, arguments, np.array(edges), tolerance)
    if law.fault(table):
        # A narrow peak may lie between the first nodes, or a formula lose its digits far out.
        finer = np.union1d(edges, np.arange(3 * 128) / 128)
        sound = (table.moments[2] < 1e6).all()
        table = Table(law, arguments, finer if sound else finer[:-1], tolerance)
        if fault := law.fault(table):
            raise ModelError(fault)
    return table
