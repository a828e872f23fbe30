"""What every model of several series derives from its margins and its correlations."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from volpm.data.calendar import on_one_calendar
from volpm.data.sample import Sample, Term, covariate_columns
from volpm.models.core.correlation import Correlation
from volpm.models.core.likelihood import Likelihood
from volpm.models.core.programs import state_slices
from volpm.models.core.specification import Margin, Part, Specification
from volpm.models.multivariate.layout import JointLayout


class Several(Specification):
    """Each series has a model of its own, to whose equation any spillovers are added."""

    several: ClassVar[bool] = True

    if TYPE_CHECKING:
        series: Any

        @property
        def layout(self) -> JointLayout: ...

        @property
        def own_models(self) -> tuple[Specification, ...]: ...

    @abstractmethod
    def of_series(self, names: Sequence[str], covariates: Sequence[str]) -> Several:
        """This model with its series and covariates settled, given the data's column names."""

    @property
    def width(self) -> int:
        return len(self.own_models)

    @cached_property
    def correlation(self) -> Correlation:
        return self.layout.correlation

    @cached_property
    def margins(self) -> tuple[Margin, ...]:
        firsts = accumulate((len(own.terms) for own in self.own_models), initial=0)
        return tuple(
            Margin(own, slice(at.start, at.start + len(own.labels)), slice(k, k + len(own.terms)))
            for own, at, k in zip(self.own_models, self.layout.equations, firsts, strict=False)
        )

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        return tuple(term for own in self.own_models for term in own.terms)

    @property
    def known_in_advance(self) -> frozenset[str]:
        return frozenset().union(*(own.known_in_advance for own in self.own_models))

    @cached_property
    def roles(self) -> np.ndarray:
        roles = np.full(len(self.layout), "correlation")
        roles[: self.layout.first] = "spillover"
        for own, at, _ in self.margins:
            roles[at] = own.roles
        return roles

    @property
    def term_positions(self) -> tuple[int, ...]:
        if any(own.terms and not own.term_positions for own in self.own_models):
            return ()
        return tuple(at.start + k for own, at, _ in self.margins for k in own.term_positions)

    @cached_property
    def shock_laws(self) -> tuple[Any, ...]:
        return tuple(own.shock_laws[0] for own in self.own_models)

    @property
    def mean_needs_volatility(self) -> bool:
        return any(own.mean_needs_volatility for own in self.own_models)

    def shapes(self, theta: np.ndarray) -> list[dict[str, Any]]:
        return [own.shapes(theta[..., at])[0] for own, at, _ in self.margins]

    def prepare(self, y: Any, x: Any, common_dates: bool = False) -> tuple[Specification, Sample]:
        calendar = on_one_calendar(y, self.series, bool(common_dates))
        columns = covariate_columns(x)
        model = self.of_series([str(name) for name in calendar.columns], list(columns))
        model.check_terms(sample := calendar.sample(columns, model.terms))
        return model, sample

    def check_terms(self, sample: Sample) -> None:
        for own, _, at in self.margins if self.terms else ():
            own.check_terms(replace(sample, terms=own.terms, columns=sample.columns[at]))

    def constraint_names(self, names: Sequence[str]) -> tuple[str, ...]:
        parts = (name.split(":", 1) for name in names)
        return tuple(f"{text} for {self.layout.series[int(k)]}" for k, text in parts)

    def units(self, likelihood: Likelihood) -> tuple[np.ndarray, np.ndarray]:
        """A spillover's unit is the ratio of the two variances."""
        size, logs = len(self.layout), [np.log(own.mean_start[1]) for own in likelihood.margins]
        offset, slopes = np.zeros(size), np.zeros((size, size))
        cells = self.layout.equation_cells
        offset[: len(cells)] = [logs[cell.target] - logs[cell.source] for cell in cells]
        for own, (_, at, _) in zip(likelihood.margins, self.margins, strict=True):
            offset[at], slopes[at, at] = own.model.units(own)
        return offset, slopes

    def starts(self, likelihood: Likelihood) -> Iterator[np.ndarray]:
        """The margins' starts side by side, without spillovers."""
        rho = np.corrcoef(likelihood.sample.y)[self.correlation.pairs]
        for points in zip(*(own.model.starts(own) for own in likelihood.margins), strict=False):
            theta = np.append(np.zeros(self.correlation.first), rho)
            for point, margin in zip(points, self.margins, strict=True):
                theta[margin.parameters] = point
            yield theta

    def equations(self, likelihood: Likelihood) -> list[Part]:
        pairs = enumerate(zip(likelihood.margins, self.layout.equations, strict=True))
        return [Part(own, np.arange(at.start, at.stop), k) for k, (own, at) in pairs]

    def equation_stages(self, likelihood: Likelihood, fixed: Mapping[int, float]) -> list[Part]:
        """Each equation's own stages in turn."""
        stages = []
        for own, at, series in self.equations(likelihood):
            held = {k: fixed[position] for k, position in enumerate(at) if position in fixed}
            for part, positions, _ in own.model.stages(own, held, None):
                stages.append(Part(part, np.where(positions < 0, -1, at[positions]), series))
        return stages

    def _each(
        self, method: str, theta: np.ndarray, state: np.ndarray, x: np.ndarray, *rest: float
    ) -> list[np.ndarray]:
        return [
            getattr(own, method)(theta[:, at], state[:, past], x[:, terms], *rest)
            for (own, at, terms), past in state_slices(self)
        ]

    def infinite_steps(
        self, theta: np.ndarray, state: np.ndarray, x: np.ndarray, power: float = 1.0
    ) -> np.ndarray:
        return np.concatenate(self._each("infinite_steps", theta, state, x, power))

    def linear_mean(self, theta: np.ndarray, state: np.ndarray, x: np.ndarray) -> np.ndarray:
        # With spillovers the means are zero, and read nothing of these parts of the state.
        return np.concatenate(self._each("linear_mean", theta, state, x), axis=1)
