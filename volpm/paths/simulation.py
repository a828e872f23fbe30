"""Paths of a model from given parameters: driven by shocks, or drawn from each period's laws."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from volpm.data.returns import as_floats
from volpm.engine.codegen.kernel import Call
from volpm.errors import DataError, ModelError
from volpm.models.core.step import StartKind
from volpm.models.multivariate.dynamic import copula
from volpm.models.tree.dependence import Joined, Past
from volpm.models.tree.programs import (
    by_margin,
    of_series,
    program_of,
    returns_first,
    scalars_of,
    series_paths,
)
from volpm.models.tree.specification import Specification, picked

DEFAULT_BURN = 500
#: What a drawn path holds, each as ``(series, [path,] period)``.
DRAWN = ("y", "variance", "mean")


class _Led(NamedTuple):
    """A margin's returns follow these draws of its dependence, and the rest the `generator`."""

    values: np.ndarray
    are_scores: bool
    generator: np.random.Generator


#: Each observed series' shocks; or a generator for the model's own laws, perhaps after the draws
#: of its dependence.
Source = np.ndarray | np.random.Generator | _Led | tuple[Joined, np.random.Generator]


def own_shocks(
    model: Specification,
    theta: np.ndarray,
    size: tuple[int, ...],
    source: np.random.Generator | _Led,
) -> np.ndarray:
    """Draws of its `shock_laws` as ``(series, *size)``."""
    laws = list(zip(model.shock_laws, model.shapes(theta), strict=True))
    if not isinstance(source, _Led):
        return np.array([law.sample(size, seed=source, **shape) for law, shape in laws])
    (law, shape), *further = laws
    own = partial(law.quantile, **shape) if source.are_scores and not law.gaussian else None
    others = (law.sample(size, seed=source.generator, **shape) for law, shape in further)
    return np.array([copula.bent(source.values, own), *others])


def _of_margins(
    model: Specification, theta: np.ndarray, past: Past, size: tuple[int, ...], source: Source
) -> list[Source]:
    if isinstance(source, np.ndarray):
        return [source[rows] for rows in margin_rows(model)]
    joined, generator = _joined(model, theta, past, size, source)
    return [_Led(own, joined.are_scores, generator) for own in joined.values]


def _joined(model: Specification, theta: np.ndarray, past: Past, size: Any, source: Any) -> Any:
    if isinstance(source, np.random.Generator):
        return model.dependence.draw(theta, past, size, source), source
    return source


def margin_rows(model: Specification) -> list[list[int]]:
    """Where each margin's observed series lie among the whole model's."""
    further = iter(range(model.width, len(model.drivers)))
    return [[k, *(next(further) for _ in m.drivers[1:])] for k, (m, *_) in enumerate(model.margins)]


def drawn_paths(
    model: Specification,
    theta: np.ndarray,
    start: tuple[StartKind, Any],
    terms: Sequence[np.ndarray],
    size: tuple[int, ...],
    source: Source,
) -> np.ndarray:
    """`DRAWN` for paths of `size`, whose last axis is time. A path that breaks down is NaN.

    `theta` and the start's settings may have a row for each path, unless shocks must be drawn.
    """
    columns: list[Any] = [*[None] * model.width, *terms]
    if model.separable:
        parts = by_margin(model, start[0], theta, start[1], columns)
        each = zip(parts, _of_margins(model, theta, start[1], size, source), strict=True)
        return returns_first(
            [drawn_paths(m, at, (kind, past), x[1:], size, z) for (m, kind, at, past, x), z in each]
        )
    if not (isinstance(source, np.ndarray) or model.dependence.in_step):
        source = _joined(model, theta, None, size, source)[0].values
    elif isinstance(source, np.random.Generator | _Led):
        if not model.shock_laws:
            return _stepwise(model, theta, start[1], columns, size, source)
        source = own_shocks(model, theta, size, source)
    for k, shocks in zip(model.drivers, np.asarray(source), strict=True):
        columns[k] = shocks
    return series_paths(model, start[0], theta, start[1], columns, DRAWN, simulating=True)


def _stepwise(
    model: Specification,
    theta: np.ndarray,
    state: Any,
    columns: list[Any],
    size: tuple[int, ...],
    source: np.random.Generator | _Led,
) -> np.ndarray:
    """A law that moves is known only once its period comes, so NumPy draws between the steps."""
    program, count, series = program_of(model, "state"), int(np.prod(size[:-1])), model.drivers
    names = [program.shown(of_series(name, k)) for name in DRAWN for k in range(len(series))]
    led, generator = (source, source.generator) if isinstance(source, _Led) else (None, source)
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
            form = program.forms[k]
            if not sound.any():
                continue
            if led is None or k:
                row[series[k], sound, 0] = form.sample(generator, arguments[:, sound])
                continue
            given = led.values.reshape(count, -1)[sound, t]
            if led.are_scores:
                row[0, sound, 0] = form.quantile(
                    copula.probabilities_of(given), arguments[:, sound]
                )
            else:
                variance, mean = call.paths[[len(series), 2 * len(series)], :, 0][:, sound]
                row[0, sound, 0] = mean + np.sqrt(variance) * given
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
    return np.vstack([model.dependence.mixed(theta, values[: model.width]), values[model.width :]])


def from_rest(
    model: Specification,
    theta: np.ndarray,
    terms: Sequence[np.ndarray],
    length: int,
    source: Source,
    variance: float | None = None,
) -> np.ndarray:
    """One path of `DRAWN`, from rest or from a first `variance`.

    In the periods before those of the terms, these stay at their means.
    """
    if model.separable:
        parts = zip(model.margins, _of_margins(model, theta, None, (length,), source), strict=True)
        return returns_first(
            [
                from_rest(m, theta[at], picked(terms, x), length, z, variance)
                for (m, at, x), z in parts
            ]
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
