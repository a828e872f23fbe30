"""A model's paths as tensors, for likelihoods that the user extends."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pytensor.tensor as pt

from volpm.bayes.accepted import check_tensors
from volpm.bayes.ops.density import loop_inputs, source_of, unbatched
from volpm.bayes.ops.loops import Paths, Total
from volpm.bayes.symbolic.data import bind
from volpm.bayes.symbolic.dated import observed_on
from volpm.bayes.symbolic.parameters import stacked_parameters, start_settings
from volpm.errors import DataError
from volpm.models.lowering import ModelLike
from volpm.models.tree.programs import of_series


@dataclass(frozen=True, eq=False)
class Graph:
    """Tensors with the shape of the returns.

    Attributes
    ----------
    volatility, residuals : TensorVariable
    loglik : TensorVariable
        Each period's log-likelihood, of all the series that the model observes together. It is the
        formula itself, whatever the parameters.
    logp : TensorVariable
        The sum of `loglik` for each series, or minus infinity outside the parameter space: the
        log density of `volpm.Process`.
    """

    volatility: Any
    residuals: Any
    loglik: Any
    logp: Any


def graph(
    model: ModelLike,
    params: Mapping[str, Any],
    y: Any,
    x: Any = None,
    *,
    start: Any = "sample",
    compiled: bool = True,
) -> Graph:
    """The volatility, the residuals and the pointwise log-likelihood as PyTensor tensors.

    Parameters, returns, covariates and a first variance may each be numbers or tensors, and the
    gradient by any of them is exact. Shapes are those of `volpm.Process`.

    Parameters
    ----------
    compiled : bool
        True wraps the scan in ops that run the compiled loops; such an op shows the scan as its
        ``inner_outputs``. False gives the plain ``pytensor.scan``: far slower, and open to any
        rewrite.

    Examples
    --------
    >>> import volpm as vp
    >>> params = {"omega": 0.1, "alpha": 0.1, "beta": 0.8}
    >>> volatility = graph(vp.GARCH(), params, [2.0, 0.5], start=1.0).volatility
    >>> (volatility**2).eval(mode="FAST_COMPILE").round(2).tolist()
    [1.0, 1.3]
    """
    if y is None:
        raise DataError("vp.graph needs the returns y, as numbers or as a tensor.")
    check_tensors(params=params, y=y, x=x, start=start)
    y, dates = observed_on(y, None)
    data = bind(model, y, x, params, dates=dates)
    parameters = stacked_parameters(data, params)
    kind, settings = start_settings(data, start, 0, shifted=False)
    y = pt.as_tensor(data.y)
    inputs, batch = loop_inputs(data.model, kind, parameters, settings, y, *data.columns)
    source = source_of(data.model, kind)

    def output(op: Paths | Total) -> Any:
        return (op.make_node(*inputs).outputs if compiled else op.plain(*inputs))[0]

    def path(name: str, width: int = 1) -> Any:
        paths = output(Paths(source, [of_series(name, k) for k in range(width)]))
        return paths[:, 0] if width > 1 else unbatched(paths[0], batch)

    width, logp = data.model.width, unbatched(output(Total(source, ["density"])), batch)
    return Graph(path("volatility", width), path("e", width), path("loglik"), logp)
