"""A standardised shock law, and the same law at a mean and a deviation."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, ClassVar, TypeVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from volpm.arguments import random_generator
from volpm.engine.building import BUILDING
from volpm.engine.graph.nodes import describe
from volpm.engine.program import Program
from volpm.errors import ModelError, unknown_name
from volpm.models.core.declaration import Declaration
from volpm.models.core.law import Law, LawForm, scalar
from volpm.models.core.layout import Layout
from volpm.models.core.names import Named, Tensor
from volpm.models.core.parameter import Parameter
from volpm.models.core.quadrature import Rule
from volpm.models.laws.numeric import ShockDensity
from volpm.models.snapshots import check_unchanged, snapshot

Values = Any  # a float, or an array of the arguments' broadcast shape
Built = TypeVar("Built")


#: What holds for one density only.
_OF_THE_DENSITY = (
    *("gaussian", "smooth", "tail_index", "exponential_rate", "expect", "tail_mean", "_domain"),
    *("density", "cdf", "quantile", "sample", "partial_moments"),
    *("_density", "_cdf", "_quantile", "_sample", "_partial_moments", "_mean_below"),
)


def _derived(method: Callable[[ShockDensity, Any, np.ndarray], Values]) -> Callable[..., Values]:
    return lambda law, value, /, **shape: method(_numeric(law), value, _stacked(shape))


class ShockLaw(ABC):
    """A family of laws with mean 0 and variance 1, for the shock ``z = e / s``.

    A law of your own gives `log_density`, and `parameters` and `initial_values` if it has a shape.
    All else follows from that density by quadrature, to about 1e-8. A subclass that overrides the
    density inherits nothing that was true of its parent's.

    The numeric methods take the shape parameters as keywords. These may be arrays that broadcast
    (except in `expect`), and may lie wherever the law is defined: the bounds in `parameters`
    confine estimates only.

    Attributes
    ----------
    gaussian : bool
        The likelihood is the Gaussian quasi-likelihood.

    Examples
    --------
    The Laplace law, ``f(z) = exp(-sqrt(2) |z|) / sqrt(2)``:

    >>> class Laplace(ShockLaw):
    ...     def log_density(self, p, z):
    ...         return -math.sqrt(2) * abs(z) - math.log(2) / 2
    >>> print(Laplace().quantile(0.01).round(4))
    -2.7662
    """

    gaussian: ClassVar[bool] = False
    _domain: ClassVar[dict[str, tuple[float, float]]] = {}  # an open interval for each shape

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        others = [
            parent
            for parent in cls.__mro__
            if (density := getattr(parent, "log_density", cls.log_density)) is not cls.log_density
            and not getattr(density, "__isabstractmethod__", False)
        ]
        for name in _OF_THE_DENSITY:
            owner = next(parent for parent in cls.__mro__ if name in vars(parent))
            if owner is not ShockLaw and any(owner in other.__mro__ for other in others):
                setattr(cls, name, vars(ShockLaw)[name])

    __eq__, __repr__ = Declaration.__eq__, Declaration.__repr__
    __hash__: ClassVar[Callable[[Any], int]] = Declaration.__hash__

    def parameters(self) -> list[Parameter]:
        """The shape parameters, with the bounds that an estimate may reach."""
        return []

    def initial_values(self) -> dict[str, float]:
        """The shape from which an optimiser starts."""
        return {}

    @abstractmethod
    def log_density(self, p: Named, z: Tensor) -> Tensor:
        """The log density at the tensor `z`; the shape parameters are attributes of `p`."""

    @property
    def label(self) -> str:
        """The name in reports."""
        return type(self).__name__

    def at(self, mean: Tensor, deviation: Tensor, **shape: Tensor) -> Located:
        """The law of ``mean + deviation z``. Each argument is a number or a scalar expression."""
        (law := self._frozen()).check()
        return Located(law, mean, deviation, shape)

    @property
    def smooth(self) -> bool:
        """Whether the log density has a usable second derivative everywhere."""
        return _is_smooth(self)

    def check(self, shape: Mapping[str, Any] | None = None) -> None:
        """Raise ModelError unless the law is standardised: at `shape`, or at some typical ones."""
        if shape is not None:
            if not _is_closed(self):
                _numeric(self).check(np.array(list(shape.values()), dtype=float).reshape(-1, 1))
            return
        _check(self)

    def local_program(self) -> Program:
        """One period's log-likelihood over a column of shocks, as ``term``, and its sum ``total``.

        Its parameters are a shift of the residual in units of the volatility, a shift of the log
        variance, and the law's shape. Derivatives at zero shifts are those of any model by its
        residual and its log variance.
        """
        return _local_program(self)

    def _log_weights(self, rule: Rule, **shape: float) -> np.ndarray:
        """Those of the nodes of the `rule`, in an expectation under this law."""
        logs = self.local_program().values("term")([0, 0, *shape.values()], [rule.nodes])[1][0]
        return np.asarray(np.fmax(logs, -np.inf) + rule.log_widths)  # NaN is outside the support.

    def density(self, z: ArrayLike, **shape: ArrayLike) -> Values:
        """The density at `z`."""
        return self._density(np.asarray(z, dtype=float), **self._checked(shape))

    def cdf(self, z: ArrayLike, **shape: ArrayLike) -> Values:
        """The probability of a shock at or below `z`."""
        return self._cdf(np.asarray(z, dtype=float), **self._checked(shape))

    def quantile(self, probability: ArrayLike, **shape: ArrayLike) -> Values:
        """The inverse of `cdf`, for a probability strictly between 0 and 1."""
        return self._quantile(_inside("probability", probability, 0, 1), **self._checked(shape))

    def tail_mean(self, probability: ArrayLike, **shape: ArrayLike) -> Values:
        """``E[z | z <= quantile(probability)]``, a negative number."""
        mass, values = _inside("probability", probability, 0, 1), self._checked(shape)
        return self._mean_below(self._quantile(mass, **values), **values) / mass

    def sample(self, size: int | tuple[int, ...], *, seed: Any, **shape: ArrayLike) -> np.ndarray:
        """Independent draws. `seed` is an integer, a NumPy generator or None."""
        values = self._checked(shape)
        try:
            for value in values.values():
                np.broadcast_to(value, size)
        except (TypeError, ValueError):
            raise ModelError(
                f"Cannot draw size={size!r}: give counts to which the shape parameters broadcast."
            ) from None
        return self._sample(random_generator(seed), size, **values)

    def partial_moments(self, order: ArrayLike, **shape: ArrayLike) -> tuple[Values, Values]:
        """``E[max(z, 0)^order]`` and ``E[max(-z, 0)^order]``; inf where they do not exist.

        Order 0 gives the probabilities of a positive and of a negative shock.
        """
        power = _inside("order", order, -1, math.inf)
        exists = power < self.tail_index(**shape)
        upper, lower = self._partial_moments(np.where(exists, power, 0.0), **self._checked(shape))
        return np.where(exists, upper, np.inf)[()], np.where(exists, lower, np.inf)[()]

    def expect(self, function: Callable[[float], float], **shape: float) -> float:
        """``E[function(z)]`` by quadrature; the function may jump or have a pole at 0.

        Raises ModelError if the quadrature fails. It cannot prove that an expectation exists:
        `tail_index` and `exponential_rate` do.
        """
        from scipy.integrate import quad

        values = self._checked(shape)
        if any(np.ndim(value) for value in values.values()):
            raise ModelError("Give expect one number for each shape parameter, not an array.")

        def integrand(z: float) -> float:
            weight = self._density(np.float64(z), **values)
            return function(z) * weight if weight > 0 else 0.0

        total, ends = 0.0, [-math.inf, -2.0, 0.0, 2.0, math.inf]
        if not _is_closed(self):
            ends += [z for z in _numeric(self).breaks(_stacked(values)) if abs(z) > 1e-4]
        for left, right in pairwise(sorted(ends)):
            try:
                with np.errstate(over="ignore"):
                    part, error, _, *trouble = quad(
                        integrand, left, right, epsabs=1e-11, epsrel=1e-10, limit=200, full_output=1
                    )
            except OverflowError:
                part, error, trouble = math.inf, math.inf, []
            accurate = math.isfinite(part) and error <= 1e-6 * max(1.0, abs(part))
            if not accurate or "divergent" in "".join(trouble):
                raise ModelError(
                    f"The expectation under {self!r} does not converge. Check with tail_index or "
                    "exponential_rate that it exists."
                )
            total += part
        return total

    def tail_index(self, **shape: ArrayLike) -> Values:
        """``E|z|^k`` is finite exactly for ``k`` below this number."""
        return _numeric(self).tail(0, _stacked(self._checked(shape)))

    def exponential_rate(self, **shape: ArrayLike) -> Values:
        """The supremum of the ``c`` for which ``E exp(c |z|)`` is finite."""
        return _numeric(self).tail(1, _stacked(self._checked(shape)))

    def _frozen(self) -> ShockLaw:
        return snapshot(self, _graph)

    def _names(self, shape: Mapping[str, Any]) -> tuple[str, ...]:
        """The names of the shape parameters in order, which `shape` must hold exactly."""
        names = _shape_names(self)
        for name in shape:
            if name not in names:
                raise ModelError(unknown_name(f"shape parameter of {self!r}", name, names))
        for name in names:
            if name not in shape:
                raise ModelError(f"{self!r} needs its shape: pass {name}=...")
        return names

    def _checked(self, shape: Mapping[str, Any]) -> dict[str, Values]:
        line = (-math.inf, math.inf)
        return {n: _inside(n, shape[n], *self._domain.get(n, line)) for n in self._names(shape)}

    # A built-in law has closed forms for these. Their arguments are checked and in order.
    _density = _derived(ShockDensity.density)
    _cdf = _derived(ShockDensity.cdf)
    _quantile = _derived(ShockDensity.quantile)
    _mean_below = _derived(ShockDensity.mean_below)  # E[z 1{z <= x}]
    _partial_moments = _derived(ShockDensity.partial_moments)

    def _sample(self, rng: np.random.Generator, size: Any, *_: Any, **shape: Any) -> np.ndarray:
        return _numeric(self).draws(rng.random(size), _stacked(shape))


class Located(Law):
    """The law of ``mean + deviation z``, for a shock ``z``. `ShockLaw.at` makes one."""

    shocks: ShockLaw

    def __init__(
        self, shocks: ShockLaw, mean: Tensor, deviation: Tensor, shape: Mapping[str, Tensor]
    ) -> None:
        where = f"{shocks.label}().at"
        self.shocks, self.form = shocks, LocatedForm(shocks)
        self.mean = scalar(mean, f"The mean in {where}")
        self.deviation = scalar(deviation, f"The deviation in {where}")
        # The logarithm of the square would hide a negative deviation.
        self.variance, self.log_variance = self.deviation**2, 2 * pt.log(self.deviation)
        self.shape = {n: scalar(shape[n], f"{n} in {where}") for n in shocks._names(shape)}
        self.arguments = (self.mean, self.deviation, *self.shape.values())

    @classmethod
    def of_variance(
        cls, shocks: ShockLaw, mean: Tensor, variance: Tensor, shape: Mapping[str, Tensor]
    ) -> Located:
        """The same law from its variance, as a family gives it."""
        variance = scalar(variance, "The variance")
        law = cls(shocks, mean, pt.sqrt(variance), shape)
        law.variance, law.log_variance = variance, pt.log(variance)
        return law

    def log_density(self, value: Tensor) -> Tensor:
        return self.shock_density((value - self.mean) / self.deviation) - self.log_variance / 2

    def shock_density(self, z: Tensor) -> Tensor:
        return self.shocks.log_density(Named("shape parameter", dict(self.shape)), z)

    def moved(self, shift: Tensor, factor: Tensor) -> Located:
        mean = shift + pt.sqrt(factor) * self.mean
        return Located.of_variance(self.shocks, mean, factor * self.variance, self.shape)


@dataclass(frozen=True)
class LocatedForm(LawForm):
    """A shock law as a function of the mean, the deviation and the shape."""

    shocks: ShockLaw

    @property
    def label(self) -> str:
        return self.shocks.label

    def _split(self, arguments: np.ndarray) -> tuple[Values, Values, dict[str, Values]]:
        mean, deviation, *values = arguments
        shape = self.shocks._checked(dict(zip(_shape_names(self.shocks), values, strict=True)))
        return mean, np.where(deviation < 0, np.nan, deviation), shape

    def cdf(self, value: Values, arguments: np.ndarray) -> np.ndarray:
        mean, deviation, shape = self._split(arguments)
        return self.shocks._cdf((value - mean) / deviation, **shape)

    def quantile(self, probability: Values, arguments: np.ndarray) -> np.ndarray:
        mean, deviation, shape = self._split(arguments)
        if not shape or np.ndim(probability) or np.ndim(mean) != 1:
            return mean + deviation * self.shocks.quantile(probability, **shape)
        # A shape often holds for many periods in a row, and its quantile is dear.
        fresh = np.append(True, np.diff(arguments[2:]).any(axis=0))
        own = self.shocks.quantile(probability, **{n: values[fresh] for n, values in shape.items()})
        return mean + deviation * own[fresh.cumsum() - 1]

    def mean_below(self, value: Values, arguments: np.ndarray) -> np.ndarray:
        mean, deviation, shape = self._split(arguments)
        z, law = (value - mean) / deviation, self.shocks
        return mean * law._cdf(z, **shape) + deviation * law._mean_below(z, **shape)

    def sample(self, generator: np.random.Generator, arguments: np.ndarray) -> np.ndarray:
        mean, deviation, shape = self._split(arguments)
        return mean + deviation * self.shocks._sample(generator, deviation.shape, **shape)

    def check(self, arguments: np.ndarray) -> None:
        if not _is_closed(self.shocks):
            _numeric(self.shocks).check(arguments[2:])


def _for_each_law(build: Callable[[ShockLaw], Built]) -> Callable[[ShockLaw], Built]:
    """Build once for each density that a law has had."""
    built = lru_cache(maxsize=128)(build)
    return lambda law: built(law._frozen())


def _graph(law: ShockLaw) -> str:
    with BUILDING:
        return f"{law.parameters()} {describe(_shifted(law).nodes['term'])}"


@_for_each_law
def _shape_names(law: ShockLaw) -> tuple[str, ...]:
    blocks = law.parameters()
    if not isinstance(blocks, list | tuple) or not all(isinstance(b, Parameter) for b in blocks):
        raise ModelError(f"{law.label}.parameters() must return a list of vp.Parameter.")
    for block in blocks:
        if block.lags is not None:
            raise ModelError(
                f"The shape parameters of {law.label} must be scalars. Declare one vp.Parameter "
                f"for each entry of {block.name}, without size or lags."
            )
    return tuple(block.name for block in blocks)


def _is_closed(law: ShockLaw) -> bool:
    return type(law)._cdf is not ShockLaw._cdf


def _stacked(shape: Mapping[str, Values]) -> np.ndarray:
    return np.array(np.broadcast_arrays(*shape.values()), dtype=float)


def _shifted(law: ShockLaw) -> Program:
    check_unchanged(law)
    with BUILDING:
        shift, log_variance, z = pt.dscalar(), pt.dscalar(), pt.dvector("z")
        shape = {name: pt.dscalar() for name in _shape_names(law)}

        def term_at(z: Tensor) -> Tensor:
            moved = (z + shift) * pt.exp(-log_variance / 2)
            return law.log_density(Named("shape parameter", shape), moved) - log_variance / 2

        # In a scan `z` is a scalar, as it is in a model, so whatever works there works here.
        term = term_at(z) if _is_closed(law) else pytensor.scan(term_at, [z], return_updates=False)
        outputs = {"term": term, "total": term.sum(), "one": pt.constant(np.float64(1))}
        return Program([shift, log_variance, *shape.values()], [], [z], outputs)


_local_program = _for_each_law(_shifted)


@_for_each_law
def _numeric(law: ShockLaw) -> ShockDensity:
    return ShockDensity(law.label, _shape_names(law), law.local_program())


def _probes(law: ShockLaw) -> np.ndarray:
    """The initial shape as a row, and then that shape with each parameter moved down and up."""
    blocks, first = law.parameters(), law.initial_values()
    if not isinstance(first, Mapping) or set(first) != set(_shape_names(law)):
        example = dict.fromkeys(_shape_names(law), 1.0)
        raise ModelError(f"{law.label}.initial_values() must return a dict such as {example}.")
    rows = [Layout(blocks).checked(first, f"{law.label}.initial_values()")]
    for k, block in enumerate(blocks):
        value = rows[0][k]
        reach = max(abs(value), 1)
        ends = max(block.lower, value - reach), min(block.upper, value + reach)
        rows += [rows[0] | {k: (value + end) / 2} for end in ends]
    return np.array([[row[k] for k in range(len(blocks))] for row in rows], dtype=float)


@_for_each_law
def _check(law: ShockLaw) -> None:
    names = _shape_names(law)
    if not _is_closed(law):
        with BUILDING:
            p = Named("shape parameter", {name: pt.dscalar() for name in names})
            scalar(law.log_density(p, pt.dscalar()), f"What {law.label}.log_density returns")
        _numeric(law).table(_probes(law))


@_for_each_law
def _is_smooth(law: ShockLaw) -> bool:
    return _numeric(law).is_smooth(_probes(law))


def _inside(name: str, value: ArrayLike, lower: float, upper: float) -> Values:
    """`value` as floats, all strictly between the two ends."""
    try:
        values = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be a number or an array, not {value!r}.") from None
    valid = (lower < values) & (values < upper)
    if not valid.all():
        raise ModelError(
            f"{name} must lie strictly between {lower} and {upper}, not at {values[~valid][0]:g}."
        )
    return values[()]
