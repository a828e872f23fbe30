"""Arrays as the pandas objects that users get."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from volpm.data.sample import Sample
from volpm.models.tree.likelihood import Likelihood
from volpm.models.tree.specification import Specification


@lru_cache(maxsize=256)
def label_index(labels: tuple[str, ...]) -> pd.Index:
    """Building an index of text costs as much as a pass over the sample, so it is kept."""
    return pd.Index(labels)


def series_index(names: Sequence[Any]) -> pd.Index:
    if all(isinstance(name, str) for name in names):
        return label_index(tuple(names)).view()
    return pd.Index(list(names))


def by_label(model: Specification, values: np.ndarray, name: str) -> pd.Series:
    return pd.Series(values.copy(), label_index(model.labels).view(), name=name, copy=False)


def by_series(
    values: np.ndarray, index: pd.Index, names: Sequence[Any], name: str
) -> pd.Series | pd.DataFrame:
    """From a row for each series: a Series called `name` for one, and a frame for several."""
    if len(names) == 1:
        return pd.Series(values[0].copy(), index, name=name, copy=False)
    return pd.DataFrame(values.T, index, series_index(names), copy=True)


def by_pair(sample: Sample, matrix: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(matrix, series_index(sample.names), series_index(sample.names))


def correlation(likelihood: Likelihood, theta: np.ndarray) -> pd.DataFrame:
    if (model := likelihood.model).width == 1:
        raise AttributeError("A model of one series has no correlation: see vp.CCC.")
    if model.layout.correlation:
        return by_pair(likelihood.sample, model.layout.correlation.matrix(theta))
    return by_pair(likelihood.sample, model.dependence.along(likelihood, theta).target.copy())


def states(likelihood: Likelihood, theta: np.ndarray) -> pd.DataFrame:
    """For several series, the columns have a level for the series above the state's name."""
    sample = likelihood.sample
    if likelihood.model.separable:
        parts = [states(*own) for own in likelihood.by_margin(theta)]
        return pd.concat(parts, axis=1, keys=sample.names)
    if not (names := likelihood.program.states):
        return pd.DataFrame(index=sample.index)
    paths = likelihood.paths(theta, *(f"state:{name}" for name in names))
    if likelihood.model.dependence.in_step:
        return pd.DataFrame(paths.T, sample.index, names)
    pairs = [(sample.names[int(k)], name) for k, name in (each.split(":", 1) for each in names)]
    return pd.DataFrame(paths.T, sample.index, pd.MultiIndex.from_tuples(pairs))
