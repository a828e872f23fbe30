"""Draws as ArviZ's result, and back."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import volpm
from volpm.bayes.drawing import Draws
from volpm.bayes.versions import datasets, inference_data
from volpm.models.model import Model
from volpm.qml.likelihood import Likelihood

CHAINS = ("chain", "draw")


def periods(likelihood: Likelihood) -> pd.Index:
    """The coordinate ``time``: the dates of the terms that count."""
    return likelihood.sample.index[likelihood.skip :].to_flat_index().rename("time")


def record(likelihood: Likelihood, found: Draws, sampler: str) -> Any:
    """A variable for each block that was sampled. The values of fixed blocks are constant data."""
    layout, thetas = likelihood.model.layout, found.thetas
    grid = {name: np.arange(size) for name, size in zip(CHAINS, thetas.shape, strict=False)}
    blocks: dict[bool, dict[str, Any]] = {True: {}, False: {}}
    for name, block in layout.blocks.items():
        at = list(layout.positions[name])
        lags = {} if block.lags is None else {f"{name}_lag": list(block.lags)}
        values = xr.DataArray(thetas[..., at if lags else at[0]], grid | lags, [*CHAINS, *lags])
        sampled = bool(found.estimate.free[at].any())
        blocks[sampled][name] = values if sampled else values.isel(chain=0, draw=0, drop=True)
    about = {
        "inference_library": "volpm",
        "inference_library_version": volpm.__version__,
        "sampler": sampler,
    }
    statistics = {name: (CHAINS, values) for name, values in found.statistics.items()}
    observed = {"y": ("time", likelihood.sample.y[likelihood.skip :].copy())}
    groups = {
        "posterior": xr.Dataset(blocks[True], attrs=about),
        "sample_stats": xr.Dataset(statistics, grid),
        "observed_data": xr.Dataset(observed, {"time": periods(likelihood)}),
    }
    if blocks[False]:
        groups["constant_data"] = xr.Dataset(blocks[False])
    return inference_data(groups)


def parameters_in(idata: Any, model: Model) -> np.ndarray:
    """The draws as ``(chain, draw, label)``."""
    groups = datasets(idata)
    posterior, layout = groups["posterior"], model.layout
    thetas = np.empty((*(posterior.sizes[name] for name in CHAINS), len(layout)))
    for name, block in layout.blocks.items():
        values = (posterior if name in posterior else groups["constant_data"])[name].to_numpy()
        thetas[..., list(layout.positions[name])] = values if block.lags else values[..., None]
    return thetas


def with_pointwise(idata: Any, likelihood: Likelihood, terms: np.ndarray) -> Any:
    """A copy with the group ``log_likelihood``, from terms as ``(chain, draw, time)``."""
    groups = datasets(idata)
    coordinates = {name: groups["posterior"][name] for name in CHAINS}
    pointwise = xr.Dataset(
        {"y": ((*CHAINS, "time"), terms)}, coordinates | {"time": periods(likelihood)}
    )
    return inference_data(groups | {"log_likelihood": pointwise})
