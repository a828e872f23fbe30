"""`volpm.posterior`: the draws of a user's PyMC model, as those of one `Process` in it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from volpm.bayes.evaluating import interpreted, known_value
from volpm.bayes.posterior.by_draw import ByDraw
from volpm.bayes.posterior.idata import CHAINS, record
from volpm.bayes.posterior.result import Posterior, Source
from volpm.bayes.sampling.diagnostics import sampler_notes
from volpm.bayes.symbolic.continuing import Past
from volpm.bayes.symbolic.data import with_rows
from volpm.bayes.symbolic.process import ProcessRV
from volpm.bayes.versions import datasets
from volpm.data.sample import Sample
from volpm.errors import ModelError, listed, unknown_name
from volpm.models.core.step import replaced
from volpm.models.means import Constant
from volpm.models.tree.likelihood import Likelihood
from volpm.models.univariate.model import Model


def posterior(
    idata: Any, process: Any, *, series: Any = None, model: pm.Model | None = None
) -> Posterior:
    """The `Posterior` of an observed `Process` in a PyMC model of your own.

    It has that process's parameters, however your model builds them, and with them forecasts,
    risk, bands, checks and saving. A ``mean=`` that does not move over time becomes ``mu``.

    Parameters
    ----------
    idata
        What ``pm.sample`` gave.
    process : variable or str
        The `Process`, or its name in `model`.
    series : str, int or tuple, optional
        Which one, by name or position, if the `Process` is a batch of series.
    model : pm.Model, optional
        By default the enclosing one. It is needed for a name, imputed returns and the evidence.

    Examples
    --------
    >>> import pymc as pm, volpm as vp
    >>> y = vp.log_returns(vp.datasets.ecb_rates()["USD"])[:1000]
    >>> own = vp.sample(vp.GARCH(), y, sampler="importance", random_seed=1)
    >>> posterior(own.idata, own.pm_model["y"]).forecast(10).variance.shape
    (10,)
    """
    model = model or pm.Model.get_context(error_if_none=False)
    groups = datasets(idata) if hasattr(idata, "groups") else {}
    if "posterior" not in groups:
        raise ModelError("Pass what pm.sample gave first, and then the Process.")
    variable, past = _found(process, model, groups.get("observed_data"))
    op, (inputs, _) = past.node.op, past.loop_inputs
    place, name = _place(op, variable, groups.get("observed_data"), series)
    row = int(np.ravel_multi_index(place, op.data.batch)) if place else 0
    wanted = [inputs[0][row], inputs[1][row], inputs[2][:, row], pt.as_tensor(past.values)[place]]
    thetas, settings, columns, y = _evaluated(wanted, groups)
    shape = tuple(groups["posterior"].sizes[each] for each in CHAINS)
    thetas = np.broadcast_to(thetas, (np.prod(shape), thetas.shape[1]))
    own, first = op.model, y.shape[-1] - columns.shape[-1]
    sample = _sample(op, past, place, y.mean(axis=0), name).rows(first)
    means = np.atleast_2d(y[..., first:]).reshape(len(y), own.width, -1) - columns[:, : own.width]
    plain = isinstance(own, Model) and own.mean.is_zero and not own.moving_mean
    if (shifted := op.shifted) and plain and np.ptp(means, axis=-1).max() < 1e-12 * np.ptp(y):
        own, shifted = replace(own, mean=Constant()), False
        thetas = np.column_stack([np.broadcast_to(means[:, 0, 0], len(thetas)), thetas])
        columns[:, 0] = y[:, first:]
    varying = {
        k: np.broadcast_to(columns[:, k], (len(thetas), len(sample)))
        for k, known in enumerate(sample.arrays)
        if not np.allclose(columns[:, k], known, 1e-12, 0) or (shifted and k < own.width)
    }
    by_draw = ByDraw(varying, settings[:, 1:] if np.ptp(settings, axis=0).any() else None, shifted)
    likelihood = Likelihood(own, sample, op.start, tuple(settings[0, 1:]), int(settings[0, 0]))
    thetas = likelihood.completed(np.array(thetas))
    inside = (thetas >= own.layout.lower) & (thetas <= own.layout.upper)
    if not (inside.all() and np.isfinite(by_draw.of(likelihood, 0).loglik(thetas[0]))):
        raise _stray(f"give {variable.name} no density")
    stats = groups.get("sample_stats", {})
    diverging = np.asarray(stats["diverging"] if "diverging" in stats else np.zeros(shape, bool))
    chains = thetas.reshape(*shape, -1)
    notes = sampler_notes(own.labels, chains, diverging, np.ptp(thetas, axis=0) > 0)
    made = record(likelihood, chains, {"diverging": diverging}, "your own")
    return Posterior(likelihood, made, tuple(notes), by_draw, _source=Source(idata, model))


def _stray(fault: str) -> ModelError:
    return ModelError(
        f"The draws {fault}, so they do not belong to this Process. Pass those of the model that "
        "has it, with the data that it was sampled on."
    )


def _found(process: Any, model: pm.Model | None, observed: xr.Dataset | None) -> tuple[Any, Past]:
    if isinstance(process, str) and model:
        if process not in model.named_vars:
            raise ModelError(unknown_name("variable", process, model.named_vars))
        process = model[process]
    op = getattr(getattr(process, "owner", None), "op", None)
    past = Past.find(process, model) if model else None
    if past is None and isinstance(op, ProcessRV) and op.data is not None:
        past = Past(process.owner, process if op.data.y is None else pt.as_tensor(op.data.y), None)
    if past is None or past.node.op.data is None or past.values is process:
        raise ModelError(
            f"{process!r:.60} is no observed vp.Process. Pass its variable; with its name, or with "
            "imputed returns, pass model= too."
        )
    if observed is not None and (values := known_value(pt.as_tensor(past.values))) is not None:
        seen = observed.get(process.name)
        if seen is None or seen.shape != values.shape or not np.allclose(seen, values):
            raise _stray(f"were not sampled on the returns of {process.name}")
    return process, past


def _place(op: Any, variable: Any, observed: Any, series: Any) -> tuple[tuple[int, ...], Any]:
    """Where one series lies in a batch, and its name."""
    batch, keys = op.data.batch, series if isinstance(series, tuple) else (series,)
    if not batch and series is None:
        return (), op.data.aligned.name or variable.name
    table = None if observed is None else observed.get(variable.name)
    axes = [
        pd.RangeIndex(n) if table is None else table.get_index(table.dims[k])
        for k, n in enumerate(batch)
    ]
    if len(batch) == 1 and op.data.names and isinstance(axes[0][0], np.integer | int):
        axes = [pd.Index(op.data.names)]
    if series is None or len(keys) != len(batch):
        choice = (
            f"Choose one of {listed(map(repr, axes[0]))} with series=."
            if batch
            else "Drop series=."
        )
        raise ModelError(f"{variable.name} has {np.prod(batch, dtype=int)} series. {choice}")
    place = []
    for key, axis in zip(keys, axes, strict=True):
        if key not in axis and key not in range(len(axis)):
            raise ModelError(unknown_name("series", key, map(str, axis)))
        place.append(int(axis.get_loc(key) if key in axis else key))
    return tuple(place), axes[0][place[0]] if len(batch) == 1 else series


def _evaluated(outputs: list[Any], groups: dict[str, Any]) -> list[np.ndarray]:
    """Each with a first axis of draws, which has one entry if it reads no random variable."""
    draws, observed = groups["posterior"], groups.get("observed_data", {})
    named = [v for v in ancestors(outputs) if v.owner and (v.name in draws or v.name in observed)]
    results = []
    for output in outputs:
        read = [v for v in ancestors([output], named) if v in named]
        free = {v: v.type() for v in read if v.name in draws}
        swaps = free | {v: pt.as_tensor(observed[v.name].to_numpy()) for v in read if v not in free}
        (output,) = replaced([output], swaps)
        if any(isinstance(v.type, RandomType) for v in ancestors([output])):
            lacking = (
                v.name for v in ancestors([output]) if v.owner and hasattr(v.owner.op, "ndim_supp")
            )
            raise _stray(f"lack {next(filter(None, lacking), 'a random variable')}")
        values = [np.concatenate(draws[v.name].transpose(*CHAINS, ...).data) for v in free]
        for v, own in zip(free, values, strict=True):
            if own.ndim != v.ndim + 1 or any(
                n not in (None, m) for n, m in zip(v.type.shape, own.shape[1:], strict=False)
            ):
                raise _stray(f"have {v.name} in the shape {own.shape[1:]}")
        function = interpreted([*free.values()], output)
        rows = zip(*(own.astype(v.dtype) for v, own in zip(free, values, strict=True)), strict=True)
        results.append(np.array([function(*row) for row in rows] if free else [function()], float))
    return results


def _sample(op: Any, past: Past, place: tuple[int, ...], y: np.ndarray, name: Any) -> Sample:
    """With the rows of the covariates that are known, which a forecast goes on from."""
    data, rows = op.data, {}
    for covariate, tensor in data.tensors.items():
        if (values := known_value(tensor)) is not None:
            rows[covariate] = np.broadcast_to(values, (*data.batch, values.shape[-1]))[place]
    sample = with_rows(data.aligned, rows) if rows else data.aligned
    dates = next((own for own in (past.dates, data.dates) if own is not None), None)
    if dates is not None or y.shape[-1] != len(sample):
        index = pd.RangeIndex(y.shape[-1]) if dates is None else dates
        sample = replace(sample, index=index, labelled=dates is not None)
    return replace(sample, y=np.ascontiguousarray(y), name=sample.name if y.ndim > 1 else name)
