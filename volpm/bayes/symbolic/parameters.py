"""Parameters and start-up values, numeric or symbolic, checked and stacked as tensors."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import Any, cast

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from volpm.arguments import first_variance, whole_number
from volpm.bayes.evaluating import known_shape
from volpm.bayes.symbolic.data import Data, Shape, fits
from volpm.errors import ModelError
from volpm.models.core.step import StartKind
from volpm.models.multivariate.layout import JointLayout
from volpm.models.tree.likelihood import Likelihood, start_kind


def stacked_parameters(data: Data, params: Any) -> Any:
    """A tensor whose last axis runs over the labels, and whose others broadcast to the batch."""
    if not hasattr(params, "items"):
        raise ModelError("params must map labels or blocks to values, as vp.priors returns.")
    layout, positions, parts = data.model.layout, list[int](), []
    for name, given in params.items():
        if not set(positions).isdisjoint(at := layout.find(name)):
            raise ModelError(f"params gives {name!r} by label and by block. Keep one of them.")
        positions += at
        if layout.series:
            parts.append(_across_series(cast(JointLayout, layout), name, given))
        else:
            has_lags = name in layout.blocks and layout.blocks[name].lags is not None
            parts += _coefficients(f"params[{name!r}]", given, len(at), has_lags, data.batch)
    layout.require(positions)
    for k in set(layout.derived).difference(positions):  # The step works it out for itself.
        positions.append(k)
        parts.append(pt.constant(np.full((1,) if layout.series else (), 0.5)))
    if layout.series:
        return pt.specify_shape(pt.concatenate(parts)[np.argsort(positions)], len(layout))
    return _stack([parts[k] for k in np.argsort(positions)])


def _across_series(layout: JointLayout, name: str, given: Any) -> Any:
    """A vector over a name's positions. Of a symbolic matrix, only the model's entries count."""
    if not isinstance(given, Variable):
        return pt.as_tensor(np.array([*layout.checked({name: given}).values()], dtype=float))
    tensor, shape, size = given.astype("float64"), known_shape(given), len(layout.series)
    cells = [layout.cells[k] for k in layout.positions[name]]
    lags = list(dict.fromkeys(cell.lag for cell in cells))
    mixed = len({cell.source == cell.target for cell in cells}) > 1
    if shape == (len(cells),) or (shape == () and not mixed):
        return tensor * np.ones(len(cells))
    matrices = shape == (len(lags), size, size) or (shape == (size, size) and len(lags) == 1)
    if name in layout.blocks and matrices:
        if layout.correlation and layout.positions[name][0] == layout.correlation.first:
            # PyMC 6's LKJCorr is the Cholesky factor.
            tensor = pt.switch(
                pt.all(pt.eq(tensor[layout.correlation.pairs], 0)), tensor @ tensor.T, tensor
            )
        where = np.array([(lags.index(cell.lag), cell.target, cell.source) for cell in cells])
        return tensor.reshape((len(lags), size, size))[tuple(where.T)]
    raise ModelError(
        f"params[{name!r}] has the shape {shape}. Give a vector of its {len(cells)} entries in "
        f"the order of the labels, or a {size} by {size} matrix for each lag."
    )


def _stack(entries: list[Any]) -> Any:
    if not entries:
        return pt.as_tensor(np.zeros(0))
    if any(entry.ndim for entry in entries):
        return pt.stack(pt.broadcast_arrays(*entries), axis=-1)
    return pt.stack(entries)


def _coefficients(what: str, given: Any, count: int, has_lags: bool, batch: Shape) -> list[Any]:
    """One tensor for each coefficient. A block's last axis is its lags; one lag may go without."""
    try:
        symbolic = isinstance(given, Variable) or (
            isinstance(given, list | tuple) and any(isinstance(item, Variable) for item in given)
        )
        tensor = pt.as_tensor(given if symbolic else np.asarray(given, dtype=float))
    except (TypeError, ValueError, NotImplementedError):
        raise ModelError(
            f"{what} must be a number, an array or a tensor, not {given!r:.60}."
        ) from None
    tensor, shape = tensor.astype("float64"), known_shape(tensor)
    # A block of one lag has a lag axis if that is the only way to read it.
    lag_axis = has_lags and shape and (count > 1 or shape[-1] == 1 or len(shape) > len(batch))
    own = shape[:-1] if lag_axis else shape
    if (lag_axis and shape[-1] not in (None, 1, count)) or not fits(own, batch):
        wanted = [f"{(count,)}, one value for each lag or entry"] if has_lags else []
        wanted += [f"{(*batch, count) if count > 1 else batch}, by series"] if batch else []
        hint = "" if has_lags else " A mean that moves over time goes in mean=."
        raise ModelError(
            f"{what} has the shape {shape}. Give it one number"
            f"{''.join(f', or the shape {option}' for option in wanted)}.{hint}"
        )
    pairs = zip(own[::-1], batch[::-1], strict=False)
    if shared := [len(own) - 1 - k for k, (a, b) in enumerate(pairs) if a == 1 and b != 1]:
        tensor = pt.specify_broadcastable(tensor, *shared)
    if not lag_axis:
        return [tensor] * count
    if shape[-1] is None:
        tensor = pt.specify_shape(tensor, (*[None] * len(own), count))
    return [tensor[..., 0 if shape[-1] == 1 else k] for k in range(count)]


def start_settings(data: Data, start: Any, skip: Any, *, shifted: bool) -> tuple[StartKind, Any]:
    """The kind of start-up, and a tensor whose last axis holds `skip` and its first variance."""
    skip = max(whole_number("skip", skip, 0), data.model.warm_up)
    skipped = pt.constant(float(skip), dtype="float64")
    if (length := data.shape[-1]) is not None and skip >= length:
        raise ModelError(f"skip={skip} leaves none of the {length} periods. Lower it.")
    # Any number stands in for first variances that are checked below.
    kind = start_kind(data.model, start if isinstance(start, str | Real) else 1.0)
    if kind == "sample":
        return kind, _stack([skipped])
    if kind == "backcast":
        if data.sample is None or shifted:
            raise ModelError(
                "start='backcast' is computed once from one series of numbers, without mean=. "
                "Use start='sample', or give the first variance."
            )
        likelihood = Likelihood.of(data.model, replace(data.sample, y=data.y), start, skip)
        return "backcast", _stack([skipped, pt.constant(likelihood.settings[0], dtype="float64")])
    if not isinstance(start, Variable):
        values = np.asarray(start, dtype=object)
        start = np.reshape([first_variance(value) for value in values.flat], values.shape)
    return "first", _stack([skipped, *_coefficients("start", start, 1, False, data.batch)])
