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
from volpm.bayes.evaluating import known_shape, replaced
from volpm.bayes.ops.density import unbatched
from volpm.bayes.ops.loops import Final, Source
from volpm.bayes.symbolic.data import Data, Shape, time_last
from volpm.errors import DataError, ModelError
from volpm.models.core.programs import density_of
from volpm.models.lowering import ModelLike, as_model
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
        return cls(whole.owner, variable if whole is variable and variable not in data else values)

    @classmethod
    def of(cls, variable: Any, context: pm.Model) -> Past:
        if (past := cls.find(variable, context)) is None:
            raise ModelError(f"after= takes the variable of a vp.Process, not {variable!r:.60}.")
        return past

    @property
    def loop_inputs(self) -> tuple[list[Any], Any]:
        return self.node.op.loop_inputs(self.values, *self.node.inputs[2:])  # type: ignore[no-any-return]

    def continued(
        self, model: ModelLike, y: Any, x: Any, shape: Shape | None, options: Mapping[str, Any]
    ) -> tuple[Data, State]:
        """The data of the periods that follow, and the state that they start from."""
        op, own = self.node.op, self.node.op.model
        if as_model(model).family != own.family:
            raise ModelError(f"after= is a Process of {own.label}. Give this one the same model.")
        if own.dynamic:
            raise ModelError("after= is not for dynamic correlations. Use vp.sample's forecast.")
        if "start" in options:
            raise ModelError(
                "A Process that comes after another starts where that ends. Drop start=."
            )
        if op.shifted and options.get("mean") is None:
            raise ModelError("The earlier Process has a mean of yours. Give its future in mean=.")
        sample, before = op.covariates(self.node), known_shape(self.values)[:-1]
        origin = Origin.after(own, sample, np.empty((1, 0)), np.empty((1, 0)))
        if isinstance(x, Mapping) and any(isinstance(c, Variable) for c in x.values()):
            raise DataError("With after=, give the future of x as numbers, or as a rule.")
        plain = y is not None and not isinstance(y, Variable) and (own.several or not before)
        if plain:
            if not (sample.labelled and isinstance(y, pd.Series | pd.DataFrame)):
                y = np.transpose(time_last(y))
                origin = replace(origin, index=pd.RangeIndex(len(origin.index)), labelled=False)
            sample = new_rows(origin, y, x)
            y, shape, columns = sample.y, sample.y.shape, sample.columns
        else:
            y = y if y is None else time_last(y)
            shape = shape if y is None else known_shape(pt.as_tensor(y))
            if not shape or not (steps := shape[-1]) or shape[:-1] != before:
                raise ModelError(f"Give the shape {(*before, 'steps')}, time last, not {shape}.")
            columns = tuple(future_terms(origin, steps, x)[0].T)
            sample = replace(sample, labelled=False)
        absent = tuple(term.name for term in own.terms if term.role == "observed" and not plain)
        data = Data(own, y, [*map(pt.as_tensor, columns)], shape, None, sample, {}, absent)
        inputs, batch = self.loop_inputs
        state = Final(Source(density_of, (own, op.start)), ["state"])(*inputs)
        return data, State(unbatched(state, batch))
