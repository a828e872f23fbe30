"""Draws as ArviZ's result, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import volpm
from volpm.bayes.drawing import Draws
from volpm.bayes.versions import datasets, inference_data
from volpm.models.core.layout import Layout
from volpm.models.core.likelihood import Likelihood
from volpm.qml.joint_likelihood import JointLikelihood

CHAINS = ("chain", "draw")


def periods(likelihood: Likelihood | JointLikelihood) -> pd.Index:
    """The coordinate ``time``: the dates of the terms that count."""
    return likelihood.sample.index[likelihood.skip :].to_flat_index().rename("time")


def record(
    layout: Layout, found: Draws, sampler: str, axes: Mapping[str, Any], observed: xr.DataArray
) -> Any:
    """A variable for each block that was sampled. The values of fixed blocks are constant data.

    `axes` has the coordinate of each block that is a vector, as ``{name: entries}``.
    """
    thetas = found.thetas
    grid = {name: np.arange(size) for name, size in zip(CHAINS, thetas.shape, strict=False)}
    blocks: dict[bool, dict[str, Any]] = {True: {}, False: {}}
    for name in layout.blocks:
        at, own = list(layout.positions[name]), axes.get(name, {})
        values = xr.DataArray(thetas[..., at if own else at[0]], grid | own, [*CHAINS, *own])
        sampled = bool(found.estimate.free[at].any())
        blocks[sampled][name] = values if sampled else values.isel(chain=0, draw=0, drop=True)
    about = {
        "inference_library": "volpm",
        "inference_library_version": volpm.__version__,
        "sampler": sampler,
    }
    statistics = {name: (CHAINS, values) for name, values in found.statistics.items()}
    groups = {
        "posterior": xr.Dataset(blocks[True], attrs=about),
        "sample_stats": xr.Dataset(statistics, grid),
        "observed_data": xr.Dataset({"y": observed.copy()}),
    }
    if blocks[False]:
        groups["constant_data"] = xr.Dataset(blocks[False])
    return inference_data(groups)


def record_one(likelihood: Likelihood, found: Draws, sampler: str) -> Any:
    """For one series: a block's coordinate is its lags."""
    layout = likelihood.model.layout
    axes = {n: {f"{n}_lag": list(b.lags)} for n, b in layout.blocks.items() if b.lags is not None}
    observed = xr.DataArray(likelihood.sample.y[likelihood.skip :], [periods(likelihood)])
    return record(layout, found, sampler, axes, observed)


def record_several(likelihood: JointLikelihood, found: Draws, sampler: str) -> Any:
    """For several series: a block's coordinate is what its labels have in brackets."""
    layout = likelihood.model.layout
    axes = {n: {f"{n}_entry": layout.entries(layout.positions[n])} for n in layout.blocks}
    indexes = [pd.Index(layout.series, name="series"), periods(likelihood)]
    observed = xr.DataArray(likelihood.returns[:, likelihood.skip :], indexes)
    return record(layout, found, sampler, axes, observed)


def parameters_in(idata: Any, layout: Layout) -> np.ndarray:
    """The draws as ``(chain, draw, label)``."""
    groups = datasets(idata)
    posterior = groups["posterior"]
    thetas = np.empty((*(posterior.sizes[name] for name in CHAINS), len(layout)))
    for name in layout.blocks:
        values = (posterior if name in posterior else groups["constant_data"])[name]
        vectors = values.to_numpy() if set(values.dims) - set(CHAINS) else values.data[..., None]
        thetas[..., list(layout.positions[name])] = vectors
    return thetas


def with_pointwise(idata: Any, likelihood: Likelihood | JointLikelihood, terms: np.ndarray) -> Any:
    """A copy with the group ``log_likelihood``, from terms as ``(chain, draw, time)``."""
    groups = datasets(idata)
    coordinates = {name: groups["posterior"][name] for name in CHAINS}
    pointwise = xr.Dataset(
        {"y": ((*CHAINS, "time"), terms)}, coordinates | {"time": periods(likelihood)}
    )
    return inference_data(groups | {"log_likelihood": pointwise})
