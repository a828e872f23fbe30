"""The growth rate of a product of Jacobians."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg.lapack import dtbtrs

from volpm.models.tree.transition import Slot
from volpm.theoretical.stepping import Jacobian

#: Simulated paths have this many periods, and their means this many batches.
PERIODS, BATCHES = 400_000, 40

#: A simulated number has a sign once it lies this many standard errors from zero.
CLEAR = 3.0

Pattern = tuple[tuple[str, Slot], ...]


def periods_for(series: int) -> int:
    """A length of path at which this many series still fit in 100 MB."""
    return min(PERIODS, max(12_000_000 // max(series, 1), 10_000)) // BATCHES * BATCHES


def _slots(pattern: Pattern) -> list[Slot]:
    depths: dict[str, int] = {}
    for _, (name, lag) in pattern:
        depths[name] = max(depths.get(name, 0), lag)
    return [(name, lag) for name, depth in depths.items() for lag in range(1, depth + 1)]


def _carry(jacobian: Jacobian, names: list[str], past: np.ndarray, span: range) -> np.ndarray:
    """A perturbation of the last periods, as ``(period, series)``, carried through `span`.

    A linear recursion is a banded triangular system, so LAPACK runs it and nothing is compiled.
    """
    depth, width = past.shape
    band = np.zeros((depth + len(span), width, (depth + 1) * width))
    for (name, (source, lag)), values in jacobian.items():
        row, column = names.index(name), names.index(source)
        periods = slice(depth - lag, depth - lag + len(span))
        band[periods, column, lag * width + row - column] = -values[span.start : span.stop]
    known = np.append(past, np.zeros(len(span) * width))
    solved, _ = dtbtrs(band.reshape(len(known), -1).T, known, uplo="L", diag="U")
    return np.asarray(solved[-past.size :].reshape(past.shape))


def growth_terms(jacobian: Jacobian) -> np.ndarray:
    """The log growth of a perturbation in each period. Their mean is the top Lyapunov exponent."""
    if not jacobian:
        return np.array([-math.inf])
    columns, slots = np.broadcast_arrays(*jacobian.values()), _slots(tuple(jacobian))
    if len(jacobian) == 1 and slots == [(name, 1) for name, _ in jacobian]:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.abs(columns[0])))
    jacobian = dict(zip(jacobian, columns, strict=True))
    names = list(dict.fromkeys(n for name, slot in jacobian for n in (name, slot[0])))
    # Unequal entries, so that the start lies in no special direction.
    past = np.arange(2, 2 + max(lag for _, lag in slots) * len(names)).reshape(-1, len(names))
    past = past**-0.5 / np.sum(past**-0.5)
    terms, start = np.empty(len(columns[0])), 0
    # It is scaled back to size 1 after each stride, which is short beside a batch.
    stride = max(len(terms) // (10 * BATCHES), 100)
    while start < len(terms):
        span = range(start, min(start + stride, len(terms)))
        moved = _carry(jacobian, names, past, span)
        size = float(np.abs(moved).sum())
        if not 1e-200 < size < 1e200 and stride > 1:
            stride //= 2
        elif not 0 < size < math.inf:
            return np.array([size or -math.inf])
        else:
            terms[start : span.stop] = math.log(size) / len(span)
            past, start = moved / size, span.stop
    return terms


def settled(terms: np.ndarray) -> np.ndarray:
    """The growth after the perturbation has turned into its lasting direction."""
    return terms[len(terms) // 50 :]


def autoregression(slopes: Mapping[int, Any]) -> Jacobian:
    """The Jacobians of ``h_t = sum(a_i(z_{t-i}) h_{t-i})``, from ``a_i`` along the shocks."""
    return {("h", ("h", lag)): np.roll(a, lag) if np.ndim(a) else a for lag, a in slopes.items()}


def as_matrix(slopes: Jacobian, slots: Sequence[Slot] | None = None) -> np.ndarray:
    """One Jacobian as a square matrix over these slots, or over those that it reads."""
    place = {slot: k for k, slot in enumerate(_slots(tuple(slopes)) if slots is None else slots)}
    matrix = np.zeros((len(place), len(place)))
    for (name, lag), k in place.items():
        if lag > 1:
            matrix[k, place[name, lag - 1]] = 1
    for (name, slot), value in slopes.items():
        if (name, 1) in place:
            matrix[place[name, 1], place[slot]] = value
    return matrix


def mean_and_error(terms: np.ndarray) -> tuple[float, float]:
    """The mean of a dependent series, and its standard error by batch means."""
    mean = float(terms.mean())
    if not math.isfinite(mean) or len(terms) < 2:
        return mean, 0.0
    means = [batch.mean() for batch in np.array_split(terms, min(BATCHES, len(terms)))]
    return mean, float(np.std(means, ddof=1) / math.sqrt(len(means)))


def negative(value: float, error: float) -> bool | None:
    """Whether a number is below zero; None if its error leaves that open."""
    return None if math.isnan(value) or abs(value) < CLEAR * error else value < 0


def in_words(value: float, error: float) -> str:
    return f"{value:.4g}" + (f" (standard error {error:.2g})" if error else "")
