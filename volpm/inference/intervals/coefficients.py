"""P-values and intervals for single coefficients, which respect the parameter space."""

from __future__ import annotations

import math
import warnings
from numbers import Real
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from volpm.errors import ModelError, VolpmWarning, listed, unknown_name
from volpm.estimation.estimate import estimate_model
from volpm.inference.covariance.information import Information, information_of
from volpm.inference.hypotheses.identification import unidentified
from volpm.inference.intervals.profile import affordable, profile_intervals
from volpm.inference.intervals.studentised import bootstrap_multiples

METHODS = ("wald", "profile", "bootstrap")

#: Taking their mean from the sample shortens the memory of correlations, as it does that of an
#: autoregression: by about this over the number of periods, however many series there are.
SHORTENING = 6.0

#: Beyond this many series, the further bias of the full likelihood outgrows its standard errors.
#: That of the composite likelihood does not grow.
WIDEST_UNBIASED = 10


def pvalues(values: np.ndarray, errors: np.ndarray, lower: np.ndarray) -> np.ndarray:
    """Of each coefficient being zero: one-sided where it cannot be negative, so 0.5 at zero."""
    tails = np.vectorize(math.erfc, [float])(np.abs(values / errors) / math.sqrt(2))
    return np.where(lower >= 0, tails / 2, tails)


def check_coverage(name: str, level: float) -> None:
    if not isinstance(level, Real) or not 0.5 <= level < 1:
        raise ModelError(
            f"{name} is the coverage, from 0.5 to below 1, such as 0.95; not {level!r}."
        )


def intervals(
    values: np.ndarray, errors: np.ndarray, lower: np.ndarray, upper: np.ndarray, level: float
) -> np.ndarray:
    """Normal intervals cut at the bounds, a row for each coefficient."""
    reach = _critical(level) * errors
    return np.column_stack([np.maximum(values - reach, lower), np.minimum(values + reach, upper)])


def _critical(level: float) -> float:
    check_coverage("level", level)
    return NormalDist().inv_cdf((1 + level) / 2)


class Intervals(NamedTuple):
    """A row of ends for each parameter, and the method that gave it."""

    ends: np.ndarray
    methods: list[str]


def default_method(information: Information) -> str:
    """A ratio needs a maximum to fall from."""
    return "profile" if information.estimate.converged and affordable(information) else "wald"


def intervals_by(
    method: str | None,
    information: Information,
    kind: str,
    errors: np.ndarray,
    level: float,
    samples: int = 0,
    seed: object = 0,
) -> Intervals:
    """By one of `METHODS` or the best, for the first parameters, whose `errors` are given."""
    if method is not None and (not isinstance(method, str) or method not in METHODS):
        raise ModelError(unknown_name("method", method, METHODS))
    estimate, layout, own = information.estimate, information.model.layout, slice(len(errors))
    if method == "bootstrap" and information.varying.any():
        if (samples + 1) * (1 - level) < 1 - 1e-9 and level < 1:
            raise ModelError(
                f"{samples} samples do not reach a level of {level}. Raise bootstrap=."
            )
        multiples, notes = bootstrap_multiples(
            information, kind, level, _critical(level), samples, seed
        )
        errors = errors * multiples[own] / _critical(level)
        for note in (*notes, *unidentified(estimate)):
            warnings.warn(note, VolpmWarning, stacklevel=3)
    ends = intervals(estimate.theta[own], errors, layout.lower[own], layout.upper[own], level)
    methods = np.full(len(ends), method or "wald", dtype=object)
    if method is None and layout.memory:
        last = list(information.model.dependence.maximised)
        ends[last], methods[last] = _of_dynamics(information, kind, level, ends)
    if (method or default_method(information)) != "profile":
        return Intervals(ends, methods.tolist())
    profiled = profile_intervals(information, kind, _critical(level))[own]
    normal = np.isnan(profiled[:, 0])
    if method and (shown := normal & np.isfinite(ends[:, 0])).any():
        warnings.warn(
            f"The intervals of {listed(np.array(layout.labels)[own][shown])} are the normal ones: "
            "a profile holds one parameter of a likelihood fixed, which these cannot be.",
            VolpmWarning,
            stacklevel=3,
        )
    methods[~normal], methods[normal & (methods == "profile")] = "profile", "wald"
    return Intervals(np.where(normal[:, None], ends, profiled), methods.tolist())


def _of_dynamics(
    information: Information, kind: str, level: float, ends: np.ndarray
) -> tuple[np.ndarray, str]:
    """The normal `ends` of the correlations' stage, widened to reach over its biases."""
    estimate, model, layout = information.estimate, information.model, information.model.layout
    ends, method = ends.copy(), "widened wald"
    if estimate.estimator != "composite" and model.width > WIDEST_UNBIASED:
        initial = dict(enumerate(estimate.theta.tolist()))
        other = estimate_model(estimate.likelihood, estimate.fixed, initial, "composite")
        errors = np.sqrt(information_of(other).variances(kind).matrix)
        both = np.hstack([ends, intervals(other.theta, errors, layout.lower, layout.upper, level)])
        spanned = np.column_stack([np.fmin.reduce(both, axis=1), np.fmax.reduce(both, axis=1)])
        ends, method = np.where(np.isnan(ends), ends, spanned), "composite span"
    ends[layout.memory, 1] += SHORTENING / estimate.likelihood.nobs
    return np.minimum(ends, layout.upper[:, None])[list(model.dependence.maximised)], method
