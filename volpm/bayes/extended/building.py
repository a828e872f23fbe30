"""From a PyMC model to a `GraphModel`, once for as long as the model and its data stay the same."""

from __future__ import annotations

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from volpm.bayes.evaluating import interpreted, known_value
from volpm.bayes.extended.limits import Limits
from volpm.bayes.extended.model import Embedded, GraphLikelihood, GraphModel, as_normal
from volpm.bayes.extended.observed import Reading, index_of, read_observed
from volpm.bayes.extended.space import Space
from volpm.bayes.extended.terms import Terms
from volpm.bayes.ops.lifting import Inner, lifted, padded
from volpm.bayes.symbolic.dated import present_dates
from volpm.bayes.symbolic.process import ProcessRV
from volpm.data.sample import Sample, Term, align
from volpm.errors import ModelError, VolpmError
from volpm.estimation.checks import OBSERVATIONS_PER_PARAMETER
from volpm.models.core.parameter import MEAN_ROLES
from volpm.models.tree.programs import of_series
from volpm.notes import coded


class _Built(NamedTuple):
    parts: list[Any]
    data: dict[Any, np.ndarray]
    model: GraphModel
    limits: Limits


_BUILT: WeakKeyDictionary[pm.Model, _Built] = WeakKeyDictionary()


def graph_model(model: pm.Model, residuals: Any) -> tuple[GraphModel, Limits]:
    parts = [*model.basic_RVs, *model.potentials, *model.rvs_to_initial_values.values()]
    parts += [
        *model.rvs_to_transforms.values(),
        *model.coords.values(),
        model.named_vars.get(residuals) if isinstance(residuals, str) else None,
        residuals,
    ]
    if (built := _BUILT.get(model)) and len(built.parts) == len(parts):
        same = all(
            a is b or (isinstance(a, str) and a == b)
            for a, b in zip(parts, built.parts, strict=True)
        )
        if same and all(np.array_equal(v.get_value(borrow=True), x) for v, x in built.data.items()):
            return built.model, built.limits
    fresh, limits = _read(model, residuals)
    roots = [
        *model.basic_RVs,
        *model.potentials,
        *model.rvs_to_values.values(),
        *model.deterministics,
        *(condition.slack for condition in limits.conditions),
    ]
    roots += [residuals] if isinstance(residuals, pt.TensorVariable) else []
    data = {
        v: v.get_value()
        for v in ancestors(roots)
        if isinstance(v, pt.sharedvar.TensorSharedVariable)
    }
    _BUILT[model] = _Built(parts, data, fresh, limits)
    return fresh, limits


def _read(model: pm.Model, residuals: Any) -> tuple[GraphModel, Limits]:
    terms = Terms(model)
    if len(terms.labels) * OBSERVATIONS_PER_PARAMETER > terms.periods:
        raise ModelError(
            f"The model has {len(terms.labels):,} free values for {terms.periods:,} periods. QML "
            "cannot estimate a latent series: sample that model with pm.sample."
        )
    space, reading = Space(model, terms), read_observed(model, terms, residuals)
    outputs = {
        of_series(name, k): path
        for k, series in enumerate(reading.series)
        for name, path in series.paths.items()
    }
    process, more = _embedded(model, reading.main, terms.periods)
    outputs = dict(zip(outputs | more, terms.natural(*(outputs | more).values()), strict=True))
    outputs |= {f"constraint:{name}": value for name, value in space.constraints.items()}
    outputs |= {f"derived:{k}": value for k, value in terms.derived.items()}
    outputs["loglik"] = terms.loglik
    cut = lifted(outputs, dict(zip(terms.inputs, terms.shapes, strict=True)), terms.periods)
    settings, columns = interpreted([], [cut.settings, cut.columns])()

    y = (
        known_value(*terms.natural(y))
        if reading.series and (y := reading.series[0].y) is not None
        else None
    )
    inner = _whole(cut.inner, terms.periods)
    sample = _sample(y, index_of(model, reading.main, terms.periods), columns, terms, reading)
    padding = inner.length - terms.periods
    graph = GraphLikelihood(
        inner,
        space.layout,
        _roles(space, reading),
        sample,
        tuple(settings.tolist()),
        padding,
        padding + space.skip,
        [series.form if y is not None else None for series in reading.series],
        [series.shocks if reading.whole else None for series in reading.series] or [None],
        y is not None,
        process,
        _pool(reading, terms),
    )
    found_model = GraphModel(graph, space.start, space.chose)
    if len(reading.series) == 1 and not reading.whole:
        nearby = np.array([space.start, (space.start + found_model.points[-1]) * 0.499])
        with np.errstate(all="ignore"):
            if graph.is_normal(nearby):
                found_model = GraphModel(as_normal(graph), space.start, space.chose)
    return found_model, space.limits


def _pool(reading: Reading, terms: Terms) -> dict[Any, np.ndarray]:
    """Series that share a name are numbered."""
    pool = reading.series[: reading.pooled]
    names = [own.name for own in pool]
    names = names if len({*names}) == len(names) else [*range(len(names))]
    values = (known_value(*terms.natural(own.y)) for own in pool)
    blank = np.full(terms.periods, np.nan)
    return {name: blank if y is None else y for name, y in zip(names, values, strict=True)}


def _whole(inner: Inner, periods: int) -> Inner:
    """With every path as long as the columns. Before the first term, shocks are 0 in a law that
    is the first one.
    """
    outputs = dict(inner.outputs)
    for name, value in outputs.items():
        if not name.startswith(("constraint:", "derived:", "vector:")):
            path = pt.broadcast_to(value, (periods,))
            scale = float(name.startswith(("variance", "volatility")))
            filling = path[0] if name.startswith("argument") else scale
            outputs[name] = padded(path, periods, inner.length, filling)
    return Inner(inner.parameters, inner.settings, inner.columns, outputs, inner.length)


def _sample(y: Any, dates: Any, columns: np.ndarray, terms: Terms, reading: Reading) -> Sample:
    """The first period stands in for any before it."""
    rows = (np.arange(columns.shape[1]) - columns.shape[1] + terms.periods).clip(0)
    return Sample(
        y=np.ones(len(rows))
        if y is None
        else np.broadcast_to(y, terms.periods)[rows].astype(float),
        index=(pd.RangeIndex(terms.periods) if dates is None else dates)[rows],
        labelled=dates is not None,
        name=reading.series[0].name if reading.main is not None else None,
        terms=tuple(Term(f"data {k}", 0) for k in range(len(columns))),
        history={},
        columns=tuple(np.array(columns)),
        notes=coded("model", terms.notes),
    )


def _roles(space: Space, reading: Reading) -> np.ndarray:
    """Beside those of a volatility model: a variable that moves a mean has that role."""
    terms, roles = space.terms, list(space.roles)
    means = set(ancestors(terms.natural(*(v for series in reading.series for v in series.mean))))
    for variable, at in zip(terms.inputs, terms.slices, strict=True):
        if variable in means:
            roles[at] = [MEAN_ROLES[1] if role is None else role for role in roles[at]]
    return np.array(["slope" if role is None else role for role in roles], dtype=str)


def _embedded(model: pm.Model, main: Any, periods: int) -> tuple[Embedded | None, dict[str, Any]]:
    """What a forecast needs of a Process, and the outputs that give its inputs."""
    if main is None or not isinstance(op := main.owner.op, ProcessRV):
        return None, {}
    (theta, settings, columns), _ = op.loop_inputs(
        model.rvs_to_values[main], *main.owner.inputs[2:]
    )
    sample: Sample | str
    try:
        sample = op.covariates(main.owner, present_dates(main, model))
        if len(sample) != periods + op.model.held_back(op.start) and not sample.terms:
            sample = align(np.zeros(periods), {}, ())
        sample = sample.rows(len(sample) - periods)
    except VolpmError as error:
        sample = str(error)
    outputs = {"vector:theta": theta[0], "vector:settings": settings[0], "process:y": columns[0, 0]}
    outputs["process:mean"] = main.owner.inputs[5][-periods:]
    return Embedded(op.model, op.start, sample, op.shifted), outputs
