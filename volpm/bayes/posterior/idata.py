"""Draws as ArviZ's result, and back."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from volpm.bayes.priors.variables import coordinate
from volpm.bayes.sampling.chains import Draws
from volpm.bayes.versions import datasets, inference_data
from volpm.models.core.layout import Layout
from volpm.models.tree.likelihood import Likelihood
from volpm.version import __version__

CHAINS = ("chain", "draw")


def periods(likelihood: Likelihood) -> pd.Index:
    """The coordinate ``time``: the dates of the terms that count."""
    return likelihood.sample.index[likelihood.skip :].to_flat_index().rename("time")


def record(draws: Draws, sampler: str) -> Any:
    """A variable for each block that was sampled. The values of fixed blocks are constant data."""
    thetas, likelihood = draws.thetas, draws.estimate.likelihood
    layout = likelihood.model.layout
    grid = {name: np.arange(size) for name, size in zip(CHAINS, thetas.shape, strict=False)}
    blocks: dict[bool, dict[str, Any]] = {True: {}, False: {}}
    for name in layout.blocks:
        own = coordinate(layout, name, at := list(layout.positions[name]))
        values = xr.DataArray(thetas[..., at if own else at[0]], grid | own, [*CHAINS, *own])
        sampled = bool(draws.estimate.free[at].any() or {*at} & {*layout.derived})
        blocks[sampled][name] = values if sampled else values.isel(chain=0, draw=0, drop=True)
    about = {
        "inference_library": "volpm",
        "inference_library_version": __version__,
        "sampler": sampler,
    }
    statistics = {name: (CHAINS, values) for name, values in draws.statistics.items()}
    series = [pd.Index(layout.series, name="series")] if layout.series else []
    observed = xr.DataArray(
        likelihood.sample.y[..., likelihood.skip :], [*series, periods(likelihood)]
    )
    groups = {
        "posterior": xr.Dataset(blocks[True], attrs=about),
        "sample_stats": xr.Dataset(statistics, grid),
        "observed_data": xr.Dataset({"y": observed.copy()}),
    }
    if blocks[False]:
        groups["constant_data"] = xr.Dataset(blocks[False])
    return inference_data(groups)


def parameters_in(idata: Any, layout: Layout) -> np.ndarray:
    """The draws as ``(chain, draw, label)``."""
    groups = datasets(idata)
    posterior = groups["posterior"]
    thetas = np.empty((*(posterior.sizes[name] for name in CHAINS), len(layout)))
    for name in layout.blocks:
        values = (posterior if name in posterior else groups["constant_data"])[name]
        at, leading = list(layout.positions[name]), [d for d in CHAINS if d in values.dims]
        rows = values.transpose(*leading, ...).to_numpy()
        thetas[..., at] = rows.reshape(*rows.shape[: len(leading)], len(at))
    return thetas


def with_pointwise(idata: Any, likelihood: Likelihood, terms: np.ndarray) -> Any:
    """A copy with the group ``log_likelihood``, from terms as ``(chain, draw, time)``."""
    groups = datasets(idata)
    coordinates = {name: groups["posterior"][name] for name in CHAINS}
    pointwise = xr.Dataset(
        {"y": ((*CHAINS, "time"), terms)}, coordinates | {"time": periods(likelihood)}
    )
    return inference_data(groups | {"log_likelihood": pointwise})
