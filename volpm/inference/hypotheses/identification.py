"""Whether the data tell a model's parameters apart, and which hypotheses the usual laws cover."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from weakref import WeakKeyDictionary

import numpy as np

from volpm.errors import ModelError, listed
from volpm.estimation.batches import Batch, Samples
from volpm.estimation.estimate import Estimate
from volpm.inference.hypotheses.outcome import all_zero
from volpm.inference.hypotheses.ridges import Ridge, probe_of, typical_values
from volpm.models.core.parameter import VARIANCE_ROLES
from volpm.models.tree.likelihood import Likelihood
from volpm.notes import Note

#: A ridge is ruled out at about this level of chi-square, which only roughly describes the largest
#: ratio along it. Coefficients that cannot be negative gain on one side only, and take the second.
LEVEL, ONE_SIDED = 0.02, 0.08

#: Intervals stay rough some way off a ridge, so the level falls in a sample longer than this.
SHORT = 500

#: Under this ratio, after allowing for heavy tails, the data say next to nothing against a ridge.
PLAINLY = 2.0

_OPEN: WeakKeyDictionary[Estimate, dict[Ridge, float]] = WeakKeyDictionary()


def on_ridge(estimate: Estimate, ridge: Ridge) -> dict[int, float]:
    """The values to fix for an estimate on a ridge: its zeros, and what is idle there."""
    typical = typical_values(estimate)
    idle = {k: float(typical[k]) for k in ridge.idle}
    return idle | dict.fromkeys(ridge.zeros, 0.0)


def open_ridges(estimate: Estimate) -> Mapping[Ridge, float]:
    """The ridges that the data do not rule out, each with the likelihood ratio against it."""
    from scipy.special import chdtri

    if estimate not in _OPEN:
        model, ratios = estimate.likelihood.model, {}
        for ridge in probe_of(estimate).ridges:
            level = LEVEL if model.layout.lower[list(ridge.zeros)].any() else ONE_SIDED
            level *= min(SHORT / estimate.likelihood.nobs, 1) ** 2
            critical = _scale(estimate, ridge) * chdtri(len({*ridge.zeros, *ridge.pivots}), level)
            # One climb is enough where it ends far below.
            if _ratio(estimate, ridge, False) > 5 * critical:
                continue
            if (ratio := _ratio(estimate, ridge, True)) < critical:
                ratios[ridge] = ratio
        _OPEN[estimate] = ratios
    return _OPEN[estimate]


def _scale(estimate: Estimate, ridge: Ridge) -> float:
    """The factor by which the shocks' kurtosis inflates a Gaussian likelihood ratio."""
    model = estimate.likelihood.model
    if model.gaussian and model.having(*VARIANCE_ROLES)[list(ridge.zeros)].all():
        return estimate.stages[-1].ratio_scale
    return 1.0


def _ratio(estimate: Estimate, ridge: Ridge, restarts: bool) -> float:
    """NaN where the constraints or the data allow no model on the ridge."""
    samples = Samples(1, lambda _: estimate.likelihood)
    fixed = estimate.fixed | on_ridge(estimate, ridge)
    (height,) = Batch(samples, fixed, restarts=restarts).loglik
    return float(np.maximum(2 * (estimate.loglik - height), 0.0))


def ridges_under(estimate: Estimate, tested: Sequence[int]) -> list[Ridge]:
    """The ridges on which the truth lies, or may lie, if the `tested` parameters are zero."""
    if estimate.likelihood.model.width > 1:
        return []
    probe = probe_of(estimate)
    near = [ridge for ridge in probe.ridges if {*ridge.zeros, *ridge.pivots} & {*tested}]
    certain = [ridge] if (ridge := probe.ridge(tuple(tested))) else []
    return certain or [ridge for ridge in near if ridge in open_ridges(estimate)]


def in_words(estimate: Estimate, ridge: Ridge) -> tuple[str, str]:
    """The ridge's hypothesis, and what it does."""
    labels, layout = estimate.likelihood.model.labels, estimate.likelihood.model.layout
    whole = {
        k: n for n in layout.blocks for k in layout.find(n) if {*layout.find(n)} <= {*ridge.idle}
    }
    lost = list(dict.fromkeys(whole.get(k, labels[k]) for k in ridge.idle))
    effect = f"{' and '.join(lost)} {'are' if len(lost) > 1 else 'is'} not identified"
    hypothesis = all_zero([labels[k] for k in ridge.zeros])
    return hypothesis, effect if lost else "terms that cancel are not identified"


def unidentified(
    estimate: Estimate,
    slopes: np.ndarray | None = None,
    *,
    alone: bool = False,
    steady: Callable[[Estimate], bool] = lambda _: False,
    profiled: bool = False,
) -> Iterator[Note]:
    """A note for each open ridge; with `slopes`, for each that a function of these touches.

    With `alone`, the estimate is that of one series of the user's several, fitted on its own.
    `steady` is a second test, without which no note says that the volatility may be constant.
    `profiled` intervals hold near a ridge on a bound, whose note is then grave only on top of it.
    """
    model = estimate.likelihood.model
    used = (
        range(len(estimate.theta))
        if slopes is None
        else np.flatnonzero(slopes.any(axis=0)).tolist()
    )
    for ridge in () if model.width > 1 else probe_of(estimate).ridges:
        if ridge.involved.isdisjoint(used) or (ratio := open_ridges(estimate).get(ridge)) is None:
            continue
        hypothesis, effect = in_words(estimate, ridge)
        names = [model.labels[k] for k in ridge.zeros]
        cure = f"fit.test_zero({names}) is valid; if it does not reject, drop these terms."
        if alone:
            cure = f"Fit this series alone. Then {cure}"
        elif model.graph and not model.shock_laws:
            cure = "Drop these terms, or test them in a vp.Recursion."
        on_bound = not model.layout.lower[list(ridge.zeros)].any()
        apart = ratio > max(_usual(ridge), PLAINLY * _scale(estimate, ridge))
        involved = listed(model.labels[k] for k in sorted(ridge.involved))
        lead = f"{_evidence(estimate, ridge, hypothesis, ratio, steady)}, where {effect}. So"
        if profiled and on_bound and apart:
            yield Note("model", f"{lead} read the intervals of {involved}, not their errors.")
        else:
            unsafe = f"the standard errors, p-values and intervals of {involved} are unsafe"
            yield Note("unidentified", f"{lead} {unsafe}. {cure}")


def _usual(ridge: Ridge) -> float:
    """The 5% point of the likelihood ratio's usual law."""
    from scipy.special import chdtri

    return float(chdtri(len({*ridge.zeros, *ridge.pivots}), 0.05))


def _evidence(
    estimate: Estimate,
    ridge: Ridge,
    hypothesis: str,
    ratio: float,
    steady: Callable[[Estimate], bool],
) -> str:
    """What the likelihood ratio shows. A ridge stays open at ratios that a test would reject."""
    model, scale = estimate.likelihood.model, _scale(estimate, ridge)
    shown = f"likelihood ratio {ratio:.1f}"
    if ratio > _usual(ridge):
        if scale > 1.5:
            shown += f", or {ratio / scale:.1f} after allowing for the shocks' heavy tails"
        return f"The estimate is not safely far from {hypothesis} ({shown})"
    moving = np.flatnonzero(model.having("slope", "covariate") & (estimate.theta != 0)).tolist()
    flat = model.having("memory")[list(ridge.idle)].any() and {*moving} <= {*ridge.zeros}
    quiet = flat and steady(estimate)
    lead = "There is no clear sign of changing volatility: the" if quiet else "The"
    return f"{lead} data say little against {hypothesis} ({shown})"


def check_hypothesis(estimate: Estimate, tested: list[int]) -> list[Note]:
    """Refuse a hypothesis that no test here can take; return notes on one of several series."""
    model = estimate.likelihood.model
    for k in tested:
        label, block = model.labels[k], model.layout.owners[k]
        if k in model.derived:
            raise ModelError(f"{label} follows from the other parameters here. Test those instead.")
        if not estimate.estimated[k]:
            raise ModelError(f"Fixed, so not open to a test: {label} was fixed. Leave it out.")
        if not block.admits(0.0):
            raise ModelError(
                f"{label} = 0 is outside its range {block.range_text}, so it is no hypothesis and "
                "cannot be tested. To test another value, use fit.test_linear."
            )
    null, marked = estimate.theta.copy(), np.zeros(len(estimate.theta), dtype=bool)
    null[tested], marked[tested] = 0, True
    news = list(model.layout.news)
    if marked[news].any() and not null[news].any():
        raise ModelError(
            "Without news dcc_b is not identified, so the law of this test does not hold. Use "
            "fit.test_constant_correlation()."
        )
    both = np.array([null, marked])
    for own, (theta, marks) in estimate.likelihood.by_margin(both) or [(estimate.likelihood, both)]:
        _check_constraints(own, theta, marks > 0)
    return list(_equations_at_rest(estimate, marked)) if len(model.margins) > 1 else []


def _equations_at_rest(estimate: Estimate, marked: np.ndarray) -> Iterator[Note]:
    model = estimate.likelihood.model
    drivers, memory = model.having("slope", "covariate", "spillover"), model.having("memory")
    for name, at in zip(model.layout.series, model.layout.equations, strict=True):
        left = drivers[at] & ~marked[at] & (estimate.theta[at] != 0)
        if (drivers & marked)[at].any() and not left.any() and (memory & ~marked)[at].any():
            yield Note(
                "unidentified",
                f"Under the hypothesis nothing moves the variance of {name}, so its beta is not "
                "identified and this law does not hold. Fit that series alone, and test it there.",
            )


def _check_constraints(likelihood: Likelihood, null: np.ndarray, tested: np.ndarray) -> None:
    """A hypothesis on the edge of a constraint has a cone that is not a product of half-lines."""
    if not likelihood.constraints:
        return
    values, slopes, _ = likelihood.jets(null)
    for name, value, slope in zip(likelihood.constraints, values[1:], slopes[1:], strict=True):
        if value == 0 and slope[tested].any():
            raise ModelError(
                f"This hypothesis lies on the edge of the constraint {name}, where the laws of "
                f"these tests fail. Test it on a fit without it. {likelihood.model.relaxing}"
            )
