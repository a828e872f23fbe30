"""All that the packages outside `models` know of a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from volpm.data.sample import Sample, Term, align, covariate_columns
from volpm.errors import ModelError
from volpm.models.core.correlation import Correlation
from volpm.models.core.declaration import Declaration
from volpm.models.core.layout import Layout
from volpm.models.core.step import StartKind, Step

if TYPE_CHECKING:
    from volpm.models.core.likelihood import Likelihood

#: The roles of the parameters that move the variance. The others are "mean", "arma", "shape" and
#: "correlation". Of a user's parameters, ``omega`` is the level and ``beta`` the memory.
VARIANCE_ROLES = ("level", "memory", "slope", "power", "covariate", "spillover")
#: A kind of start-up, and its numbers.
Start = tuple[StartKind, tuple[float, ...]]


class Margin(NamedTuple):
    """The model of one series on its own, and its parts of the parameters and of the terms."""

    model: Specification
    parameters: slice
    terms: slice


class Part(NamedTuple):
    """A likelihood that decides some of a model's parameters.

    `positions` places its own among them; -1 marks one that the model lacks.
    """

    likelihood: Likelihood
    positions: np.ndarray
    series: int | None = None


class Specification(ABC):
    """A model as its parameters, the columns that it reads, and its step.

    Its observed series are numbered: the returns, then the terms whose role is "observed". Arrays
    of parameters and states may have leading axes of draws.
    """

    #: Whether the step can be started at any variance, which the theory needs.
    has_state_at: ClassVar[bool] = False
    #: The user's family or recursion.
    family: Declaration
    layout: Layout
    terms: tuple[Term, ...]
    #: The role of each parameter.
    roles: np.ndarray
    #: Each observed series' law of shocks, if all have one whose shape never moves; else empty.
    shock_laws: tuple[Any, ...]
    label: str

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}  # type: ignore[arg-type]

    @abstractmethod
    def lower(self, parameters: Sequence[Any]) -> Step:
        """The step, at one symbolic scalar for each label."""

    @abstractmethod
    def starts(self, likelihood: Likelihood) -> Iterator[np.ndarray]:
        """Points for the search to start from: the first, then any restarts."""

    @abstractmethod
    def resting(self, theta: np.ndarray, levels: Sequence[float], variance: float | None) -> Start:
        """A start for a simulation, with the terms at `levels`: at rest, or at `variance`."""

    @abstractmethod
    def shapes(self, theta: np.ndarray) -> list[dict[str, Any]]:
        """The keywords of each of `shock_laws`."""

    @property
    def labels(self) -> tuple[str, ...]:
        """The labels of the parameters, in the order of every result."""
        return self.layout.labels

    @property
    def width(self) -> int:
        """The number of series of returns."""
        return 1

    @property
    def several(self) -> bool:
        """Whether the model is of several series, known or not."""
        return False

    @property
    def correlation(self) -> Correlation | None:
        """What joins the shocks of several series."""
        return None

    @cached_property
    def margins(self) -> tuple[Margin, ...]:
        return (Margin(self, slice(None), slice(None)),)

    @property
    def separable(self) -> bool:
        """Whether the paths of several series are those of their `margins`, run one by one."""
        return False

    @property
    def anonymous(self) -> Specification:
        """The model that is compiled in place of this one."""
        return self

    @cached_property
    def drivers(self) -> tuple[int, ...]:
        """Where each observed series lies among the returns and the terms."""
        own = (k for k, term in enumerate(self.terms, self.width) if term.role == "observed")
        return (*range(self.width), *own)

    @property
    def order(self) -> Sequence[int]:
        """The order in which a period's observations are drawn."""
        return range(len(self.drivers))

    @property
    def predictable(self) -> bool:
        """Whether the law of a return is known a period ahead."""
        return True

    @property
    def gaussian(self) -> bool:
        """Whether the likelihood is the Gaussian quasi-likelihood."""
        return bool(self.shock_laws) and all(law.gaussian for law in self.shock_laws)

    @property
    def term_positions(self) -> tuple[int, ...]:
        """The coefficient of each term, if every term has one of its own."""
        return ()

    def having(self, *roles: str) -> np.ndarray:
        """Which parameters have one of these roles."""
        return np.array([role in roles for role in self.roles.tolist()], dtype=bool)

    def using(self, names: Sequence[str], params: Any = None) -> Specification:
        """This model, settled by the names of the columns of `x` and by any given parameters."""
        return self

    def prepare(self, y: Any, x: Any, common_dates: bool = False) -> tuple[Specification, Sample]:
        """The settled model, and the checked data that it reads."""
        if common_dates:
            raise ModelError("common_dates= is for several series. Drop it, or use vp.CCC.")
        columns = covariate_columns(x)
        return self.using(list(columns)), align(y, columns, self.terms)

    def observations(self, y: Any) -> tuple[Any, Sequence[str]]:
        """The returns that the step reads, from what the user passed, and notes on that."""
        return y, ()

    def check_terms(self, sample: Sample) -> None:
        """Refuse covariates that the step cannot take."""
        return

    def started(self, sample: Sample, start: Any) -> tuple[Sample, Start]:
        """The sample and the start-up that the user's `start` stands for."""
        if not isinstance(start, str) or start != "sample":
            raise ModelError(
                f"{self.label} starts from sample means, not {start!r:.60}. Drop start=."
            )
        return sample, ("sample", ())

    def held_back(self, start: StartKind) -> int:
        """How many of the first returns the start-up conditions on."""
        return 0

    def least_squares(self, sample: Sample) -> tuple[dict[str, Any], np.ndarray]:
        """Starting values for the mean, and their residuals."""
        return {}, sample.y

    def units(self, likelihood: Likelihood) -> tuple[np.ndarray, np.ndarray]:
        """Each parameter's unit for this sample is ``exp(a + B @ theta)``; returns `a` and `B`."""
        fixed, variable = self.layout.powers
        log_deviation = 0.5 * np.log(likelihood.mean_start[1])
        return fixed * log_deviation, variable * log_deviation

    def stages(
        self, likelihood: Likelihood, fixed: Mapping[int, float], estimator: str | None
    ) -> list[Part]:
        """The likelihoods to maximise in turn. Correlations that none covers come last."""
        return [Part(likelihood, np.arange(len(self.layout)))]

    def simpler(self, likelihood: Likelihood) -> tuple[Part, str] | None:
        """A likelihood and an estimator whose estimate is the best point to start from."""
        return None

    def equations(self, likelihood: Likelihood) -> list[Part]:
        """A likelihood of its own for each of several series, where their variances allow it."""
        return []

    def constraint_names(self, names: Sequence[str]) -> tuple[str, ...]:
        """The constraints of `anonymous`, in this model's words."""
        return tuple(names)

    def expected_variance(self, theta: np.ndarray, state: np.ndarray, x: np.ndarray) -> np.ndarray:
        """``E s^2`` as ``(series, draw, step)``; NaN for a series without a closed form."""
        return np.full((self.width, len(theta), len(x)), np.nan)

    def infinite_steps(
        self, theta: np.ndarray, state: np.ndarray, x: np.ndarray, power: float = 1.0
    ) -> np.ndarray:
        """By series, the steps at which this `power` of the variance is known to have no mean."""
        return np.zeros((self.width, len(x)), dtype=bool)

    def linear_mean(self, theta: np.ndarray, state: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The expected returns, and their response to a unit residual at step 1.

        Each is ``(series, draw, step)``, and NaN for a series whose mean must be simulated.
        """
        return np.full((2, self.width, len(theta), len(x)), np.nan)

    def simulated(self, returns: np.ndarray, volatility: np.ndarray) -> Mapping[str, np.ndarray]:
        """More columns for a simulated path."""
        return {}

    def notes(self, theta: np.ndarray, residuals: np.ndarray) -> list[str]:
        """What a reader should know of the model at these parameters."""
        return self.family.notes(dict(zip(self.labels, theta.tolist(), strict=True)), residuals)

    def estimate_notes(
        self, likelihood: Likelihood, theta: np.ndarray, free: np.ndarray
    ) -> Iterator[str]:
        """What the data cannot decide in this kind of model."""
        return iter(())

    def printed(self) -> list[str]:
        """The equations as HTML, a line each."""
        return []


def own_roles(family: Declaration, layout: Layout) -> dict[str, str]:
    """The role of each block that a family or a recursion declares."""
    named = {block.units: "power" for block in layout.owners} | {"omega": "level", "beta": "memory"}
    return {block.name: named.get(block.name, "slope") for block in family.parameters()}
