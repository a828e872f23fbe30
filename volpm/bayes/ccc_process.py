"""Several series as one PyMC distribution."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import convert_dims, shape_from_dims
from pytensor.graph.basic import Variable

from volpm.arguments import whole_number
from volpm.bayes.ccc_density import check_joint_density, density_program
from volpm.bayes.evaluating import known_shape, known_value
from volpm.bayes.loops import Source, Total
from volpm.data.calendar import default_names
from volpm.errors import DataError, ModelError, VolpmWarning
from volpm.forecasting.joint_simulation import draw_joint_shocks, simulate_paths
from volpm.models.multivariate.ccc import CCC
from volpm.qml.joint_likelihood import JointLikelihood

# Each draw is one call of a compiled loop, so the detour through Python costs nothing.
warnings.filterwarnings("ignore", "Numba will use object mode to run volpm_ccc")


def joint_process(
    name: str,
    model: CCC,
    params: Any,
    x: Any,
    observed: Any,
    dims: Any,
    shape: Any,
    *,
    skip: int = 0,
    **options: Any,
) -> Any:
    """A variable of shape ``(series, period)``, whose log density is the joint log-likelihood."""
    if unknown := [key for key, value in options.items() if (key, value) != ("start", "sample")]:
        raise ModelError(f"A Process of several series takes no {unknown[0]}=. Drop it.")
    if shape is None and dims is not None:
        shape = shape_from_dims(convert_dims(dims), pm.modelcontext(None))
    known = None if shape is None else known_value(pt.as_tensor(shape))
    lengths = None if known is None else known.ravel().tolist()
    if isinstance(observed, Variable):
        raise ModelError("Pass the observed returns of several series as a frame or an array.")
    if observed is None and (lengths is None or len(lengths) != 2):
        raise ModelError("Without observed=, give shape=(series, periods), or those two dims.")
    if observed is None and lengths is not None:
        dated = getattr(x, "index", None) if isinstance(x, pd.DataFrame | pd.Series) else None
        index = range(lengths[1]) if dated is None else dated
        names = model.series or _names(model, params, lengths[0])
        periods = pd.DataFrame(1.0, index, list(names))
    else:
        # A table has its periods in rows; an array has time last, like the variable.
        periods = (
            observed
            if hasattr(observed, "columns") or hasattr(observed, "keys")
            else np.transpose(observed)
        )
    likelihood = JointLikelihood.of(model, periods, x, skip=whole_number("skip", skip, 0))
    model, returns = likelihood.model, likelihood.returns
    if len(returns) > returns.shape[1]:
        raise DataError(
            f"{len(returns):,} series of {returns.shape[1]} periods? An array needs time last."
        )
    check_joint_density(model)
    if lengths is not None and tuple(lengths) != returns.shape:
        raise ModelError(
            f"{name!r} has the shape {returns.shape}, with time last, but dims or shape give "
            f"{tuple(lengths)}. Make them agree."
        )
    covariates = [own.sample.columns for own in likelihood.own]
    return pm.CustomDist(
        name,
        stacked(model, params),
        np.ones(returns.shape),
        logp=partial(_log_density, model, covariates, likelihood.skip),
        random=partial(_draw, model, covariates),
        support_point=_starting_path,
        signature="(k),(m,n)->(m,n)",
        class_name="volpm_ccc",
        dtype="float64",
        observed=None if observed is None else returns,
        dims=dims,
    )


def _names(model: CCC, params: Any, count: int) -> tuple[str, ...]:
    labelled = isinstance(model.diagonal, tuple) or any("[" in str(k) for k in dict(params))
    return model.series_in(params) if labelled else default_names(count)


def stacked(model: CCC, params: Any) -> Any:
    """The parameter vector, from numbers and tensors by label or by block."""
    layout = model.layout
    if not hasattr(params, "items"):
        raise ModelError("params must map labels or blocks to values, as vp.priors returns.")
    symbolic = {name: value for name, value in params.items() if isinstance(value, Variable)}
    numbers = layout.checked({name: v for name, v in params.items() if name not in symbolic})
    positions, parts = list(numbers), [pt.as_tensor(np.array(list(numbers.values()), dtype=float))]
    for name, tensor in symbolic.items():
        positions += layout.find(name)
        parts.append(_entries(model, name, tensor.astype("float64")))
    if len(set(positions)) < len(positions):
        raise ModelError("params gives a parameter by label and by block. Keep one of them.")
    if missing := [label for k, label in enumerate(layout.labels) if k not in positions]:
        raise ModelError(f"params lacks {', '.join(missing)}. Give every parameter a value.")
    return pt.specify_shape(pt.concatenate(parts)[np.argsort(positions)], len(layout))


def _entries(model: CCC, name: str, tensor: Any) -> Any:
    """A tensor as a vector over a name's positions. Of a matrix, only the model's entries count."""
    size, shape = len(model.names), known_shape(tensor)
    cells = [model.layout.cells[k] for k in model.layout.positions[name]]
    lags = list(dict.fromkeys(cell.lag for cell in cells))
    mixed = len({cell.source == cell.target for cell in cells}) > 1
    if shape == (len(cells),) or (shape == () and not mixed):
        return tensor * np.ones(len(cells))
    matrices = shape == (len(lags), size, size) or (shape == (size, size) and len(lags) == 1)
    if name in model.layout.blocks and matrices:
        if name == "rho":  # PyMC 6's LKJCorr is the Cholesky factor.
            lower = pt.all(pt.eq(tensor[model.layout.pairs], 0))
            tensor = pt.switch(lower, tensor @ tensor.T, tensor)
        where = np.array([(lags.index(cell.lag), cell.target, cell.source) for cell in cells])
        return tensor.reshape((len(lags), size, size))[tuple(where.T)]
    raise ModelError(
        f"params[{name!r}] has the shape {shape}. Give a vector of its {len(cells)} entries in "
        f"the order of the labels, or a {size} by {size} matrix for each lag."
    )


def _log_density(
    model: CCC, covariates: Sequence[Any], skip: int, value: Any, theta: Any, _: Any
) -> Any:
    if value.ndim != 2:
        raise ModelError("A Process of several series has the shape (series, periods): no batch.")
    columns = [c for k, own in enumerate(covariates) for c in (value[k], *map(pt.as_tensor, own))]
    inputs = (theta[None], np.array([[float(skip)]]), pt.stack(columns)[:, None])
    return Total(Source(density_program, (model, False)), ["density"])(*inputs)[0][0]


def _draw(
    model: CCC, covariates: Sequence[Any], theta: Any, template: Any, rng: Any, size: Any
) -> np.ndarray:
    batch = theta.shape[:-1] if size is None else tuple(size)
    paths, n = np.full((*batch, *template.shape[-2:]), np.nan), template.shape[-1]
    thetas = np.broadcast_to(theta, (*batch, theta.shape[-1]))
    for at in np.ndindex(batch):
        try:
            checked = model.layout.vector(dict(zip(model.labels, thetas[at].tolist(), strict=True)))
            shocks = draw_joint_shocks(model, checked, n, 0, None, rng)
            paths[at] = simulate_paths(model, checked, shocks, covariates, n)[0]
        except ModelError:
            warnings.warn(
                "Some drawn paths are NaN: their parameters are explosive, or outside the "
                "parameter space. Give the persistence a firmer prior.",
                VolpmWarning,
                stacklevel=1,
            )
    return paths


def _starting_path(rv: Any, size: Any, theta: Any, template: Any) -> Any:
    # A path of zeros has no variance, and so no finite density.
    return pt.full_like(rv, 1.0 - 2 * (pt.arange(template.shape[-1]) % 2))
