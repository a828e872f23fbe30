"""Paths of a model from given parameters: driven by shocks, or drawn from each period's laws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from volpm.data.returns import as_floats
from volpm.engine.codegen.kernel import Call
from volpm.errors import DataError, ModelError
from volpm.models.core.correlation import square_root
from volpm.models.core.programs import of_series, program_of, scalars_of, series_paths
from volpm.models.core.specification import Specification
from volpm.models.core.step import StartKind

DEFAULT_BURN = 500
#: What a drawn path holds, each as ``(series, [path,] period)``.
DRAWN = ("y", "variance", "mean")


def drawn_paths(
    model: Specification,
    theta: np.ndarray,
    start: tuple[StartKind, Any],
    terms: Sequence[np.ndarray],
    size: tuple[int, ...],
    source: np.ndarray | np.random.Generator,
) -> np.ndarray:
    """`DRAWN` for paths of `size`, whose last axis is time. A path that breaks down is NaN.

    `source` holds each observed series' shocks, or is a generator for the model's own laws.
    `theta` and the start's settings may have a row for each path, unless shocks must be drawn.
    """
    columns: list[Any] = [*[None] * model.width, *terms]
    if isinstance(source, np.random.Generator) and model.dynamic:
        source = model.correlated_shocks(theta, start[1], size, source)
    elif isinstance(source, np.random.Generator):
        if not model.shock_laws:
            return _stepwise(model, theta, start[1], columns, size, source)
        source = model.draw_shocks(theta, size, source)
    for k, shocks in zip(model.drivers, source, strict=True):
        columns[k] = shocks
    return series_paths(model, start[0], theta, start[1], columns, DRAWN, simulating=True)


def _stepwise(
    model: Specification,
    theta: np.ndarray,
    state: Any,
    columns: list[Any],
    size: tuple[int, ...],
    generator: np.random.Generator,
) -> np.ndarray:
    """A law that moves is known only once its period comes, so NumPy draws between the steps."""
    program, count, series = program_of(model, "state"), int(np.prod(size[:-1])), model.drivers
    names = [of_series(name, k) for name in DRAWN for k in range(len(series))]
    ends = np.cumsum([len(names), *map(len, program.arguments)])
    kernel = program.carrying(*names, *(name for own in program.arguments for name in own))
    row = np.ones((len(columns), count, 1))
    thetas = np.broadcast_to(theta, (count, theta.shape[-1]))
    call = Call(kernel, scalars_of(thetas, 0, state), list(row))
    drawn = np.empty((len(names), count, size[-1]))
    for t in range(size[-1]):
        for k in set(range(len(columns))).difference(series):
            row[k, :, 0] = columns[k][..., t]
        for k in model.order:
            call.run()
            arguments = call.paths[ends[k] : ends[k + 1], :, 0]
            sound = np.isfinite(arguments).all(axis=0) & (call.paths[len(series) + k, :, 0] > 0)
            row[series[k]] = np.nan
            if sound.any():
                row[series[k], sound, 0] = program.forms[k].sample(generator, arguments[:, sound])
        call.run()
        drawn[..., t] = call.paths[: len(names), :, 0]
        call.scalars[:, theta.shape[-1] + 1 :] = call.results
    return drawn.reshape(len(DRAWN), len(series), *size)


def given_shocks(
    model: Specification,
    theta: np.ndarray,
    n: int,
    burn: int | None,
    shocks: Any,
    generator: np.random.Generator,
) -> np.ndarray:
    """The user's shocks, or their function's, as ``(series, period)`` with the burn-in first."""
    length, count = n + (DEFAULT_BURN if burn is None else burn), len(model.drivers)
    across = () if count == 1 else (count,)
    if callable(shocks):
        values = as_floats(shocks(generator, (length, count) if across else length))
    elif (values := as_floats(shocks)).ndim and burn is None:
        length = max(len(values), n)
    if values.shape != (length, *across):
        each = f"a row of {count}" if across else "one"
        raise DataError(
            f"shocks has the shape {values.shape}. Give {each} for each of the {n} periods, after "
            f"{each} for each period of burn-in."
        )
    values = values.reshape(length, count).T
    if not (finite := np.isfinite(values).all(axis=0)).all():
        raise DataError(f"The shock at position {finite.argmin()} is not finite. Replace it.")
    if model.dynamic:
        return model.correlated_shocks(theta, None, (length,), values)
    if model.correlation is not None:
        values = square_root(model.correlation.matrix(theta)) @ values
    return values


def from_rest(
    model: Specification,
    theta: np.ndarray,
    terms: Sequence[np.ndarray],
    length: int,
    source: np.ndarray | np.random.Generator,
    variance: float | None = None,
) -> np.ndarray:
    """One path of `DRAWN`, from rest or from a first `variance`.

    In the periods before those of the terms, these stay at their means.
    """
    if model.separable:
        if isinstance(source, np.random.Generator):
            source = model.draw_shocks(theta, (length,), source)
        parts = zip(model.margins, source, strict=True)
        return np.hstack(
            [from_rest(m, theta[at], terms[x], length, z[None]) for (m, at, x), z in parts]
        )
    levels = [float(column.mean()) for column in terms]
    padded = [np.append(np.full(length - len(c), v), c) for v, c in zip(levels, terms, strict=True)]
    return drawn_paths(
        model, theta, model.resting(theta, levels, variance), padded, (length,), source
    )


def sound(paths: np.ndarray) -> np.ndarray:
    """One path of `DRAWN`, refused if it breaks down."""
    valid = np.isfinite(paths).all(axis=(0, 1)) & (paths[1] > 0).all(axis=0)
    if not valid.all():
        raise ModelError(
            f"The simulated path breaks down in period {valid.argmin() + 1} of {len(valid)}, "
            "burn-in included: the variance overflows or vanishes. These parameters are not "
            "stationary; lower the persistence."
        )
    return paths
