"""A model as a PyMC distribution over whole series."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution, _support_point
from pymc.distributions.shape_utils import convert_dims, convert_shape, shape_from_dims
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from volpm.bayes.density import loop_inputs, source_of, unbatched
from volpm.bayes.evaluating import known_value
from volpm.bayes.given_data import Data, bind, check_mean
from volpm.bayes.given_parameters import stacked_parameters, start_settings
from volpm.bayes.loops import Total
from volpm.bayes.versions import shared_generator
from volpm.errors import ModelError, VolpmWarning
from volpm.models.core.family import Family
from volpm.models.core.programs import StartKind, program_of
from volpm.models.model import Model
from volpm.models.multivariate.ccc import CCC
from volpm.paths.simulation import resting_variance, shape_of

# Each draw is one call of a compiled loop, so the detour through Python costs nothing.
warnings.filterwarnings("ignore", "Numba will use object mode to run volpm_process")


class ProcessRV(RandomVariable):
    """Its inputs: parameters, settings, the variance that draws start from, mean and columns."""

    __props__ = (*RandomVariable.__props__, "model", "start", "shifted")
    _print_name = ("Process", "\\operatorname{Process}")

    def __init__(self, *, model: Model, start: StartKind, shifted: bool, **given: Any) -> None:
        self.model, self.start, self.shifted = model, start, shifted
        signature = f"(k),(s),(),(n){',(n)' * len(model.terms)}->(n)"
        fixed = {"name": "volpm_process", "signature": signature, "dtype": "float64"}
        super().__init__(**(given | fixed))

    def __str__(self) -> str:
        return f"{self.name}{{{self.model.label}}}"

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        parameters, _, level, mean, *columns, size = arguments
        model, length = self.model, mean.shape[-1]
        vectors = [parameters, level[..., None], mean, *columns]
        batch = np.broadcast_shapes(*(v.shape[:-1] for v in vectors)) if size is None else size
        count = int(np.prod(batch))
        theta, first, mean, *columns = (
            np.broadcast_to(v, (*batch, v.shape[-1])).reshape(count, v.shape[-1]) for v in vectors
        )
        first = first.copy()
        for row in np.flatnonzero(~(first > 0)):
            levels = [float(column[row].mean()) for column in columns]
            first[row] = resting_variance(model, theta[row], levels)
        shape = {name: value[:, None] for name, value in shape_of(model, theta).items()}
        shocks = model.shocks.sample((count, length), seed=rng, **shape)
        kernel = program_of(model, "first", True).values("y", "volatility")
        returns = kernel(np.c_[theta, np.zeros(count), first], [shocks, *columns])[1][0] + mean
        if not np.isfinite(returns).all():
            warnings.warn(
                "Some drawn paths are not finite: their parameters are explosive, or outside the "
                "parameter space. Give the persistence a firmer prior.",
                VolpmWarning,
                stacklevel=1,
            )
        return np.asarray(returns.reshape(*batch, length))

    def loop_inputs(self, value: Any, *inputs: Any) -> tuple[list[Any], Any]:
        """The inputs of the loops for `value`, from those of a node after its rng and size."""
        parameters, settings, _, mean, *columns = inputs
        returns = value - mean if self.shifted else value
        return loop_inputs(self.model, self.start, parameters, settings, [returns, *columns])


@_logprob.register(ProcessRV)
def _log_density(op: ProcessRV, values: Any, rng: Any, size: Any, *given: Any, **_: Any) -> Any:
    inputs, batch = op.loop_inputs(*values, *given)
    return unbatched(Total(source_of(op.model, op.start), ["density"])(*inputs)[0], batch)


@_support_point.register(ProcessRV)
def _starting_path(op: ProcessRV, rv: Any, rng: Any, size: Any, *inputs: Any) -> Any:
    # A path of zeros has no variance, and so no finite density.
    level, mean = inputs[2:4]
    signs = 1 - 2 * (pt.arange(mean.shape[-1]) % 2)
    return pt.full_like(rv, mean + signs * pt.sqrt(pt.switch(level > 0, level, 1.0))[..., None])


class Process(Distribution):
    """The returns of a volatility model, ``y = mean + s z``, as a PyMC distribution.

    Its log density is the log-likelihood of `volpm.fit` for each series, and minus infinity
    outside the parameter space. Time is the last axis; any axes before it are a batch of series.

    Parameters
    ----------
    name : str
    model : Model, Family or CCC
        With `CCC` the shape is ``(series, period)``, and there is no batch, `start` or `mean`.
    params : mapping
        A number or a tensor for each label or block. A block's last axis is its lags, which a
        block of one lag may leave out. Axes before it broadcast against the batch.
    x : DataFrame, Series, array or mapping, optional
        Covariates, as observed: they are lagged here. In a mapping a covariate may be a tensor,
        such as ``pm.Data`` or a latent variable, and may have the batch's axes.
    start : "sample", "backcast", float or tensor
        As in `volpm.fit`. Draws start from a given first variance; else from the variance of
        the observed series; else from the level where the recursion rests.
    skip : int
        How many of the first terms to leave out of the log density.
    mean : tensor, optional
        A mean built in PyMC. The model then describes the series less this mean.
    observed, dims, shape
        As for any PyMC distribution. The rows of an observed DataFrame are its periods.

    Examples
    --------
    >>> import pymc as pm, volpm as vp
    >>> y = vp.log_returns(vp.datasets.ecb_rates()["USD"])
    >>> with pm.Model() as garch:
    ...     returns = Process("returns", vp.GARCH(), vp.priors(vp.GARCH(), y), observed=y)
    >>> [variable.name for variable in garch.free_RVs]
    ['omega', 'alpha', 'beta']
    """

    rv_type = ProcessRV

    def __new__(
        cls,
        name: str,
        model: Model | Family | CCC,
        params: Mapping[str, Any],
        x: Any = None,
        *,
        observed: Any = None,
        dims: Any = None,
        shape: Any = None,
        **options: Any,
    ) -> Any:
        if isinstance(model, CCC):
            from volpm.bayes.ccc_process import joint_process

            return joint_process(name, model, params, x, observed, dims, shape, **options)
        context = pm.modelcontext(None)
        if isinstance(observed, Variable) and set(ancestors([observed])) & {*context.basic_RVs}:
            raise ModelError(
                f"The observed values of {name!r} depend on a random variable, which PyMC does "
                "not allow. Observe the returns themselves, and pass what you subtract as mean=."
            )
        if shape is None and dims is not None:
            dims = convert_dims(dims)
            shape = shape_from_dims(dims, context)
        shape = convert_shape(shape)
        data = bind(model, observed, x, _lengths(shape))
        if observed is not None and shape is not None and _lengths(shape) != data.shape:
            raise ModelError(
                f"The observed values of {name!r} have the shape {data.shape}, with time last, "
                f"but dims or shape give {_lengths(shape)}. Make them agree."
            )
        shape = tuple(data.y.shape) if shape is None else shape
        return super().__new__(
            cls, name, data, params, observed=data.y, dims=dims, shape=shape, **options
        )

    @classmethod
    def dist(
        cls,
        model: Model | Family | Data,
        params: Mapping[str, Any],
        x: Any = None,
        *,
        start: Any = "sample",
        skip: int = 0,
        mean: Any = None,
        shape: Any = None,
        rng: Any = None,
    ) -> Any:
        """The distribution outside any model. `shape` ends with the number of periods."""
        shape = convert_shape(shape)
        data = model if isinstance(model, Data) else bind(model, None, x, _lengths(shape))
        parameters = stacked_parameters(data.model.layout, params, data.shape[:-1])
        kind, settings = start_settings(data, start, skip, shifted=mean is not None)
        offset = pt.zeros(shape[-1:], dtype="float64")
        if mean is not None:
            offset = offset + check_mean(mean, data.shape)
        level = pt.constant(0.0, dtype="float64")
        if kind != "sample":
            level = settings[..., 1]
        elif isinstance(data.y, np.ndarray):
            level = pt.as_tensor(data.y.var(axis=-1))
        elif data.y is not None:
            level = data.y.astype("float64").var(axis=-1)
        op = ProcessRV(model=data.model, start=kind, shifted=mean is not None)
        inputs = (parameters, settings, level, offset, *data.columns)
        return op.make_node(
            shared_generator() if rng is None else rng, shape[:-1], *inputs
        ).outputs[1]


def _lengths(shape: Any) -> tuple[int | None, ...] | None:
    if shape is None:
        return None
    values = (known_value(pt.as_tensor(length)) for length in shape)
    return tuple(None if value is None else int(value) for value in values)
