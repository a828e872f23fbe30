"""A model as a PyMC distribution over whole series."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import Distribution, _support_point
from pymc.distributions.shape_utils import convert_dims, convert_shape, shape_from_dims
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from volpm.bayes.accepted import check_not_frozen, check_tensors
from volpm.bayes.evaluating import known_value
from volpm.bayes.ops.density import loop_inputs, source_of, unbatched
from volpm.bayes.ops.loops import Total
from volpm.bayes.symbolic.continuing import Past, State
from volpm.bayes.symbolic.data import Data, bind, check_mean, with_rows
from volpm.bayes.symbolic.dated import any_pinned, dates_along, dates_of, observed_on
from volpm.bayes.symbolic.parameters import stacked_parameters, start_settings
from volpm.bayes.versions import shared_generator
from volpm.data.dates import same_dates
from volpm.data.sample import Sample
from volpm.errors import DataError, ModelError, Unavailable, VolpmWarning
from volpm.models.core.step import StartKind
from volpm.models.lowering import ModelLike
from volpm.models.tree.likelihood import Likelihood
from volpm.models.tree.specification import Specification
from volpm.paths.simulation import drawn_paths, from_rest, own_shocks

# Each draw is one call of a compiled loop, so the detour through Python costs nothing.
warnings.filterwarnings("ignore", "Numba will use object mode to run volpm_process")


class ProcessRV(RandomVariable):
    """Its inputs: parameters, settings, a typical variance, mean and columns."""

    __props__ = (*RandomVariable.__props__, "model", "start", "shifted", "absent")
    _print_name = ("Process", "\\operatorname{Process}")

    def __init__(self, *, model: Specification, start: StartKind, **given: Any) -> None:
        self.model, self.start = model, start
        #: Whether there is a mean of the user's, and the observed series that `x` lacks.
        self.shifted, self.absent = given.pop("shifted"), given.pop("absent")
        #: What it was built on. A rewritten copy of the op has none.
        self.data: Data | None = given.pop("data", None)
        core = "(m,n)" if model.width > 1 else "(n)"
        signature = f"(k),(s),(),{core}{',(n)' * len(model.terms)}->{core}"
        fixed = {"name": "volpm_process", "signature": signature, "dtype": "float64"}
        super().__init__(**(given | fixed))

    def __str__(self) -> str:
        return f"{self.name}{{{self.model.label}}}"

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> np.ndarray:
        parameters, settings, level, mean, *columns, size = arguments
        core = mean.shape[-self.ndim_supp :]
        if self.start == "sample":  # A first variance of 0 stands for rest.
            settings = np.multiply.outer(level, [0.0, not _has_level(self.model)])
        vectors = [parameters, settings, *columns]
        shapes = [mean.shape[: -self.ndim_supp], *(v.shape[:-1] for v in vectors)]
        batch = np.broadcast_shapes(*shapes) if size is None else size
        count = int(np.prod(batch))
        theta, settings, *columns = (
            np.broadcast_to(v, (*batch, v.shape[-1])).reshape(count, v.shape[-1]) for v in vectors
        )
        returns = _draw(self.model, theta, (self.start, settings[:, 1:]), columns, core[-1], rng)
        if not np.isfinite(returns).all():
            warnings.warn(
                "Some drawn paths are not finite: their parameters are explosive, or outside the "
                "parameter space. Give the persistence a firmer prior.",
                VolpmWarning,
                stacklevel=1,
            )
        return np.asarray(returns.reshape(*batch, *core) + mean)

    def loop_inputs(self, value: Any, *inputs: Any) -> tuple[list[Any], Any]:
        """The inputs of the loops for `value`, from those of a node after its rng and size."""
        parameters, settings, _, mean, *columns = inputs
        if self.absent:
            raise DataError(
                f"The density of {self.model.name} covers the column {self.absent[0]!r}. "
                "Pass it in x; without it the process can only be drawn."
            )
        returns = value - mean if self.shifted else value
        return loop_inputs(self.model, self.start, parameters, settings, returns, *columns)

    def covariates(self, node: Any, dates: pd.Index | None) -> Sample:
        """A node's sample, for the rows of `x` that later periods read. Its returns stand in.

        `dates` are those that its coordinates have at present, after any ``pm.set_data``.
        """
        data, columns = self.data, [known_value(column) for column in node.inputs[6:]]
        if data is not None and data.tensors:
            rows = {name: known_value(tensor) for name, tensor in data.tensors.items()}
            if all(value is not None and value.ndim == 1 for value in rows.values()):
                data = replace(data, aligned=with_rows(data.aligned, rows))
        if data is not None:
            pairs = zip(columns, data.aligned.columns, strict=True)
            if all(
                now is not None and now.shape == c.shape and np.allclose(now, c) for now, c in pairs
            ):
                return _on_dates(data.aligned, dates)
        raise Unavailable(
            "To go on from a Process needs the last rows of its covariates, and these are latent, "
            "differ by series or have changed. Give x as numbers, one series for each covariate."
        )


def _on_dates(sample: Sample, dates: pd.Index | None) -> Sample:
    if dates is None or same_dates(dates, sample.index):
        return sample
    y = np.zeros((*sample.y.shape[:-1], len(dates)))
    return replace(sample, y=y, index=dates, labelled=True)


def _has_level(model: Specification) -> bool:
    """Whether the parameters set the size of the returns. Those of EWMA do not."""
    return bool(model.having("level").any() or any(block.units for block in model.layout.owners))


def _draw(
    model: Specification,
    theta: np.ndarray,
    start: tuple[StartKind, np.ndarray],
    terms: list[np.ndarray],
    length: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Returns for each row: from its state, from its first variance, or from rest."""
    size, (kind, settings) = (len(theta), length), start
    if model.layout.memory:
        raise ModelError(
            "Draws of dynamic correlations need a target, which is no parameter. Use vp.simulate, "
            "or the forecast of vp.sample."
        )
    if model.layout.correlation:  # Its shocks are drawn at one matrix at a time.
        returns = np.full((len(theta), model.width, length), np.nan)
        for row, values in enumerate(theta):
            with suppress(ModelError):
                model.layout.vector(dict(zip(model.labels, values.tolist(), strict=True)))
                own = [column[row] for column in terms]
                if kind == "state":
                    paths = drawn_paths(model, values, (kind, settings[row]), own, (length,), rng)
                else:
                    paths = from_rest(model, values, own, length, rng)
                returns[row] = paths[0]
        return returns
    if kind != "state":
        first = settings[:, 0]
        starts = [
            model.resting(values, [float(c[row].mean()) for c in terms], max(0, first[row]) or None)
            for row, values in enumerate(theta)
        ]
        start = starts[0][0], np.array([own for _, own in starts])
    source = own_shocks(model, theta[:, None], size, rng) if model.shock_laws else rng
    return np.asarray(
        drawn_paths(model, theta, start, terms, size, source)[0, : model.width]
    ).swapaxes(0, 1)[:, slice(None) if model.width > 1 else 0]


@_logprob.register(ProcessRV)
def _log_density(op: ProcessRV, values: Any, rng: Any, size: Any, *given: Any, **_: Any) -> Any:
    inputs, batch = op.loop_inputs(*values, *given)
    return unbatched(Total(source_of(op.model, op.start), ["density"])(*inputs)[0], batch)


@_support_point.register(ProcessRV)
def _starting_path(op: ProcessRV, rv: Any, rng: Any, size: Any, *inputs: Any) -> Any:
    # A path of zeros has no variance, and so no finite density.
    level, mean = inputs[2:4]
    signs = 1 - 2 * (pt.arange(mean.shape[-1]) % 2)
    deviation = pt.shape_padright(pt.sqrt(pt.switch(level > 0, level, 1.0)), op.ndim_supp)
    return pt.full_like(rv, mean + signs * deviation)


class Process(Distribution):
    """The returns of a volatility model, ``y = mean + s z``, as a PyMC distribution.

    Its log density is the log-likelihood of `volpm.fit` for each series, and minus infinity
    outside the parameter space. Time is the last axis; any axes before it are a batch of series.

    Parameters
    ----------
    name : str
    model : Model, Family, Recursion or CCC
        With `CCC` the shape is ``(series, period)``, and there is no batch or `start`. The
        density of a `Recursion` covers the columns of `x` that it observes; a draw simulates
        those too, and gives the returns.
    params : mapping
        A number or a tensor for each label or block. A block's last axis is its lags, which a
        block of one lag may leave out. Axes before it broadcast against the batch.
    x : DataFrame, Series, array or mapping, optional
        Covariates, as observed: they are lagged here. In a mapping a covariate may be a tensor,
        such as ``pm.Data`` or a latent variable, and may have the batch's axes.
    start : "sample", "backcast", float or tensor
        As in `volpm.fit`. Draws start from a given first variance; else from the level
        where the recursion rests. Only a model without a level, such as `EWMA`, takes the
        variance that the observed values had when it was built.
    after : variable, optional
        An earlier `Process`, which this one continues from its last state, draw by draw. `x` is
        then the future of the covariates, as in `Fit.forecast` or, with `observed`, `Fit.update`.
    accept : "closure", optional
        With `after`: the market was closed in any long gap before or among the new dates.
    skip : int
        How many of the first terms to leave out of the log density.
    mean : tensor, optional
        A mean built in PyMC. The model then describes the series less this mean.
    observed, dims, shape
        As for any PyMC distribution. The rows of an observed DataFrame are its periods.
        Missing values (NaN) of one series are imputed. The series has the dates of its last
        dimension, or else of `observed`; a dated `x` or `mean` is matched to them.

    Examples
    --------
    >>> import pymc as pm, volpm as vp
    >>> y = vp.log_returns(vp.datasets.ecb_rates()["USD"])
    >>> with pm.Model() as garch:
    ...     returns = Process("returns", vp.GARCH(), vp.priors(vp.GARCH(), y), observed=y)
    >>> sorted(variable.name for variable in garch.free_RVs)
    ['alpha', 'beta', 'omega']
    """

    rv_type = ProcessRV

    def __new__(
        cls,
        name: str,
        model: ModelLike,
        params: Mapping[str, Any],
        x: Any = None,
        *,
        observed: Any = None,
        dims: Any = None,
        shape: Any = None,
        after: Any = None,
        accept: Literal["closure"] | None = None,
        **options: Any,
    ) -> Any:
        check_not_frozen(context := pm.modelcontext(None), "Process")
        check_tensors(params=params, x=x, observed=observed, **options)
        if isinstance(observed, Variable) and set(ancestors([observed])) & {*context.basic_RVs}:
            raise ModelError(
                f"The observed values of {name!r} depend on a random variable, which PyMC does "
                "not allow. Observe the returns themselves, and pass what you subtract as mean=."
            )
        observed, dates = observed_on(observed, dates_along(dims := convert_dims(dims), context))
        if observed is None and dates is None:
            dates = dates_of(options.get("mean"))
        if shape is None and dims is not None:
            shape = shape_from_dims(dims, context)
        shape = convert_shape(shape)
        if accept is not None and (accept != "closure" or after is None):
            raise ModelError(f"A Process accepts only a 'closure' after another, not {accept!r}.")
        if after is None:
            data = bind(model, observed, x, params, _lengths(shape), gaps=True, dates=dates)
        else:
            past = Past.of(after, context)
            data, options["start"] = past.continued(
                model, observed, x, _lengths(shape), dates, options, closure=bool(accept)
            )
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
        model: ModelLike | Data,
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
        if not isinstance(data := model, Data):
            check_tensors(params=params, x=x, start=start, mean=mean)
            data = bind(data, None, x, params, _lengths(shape), dates=dates_of(mean))
        parameters = stacked_parameters(data, params)
        kind: StartKind
        if isinstance(start, State):
            kind, settings = "state", start.settings(skip)
        else:
            kind, settings = start_settings(data, start, skip, shifted=mean is not None)
        batch, core = shape[: len(data.batch)], shape[len(data.batch) :]
        offset = pt.zeros(core, dtype="float64")
        if mean is not None:
            offset = offset + check_mean(mean, data)
            data = replace(data, pinned=data.pinned or any_pinned(mean))
        level = pt.constant(0.0, dtype="float64")
        if kind in ("first", "backcast"):
            level = settings[..., 1]
        elif data.y is not None and data.model.width == 1:
            # As the data are now: a draw must not read any that are set later.
            y = known_value(data.y) if isinstance(data.y, Variable) else data.y
            level = (
                level
                if y is None or (_has_level(data.model) and y is not data.y)
                else pt.as_tensor(np.nanvar(y, axis=-1).astype(float))
            )
        shifted = mean is not None
        op = ProcessRV(model=data.model, start=kind, shifted=shifted, absent=data.absent, data=data)
        inputs = (parameters, settings, level, offset, *data.columns)
        return op.make_node(shared_generator() if rng is None else rng, batch, *inputs).outputs[1]


def process_of(name: str, likelihood: Likelihood, params: Mapping[str, Any], dims: Any) -> Any:
    """The observed variable of the enclosing model that has this likelihood."""
    model, sample, start = likelihood.model, likelihood.sample, likelihood.start
    if likelihood.model.held_back(start):
        raise ModelError("A PyMC model cannot repeat this backcast. Sample with start='sample'.")
    data = Data(
        model, sample.y, [*map(pt.as_tensor, sample.columns)], sample.y.shape, sample, sample, {}
    )
    options = {
        "start": likelihood.settings[0] if start == "first" else start,
        "skip": likelihood.skip,
    }
    return Distribution.__new__(
        Process, name, data, params, observed=sample.y, dims=dims, shape=sample.y.shape, **options
    )


def _lengths(shape: Any) -> tuple[int | None, ...] | None:
    if shape is None:
        return None
    values = (known_value(pt.as_tensor(length)) for length in shape)
    return tuple(None if value is None else int(value) for value in values)
