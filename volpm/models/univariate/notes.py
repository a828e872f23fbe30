"""What the data cannot decide in a leaf: its multipliers, and covariates that repeat its news."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from volpm.data.sample import Sample
from volpm.models.tree.observed import Observed
from volpm.models.tree.specification import Leaf
from volpm.models.univariate.step import FamilyStep
from volpm.notes import Note

#: A multiplier that acts in fewer periods than this has no sound standard error.
FEW_EVENTS = 10


def rare_multipliers(model: Leaf, sample: Sample, free: np.ndarray) -> Iterator[Note]:
    """The estimate fits its own few shocks, which leaves the sandwich little to measure."""
    for term, k in model.term_positions:
        if free[k] and model.roles[k] == "multiplier":
            squares = (sample.columns[term] - np.median(sample.columns[term])) ** 2
            if (count := squares.sum() ** 2 / (squares @ squares)) < FEW_EVENTS:
                yield Note(
                    "model",
                    f"{model.labels[k]} rests on about {count:.0f} period(s), so its standard "
                    "error and p-value are too small. Read its interval.",
                )


def repeated_news(
    model: Leaf, step: FamilyStep, observed: Observed, theta: np.ndarray, free: np.ndarray
) -> Iterator[Note]:
    """A covariate that repeats the news is not identified beside it."""
    if not (names := [name for name in step.news_names if name in step.taps]):
        return
    news = observed.paths(theta, *(f"carried:{name}" for name in names))
    depth, units = max(step.taps[name][-1] for name in names), step.family.state_units
    for place, k in model.term_positions:
        term = model.terms[place]
        if model.roles[k] != "covariate" or not free[k] or not 1 <= term.lag <= depth:
            continue
        target = observed.sample.columns[place][term.lag :]
        if term.form == "variance" and not isinstance(units, str):
            target = target ** (units / 2 or 1)
        design = news[:, : -term.lag].T
        left = target - design @ np.linalg.lstsq(design, target)[0]
        if left @ left < 1e-10 * (target @ target):
            yield Note(
                "unidentified",
                f"Covariate {term.name!r} repeats the model's own news, so "
                f"pi[{term.label}] is not identified beside {' and '.join(names)}: only "
                "their sum is. Drop the covariate.",
            )
