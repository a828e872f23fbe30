"""A backtest repeated on samples of its own fitted model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from volpm.estimation.estimate import Estimate
from volpm.inference.evaluation.provenance import Risks, Statistics
from volpm.inference.hypotheses.bootstrap import Resampling
from volpm.parallel.running import run
from volpm.studies.rolling import Question, answers, estimate_windows

#: A repetition refits at most so often in a window's length. More often moves next to nothing.
REFITS_A_WINDOW = 5


def repeated(
    question: Question,
    stops: range,
    whole: Estimate,
    factors: np.ndarray | float,
    statistics: Statistics,
    count: int,
    generator: np.random.Generator,
) -> list[np.ndarray]:
    """`whole` is the estimate on all returns, divided by `factors`.

    Samples whose backtest fails are left out.
    """
    plan = question.plan
    stops = range(stops.start, stops.stop, max(stops.step, plan.window // REFITS_A_WINDOW))
    resampling = Resampling(whole, whole, from_law=plan.source == "law")
    batches = (draw() for draw in resampling.draws(count, generator))
    samples = (y * factors for paths in batches for y in paths[0].swapaxes(0, 1))
    job = (question, stops, statistics)
    rows = run(_once, job, samples, total=count, description="Bootstrapping", interpreted=True)
    return [row for row in rows if row is not None]


def _once(job: tuple[Question, range, Callable], observed: np.ndarray) -> np.ndarray | None:
    question, stops, statistics = job
    if not np.isfinite(observed).all():
        return None
    plan = replace(question.plan, sample=question.plan.sample.observing(observed))
    outcomes = estimate_windows(plan, stops)
    if isinstance(outcomes[0], str):
        return None
    forecasts = answers(question._replace(plan=plan), stops, outcomes)
    if not np.isfinite(forecasts).all():
        return None
    return np.asarray(statistics(Risks(plan.returns[0, plan.window :], *forecasts)))
