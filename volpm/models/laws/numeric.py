"""What follows from the log density of a user's shock law."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from volpm.engine.program import Program
from volpm.models.laws.quadrature import EDGES, Density, Table

#: Panels that shrink towards 0, where ``|z|^order`` is not smooth.
_GRADED = (0.0, *(0.6 / 4**k for k in range(40, 0, -1)), *EDGES[1:])
_FAR = 2.0 ** np.arange(-2, 200)


@dataclass(frozen=True)
class ShockDensity(Density):
    """A standardised law as a function of its shape. `program` is its `local_program`."""

    name: str
    names: tuple[str, ...]
    program: Program

    @property
    def label(self) -> str:
        return self.name

    def log_density(self, x: np.ndarray, arguments: np.ndarray) -> np.ndarray:
        return self.program.values("term")(_unshifted(arguments), [x])[1][0]

    def frame(self, arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(len(arguments)), np.ones(len(arguments))

    def fault(self, table: Table) -> str:
        errors = table.moments - np.array([[1], [0], [1]])
        # A variance may fall short by what lies further out than floats reach.
        errors[2] = np.maximum(errors[2], np.minimum(errors[2] + 1000 * table.remote, 0))
        wrong = ~(np.abs(errors) <= 1e-6 + 1000 * table.tolerance + table.unresolved)
        if not wrong.any():
            return ""
        power, row = np.argwhere(wrong)[0]
        problem, cure = (
            ("integrates to {:.7g}, not 1", "Add the constant that normalises it"),
            ("has mean {:.7g}, not 0", "For x of mean m, give the log density of x at m + z"),
            (
                "has variance {:.7g}, not 1",
                "For x of deviation s, give log(s) plus the log density of x at s z",
            ),
        )[power]
        pairs = zip(self.names, table.arguments[row], strict=True)
        shape = ", ".join(f"{name}={value:g}" for name, value in pairs)
        where = f" at {shape}" if shape else ""
        other = ", or keep the shape where the law is defined" if shape else ""
        problem = problem.format(table.moments[power, row])
        return f"The density of {self.name}{where} {problem}. {cure} in log_density{other}."

    def density(self, z: Any, arguments: np.ndarray) -> np.ndarray:
        """The density, which is 0 where its formula has no value."""

        def action(table: Table, row: np.ndarray, z: np.ndarray) -> np.ndarray:
            if not len(z):
                return z
            return np.fmax(np.exp(self.log_density(z[:, None], table.arguments[row])[:, 0]), 0)

        return self.each(action, z, arguments)

    def breaks(self, arguments: np.ndarray) -> list[float]:
        """The kinks, jumps and poles at one shape: where the panels are narrowest."""
        table = self.table(arguments[None])
        width = np.pad(table.width, 4, constant_values=1)
        least = np.lib.stride_tricks.sliding_window_view(width, 9).argmin(axis=1) == 4
        return list(table.points()[0][least & (table.width < 1e-4), 8])

    def partial_moments(self, order: Any, arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``E max(z, 0)^order`` and ``E max(-z, 0)^order``, below the tail index."""
        edges = _GRADED if np.any(order % 1) else EDGES
        inner = edges[1] if edges is _GRADED else 0.0

        def action(side: int, table: Table, row: np.ndarray, order: np.ndarray) -> np.ndarray:
            (z, log_weights), ends = table.points(), np.sinh(np.sinh([inner, table.end]))
            outer = side * z[:, 8] > inner
            cuts = np.searchsorted(table.row[outer], np.arange(1, len(table.arguments)))
            with np.errstate(all="ignore"):
                sizes = np.log(np.maximum(np.abs(z[outer]), 1e-300))
                # Nearer to 0 and further out than the panels, the integrand is a power of z.
                heights = self.log_density(side * ends, table.arguments)[row]
                rest = np.exp(np.fmax(heights, -np.inf) + (order[:, None] + 1) * np.log(ends))
            index = self._tails(table.arguments, side)[0][row]
            results = np.nan_to_num(rest[:, 0]) / (1 + order) + rest[:, 1] / (index - order)
            for k, own in enumerate(np.split(np.stack([log_weights[outer], sizes]), cuts, axis=1)):
                terms = own[0] + order[row == k, None, None] * own[1]
                results[row == k] += np.exp(terms).sum(axis=(1, 2))
            return results

        upper, lower = (
            self.each(partial(action, s), order, arguments, edges=edges) for s in (1, -1)
        )
        return upper, lower

    def tail(self, which: int, arguments: np.ndarray) -> np.ndarray:
        """The tail index (0) or the exponential rate (1) of the heavier tail."""

        def action(table: Table, row: np.ndarray, _: np.ndarray) -> np.ndarray:
            return np.minimum(*(self._tails(table.arguments, side)[which] for side in (1, -1)))[row]

        return self.each(action, 0.0, arguments)

    def _tails(self, arguments: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
        """The index and the rate on one side, from how the log density falls as z doubles."""
        logs = self.log_density(side * _FAR, arguments)
        last = len(_FAR) - 1 - np.isfinite(logs)[:, ::-1].argmax(axis=1)
        # A tail that stops falling has lost its digits. At the root of that z, half are left.
        rises = np.isfinite(logs[:, 1:]) & (logs[:, 1:] >= logs[:, :-1]) & (_FAR[1:] > 1e5)
        last = np.where(rises.any(axis=1), rises.argmax(axis=1) // 2 + 2, last)
        # The last finite value is left out, since a formula loses digits before it underflows.
        a, b, c, end = np.take_along_axis(logs, np.maximum(last[:, None] + range(-3, 1), 0), 1).T
        bounded = ~((end < -100) | rises.any(axis=1)) | (last < 3)
        with np.errstate(all="ignore"):
            growth = np.where(bounded, np.inf, (b - c) / (a - b))  # 1: a power; 2: exponential
            index, rate = np.round((b - c) / np.log(2) - 1, 9), (b - c) / _FAR[last - 2]
        rate = np.select([growth < 1.998, growth < 2.002], [0.0, rate], np.inf)
        return np.where(growth < 1.001, index, np.inf), rate

    def is_smooth(self, shapes: np.ndarray) -> bool:
        """Whether at each row of shapes the curvature is bounded, and averages to the information.

        A kink or an edge of the support breaks the equality, and a cusp the bound.
        """
        table = self.table(shapes, _GRADED)
        z, log_weights = table.points()
        kept = (log_weights > -60) & (np.abs(z) < 1e6) & (np.abs(z) > 1e-12)
        row = np.broadcast_to(table.row[:, None], z.shape)[kept]
        z, weights = z[kept], np.exp(log_weights[kept])
        jets = self.program.derivatives("total")(_unshifted(shapes[row]), [z[:, None]])[0]
        slope, curvature = jets[:, 1], -jets[:, 3 + len(self.names)]
        information, mean = (np.bincount(row, weights * part) for part in (slope**2, curvature))
        bounded = np.abs(curvature) <= 100 * (information[row] + slope**2)
        return bool(bounded[np.abs(z) < 3].all() and np.allclose(mean, information, rtol=1e-4))


def _unshifted(shapes: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros((len(shapes), 2)), shapes], axis=1)
