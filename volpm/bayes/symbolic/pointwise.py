"""`volpm.with_log_likelihood`: a term for each period, where PyMC gives one for each series."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from volpm.bayes.evaluating import interpreted, known_value
from volpm.bayes.ops.density import source_of, unbatched
from volpm.bayes.ops.loops import Paths
from volpm.bayes.symbolic.continuing import Past
from volpm.bayes.versions import datasets, inference_data
from volpm.errors import ModelError
from volpm.models.core.step import replaced


def with_log_likelihood(idata: Any, model: pm.Model | None = None) -> Any:
    """A copy of ``pm.sample``'s result with the group ``log_likelihood``, for ``az.loo``.

    Each observed `Process` has the density of every return given its past, where
    ``pm.compute_log_likelihood`` would give one term for the whole series. Skipped and imputed
    periods have none; if another variable has those periods, the dimension is then renamed
    ``<variable>_<dimension>``. Other observed variables have PyMC's own terms.

    Parameters
    ----------
    model : pm.Model, optional
        By default the enclosing one.
    """
    if (model := model or pm.Model.get_context(error_if_none=False)) is None:
        raise ModelError("Pass the pm.Model that idata was sampled from, or call this inside it.")
    groups, terms, others = datasets(idata), {}, []
    for rv in model.observed_RVs:
        whole = model.named_vars.get(rv.name.removesuffix("_observed"), rv)
        if past := Past.find(whole, model) or Past.find(whole := rv, model):
            terms[rv.name] = _of_process(whole, past, model, groups["posterior"])
        else:
            others.append(rv.name)
    if others:
        options = {"extend_inferencedata": False, "progressbar": False}
        terms |= pm.compute_log_likelihood(idata, var_names=others, model=model, **options)
    return inference_data(groups | {"log_likelihood": xr.Dataset(_apart(terms))})


def _apart(terms: dict[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    """A variable that lacks periods which another has gets a dimension of its own."""
    longest: dict[Hashable, pd.Index] = {}
    for table in terms.values():
        for dim in table.dims:
            longest[dim] = max(longest.get(dim, ()), table.get_index(dim), key=len)

    def own(name: str, table: xr.DataArray) -> xr.DataArray:
        dim = table.dims[-1]
        shared = table.get_index(dim).equals(longest[dim])
        return table if shared else table.rename({dim: f"{name}_{dim}"})

    return {name: own(name, table) for name, table in terms.items()}


def _of_process(variable: Any, past: Past, model: pm.Model, draws: xr.Dataset) -> xr.DataArray:
    op, (inputs, batch) = past.node.op, past.loop_inputs
    terms = unbatched(Paths(source_of(op.model, op.start), ["loglik"])(*inputs)[0], batch)
    read = set(ancestors([terms], blockers=model.free_RVs))
    free = {rv: rv.type() for rv in model.free_RVs if rv in read}
    if missing := [rv.name for rv in free if rv.name not in draws]:
        raise ModelError(
            f"The posterior lacks {missing[0]}. Pass the model that it was drawn from."
        )
    function = interpreted([*free.values()], replaced([terms, inputs[1][0, 0]], free))
    chains, count = draws.sizes["chain"], draws.sizes["draw"]
    values = [draws[rv.name].transpose("chain", "draw", ...).to_numpy() for rv in free]
    by_draw = [function(*(v[at] for v in values)) for at in np.ndindex(chains, count)]
    table = np.reshape([row for row, _ in by_draw], (chains, count, *by_draw[0][0].shape))

    dims = [*(model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim)]
    dims = [dim or f"{variable.name}_dim_{k}" for k, dim in enumerate(dims)][2 - table.ndim :]
    coords = {name: draws[name] for name in ("chain", "draw")}
    coords |= {
        d: list(model.coords[d])[-n:]
        for d, n in zip(dims, table.shape[2:], strict=True)
        if model.coords.get(d)
    }
    counted = np.arange(table.shape[-1]) >= by_draw[0][1]
    if variable is not past.node.outputs[1]:
        gaps = known_value(model[f"{variable.name}_observed"].owner.inputs[1])
        assert gaps is not None
        if gaps.ndim > 1:
            rows = table[:, :, ~gaps & counted]
            return xr.DataArray(rows, dims=["chain", "draw", f"{variable.name}_observed_dim_0"])
        counted &= ~gaps
    return xr.DataArray(table, coords, ["chain", "draw", *dims])[..., counted]
