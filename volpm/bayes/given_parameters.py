"""Parameters and start-up values, numeric or symbolic, checked and stacked as tensors."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from volpm.arguments import whole_number
from volpm.bayes.evaluating import known_shape
from volpm.bayes.given_data import Data, Shape, fits
from volpm.errors import ModelError
from volpm.models.core.layout import Layout
from volpm.models.core.likelihood import Likelihood, first_variance
from volpm.models.core.programs import StartKind


def stacked_parameters(layout: Layout, params: Any, batch: Shape) -> Any:
    """A tensor whose last axis runs over the labels, and whose others broadcast to `batch`."""
    if not hasattr(params, "items"):
        raise ModelError("params must map labels or blocks to values, as vp.priors returns.")
    entries: dict[int, Any] = {}
    for name, given in params.items():
        positions = layout.find(name)
        if not entries.keys().isdisjoint(positions):
            raise ModelError(f"params gives {name!r} by label and by block. Keep one of them.")
        has_lags = name in layout.blocks and layout.blocks[name].lags is not None
        values = _coefficients(f"params[{name!r}]", given, len(positions), has_lags, batch)
        entries.update(zip(positions, values, strict=True))
    if missing := [label for k, label in enumerate(layout.labels) if k not in entries]:
        raise ModelError(f"params lacks {', '.join(missing)}. Give every parameter a value.")
    return _stack([entries[k] for k in range(len(layout))])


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
        wanted = [f"{(count,)}, one value for each lag"] * has_lags
        wanted += [f"{(*batch, count) if count > 1 else batch}, by series"] * bool(batch)
        hint = " A mean that moves over time goes in mean=." * ("'mu'" in what)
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
    skipped = pt.constant(float(whole_number("skip", skip, 0)), dtype="float64")
    if (length := data.shape[-1]) is not None and skip >= length:
        raise ModelError(f"skip={skip} leaves none of the {length} periods. Lower it.")
    if isinstance(start, str) and start == "sample":
        return "sample", _stack([skipped])
    if isinstance(start, str) and start == "backcast":
        if data.sample is None or shifted:
            raise ModelError(
                "start='backcast' is computed once from one series of numbers, without mean=. "
                "Use start='sample', or give the first variance."
            )
        found = Likelihood.of(data.model, replace(data.sample, y=data.y), start, skip)
        return "backcast", _stack([skipped, pt.constant(found.settings[0], dtype="float64")])
    if not isinstance(start, Variable):
        values = np.asarray(start, dtype=object)
        start = np.reshape([first_variance(value) for value in values.flat], values.shape)
    return "first", _stack([skipped, *_coefficients("start", start, 1, False, data.shape[:-1])])
