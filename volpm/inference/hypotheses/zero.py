"""The test that some coefficients of an estimate are zero."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from volpm.errors import DataError, ModelError, unknown_name
from volpm.estimation.estimate import Estimate, estimate
from volpm.inference.covariance.information import Information
from volpm.inference.hypotheses import boundary
from volpm.inference.hypotheses.bootstrap import bootstrap_pvalues
from volpm.inference.hypotheses.boundary import Expansion
from volpm.inference.hypotheses.identification import check_hypothesis
from volpm.inference.hypotheses.outcome import HypothesisTest
from volpm.models.model import Model

METHODS = ("wald", "t", "lr", "score")


def positions_of(model: Model, names: str | Iterable[str]) -> list[int]:
    """The positions of labels, of blocks, and of every lag of a covariate or a regressor."""
    known: dict[str, tuple[int, ...]] = {}
    for block, terms in (("coef", model.mean.terms), ("pi", model.covariate_terms)):
        for term, k in zip(terms, model.layout.positions.get(block, ()), strict=True):
            known[term.name] = (*known.get(term.name, ()), k)
    own = {name: where for name, where in model.layout.positions.items() if where}
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    positions: set[int] = set()
    for name in map(str, listed):
        if name in own and name in known:
            raise ModelError(f"{name!r} is both a covariate and a parameter. Give labels instead.")
        if name not in own and name not in known:
            raise ModelError(unknown_name("parameter or covariate", name, own | known))
        positions.update(own.get(name) or known[name])
    return sorted(positions)


def expand(information: Information, kind: str, *, observed: bool = True) -> Expansion:
    """The arrays of an estimate. Without `observed`, the expected Hessian stands for the actual."""
    found, layout = information.estimate, information.estimate.model.layout
    rows = np.flatnonzero(information.varying)
    bread = information.bread(kind) if observed or kind == "opg" else information.expected
    meat = bread if kind == "hessian" else information.meat(kind)
    # A coefficient that cannot be positive is a non-negative one with its sign changed.
    signs = np.where(layout.upper[rows] == 0, -1.0, 1.0)
    block, flips = np.ix_(rows, rows), np.outer(signs, signs)
    return Expansion(
        tuple(layout.labels[k] for k in rows),
        signs * found.theta[rows],
        flips * bread[block],
        flips * meat[block],
        np.where(signs < 0, 0.0, layout.lower[rows]),
        signs * found.gradient[rows],
        found.likelihood.nobs,
        kind,
    )


def on_zero(found: Estimate) -> np.ndarray:
    """The parameters on a bound of zero, or as near to it as a strict bound allows."""
    layout = found.model.layout
    lower = found.theta - layout.lower < layout.upper - found.theta
    return np.asarray(found.at_bound & (np.where(lower, layout.lower, layout.upper) == 0))


def caveats(found: Estimate) -> list[str]:
    """Why the law of any test on this estimate may not hold."""
    notes = []
    if not found.converged:
        notes.append("The fit did not converge, so this test cannot be trusted.")
    held = [found.model.labels[k] for k in np.flatnonzero(found.at_bound & ~on_zero(found))]
    if limits := [*found.binding, *(f"the bound of {label}" for label in held)]:
        notes.append(f"The estimate is held by {'; '.join(limits)}, which this law ignores.")
    return notes


def zero_test(
    information: Information,
    tested: Sequence[int],
    method: str,
    kind: str,
    *,
    draws: int = boundary.DRAWS,
    bootstrap: int = 0,
    seed: Any = 0,
) -> HypothesisTest:
    """Test that the parameters at the positions `tested` are zero, by one of `METHODS`."""
    found, tested = information.estimate, list(tested)
    if not isinstance(method, str) or method not in METHODS:
        raise ModelError(unknown_name("method", method, METHODS))
    if not tested:
        raise ModelError("Name at least one parameter or covariate to test.")
    if found.first_step is not None and tested[0] < len(found.first_step.theta) - 1:
        if tested[-1] >= len(found.first_step.theta) - 1 or bootstrap:
            raise ModelError(
                f"The mean of {found.model.family.label} is estimated first, on its own. Test it "
                "apart from the volatility's parameters, and without a bootstrap."
            )
        first = Information(found.first_step)
        return zero_test(first, tested, method, kind, draws=draws, seed=seed)

    notes = [*check_hypothesis(found, tested), *caveats(found)]
    null = restrict(found, tested) if bootstrap or method in ("lr", "score") else found
    if null is not found and not null.converged:
        notes.append("The fit under the hypothesis did not converge: do not trust this test.")
    test = _asymptotic(information, null, tested, method, kind, draws, seed)
    if bootstrap:

        def statistic(again: Estimate) -> float:
            under = restrict(again, tested) if method in ("lr", "score") else again
            return abs(_asymptotic(Information(again), under, tested, method, kind, 2, 0).statistic)

        pvalue, error, failures = bootstrap_pvalues(
            found, null, statistic, abs(test.statistic), bootstrap, seed
        )
        law = f"residual bootstrap under the hypothesis; {bootstrap:,} samples"
        test = HypothesisTest(test.hypothesis, test.statistic, law, pvalue[0], error[0], failures)
    return replace(test, notes=(*test.notes, *notes)) if notes else test


def restrict(found: Estimate, tested: list[int]) -> Estimate:
    """The estimate with the tested parameters held at zero."""
    fixed = {k: float(found.theta[k]) for k in np.flatnonzero(~found.free).tolist()}
    fixed |= dict.fromkeys(tested, 0.0)
    if not found.theta[tested].any():
        free = found.free.copy()
        free[tested] = False
        return replace(found, free=free, at_bound=found.at_bound & free)
    return estimate(found.likelihood, fixed)


def _asymptotic(
    information: Information,
    null: Estimate,
    tested: list[int],
    method: str,
    kind: str,
    draws: int,
    seed: Any,
) -> HypothesisTest:
    found = information.estimate
    if method == "score":
        information = Information(replace(null, free=found.free))
    # Away from a maximum the observed Hessian need not be negative definite.
    expansion = expand(information, kind, observed=method != "score")
    rows = [expansion.labels.index(found.model.labels[k]) for k in tested]
    if method == "t":
        return boundary.t_test(expansion, rows)
    if method == "wald":
        return boundary.wald_test(expansion, rows, draws=draws, seed=seed)
    if method == "score":
        return boundary.score_test(expansion, rows)
    ratio = 2 * (found.loglik - null.loglik)
    if ratio < -1e-3:
        raise DataError(
            f"The likelihood is higher under the hypothesis, by {-ratio / 2:.3g}, so the fit is "
            "not at its maximum. Fit again with these coefficients at 0 in initial=."
        )
    return boundary.ratio_test(expansion, rows, max(ratio, 0.0), draws=draws, seed=seed)
