"""A joint model, joined to its samples."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from volpm.data.calendar import on_one_calendar
from volpm.data.sample import Sample, align, covariate_columns
from volpm.errors import DataError, ModelError
from volpm.models.core.likelihood import Likelihood
from volpm.models.joint_programs import (
    JointProgram,
    joint_program,
    news,
    spillover_paths,
    state_slots,
)
from volpm.models.model import prepare
from volpm.models.multivariate.ccc import CCC


@dataclass(frozen=True, eq=False)
class JointLikelihood:
    """Everything but the parameters. It holds no compiled code.

    Attributes
    ----------
    own : tuple of Likelihood
        Each series under its model without spillovers, all on the same periods.
    state : tuple of float
        With spillovers, the pre-sample value of each of `joint_programs.state_slots`.
    notes : tuple of str
        What was done to put the series on one calendar.
    unread : pandas.Index or None
        Dates after the sample on which only some series had a return.
    """

    model: CCC
    own: tuple[Likelihood, ...]
    state: tuple[float, ...] = ()
    common_dates: bool = False
    notes: tuple[str, ...] = ()
    unread: pd.Index | None = None

    @classmethod
    def of(
        cls,
        model: CCC,
        y: Any,
        x: Any = None,
        start: Any = "sample",
        skip: int = 0,
        common_dates: bool = False,
        *,
        returns: bool = True,
    ) -> JointLikelihood:
        """From what users write. With ``returns=False``, `y` only marks the periods."""
        if not isinstance(start, str) or start != "sample":
            raise ModelError(
                f"A CCC model starts from sample means, not {start!r:.60}. Drop start=."
            )
        calendar = on_one_calendar(y, model.series, common_dates)
        covariates = {n: calendar.beside(n, c) for n, c in covariate_columns(x).items()}
        model = model.using([str(name) for name in calendar.columns], list(covariates))
        samples = []
        for k, (own_model, name) in enumerate(zip(model.own_models, calendar.columns, strict=True)):
            if own_model.terms:
                sample = prepare(own_model, calendar.series(k), covariates, returns=returns)[1]
                index = sample.index
            else:  # The dates have been checked once, for all.
                sample = prepare(own_model, calendar.values[k], returns=returns)[1]
                index = calendar.index
            samples.append(replace(sample, index=index, labelled=calendar.labelled, name=name))
        own = tuple(
            Likelihood.of(own_model, sample, "sample", skip)
            for own_model, sample in zip(model.own_models, _shared_rows(samples), strict=True)
        )
        state = () if model.diagonal else sample_state(model, [item.sample.y for item in own])
        return cls(model, own, state, bool(common_dates), calendar.notes, calendar.unread)

    @property
    def sample(self) -> Sample:
        """The first series' sample, which has the periods of all."""
        return self.own[0].sample

    @property
    def nobs(self) -> int:
        return self.own[0].nobs

    @property
    def skip(self) -> int:
        return self.own[0].skip

    @cached_property
    def returns(self) -> np.ndarray:
        return np.array([own.sample.y for own in self.own])

    @property
    def program(self) -> JointProgram:
        return joint_program(self.model)

    @property
    def columns(self) -> list[np.ndarray]:
        return [column for own in self.own for column in own.columns]

    def scalars(self, theta: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """The scalar inputs of `program`."""
        equations = theta[: self.model.layout.correlations.start]
        upper = precision[np.triu_indices(len(precision))]
        return np.concatenate([equations, upper, [self.skip], self.state])

    def equations(self) -> tuple[Likelihood, ...]:
        """Each equation as a univariate likelihood, any cross terms of ``B`` left out."""
        model = self.model
        if model.diagonal:
            return self.own
        squares = [[news(block, y) for block in model.shock_blocks] for y in self.returns]
        equations = []
        for k, (own, equation) in enumerate(zip(self.own, model.equation_models, strict=True)):
            others = [column for j, columns in enumerate(squares) if j != k for column in columns]
            x = {name: c for (name, _), c in zip(equation.covariates, others, strict=True)}
            aligned = align(own.sample.y, x, equation.terms)
            sample = replace(
                own.sample, terms=aligned.terms, history=aligned.history, columns=aligned.columns
            )
            equations.append(replace(own, model=equation, sample=sample))
        return tuple(equations)

    def paths(self, theta: np.ndarray) -> np.ndarray:
        """The volatilities and the residuals, each as ``(series, period)``."""
        if not self.model.diagonal:
            return spillover_paths(self.model, theta, self.state, self.returns)
        parts = zip(self.own, self.model.layout.equations, strict=True)
        return np.stack([own.paths(theta[part], "volatility", "e") for own, part in parts], axis=1)

    def final_state(self, theta: np.ndarray) -> np.ndarray:
        """With spillovers, the `state` from which the path goes on after the sample."""
        volatility, e = self.paths(theta)
        length, slots = len(self.sample), state_slots(self.model)
        before = dict(zip(slots, self.state, strict=True))

        def value(block: str, series: int, lag: int) -> float:
            if lag > length:
                return before[block, series, lag - length]
            return float(
                volatility[series, -lag] ** 2 if block == "beta" else news(block, e[series, -lag])
            )

        return np.array([value(*slot) for slot in slots])

    def loglik(self, theta: np.ndarray, paths: np.ndarray | None = None) -> float:
        """The Gaussian log-likelihood, refused if a variance breaks down."""
        volatility, e = self.paths(theta) if paths is None else paths
        if not (valid := np.isfinite(volatility) & np.isfinite(e) & (volatility > 0)).all():
            row, series = np.argwhere(~valid.T)[0]
            raise ModelError(
                f"At these parameters the variance of {self.model.names[series]!r} is "
                f"{volatility[series, row] ** 2:g} {self.sample.place(row)}. Check the parameters, "
                "and that the returns are in the units they were estimated in."
            )
        return float(self.period_logliks(theta, (volatility, e))[self.skip :].sum())

    def period_logliks(self, theta: np.ndarray, paths: Any = None) -> np.ndarray:
        """The Gaussian log density of each period, skipped ones included."""
        volatility, e = self.paths(theta) if paths is None else paths
        factor = np.linalg.cholesky(self.model.layout.correlation(theta))
        white = np.linalg.inv(factor) @ (e / volatility)
        constant = len(e) * math.log(2 * math.pi) / 2 + np.log(factor.diagonal()).sum()
        squares = np.einsum("it,it->t", white, white)
        return np.asarray(-constant - squares / 2 - np.log(volatility).sum(axis=0))


def sample_state(model: CCC, returns: Any) -> tuple[float, ...]:
    """Each pre-sample variance is the mean squared return, and each shock term its own mean."""
    means = {
        (block, k): float(np.mean(news("alpha" if block == "beta" else block, y)))
        for block in (*model.shock_blocks, "beta")
        for k, y in enumerate(returns)
    }
    return tuple(means[block, k] for block, k, _ in state_slots(model))


def _shared_rows(samples: list[Sample]) -> list[Sample]:
    """Gaps at the ends of one series' covariates shorten every series."""
    if not any(sample.terms for sample in samples):
        return samples
    first, last = max(s.index[0] for s in samples), min(s.index[-1] for s in samples)
    if last < first:
        raise DataError("The series' covariates have no period in common. Check their gaps.")
    return [s.rows(s.index.get_loc(first), s.index.get_loc(last) + 1) for s in samples]
