"""The laws and the residuals of what a PyMC model observes, where its graph shows them."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable

from volpm.bayes.evaluating import known_shape, known_value
from volpm.bayes.extended.terms import Terms, loops_in
from volpm.bayes.ops.loops import Paths, Source
from volpm.bayes.symbolic.dated import present_dates
from volpm.bayes.symbolic.process import ProcessRV
from volpm.bayes.versions import shared_generator
from volpm.data.dates import is_dated, rows_at, same_dates
from volpm.engine.graph.tensors import operation_of
from volpm.errors import DataError, ModelError, unknown_name
from volpm.models.core.law import LawForm
from volpm.models.core.step import StartKind
from volpm.models.laws import Normal
from volpm.models.laws.dists import law_of_dist
from volpm.models.tree.programs import density_of, of_series
from volpm.models.tree.specification import Specification

LOCATION_SCALE = (
    *("normal", "t", "laplace", "logistic", "gumbel"),
    *("skewnormal", "skewstudentt", "asymmetriclaplace"),
)
PATHS = ("e", "z", "variance", "log_variance", "volatility")


@dataclass(frozen=True, eq=False)
class Observed:
    """One series.

    Attributes
    ----------
    paths : mapping
        Those of `PATHS` that are known, and the arguments of its law.
    form : callable or None
        Makes the kind of that law.
    shocks : ShockLaw or None
        The law of ``z``, if its shape does not move.
    mean : list
        The tensors that move its mean.
    """

    name: str
    y: Any
    paths: dict[str, Any]
    form: Callable[[], LawForm] | None = None
    shocks: Any = None
    mean: list[Any] = field(default_factory=list)
    #: Whether it is the returns of a volatility model.
    returns: bool = False


class Reading(NamedTuple):
    """The series with residuals, the main one first; and whether they make the whole likelihood."""

    series: list[Observed]
    whole: bool
    #: The variable or the potential that the first belongs to.
    main: Any = None
    #: How many of the first series are pooled returns, if several are.
    pooled: int = 0


@dataclass(frozen=True)
class Shifted(LawForm):
    """A law whose last argument is added to its values."""

    form: LawForm

    @property
    def label(self) -> str:
        return self.form.label

    def cdf(self, value: Any, arguments: np.ndarray) -> np.ndarray:
        return self.form.cdf(value - arguments[-1], arguments[:-1])

    def quantile(self, probability: Any, arguments: np.ndarray) -> np.ndarray:
        return np.asarray(self.form.quantile(probability, arguments[:-1]) + arguments[-1])

    def mean_below(self, value: Any, arguments: np.ndarray) -> np.ndarray:
        own = self.form.mean_below(value - arguments[-1], arguments[:-1])
        return np.asarray(own + arguments[-1] * self.cdf(value, arguments))

    def sample(self, generator: np.random.Generator, arguments: np.ndarray) -> np.ndarray:
        return np.asarray(self.form.sample(generator, arguments[:-1]) + arguments[-1])


def read_observed(model: pm.Model, terms: Terms, residuals: Any) -> Reading:
    """The main series is the one that `residuals` names; else the one of a volatility model; else
    the only one that has a location and a scale. The returns of several such models are pooled.
    """
    each = {rv: _of_variable(rv, model) for rv in model.observed_RVs}
    for name, node in terms.potentials.items():
        each[model[name]] = _of_node(name, node) if node else []
    shown = [part for part, series in each.items() if series]
    recursive = [
        v for v in shown if isinstance(v.owner.op, ProcessRV) or v.name in terms.potentials
    ]
    if isinstance(residuals, str):
        if residuals not in model.named_vars:
            known = (v.name for v in (*model.deterministics, *shown))
            raise ModelError(unknown_name("Deterministic", residuals, known))
        residuals = model[residuals]
    if residuals is not None:
        if not isinstance(residuals, Variable) or residuals not in shown:
            return Reading([_of_residuals(residuals, terms)], False)
        recursive = [residuals]
    if len(pool := [own for v in recursive for own in each[v] if own.returns]) > 1:
        rest = [own for series in each.values() for own in series if own not in pool]
        return Reading([*pool, *rest], all(each.values()), None, len(pool))
    if len(candidates := recursive or shown) != 1:
        return Reading([], False)
    series = [*each.pop(candidates[0]), *(own for others in each.values() for own in others)]
    return Reading(series, all(each.values()), candidates[0])


def index_of(model: pm.Model, main: Any, periods: int) -> pd.Index | None:
    """That of the main series, or else of another. Terms are paired by row, so dates must agree."""
    variables = (*([] if main is None else [main]), *model.observed_RVs, *model.potentials)
    found = {v.name: i for v in variables if (i := _index(model, v, periods)) is not None}
    dated = {name: index for name, index in found.items() if is_dated(index) and index.is_unique}
    for first, other in itertools.product([*dated][:1], [*dated][1:]):
        rows = rows_at(dated[other], dated[first], repr(other))
        if ((rows >= 0) & (rows != np.arange(periods))).any():
            raise DataError(
                f"{first!r} and {other!r} have the same dates in different rows, and the standard "
                "errors pair their terms by row. Cut both to the same dates."
            )
    return next(iter(found.values()), None)


def _index(model: pm.Model, variable: Any, periods: int) -> pd.Index | None:
    """The dates of its coordinates, the index that a Process was given, or other coordinates."""
    index, own = present_dates(variable, model), getattr(variable.owner.op, "data", None)
    if own and own.dated and (index is None or same_dates(index, own.aligned.index)):
        index = own.aligned.index
    elif own and own.pinned and own.dated and index is not None:
        raise DataError(
            f"The dates of {variable.name!r} have changed, and its dated x or mean= stayed at the "
            "earlier ones. Give those as pm.Data too, and set them with the returns."
        )
    if index is None:
        index = model.coords.get((model.named_vars_to_dims.get(variable.name) or [None])[-1])
    held_back = own.model.held_back(variable.owner.op.start) if own else 0
    fits = index is not None and len(index) - periods in (0, held_back)
    return pd.Index(index)[-periods:] if fits else None


def _of_variable(rv: Any, model: pm.Model) -> list[Observed]:
    op, name, value = rv.owner.op, getattr(rv.owner.op, "name", None), model.rvs_to_values[rv]
    if isinstance(op, ProcessRV) and rv.ndim == 2 and op.model.width == 1:
        dim, count = (model.named_vars_to_dims.get(rv.name) or [None])[0], known_shape(value)[0]
        names = model.coords.get(dim) or (op.data and op.data.names) or range(count or 0)
        inputs, cut = (
            op.loop_inputs(value, *rv.owner.inputs[2:])[0],
            slice(op.model.held_back(op.start), None),
        )
        offset, series = pt.broadcast_to(rv.owner.inputs[5], value.shape), []
        for k, own in enumerate(names):
            row = [inputs[0][k][None], inputs[1][k][None], inputs[2][:, k][:, None]]
            shift = (value[k, cut], offset[k, cut]) if op.shifted else ()
            series += _of_loop(str(own), op.model, op.start, row, *shift)
        return series
    if rv.ndim != 1:
        return []
    if isinstance(op, ProcessRV):
        inputs, offset = op.loop_inputs(value, *rv.owner.inputs[2:])[0], rv.owner.inputs[5]
        cut = slice(op.model.held_back(op.start), None)
        shift = (value[cut], offset[cut]) if op.shifted else ()
        return _of_loop(rv.name, op.model, op.start, inputs, *shift)
    if isinstance(op, pm.GARCH11.rv_type):
        return [_of_garch11(rv, value)]
    if name not in LOCATION_SCALE:
        return []
    given = op.dist_params(rv.owner)
    scalars, law = _scalar_law(op, len(given))
    swaps = dict(zip(scalars, (item.astype("float64") for item in given), strict=True))
    wanted = [law.mean, law.deviation, *law.arguments]
    mean, deviation, *arguments = vectorize_graph(wanted, swaps)
    steady = all(known_shape(shape) in ((), (1,)) for shape in arguments[2:])
    paths = _paths(value - mean, deviation, arguments)
    form = partial(_form_of_dist, op, len(given))
    return [
        Observed(
            rv.name, value, paths, form, getattr(law, "shocks", None) if steady else None, [mean]
        )
    ]


def _scalar_law(op: Any, count: int) -> tuple[list[Any], Any]:
    scalars = [pt.dscalar() for _ in range(count)]
    if isinstance(op, RandomVariable):
        dist = op.make_node(shared_generator(), None, *scalars).outputs[1]
    else:
        dist = op.rv_op(*scalars)
    return scalars, law_of_dist(dist, "The observed variable")


def _form_of_dist(op: Any, count: int) -> LawForm:
    return _scalar_law(op, count)[1].form  # type: ignore[no-any-return]


def _paths(e: Any, deviation: Any, arguments: Any = ()) -> dict[str, Any]:
    own = [e, e / deviation, deviation**2, 2 * pt.log(deviation), deviation]
    named = dict(zip(PATHS, own, strict=True))
    return named | {f"argument {j}": value for j, value in enumerate(arguments)}


def _of_garch11(rv: Any, value: Any) -> Observed:
    """Its density is a normal one, whose standardised value is the one division by the data."""
    given = rv.owner.inputs[:4]
    stand_ins = [item.type() for item in given]
    logp = pm.logp(pm.GARCH11.dist(*stand_ins, shape=tuple(value.shape)), value)
    z = next(v for v in ancestors([logp]) if operation_of(v) == "truediv" and v.ndim)
    swaps = dict(zip(stand_ins, given, strict=True))
    deviation = graph_replace(z.owner.inputs[1], swaps, strict=False)
    paths = _paths(value, deviation, [pt.zeros(()), deviation])
    return Observed(rv.name, value, paths, normal_form, Normal())


def normal_form() -> LawForm:
    return Normal().at(0.0, 1.0).form


def _of_node(name: str, node: Any) -> list[Observed]:
    model, start = node.op.source.arguments
    return _of_loop(name, model, start, node.inputs)


def _of_loop(
    name: str, model: Specification, start: StartKind, inputs: Any, y: Any = None, shift: Any = None
) -> list[Observed]:
    if model.width > 1 or known_shape(inputs[0])[0] != 1:
        return []
    source, series = Source(density_of, (model, start)), []
    for k, column in enumerate(model.drivers):
        count = len(density_of(model, start).arguments[k])
        names = [*PATHS, *(f"argument {j}" for j in range(count))]
        values = Paths(source, [of_series(each, k) for each in names])(*inputs)
        paths = {each: values[j, 0] for j, each in enumerate(names)}
        own, shifted = inputs[2][column, 0], shift is not None and not k
        if shifted:
            paths[f"argument {count}"] = shift
        form = partial(_form_of_loop, source, k, shifted)
        shocks = model.shock_laws[k] if model.shock_laws else None
        mean = [own, inputs[0]] if model.moving_mean else [own]
        series.append(Observed(name, y if shifted else own, paths, form, shocks, mean, not k))
    return series


def _form_of_loop(source: Any, series: int, shifted: bool) -> LawForm:
    form = source.program.forms[series]
    return Shifted(form) if shifted else form


def _of_residuals(given: Any, terms: Terms) -> Observed:
    """Written as ``(data - mean) / deviation``, they give the volatility too."""
    shape = known_shape(given) if isinstance(given, Variable) else None
    if shape is None or len(shape) != 1 or shape[0] not in (None, terms.periods):
        raise ModelError(
            "residuals= must name a Deterministic or give a tensor, with one standardised residual "
            f"for each of the {terms.periods:,} periods, not {shape or given!r:.60}."
        )
    (z,) = terms.natural(given)
    if set(terms.inputs).isdisjoint(ancestors([z])):
        raise ModelError("The residuals must depend on the parameters, as y / volatility does.")
    while operation_of(z) in ("viewop", "identity"):
        z = z.owner.inputs[0]
    if operation_of(z) == "truediv" or (operation_of(z) == "mul" and _divides(z.owner.inputs[1:])):
        e, deviation = z.owner.inputs
        deviation = 1 / deviation if operation_of(z) == "mul" else deviation
        y = e
        while known_value(y) is None and operation_of(y) == "sub":
            y = y.owner.inputs[0]
        if known_value(y) is not None and y.ndim:
            paths = _paths(e, deviation, [y - e, deviation])
            return Observed(given.name or "residuals", y, paths, mean=[e])
    if len(loops := loops_in([z])) == 1 and _is_shock_of(z):
        return _of_node("residuals", loops[0])[0]
    # The gradient of -z^2 has that of the log variance for its conditional expectation.
    return Observed("residuals", None, {"z": z, "log_variance": -(z**2)}, mean=[z])


def _divides(factors: list[Any]) -> bool:
    """Whether they are one negative power, as ``h ** -0.5``."""
    power = known_value(factors[0].owner.inputs[1]) if operation_of(factors[0]) == "pow" else None
    return len(factors) == 1 and power is not None and bool((power < 0).all())


def _is_shock_of(z: Any) -> bool:
    """Whether it is ``graph.residuals / graph.volatility``, of one series."""
    if operation_of(z) != "truediv" or z.ndim != 1:
        return False
    names = []
    for part in z.owner.inputs:
        while operation_of(part) == "subtensor" and part.ndim < 3:
            if (part := part.owner.inputs[0]).type.shape[0] != 1:
                return False
        names.append(getattr(part.owner and part.owner.op, "names", None))
    return names == [("e",), ("volatility",)]
