"""What a `Process` needs in order to go on from an earlier one."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from volpm.arguments import whole_number
from volpm.bayes.evaluating import known_shape
from volpm.bayes.ops.density import unbatched
from volpm.bayes.ops.loops import Final, Source
from volpm.bayes.symbolic.data import Data, Shape, time_last
from volpm.bayes.symbolic.dated import check_count, dates_of, present_dates, undated
from volpm.data.dates import is_dated, rows_at
from volpm.data.returns import as_floats
from volpm.data.sample import covariate_columns
from volpm.errors import DataError, ModelError
from volpm.models.core.step import replaced
from volpm.models.lowering import ModelLike, as_model
from volpm.models.tree.programs import density_of
from volpm.paths.future import future_terms
from volpm.paths.origin import Origin
from volpm.paths.updating import new_rows


class State(NamedTuple):
    """The start of a path that goes on from another, as a tensor with the entries last."""

    values: Any

    def settings(self, skip: Any) -> Any:
        skipped = pt.full((*tuple(self.values.shape)[:-1], 1), float(whole_number("skip", skip, 0)))
        return pt.concatenate([skipped.astype("float64"), self.values], axis=-1)


class Past(NamedTuple):
    """The node of a `Process`, and its values: data where observed, and else variables."""

    node: Any
    values: Any
    dates: pd.Index | None

    @classmethod
    def find(cls, variable: Any, context: pm.Model) -> Past | None:
        """With imputed values the variable joins two parts, each of which reads the Process."""
        whole = variable
        if f"{getattr(variable, 'name', '')}_observed" in context.named_vars:
            whole = context[f"{variable.name}_observed"].owner.inputs[0]
        if not hasattr(getattr(getattr(whole, "owner", None), "op", None), "loop_inputs"):
            return None
        data = {rv: context.rvs_to_values[rv] for rv in context.observed_RVs}
        values = data[variable] if variable in data else replaced([variable], data)[0]
        values = variable if whole is variable and variable not in data else values
        return cls(whole.owner, values, present_dates(variable, context))

    @classmethod
    def of(cls, variable: Any, context: pm.Model) -> Past:
        if (past := cls.find(variable, context)) is None:
            raise ModelError(f"after= takes the variable of a vp.Process, not {variable!r:.60}.")
        return past

    @property
    def loop_inputs(self) -> tuple[list[Any], Any]:
        return self.node.op.loop_inputs(self.values, *self.node.inputs[2:])  # type: ignore[no-any-return]

    def continued(
        self,
        model: ModelLike,
        y: Any,
        x: Any,
        shape: Shape | None,
        dates: pd.Index | None,
        options: Mapping[str, Any],
        closure: bool,
    ) -> tuple[Data, State]:
        """The data of the periods that follow, on any `dates`, and the state to start from."""
        op, own = self.node.op, self.node.op.model
        if set(as_model(model).families) != set(own.families):
            raise ModelError(f"after= is a Process of {own.label}. Give this one the same model.")
        if own.layout.memory:
            raise ModelError("after= is not for dynamic correlations. Use vp.sample's forecast.")
        if "start" in options:
            raise ModelError(
                "A Process that comes after another starts where that ends. Drop start=."
            )
        if op.shifted and options.get("mean") is None:
            raise ModelError("The earlier Process has a mean of yours. Give its future in mean=.")
        sample, before = op.covariates(self.node, self.dates), known_shape(self.values)[:-1]
        origin = Origin.after(own, sample, np.empty((1, 0)), np.empty((1, 0)))
        if isinstance(x, Mapping) and any(isinstance(c, Variable) for c in x.values()):
            raise DataError("With after=, give the future of x as numbers, or as a rule.")
        plain = y is not None and not isinstance(y, Variable) and (own.width > 1 or not before)
        by_label = plain and sample.labelled and isinstance(y, pd.Series | pd.DataFrame)
        names = own.layout.series or tuple(getattr(y, "columns", ()))
        if not by_label and (dates is not None or y is not None):
            _check_follows(origin, dates, closure)
            origin, x = _by_step(origin, x, dates)
        if plain:
            if not by_label:
                y = np.transpose(time_last(y))
                origin = replace(origin, index=pd.RangeIndex(len(origin.index)), labelled=False)
            sample = new_rows(origin, y, x, closure)
            y, shape, columns = sample.y, sample.y.shape, sample.columns
            dates = dates if dates is None else dates[: len(sample)]
        else:
            y = y if y is None else time_last(y)
            shape = shape if y is None else known_shape(pt.as_tensor(y))
            if not shape or not (steps := shape[-1]) or shape[:-1] != before:
                raise ModelError(f"Give the shape {(*before, 'steps')}, time last, not {shape}.")
            check_count(dates, steps)
            columns = tuple(future_terms(origin, steps, x)[0].T)
            sample = replace(sample, labelled=False)
        absent = tuple(term.name for term in own.terms if term.role == "observed" and not plain)
        terms = [*map(pt.as_tensor, columns)]
        data = Data(own, y, terms, shape, None, sample, {}, absent, dates, names)
        inputs, batch = self.loop_inputs
        state = Final(Source(density_of, (own, op.start)), ["state"])(*inputs)
        return data, State(unbatched(state, batch))


def _check_follows(origin: Origin, dates: pd.Index | None, closure: bool) -> None:
    """As an update does. Ones stand in for the returns and the covariates."""
    model = origin.model
    if dates is not None and is_dated(origin.index) and not any(t.slow for t in model.terms):
        ones = pd.Series(1.0, dates)
        y = pd.DataFrame(dict.fromkeys(model.layout.series, ones)) if model.width > 1 else ones
        known = {name: np.ones(len(rows)) for name, rows in origin.recent.items()}
        new_rows(replace(origin, recent=known), y, dict.fromkeys(known, ones), closure)


def _by_step(origin: Origin, x: Any, dates: pd.Index | None) -> tuple[Origin, Any]:
    """Each dated covariate as a value for each of the dates, NaN where it has none.

    The origin takes any earlier rows that it lacked.
    """
    columns = {} if np.isscalar(x) else covariate_columns(x)
    if not (dated := {name: c for name, c in columns.items() if dates_of(c) is not None}):
        return origin, x
    recent = dict(origin.recent)
    for name, column in dated.items():
        subject = f"Covariate {name!r}"
        if dates is None:
            raise undated(subject)
        rows = rows_at(column.index, dates, subject)
        columns[name] = np.append(as_floats(column, flags=True), np.nan)[rows]
        if name in recent and is_dated(origin.index):
            recent[name] = origin.rows_before(name, column)
    x = columns if isinstance(x, Mapping) else pd.DataFrame(columns, range(1, len(rows) + 1))
    return replace(origin, recent=recent), x
