"""Draws as ArviZ's result, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from volpm.bayes.priors.variables import coordinate
from volpm.bayes.versions import datasets, inference_data
from volpm.models.core.layout import Layout
from volpm.models.tree.likelihood import Likelihood
from volpm.version import __version__

CHAINS = ("chain", "draw")


def periods(likelihood: Likelihood) -> pd.Index:
    """The coordinate ``time``: the dates of the terms that count."""
    return likelihood.sample.index[likelihood.skip :].to_flat_index().rename("time")


def record(
    likelihood: Likelihood, thetas: np.ndarray, statistics: Mapping[str, np.ndarray], sampler: str
) -> Any:
    """A variable for each block that was sampled. The values of fixed blocks are constant data."""
    layout, moves = likelihood.model.layout, np.ptp(thetas, axis=(0, 1)) > 0
    grid = {name: np.arange(size) for name, size in zip(CHAINS, thetas.shape, strict=False)}
    blocks: dict[bool, dict[str, Any]] = {True: {}, False: {}}
    for name in layout.blocks:
        own = coordinate(layout, name, at := list(layout.positions[name]))
        values = xr.DataArray(thetas[..., at if own else at[0]], grid | own, [*CHAINS, *own])
        sampled = bool(moves[at].any() or not moves.any())
        blocks[sampled][name] = values if sampled else values.isel(chain=0, draw=0, drop=True)
    about = {
        "inference_library": "volpm",
        "inference_library_version": __version__,
        "sampler": sampler,
    }
    series = [pd.Index(layout.series, name="series")] if layout.series else []
    observed = xr.DataArray(
        likelihood.sample.y[..., likelihood.skip :], [*series, periods(likelihood)]
    )
    groups = {
        "posterior": xr.Dataset(blocks[True], attrs=about),
        "sample_stats": xr.Dataset({name: (CHAINS, own) for name, own in statistics.items()}, grid),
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


def with_groups(idata: Any, **groups: Mapping[str, np.ndarray]) -> Any:
    """A copy with further groups, of arrays by chain and draw and then as the returns are."""
    known = datasets(idata)
    y, made = known["observed_data"]["y"], {}
    for group, variables in groups.items():
        dims = {
            name: (*CHAINS, *y.dims[y.ndim + 2 - own.ndim :]) for name, own in variables.items()
        }
        axes = {**y.coords, **{name: known["posterior"][name] for name in CHAINS}}
        made[group] = xr.Dataset(
            {name: (dims[name], own) for name, own in variables.items()},
            {name: axes[name] for own in dims.values() for name in own},
        )
    return inference_data(known | made)
