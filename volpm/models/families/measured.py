"""What the families that observe a realized measure share."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from html import escape
from typing import ClassVar

import numpy as np

from volpm.data.sample import Sample, Term
from volpm.errors import DataError, ModelError
from volpm.models.core.parameter import Parameter
from volpm.models.families.family import Family

SIGMA = Parameter("sigma_u", lower=0, strict=True, role="measurement")

#: A measure's mean lies within this factor of the mean squared return, even without the night.
PLAUSIBLE = 5.0


@dataclass(frozen=True)
class Measured(Family):
    """A family that gives a law to the logarithm of `measure`, a column of `x`."""

    measure: str
    signed_covariates: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not isinstance(self.measure, str) or self.measure in ("", "returns", "volatility"):
            raise ModelError(
                "measure is the name of a column of x, other than 'returns' and 'volatility', as "
                f"in vp.fit(vp.{type(self).__name__}('rv'), y, x={{'rv': series}})."
            )

    @property
    def own_terms(self) -> tuple[Term, ...]:
        return (Term(self.measure, 0, "log", "observed"),)

    def _logs(self, sample: Sample) -> np.ndarray:
        return sample.columns[sample.terms.index(self.own_terms[0])]

    def check_terms(self, sample: Sample) -> None:
        if (wrong := ~np.isfinite(logs := self._logs(sample))).any():
            row = int(wrong.argmax())
            raise DataError(
                f"The measure {self.measure!r} is {'negative' if np.isnan(logs[row]) else 'zero'} "
                f"{sample.place(row)} ({wrong.sum():,} such rows in all), but a realized variance "
                "is positive. Drop those days from y and x, as with y[rv > 0]; or, if it is a "
                "logarithm, pass its exponential."
            )

    def sample_notes(self, sample: Sample) -> Iterator[str]:
        if len(sample) < 50 or not (square := np.mean(sample.y**2)):
            return
        measure = np.exp(self._logs(sample))
        ratio, squared = measure.mean() / square, np.mean(measure**2) / square
        if not 1 / PLAUSIBLE < ratio < PLAUSIBLE:
            cure = f"multiply it by {100 ** np.round(-np.log10(ratio) / 2):g}"
            if 1 / PLAUSIBLE < squared < PLAUSIBLE:
                cure = "it looks like a volatility, so square it"
            elif not 1 / 3 < ratio * 100 ** np.round(-np.log10(ratio) / 2) < 3:
                cure = (
                    "if it is annual, divide it by the days in a year; if a volatility, square it"
                )
            yield (
                f"The measure {self.measure!r} averages {ratio:.3g} times the squared returns, so "
                f"it is not in their units squared: {cure}."
            )

    @property
    def _html(self) -> str:
        name = escape(self.measure).replace("{", "&#123;").replace("}", "&#125;")
        return f"<i>{name}</i><sub>{{t}}</sub>"
