"""A scalar PyMC ``.dist()`` as the law of one period."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import vectorize_graph
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from volpm.engine.codegen.kernel import Kernel
from volpm.engine.graph.nodes import walk
from volpm.engine.program import Program
from volpm.errors import ModelError
from volpm.models.core.law import Law, constant_value, scalar
from volpm.models.core.names import Tensor
from volpm.models.laws.dist_moments import MOMENTS
from volpm.models.laws.quadrature import Density, Table
from volpm.models.laws.shocks import Normal, StudentT

_NO_VARIANCE = (
    "has no variance, so there is no volatility. Use a law with lighter tails, such as "
    "vp.StudentT().at(mean, deviation, nu=...) with nu above 2."
)
_STEPS = np.outer([-1, 1], 2.0 ** np.arange(-40, 40, 1.5)).ravel()


def _sources(dist: Variable) -> tuple[set[Variable], set[Variable]]:
    """The variables of a graph that are random, and those that read an input."""

    def inputs(v: Variable) -> Sequence[Variable]:
        # A named variable is a parameter, even if a PyMC model gives it a prior.
        return v.owner.inputs if v.owner and (v is dist or v.name is None) else ()

    random: set[Variable] = set()
    varying: set[Variable] = set()
    for v in walk([dist], inputs):
        if isinstance(v.type, RandomType) or not random.isdisjoint(inputs(v)):
            random.add(v)
        elif not varying.isdisjoint(inputs(v)) or not (inputs(v) or isinstance(v, Constant)):
            varying.add(v)
    return random, varying


def is_dist(value: Any) -> bool:
    """Whether a value is a random variable."""
    return isinstance(value, pt.TensorVariable) and value in _sources(value)[0]


def law_of_dist(dist: pt.TensorVariable, where: str) -> Law:
    """The law of a random variable."""
    if dist.ndim or not dist.dtype.startswith("float"):
        raise ModelError(
            f"{where} must be a scalar, continuous distribution, such as pm.Laplace.dist(mu, b) "
            "with scalar parameters and no shape or size."
        )
    op, random = dist.owner.op, _sources(dist)[0]
    name = getattr(op, "name", None)
    plain = name in ("normal", "t", *MOMENTS) and random.isdisjoint(op.dist_params(dist.owner))
    given = [scalar(item, where) for item in op.dist_params(dist.owner)] if plain else []
    if name in ("cauchy", "halfcauchy"):
        raise ModelError(f"{where} {_NO_VARIANCE}")
    if plain and name == "normal":
        return Normal().at(*given)
    if plain and name == "t":
        nu, mean, scale = given
        if constant_value(nu) <= 2:
            raise ModelError(f"{where} {_NO_VARIANCE}")
        return StudentT().at(mean, scale * pt.sqrt(nu / (nu - 2)), nu=nu)
    return DistLaw(dist, where, MOMENTS[str(name)](*given) if plain else None)


class DistLaw(Law):
    """A distribution whose arguments are the expressions that it was given."""

    def __init__(self, dist: pt.TensorVariable, where: str, moments: Any) -> None:
        import pymc as pm

        self.arguments, self._inputs, detached = _detached(dist, where)
        self._value, op = pt.dscalar(), dist.owner.op
        try:
            logp = pm.logp(detached, self._value, warn_rvs=False)
        except (NotImplementedError, RuntimeError) as error:
            raise ModelError(f"{where} has no log density in PyMC. Give it a logp.") from error
        self._logp = rebuilt(logp, {}, _scalar_form).astype("float64")
        if any(isinstance(v.type, RandomType) for v in walk([self._logp], _inputs)):
            raise ModelError(
                f"{where} has a random parameter. Give it numbers or expressions, or write a "
                "mixture with vp.Mixture(weights, laws)."
            )
        # PyMC's own generator is quicker than inverting the cdf, where it takes arrays.
        drawn = isinstance(op, RandomVariable) and not any(op.ndims_params)
        drawn = drawn and not str(op.name).startswith("CustomDist")
        given = op.dist_params(detached.owner) if drawn else []
        outputs = {str(k): item.astype("float64") for k, item in enumerate(given)}
        x = pt.dvector()
        # A scan applies the scalar graph to a column, whatever operations it holds.
        column = pytensor.scan(
            lambda y: rebuilt(self._logp, {self._value: y}), [x], return_updates=False
        )
        program = Program(self._inputs, [], [x], outputs | {"logp": column})
        kernel = program.values("logp")
        nodes = walk(chain(*program.nodes.values()), lambda n: n.args)
        self.form = DistForm(
            getattr(op, "_print_name", ("PyMC",))[0],
            object() if program.foreign else kernel.key,
            kernel,
            tuple({0.0, *(n.payload for n in nodes if n.op == "const" and abs(n.payload) < 1e30)}),
            (op.rng_fn, program.values(*outputs)) if drawn else None,
        )
        self.mean, self.variance = moments or (
            Moment(self.form, power)(*self.arguments) for power in (1, 2)
        )
        self.deviation, self.log_variance = pt.sqrt(self.variance), pt.log(self.variance)

    def log_density(self, value: Tensor) -> Tensor:
        value = pt.as_tensor_variable(value).astype("float64")
        known: dict[Any, Any] = dict(zip(self._inputs, self.arguments, strict=True))
        return (vectorize_graph if value.ndim else rebuilt)(
            self._logp, known | {self._value: value}
        )


def _inputs(v: Variable) -> Sequence[Variable]:
    return v.owner.inputs if v.owner else ()


def _detached(dist: Variable, where: str) -> tuple[tuple[Any, ...], list[Any], Any]:
    """The scalars that a distribution reads, an input for each, and its copy on those inputs."""
    varying, known, arguments, inputs = _sources(dist)[1], {}, [], []

    def is_argument(v: Any) -> bool:
        return v in varying and v.dtype.startswith("float") and None not in v.type.shape

    for v in walk([dist], lambda v: () if is_argument(v) else _inputs(v)):
        if is_argument(v):
            entries = [v[index] if index else v for index in np.ndindex(v.type.shape)]
            own = [pt.dscalar() for _ in entries]
            whole = pt.stack(own) if v.ndim else own[0]
            known[v] = (whole.reshape(v.type.shape) if v.ndim > 1 else whole).astype(v.dtype)
            arguments += [entry.astype("float64") for entry in entries]
            inputs += own
        elif v in varying and not v.owner:
            raise ModelError(
                f"{where} reads {v}, which is no float of a known shape. List the entries of a "
                "vector, as in pt.stack([v[0], v[1]])."
            )
    if not arguments:  # An array of arguments tells the number of draws, so it must have a row.
        arguments, inputs = [scalar(0.0, where)], [pt.dscalar()]
    return tuple(arguments), inputs, rebuilt(dist, known)


def rebuilt(
    output: Any, known: dict[Any, Any], rewrite: Callable[[Apply], Any] = lambda node: None
) -> Any:
    """A copy of a graph with the `known` variables replaced, and each node offered to `rewrite`."""
    for v in walk([output], lambda v: () if v in known else _inputs(v)):
        if v not in known and v.owner:
            node = v.owner.clone_with_new_inputs([known.get(i, i) for i in _inputs(v)], False)
            better = rewrite(node)
            results = node.outputs if better is None else [better]
            known.update(zip(v.owner.outputs, results, strict=True))
    return known.get(output, output)


def compilable(node: Apply) -> Any:
    """A special function of PyMC's log densities, in operations that the engine compiles."""
    name = type(getattr(node.op, "scalar_op", node.op)).__name__
    first, *_ = node.inputs or [None]
    if name == "Log1mexp":
        return pt.switch(first < -1, pt.log1p(-pt.exp(first)), pt.log(-pt.expm1(first)))
    if name == "Erfcx":  # by its asymptotic series where erfc would underflow
        near, far = pt.minimum(first, np.float64(20)), pt.maximum(first, np.float64(20))
        series = reduce(lambda tail, k: 1 - k * tail / (2 * far**2), range(11, 0, -2), 1)
        return pt.switch(first < 20, pt.exp(near**2) * pt.erfc(near), series / far / np.pi**0.5)
    return None


def _scalar_form(node: Apply) -> Any:
    """As `compilable`, and with checks as switches."""
    name = type(getattr(node.op, "scalar_op", node.op)).__name__
    first, *rest = node.inputs or [None]
    if isinstance(node.op, CheckAndRaise):
        if not first.dtype.startswith("float"):
            return first
        valid = reduce(pt.and_, [pt.as_tensor_variable(item).astype("bool") for item in rest])
        return pt.switch(valid, first, -np.inf).astype(first.dtype)
    if name == "AND" and not rest and first.owner and type(first.owner.op).__name__ == "MakeVector":
        return reduce(pt.and_, [item.astype("bool") for item in first.owner.inputs])
    return first if name in ("AND", "Alloc") and not rest and not first.ndim else compilable(node)


@dataclass(frozen=True)
class DistForm(Density):
    """A distribution as its compiled log density."""

    name: str
    key: Hashable
    kernel: Kernel = field(compare=False)
    constants: tuple[float, ...] = field(compare=False)
    #: PyMC's generator, and the loop that gives its parameters.
    generator: tuple[Callable[..., Any], Kernel] | None = field(compare=False)

    @property
    def label(self) -> str:
        return self.name

    def log_density(self, x: np.ndarray, arguments: np.ndarray) -> np.ndarray:
        return self.kernel(arguments, [x])[1][0]

    def frame(self, arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Climb to the mode from the best of the numbers that the density is written with."""
        rows = np.arange(len(arguments))
        guesses = np.hstack([arguments, np.tile(self.constants, (len(rows), 1))])
        x = np.hstack([guesses + side * (1 + np.abs(guesses)) for side in (-1e-9, 1e-9)])
        centre, height = np.zeros(len(rows)), np.full(len(rows), -np.inf)
        for attempt in range(40):
            logs = np.nan_to_num(self.log_density(x, arguments), nan=-1e308, posinf=-1e308)
            best = logs.argmax(axis=1)
            higher = logs[rows, best] > height + 1
            if attempt and not higher.any():
                break
            centre = np.where(higher, x[rows, best], centre)
            height = np.where(higher, logs[rows, best], height)
            x = centre[:, None] + _STEPS
        scale = np.abs(_STEPS[(logs[:, -len(_STEPS) :] + np.log(np.abs(_STEPS))).argmax(axis=1)])
        # Floats are densest at 0, which is where a positive law may have its pole.
        return np.where(np.abs(centre) < scale, 0.0, centre), scale

    def fault(self, table: Table) -> str:
        mass, _, square = table.moments
        wrong = ~(np.abs(mass - 1) <= 1e-6 + 1000 * table.tolerance)
        heavy = ~(table.remote < 0.2 * square)
        if not (wrong | heavy).any():
            return ""
        row = (wrong | heavy).argmax()
        where = f"{self.name} at ({', '.join(f'{value:g}' for value in table.arguments[row])})"
        if not wrong[row]:
            return f"{where} {_NO_VARIANCE}"
        return (
            f"The density of {where} integrates to {mass[row]:.7g}, not 1. Use a continuous "
            "distribution with a normalised logp, and keep its parameters where it is defined."
        )

    def sample(self, generator: np.random.Generator, arguments: np.ndarray) -> np.ndarray:
        rows = np.reshape(arguments, (len(arguments), -1)).T
        if self.generator and rows.size and np.isfinite(rows).all():
            draw, parameters = self.generator
            # Where the parameters are invalid, the general route says so.
            with suppress(ValueError):
                draws = draw(generator, *parameters(rows, [np.zeros(1)])[0].T, (len(rows),))
                return np.reshape(draws, arguments.shape[1:])
        return super().sample(generator, arguments)


class Moment(Op):
    """The mean (power 1) or the variance (2) by quadrature, or its derivative `by` arguments."""

    __props__ = ("form", "power", "by")

    def __init__(self, form: DistForm, power: int, by: tuple[int, ...] = ()) -> None:
        self.form, self.power, self.by = form, power, by

    def __str__(self) -> str:
        return f"the {'mean' if self.power == 1 else 'variance'} of {self.form.label}"

    def make_node(self, *arguments: Any) -> Apply:
        return Apply(self, [pt.as_tensor_variable(item) for item in arguments], [pt.dscalar()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        rows, weights = np.array([inputs], dtype=float), np.ones(1)
        try:
            for k in self.by:  # central differences
                scale = self.form.table(np.array([inputs], dtype=float)).scale[0]
                step = 3e-4 * (abs(inputs[k]) + min(scale, 1) / 10)
                move = step * (np.arange(len(inputs)) == k)
                rows = np.vstack([rows + move, rows - move])
                weights = np.concatenate([weights, -weights]) / (2 * step)
            table = self.form.table(rows)
            mean, square = table.moments[1:] / table.moments[0]
            square[table.remote > 1e-3 * square] = np.nan  # too heavy a tail to integrate
            moments = table.centre + table.scale * mean, table.scale**2 * (square - mean**2)
            outputs[0][0] = np.asarray(weights @ moments[self.power - 1])
        except ModelError:  # a point outside the parameter space, which `check` explains
            outputs[0][0] = np.asarray(math.nan)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        orders = (tuple(sorted((*self.by, k))) for k in range(len(inputs)))
        return [cotangents[0] * Moment(self.form, self.power, by)(*inputs) for by in orders]

    L_op = pullback  # its name in PyTensor 2
