"""A mean and multipliers around any step."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import SimpleNamespace

import pytensor.tensor as pt

from volpm.models.core.law import Law
from volpm.models.core.names import Named, Tensor, Tensors
from volpm.models.core.step import (
    Imposed,
    Observation,
    Observe,
    Presample,
    Read,
    StartKind,
    Step,
    real,
    scan,
)
from volpm.models.means import Mean

LOG_MULTIPLIER = "log_multiplier"


class AffineStep(Step):
    """``y = mean + exp(c'x / 2) u``, where `inner` is the step of ``u``.

    It carries ``y`` and ``e``. Those of `inner` by the same names are these, unless `renamed`.
    Its terms are the regressors, then those of `inner` with the multipliers at `scaling`.
    """

    def __init__(
        self, inner: Step, mean: Mean, p: Named, scaling: slice, renamed: Mapping[str, str]
    ) -> None:
        self.inner, self.mean, self.p, self.scaling, self.renamed = inner, mean, p, scaling, renamed
        self.lags = {name: list(lags) for name, lags in (("y", mean.ar), ("e", mean.ma)) if lags}
        self.taps, self.shapes = self._named(inner.taps), self._named(inner.shapes)
        self.taps |= {n: sorted({*lags, *self.taps.get(n, ())}) for n, lags in self.lags.items()}
        # Windows come last in a state.
        self.taps = dict(sorted(self.taps.items(), key=lambda item: item[0] in self.shapes))

    def _named(self, values: Mapping[str, Tensor]) -> Tensors:
        return {self.renamed.get(name, name): value for name, value in values.items()}

    def _own(self, x: Sequence[Tensor]) -> list[Tensor]:
        """The terms of `inner`."""
        return [*x[len(self.mean.terms) : self.scaling.start], *x[self.scaling.stop :]]

    def _factor(self, x: Sequence[Tensor], power: float = 1.0) -> Tensor:
        """A `power` of the multiplier, from each term's value or whole column."""
        if not (values := x[self.scaling]):
            return real(1.0)
        pairs = zip(self.p[LOG_MULTIPLIER].values(), values, strict=True)
        return pt.exp(power * sum(coefficient * value for coefficient, value in pairs))

    def _mean(self, read: Read, x: Sequence[Tensor], variance: Tensor) -> Tensor:
        past = {name: {lag: read(name, lag) for lag in self.lags.get(name, ())} for name in "ye"}
        regressors = {term.label: value for term, value in zip(self.mean.terms, x, strict=False)}
        return real(self.mean.value(self.p, SimpleNamespace(**past), regressors, variance))

    def advance(
        self, read: Read, row: Sequence[Tensor], observe: Observe, imposed: Imposed
    ) -> tuple[Tensors, Tensors]:
        own: Tensors = {}

        def bare(number: int, law: Law) -> Observation:
            if number:
                return observe(number, law)
            mean = self._mean(read, row, (factor := self._factor(row)) * law.variance)
            _, own["y"], own["e"], z = observe(0, law.moved(mean, factor))
            e = own["e"] * self._factor(row, -0.5)
            return Observation(law, law.mean + e, e, z)

        carried, states = self.inner.advance(
            lambda name, lag: read(self.renamed.get(name, name), lag),
            self._own(row),
            bare,
            imposed and (imposed[0], imposed[1] * self._factor(row, -1)),
        )
        return self._named(carried) | own, states

    def residuals(self, columns: Sequence[Tensor]) -> Tensor:
        if self.mean.is_zero:
            return columns[0]
        # A volatility in the mean cannot be known yet: the returns' own variance stands in.
        level = pt.mean(columns[0])
        spread = pt.mean((columns[0] - level) ** 2)

        def residual(read: Read, y: Tensor, *row: Tensor) -> tuple[Tensors, Tensors]:
            e = y - self._mean(read, row, spread)
            return {"y": y, "e": e}, {"e": e}

        return scan(residual, columns, self.lags, {"y": level, "e": 0.0})[1]["e"]

    def _bare(self, columns: Sequence[Tensor]) -> list[Tensor]:
        """The columns of `inner`."""
        return [self.residuals(columns) * self._factor(columns[1:], -0.5), *self._own(columns[1:])]

    def first_variance(self, columns: Sequence[Tensor]) -> Tensor | None:
        if (own := self.inner.first_variance(self._bare(columns))) is None:
            return None
        return own * self._factor([column[0] for column in columns[1:]])

    def presample(
        self, start: StartKind, columns: Sequence[Tensor], settings: Sequence[Tensor]
    ) -> Presample:
        level, own = pt.mean(columns[0]), []
        if settings:
            own = [settings[0] * self._factor([column[0] for column in columns[1:]], -1)]
            level = self.mean.resting_level(self.p, own[0])
        if returns := settings[1:]:  # arch's rule holds those back for the mean's lags.
            level = [*returns, *[level] * (self.taps["y"][-1] - len(returns))]
        before = self.inner.presample(start, self._bare(columns), own)
        return self._named(before) | {"y": level, "e": 0.0}

    def constraints(self, residuals: Sequence[Tensor], x: Sequence[Tensor]) -> Tensors:
        own = self.inner.constraints([residuals[0] * self._factor(x, -0.5)], self._own(x))
        return self.mean.constraints(self.p) | own

    def invertibility(self, e: Tensor, states: Tensors, z: Tensor) -> Tensor:
        return self.inner.invertibility(e, states, z)
