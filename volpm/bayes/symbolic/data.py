"""Returns and covariates, numeric or symbolic, checked and lagged as tensors."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from volpm.bayes.evaluating import known_shape, known_value
from volpm.bayes.ops.density import check_density
from volpm.bayes.symbolic.dated import any_pinned, by_rows, check_count, dates_of, matched, undated
from volpm.data.dates import as_series, beside, is_dated
from volpm.data.returns import as_floats
from volpm.data.sample import Sample, Term, align, covariate_columns, lagged
from volpm.errors import DataError, ModelError
from volpm.estimation.checks import FEWEST_OBSERVATIONS
from volpm.models.lowering import ModelLike, as_model
from volpm.models.tree.specification import Specification

Shape = tuple[int | None, ...]


@dataclass(frozen=True, eq=False)
class Data:
    """`y` is None for a latent series. `sample` exists if all is numeric and without a batch.

    `aligned` has the index and the numeric covariates; `tensors` are the other covariates.
    """

    model: Specification
    y: Any
    columns: list[Any]
    shape: Shape
    sample: Sample | None
    aligned: Sample
    tensors: Mapping[str, Any]
    #: The observed series that `x` lacks. They can be drawn, but there is no density.
    absent: tuple[str, ...] = ()
    #: The dates of the periods, and the names of the series in a frame.
    dates: pd.Index | None = None
    names: tuple[Any, ...] = ()
    #: Whether it holds numbers that belong to those dates alone.
    pinned: bool = False

    @property
    def batch(self) -> Shape:
        return () if self.model.width > 1 else self.shape[:-1]

    @property
    def dated(self) -> bool:
        return self.aligned.labelled


def time_last(values: Any) -> Any:
    """A tensor as it is; else an array with time last. A frame's rows are its periods."""
    if isinstance(values := by_rows(values), Variable):
        return values
    if isinstance(values, pd.DataFrame):
        return np.array([as_floats(column) for _, column in values.items()])
    return np.asarray(np.ma.filled(values, np.nan) if np.ma.isMA(values) else as_floats(values))


def bind(
    model: ModelLike,
    y: Any,
    x: Any,
    params: Any,
    shape: Shape | None = None,
    gaps: bool = False,
    dates: pd.Index | None = None,
) -> Data:
    """Check the data as `volpm.fit` does, wherever their values are known.

    With `gaps`, numeric returns of one series may have missing values. Both `y` and its `dates`
    are as `observed_on` gives them.
    """
    model, named = as_model(model), dict(_named(x))
    if y is not None and not isinstance(y, Variable):
        if model.width > 1:
            # A table has its periods in rows; an array has time last, like the variable.
            table = y if hasattr(y, "columns") or hasattr(y, "keys") else np.transpose(y)
            known = {
                n: np.ones(_shape(c)[-1] or 0) if isinstance(c, Variable) else c
                for n, c in named.items()
            }
            model, sample = model.prepare(table, known)
            _ = sample.arrays  # Gaps are refused.
            dates = sample.index if is_dated(sample.index) else dates
            tensors = _beside({n: c for n, c in named.items() if isinstance(c, Variable)}, dates)
            terms = _columns(sample, tensors)
            data = Data(model, sample.y, terms, sample.y.shape, sample, sample, tensors)
            return _checked(replace(data, dates=dates, names=sample.names))
        y = model.families[0].observations(y)[0]
        dates = dates if dates_of(y) is None else y.index
    given = y
    if y is not None:
        y = time_last(y)
        shape = _shape(y)
    if model.width > 1 and len(shape or ()) != 2:
        raise ModelError("Several series have no batch. Give them the shape (series, periods).")
    if not shape:
        raise DataError(
            "The series needs a time axis. Give observed values, or a shape or dims whose last "
            "entry is time."
        )
    if y is not None and (values := _value(y)) is not None:
        _check_returns(values, given, gaps and isinstance(y, np.ndarray))

    # Numeric covariates of one series also bring the rows before the sample.
    plain = {n: c for n, c in named.items() if not isinstance(c, Variable) and np.ndim(c) == 1}
    names = tuple(given.columns) if isinstance(given, pd.DataFrame) else ()
    others = _beside({n: column for n, column in named.items() if n not in plain}, dates, names)
    lengths = [
        shape[-1],
        *map(len, plain.values()),
        *(_shape(c)[-1] for c in others.values() if c.ndim),
    ]
    length = next((n for n in lengths if n is not None), FEWEST_OBSERVATIONS)
    frame = _frame(given, plain, length, dates)
    batch = () if model.width > 1 else shape[:-1]
    columns = named | {name: _stand_in(name, c, (*batch, length)) for name, c in others.items()}
    settled = _settled(model, columns, params, (length, shape[0] or 0))
    drawn = (term.name for term in settled.terms if term.role == "observed" and y is None)
    absent = {name: np.ones(length) for name in drawn if name not in columns}
    settled.check_terms(sample := align(frame, columns | absent, settled.terms))
    if len(sample) != length:
        raise DataError(
            f"The covariates have gaps that leave {len(sample):,} of the {length:,} periods, the "
            f"first {sample.place(0)}. Cut the returns to those periods, or fill the gaps."
        )
    numeric = isinstance(y, np.ndarray) and y.ndim == 1 and not others and np.isfinite(y).all()
    tensors = {name: pt.as_tensor(column) for name, column in others.items()}
    terms, whole = _columns(sample, tensors), sample if numeric else None
    data = Data(settled, y, terms, shape, whole, sample, tensors, tuple(absent))
    pinned = any_pinned(*named.values())
    return _checked(replace(data, dates=dates_of(frame), names=names, pinned=pinned))


def _beside(
    x: Mapping[str, Any], dates: pd.Index | None, names: Sequence[Any] = ()
) -> dict[str, Any]:
    return {n: time_last(matched(c, dates, f"Covariate {n!r}", names)) for n, c in x.items()}


def filled(y: Any) -> Any:
    """One series with its gaps filled at its usual size, for what reads only its scale."""
    if isinstance(y, Variable) or np.ndim(y) != 1:
        return y
    seen = np.isfinite(values := time_last(y))
    inside = np.isnan(values) & (seen.cumsum() > 0) & (seen[::-1].cumsum()[::-1] > 0)
    if not inside.any():
        return y
    usual = values[seen].mean() + values[seen].std() * (-1.0) ** np.arange(len(values))
    values = np.where(inside, usual, values)
    return pd.Series(values, y.index, name=y.name) if isinstance(y, pd.Series) else values


def with_rows(sample: Sample, rows: Mapping[str, Any]) -> Sample:
    """The sample with these values of some covariates, which have no rows before it."""
    length, history = len(next(iter(rows.values()))), dict(sample.history)
    for name in history.keys() & rows.keys():
        history[name] = np.append(np.full(len(history[name]) - len(sample), np.nan), rows[name])
    pairs = zip(sample.terms, sample.columns, strict=True)
    columns = tuple(lagged(history[t.name], t, length) if t.name in rows else c for t, c in pairs)
    if length != len(sample):
        sample = replace(sample, y=np.zeros(length), index=pd.RangeIndex(length), labelled=False)
    return replace(sample, history=history, columns=columns)


def _settled(
    model: Specification, columns: Mapping[str, Any], params: Any, table: tuple[int, int]
) -> Specification:
    """Several series that neither the model nor `params` name are those of a `table`."""
    items = params.items() if hasattr(params, "items") else ()
    try:
        return model.using([*columns], {n: 0 if isinstance(v, Variable) else v for n, v in items})
    except ModelError:
        if model.width == 1:
            raise
    return model.prepare(np.ones(table), {n: np.ones(table[0]) for n in columns})[0]


def _checked(data: Data) -> Data:
    width, (*series, periods) = data.model.width, data.shape
    if data.model.width > 1 and width > (periods or width):
        raise DataError(f"{width:,} series of {periods} periods? An array needs time last.")
    if data.model.width > 1 and series[0] not in (None, width):
        raise ModelError(
            f"The model has {width} series, not the shape {data.shape}. Put time last."
        )
    check_density(data.model)
    return data


def _columns(sample: Sample, x: Mapping[str, Any]) -> list[Any]:
    """Each term: from `x` if its covariate is a tensor there, and else from the sample."""
    return [
        _lagged(x[term.name], term) if isinstance(x.get(term.name), Variable) else pt.as_tensor(c)
        for term, c in zip(sample.terms, sample.columns, strict=True)
    ]


def _named(x: Any) -> Mapping[str, Any]:
    if not isinstance(x, Variable):
        return covariate_columns(x)
    count = 1 if x.ndim == 1 else known_shape(x)[1] if x.ndim == 2 else None
    if count is None:
        raise DataError("Give symbolic covariates by name, as in x={'rv': tensor}.")
    if count == 1:
        return {"x": x if x.ndim == 1 else x.ravel()}
    return {f"x{k + 1}": x[:, k] for k in range(count)}


def _shape(values: Any) -> Shape:
    return known_shape(values) if isinstance(values, Variable) else values.shape


def _value(values: Any) -> np.ndarray | None:
    return known_value(values) if isinstance(values, Variable) else values


def _index(given: Any) -> pd.Index | None:
    return given.index if isinstance(given, pd.Series | pd.DataFrame) else None


def _check_returns(values: np.ndarray, given: Any, gaps: bool) -> None:
    if values.ndim > 1 and values.shape[-1] < min(values.shape[-2], FEWEST_OBSERVATIONS):
        raise DataError(
            f"The returns have the shape {values.shape}, but time is the last axis. Transpose them."
        )
    if not values.size:
        raise DataError("The returns have no observations. Check how the data were read.")
    gaps = gaps and not np.isnan(values).all(axis=-1).any()
    if (wrong := np.isinf(values) if gaps else ~np.isfinite(values)).any():
        *member, row = (int(k) for k in np.argwhere(wrong)[0])
        index = _index(given)
        where = (
            f"at position {row}" if index is None else f"at {index[row]}".removesuffix(" 00:00:00")
        )
        if member:
            names = getattr(given, "columns", None)
            where += f" of series {member[0] if names is None else repr(names[member[0]])}"
        fault = "missing (NaN)" if math.isnan(values[(*member, row)]) else "infinite"
        raise DataError(
            f"The observed returns have a gap: a value is {fault} {where} ({wrong.sum():,} in "
            "all). The recursion needs every period, so drop those periods or fill them."
        )


def _frame(given: Any, plain: Mapping[str, Any], length: int, dates: pd.Index | None) -> Any:
    """Stand-in returns, whose index is the one that covariates align to."""
    check_count(dates, length)
    index = _index(given) if dates is None else dates
    for name, column in plain.items() if index is None and given is not None else ():
        if dates_of(beside(column, pd.RangeIndex(length))) is not None:
            raise undated(f"Covariate {name!r}")
    if index is None and (given is None or isinstance(given, Variable)):
        dated = next((c.index for c in plain.values() if isinstance(c, pd.Series)), None)
        index = dated if dated is not None and len(dated) == length else None
        if dated is not None and index is None:
            raise DataError(
                f"x has {len(dated):,} rows for {length:,} periods, which have no dates to align "
                "it by. Give it one row for each period."
            )
    return np.zeros(length) if index is None else pd.Series(0.0, index)


def _stand_in(name: str, column: Any, shape: Shape) -> np.ndarray:
    """One numeric series that has the faults of a symbolic or batched covariate."""
    own, length = _shape(column), shape[-1] or 0
    if not own or own[-1] not in (None, length) or not fits(own[:-1], shape[:-1]):
        raise DataError(
            f"Covariate {name!r} has the shape {own}, but the series has {shape}. Give it one "
            "value for each period, with time as its last axis."
        )
    values = _value(column)
    if values is None:
        return np.ones(length)
    if not np.isfinite(values).all():
        row = int(np.argwhere(~np.isfinite(values))[0, -1])
        raise DataError(f"Covariate {name!r} is missing or infinite at position {row}. Fill it.")
    return np.asarray(values.reshape(-1, length).min(axis=0))


def _lagged(values: Any, term: Term) -> Any:
    """As `data.sample.lagged`: the covariate's mean stands in before the sample."""
    values = term.read(values.astype("float64"))
    if not term.lag:
        return values
    before = pt.repeat(values.mean(axis=-1, keepdims=True), term.lag, axis=-1)
    return pt.concatenate([before, values], axis=-1)[..., : -term.lag]


def fits(own: Shape, batch: Shape) -> bool:
    """Whether a batch shape broadcasts to another, as far as the lengths are known."""
    pairs = zip(own[::-1], batch[::-1], strict=False)
    return len(own) <= len(batch) and all(None in (a, b) or a in (1, b) for a, b in pairs)


def check_mean(mean: Any, data: Data) -> Any:
    """A mean built by the user, as a tensor that broadcasts to the series."""
    mean, shape = matched(mean, data.dates, "The mean", data.names), data.shape
    tensor = pt.as_tensor(time_last(mean if data.batch or data.names else as_series(mean))).astype(
        "float64"
    )
    if not fits(own := known_shape(tensor), shape):
        raise ModelError(f"mean has the shape {own}, but the series has {shape}. Put time last.")
    if (values := known_value(tensor)) is not None and not np.isfinite(values).all():
        raise DataError("mean has a missing or infinite value. Fill it.")
    return tensor
