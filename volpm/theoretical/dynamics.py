"""A model at given parameters, under a law for its shocks: what every theoretical result reads."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from volpm.arguments import random_generator
from volpm.errors import DataError
from volpm.models.core.forms import Forms, LinearForms, Point
from volpm.models.core.quadrature import FINE, QuadratureLaw, ResidualLaw
from volpm.models.laws import ShockLaw
from volpm.models.tree.programs import series_paths, state_near
from volpm.models.tree.specification import Specification, Start
from volpm.models.univariate.closed_forms import closed_forms
from volpm.models.univariate.durations import with_duration_law
from volpm.models.univariate.model import Model


class ModelLaw(QuadratureLaw):
    """A shock law at one shape."""

    bounded, grid, pole_index = False, FINE.nodes, 1.0

    def __init__(self, law: ShockLaw, shape: dict[str, np.ndarray]) -> None:
        self._law, self._shape = law, {name: float(value) for name, value in shape.items()}
        self.name = f"{type(law).__name__} shocks"
        self.tail_index = float(law.tail_index(**self._shape))
        self.exponential_rate = float(law.exponential_rate(**self._shape))

    @cached_property
    def log_weights(self) -> np.ndarray:
        return self._law._log_weights(FINE, **self._shape)

    def draw(self, size: int, seed: object) -> np.ndarray:
        return self._law.sample(size, seed=seed, **self._shape)

    def partial_moments(self, order: float) -> tuple[float, float]:
        upper, lower = self._law.partial_moments(order, **self._shape)
        return float(upper), float(lower)


class MovingLaw(QuadratureLaw):
    """One that depends on the state, of which nothing is known beforehand."""

    name, bounded, grid = "the model's law", False, FINE.nodes

    def __init__(self, log_densities: np.ndarray | float = np.nan) -> None:
        """Those of one period, on the `grid`."""
        self._logs = log_densities

    @property
    def log_weights(self) -> np.ndarray:
        return np.asarray(np.fmax(self._logs, -np.inf) + FINE.log_widths)

    def draw(self, size: int, seed: object) -> np.ndarray:
        raise NotImplementedError("Its shocks are not independent.")


@dataclass(frozen=True, eq=False)
class Dynamics:
    """A model with one step at `theta`.

    Attributes
    ----------
    columns : sequence of arrays, or None
        A sample of each of the model's terms. Wherever a path is run, they stay at their means.
    residuals : array or None
        Standardised residuals with a row for each observed series, to stand in for its law.
    """

    model: Specification
    theta: np.ndarray
    columns: Sequence[np.ndarray] | None = None
    residuals: np.ndarray | None = None

    @cached_property
    def laws(self) -> list[QuadratureLaw]:
        """Of each observed series' shocks."""
        if self.residuals is not None:
            return [*map(ResidualLaw, np.atleast_2d(self.residuals))]
        model = with_duration_law(self.model)
        own = [*map(ModelLaw, model.shock_laws, model.shapes(self.theta))]
        return own or [MovingLaw() for _ in model.drivers]  # type: ignore[return-value]

    @property
    def law(self) -> QuadratureLaw:
        return self.laws[0]

    @property
    def independent(self) -> bool:
        """Whether the shocks are."""
        return not isinstance(self.law, MovingLaw)

    @cached_property
    def forms(self) -> Forms:
        if not isinstance(model := self.model, Model):
            p = model.layout.named(self.theta.tolist())
            return Forms(Point(p, self.law, (), None, model.name, model.label))
        first, count = len(model.mean.terms), len(model.covariate_terms)
        own = None if self.columns is None else self.columns[first : first + count]
        return closed_forms(model, self.theta, self.law, own)

    @property
    def linear(self) -> LinearForms | None:
        """The closed forms, if the family has them."""
        return self.forms if isinstance(self.forms, LinearForms) else None

    @cached_property
    def has_covariates(self) -> bool:
        """Whether the variance reads a column to which the model gives no law."""
        own = (term for family in self.model.families for term in family.own_terms)
        return bool(self.model.having("covariate").any()) or any(t.role != "observed" for t in own)

    @cached_property
    def levels(self) -> list[float]:
        """Where each term is held. Theory is of periods without a multiplier."""
        if self.columns is None and self.has_covariates:
            raise DataError("The level of the variance depends on the covariates. Pass x.")
        levels = [0.0] * len(self.model.terms)
        levels[: len(self.columns or ())] = [float(own.mean()) for own in self.columns or ()]
        for term, k in self.model.term_positions:
            levels[term] *= self.model.roles[k] != "multiplier"
        return levels

    @cached_property
    def start(self) -> Start:
        """One of the right size."""
        if level := self.linear and self.linear.resting_variance():
            return "first", (level,)
        return self.model.resting(self.theta, self.levels, None)

    @cached_property
    def first_variance(self) -> float:
        kind, settings = self.start
        row = [*np.ones((self.model.width, 1)), *np.reshape(self.levels, (-1, 1))]
        if kind == "first":
            return settings[0]
        return float(
            series_paths(self.model, kind, self.theta, settings, row, ["variance"])[0, 0, 0]
        )

    def state_at(self, variance: float) -> np.ndarray:
        start = "first" if self.model.width == 1 else "sample"
        return state_near(self.model, self.theta, self.levels, variance, start)  # type: ignore[arg-type]

    def drawn(self, length: int, seed: int | None) -> list[np.ndarray]:
        """The columns of a simulation."""
        columns = [np.full(length, level) for level in (*[0.0] * self.model.width, *self.levels)]
        generator = random_generator(seed)
        for k, law in zip(self.model.drivers, self.laws, strict=True):
            columns[k] = law.draw(length, generator)
        return columns
