"""A PyMC model's likelihood as a model that estimation and inference can take."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, NoReturn

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from volpm.bayes.extended.observed import normal_form
from volpm.bayes.extended.programs import GraphProgram, PlainProgram
from volpm.bayes.extended.space import GraphLayout
from volpm.bayes.ops.lifting import Inner
from volpm.data.sample import Sample, Term
from volpm.engine.graph.reader import NotRead
from volpm.errors import DataError, ModelError, Unavailable
from volpm.models.core.declaration import Declaration, Rivals
from volpm.models.core.law import LawForm
from volpm.models.core.layout import MAX_PARAMETERS
from volpm.models.core.step import StartKind
from volpm.models.laws import Normal
from volpm.models.means import Zero
from volpm.models.tree.likelihood import Likelihood
from volpm.models.tree.observed import Observed
from volpm.models.tree.programs import of_series, scalars_of
from volpm.models.tree.specification import Leaf, Specification, refuse_graph

#: Beside the first point, the search scouts from this many around it, if the graph has loops.
SCATTERED = 3

#: The first fences stand at this multiple of a parameter's size.
FENCE = 1e3


class Extension(Declaration):
    """What stands for the family in a graph's reports."""

    label = "the PyMC model"

    def parameters(self) -> list[Any]:
        return []

    def initial_values(self, variance: float) -> list[Any]:
        return []


class Embedded(NamedTuple):
    """The one `Process` of a graph. `sample` has its covariates, or is why they are unknown."""

    model: Specification
    start: StartKind
    sample: Sample | str
    shifted: bool


@dataclass(frozen=True, eq=False)
class GraphLikelihood:
    """A graph with its data. It keeps nothing of the PyMC model, which may change afterwards."""

    inner: Inner
    layout: GraphLayout
    roles: np.ndarray
    sample: Sample
    settings: tuple[float, ...]
    #: The periods before the first term, and those that are left out with them.
    padding: int
    skip: int
    #: For each series with residuals: what makes its kind of law, and its shock law, or None.
    forms: Sequence[Callable[[], LawForm] | None]
    shocks: Sequence[Any]
    has_returns: bool
    process: Embedded | None
    #: The names and the values of the returns, where several series are pooled.
    pool: Mapping[Any, np.ndarray]

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("program", "shifted")
        }

    @cached_property
    def program(self) -> GraphProgram:
        given = (self.inner, len(self.forms), all(law and law.gaussian for law in self.shocks))
        program, why = None, f"more than {MAX_PARAMETERS} parameters"
        if len(self.layout) <= MAX_PARAMETERS:
            try:
                program = GraphProgram(*given)
                why = ", ".join(program.foreign)
            except NotRead as error:
                why = str(error)
        if why or program is None:
            program = PlainProgram(*given, self.layout, why)
        program.known_forms = [make() for make in self.forms if make]
        program.designed = lambda: self.shifted.program
        return program

    @cached_property
    def shifted(self) -> GraphLikelihood:
        """With a further column for each series, which its densities add to the residuals."""
        outputs, columns = dict(self.inner.outputs), [pt.dvector() for _ in self.shocks]
        counted = pt.arange(self.inner.length) >= self.skip
        for k, (law, column) in enumerate(zip(self.shocks, columns, strict=True)):
            e, z, volatility = (of_series(name, k) for name in ("e", "z", "volatility"))
            shock, shape = pt.dscalar(), {block.name: pt.dscalar() for block in law.parameters()}
            density, before = law.at(0.0, 1.0, **shape).log_density(shock), outputs[z]
            shapes = {
                s: outputs[of_series(f"argument {j}", k)] for j, s in enumerate(shape.values(), 2)
            }
            outputs[e] = outputs[e] + column
            outputs[z] = outputs[e] / outputs[volatility]
            new, old = (vectorize_graph(density, shapes | {shock: v}) for v in (outputs[z], before))
            outputs["loglik"] = outputs["loglik"] + pt.switch(counted, new - old, 0.0)
        inner = replace(self.inner, columns=[*self.inner.columns, *columns], outputs=outputs)
        return replace(self, inner=inner)

    def run(self, kernel: Any, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return kernel(scalars_of(theta, self.skip, self.settings), self.sample.arrays)  # type: ignore[no-any-return]

    def is_normal(self, points: np.ndarray) -> bool:
        """Whether the terms are the normal density of the given residuals, but for a constant."""
        if "volatility" not in self.program.outputs:
            return False
        kernel = self.program.values("loglik", "z", "log_variance")
        terms, z, log_variance = self.run(kernel, points)[1][..., self.skip :]
        return bool(np.ptp(terms + (z**2 + log_variance) / 2) < 1e-9 * (1 + np.abs(terms).max()))


@dataclass(frozen=True, eq=False, repr=False)
class GraphModel(Leaf):
    """What a result's ``model`` is after `volpm.fit_pymc`.

    The search starts at `start`, and around it in the parameters that are not `chosen`. Where a
    parameter has no bound, its size stays within any `fences`.
    """

    source: GraphLikelihood
    start: np.ndarray
    chosen: np.ndarray
    fences: np.ndarray | float = math.inf

    mean = Zero()
    predictable: ClassVar[bool] = True
    fallback: ClassVar[None] = None
    term_positions: ClassVar[tuple[()]] = ()
    family = Extension()
    label: ClassVar[str] = "A PyMC model, priors ignored"
    known_in_advance: ClassVar[frozenset[str]] = frozenset()

    def __repr__(self) -> str:
        return f"<{self.label}>"

    @cached_property
    def layout(self) -> GraphLayout:
        return self.source.layout.within(self.fences)

    @cached_property
    def fenced(self) -> GraphModel:
        sizes = np.maximum(np.abs(self.start), np.exp(self._log_units))
        return replace(self, fences=FENCE * sizes.clip(1.0))

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.source.sample.terms

    @property
    def roles(self) -> np.ndarray:
        return self.source.roles

    @property
    def graph(self) -> GraphProgram:
        return self.source.program

    @property
    def pooled(self) -> int:
        return len(self.source.pool) or 1

    @cached_property
    def drivers(self) -> tuple[int, ...]:
        return tuple(range(max(len(self.source.forms), 1)))

    @property
    def shock_laws(self) -> tuple[Any, ...]:
        return tuple(self.source.shocks) if all(self.source.shocks) else ()

    def shapes(self, theta: np.ndarray) -> list[dict[str, Any]]:
        shapes = []
        for law, names in zip(self.shock_laws, self.graph.arguments, strict=False):
            keys = [block.name for block in law.parameters()]
            own = names[2 : 2 + len(keys)]
            values = self.source.run(self.graph.values(*own), theta)[1][..., -1] if keys else ()
            shapes.append(dict(zip(keys, values, strict=True)))
        return shapes

    @property
    def rival_maxima(self) -> Rivals:
        return "always"

    def initial_points(self, observed: Observed) -> Iterator[np.ndarray]:
        return iter(self.points)

    @cached_property
    def points(self) -> np.ndarray:
        """Nothing is known of the parameters, so each moves by a random share of its room."""
        start, (lower, upper) = self.start, (self.source.layout.lower, self.source.layout.upper)
        count = 0 if self.chosen.all() or self.graph.foreign else SCATTERED
        shares = np.random.default_rng(0).uniform(-0.9, 0.9, (count, len(start)))
        room = np.where(shares < 0, start - lower, upper - start)
        room = np.where(np.isfinite(room), room, np.abs(start) / 2 + 0.1 * (start == 0))
        return np.vstack([start, start + np.where(self.chosen, 0.0, shares * room)])

    @cached_property
    def _log_units(self) -> np.ndarray:
        """The change that one period could detect at the start, but no more than the value."""
        scores = self.source.run(self.graph.period_gradients("loglik"), self.start)[1]
        with np.errstate(all="ignore"):
            logs = -np.log(np.mean(scores[:, self.source.skip :] ** 2, axis=1)) / 2
            logs = np.fmin(logs, np.where(self.start, np.log(np.abs(self.start)), np.inf))
        return np.where(np.isfinite(logs), logs, 0.0)

    def units(self, observed: Observed) -> tuple[np.ndarray, np.ndarray]:
        return self._log_units, np.zeros((len(self.start), len(self.start)))

    def lower(self, parameters: Sequence[Any]) -> NoReturn:
        refuse_graph("This")

    def resting(self, *_: Any) -> NoReturn:
        refuse_graph("A simulation")

    def prepare(self, *_: Any) -> NoReturn:  # type: ignore[override]
        raise Unavailable("A graph holds its own data. Use pm.set_data, and then vp.fit_pymc.")

    def expected_variance(self, *_: Any) -> NoReturn:  # type: ignore[override]
        refuse_graph("A forecast")

    def linear_mean(self, *_: Any) -> NoReturn:  # type: ignore[override]
        refuse_graph("A forecast")

    def printed(self) -> list[str]:
        return []

    def forecast_basis(self, theta: np.ndarray, mean: Any) -> tuple[Likelihood, np.ndarray, Any]:
        if (process := self.source.process) is None:
            raise Unavailable(
                "A forecast needs one observed vp.Process of one series, and no other, whose "
                "recursion can run on. Use one, or write the model as a vp.Recursion for vp.fit."
            )
        if isinstance(sample := process.sample, str):
            raise Unavailable(sample)
        names = ["vector:theta", "vector:settings", "process:y", "process:mean"]
        numbers, paths = self.source.run(self.graph.values(*names), theta)
        size, (y, past) = len(process.model.labels), paths[:, self.source.padding :]
        if mean is None and np.ptp(past):
            raise DataError(
                "The Process has a mean of yours, which moves. Give its future in mean=, one "
                "value for each step or one for all."
            )
        skip, *settings = numbers[size:].tolist()
        own = Likelihood(
            process.model, sample.observing(y[None]), process.start, tuple(settings), int(skip)
        )
        if mean is not None and not process.shifted:
            raise ModelError("mean= is for a Process with a mean of yours. Drop it.")
        return own, own.completed(numbers[:size]), past[-1] if mean is None else mean


def as_normal(graph: GraphLikelihood) -> GraphLikelihood:
    """The same graph, known to be a Gaussian likelihood of its residuals."""
    return replace(graph, forms=[normal_form], shocks=[Normal()])
