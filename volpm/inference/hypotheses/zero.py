"""The test that some coefficients of an estimate are zero."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from volpm.errors import ModelError, listed, unknown_name
from volpm.estimation.batches import Batch
from volpm.estimation.estimate import Estimate, Stage, estimate_model, maximum
from volpm.inference.covariance.information import (
    Information,
    batch_covariances,
    information_of,
    or_jointly,
)
from volpm.inference.covariance.sandwich import SINGULAR
from volpm.inference.covariance.stage import StageInformation, stage_information
from volpm.inference.hypotheses import boundary
from volpm.inference.hypotheses.bootstrap import (
    NULL_FAILED,
    Resampling,
    Statistic,
    of_each,
)
from volpm.inference.hypotheses.boundary import Expansion
from volpm.inference.hypotheses.identification import (
    check_hypothesis,
    ridges_under,
    unidentified,
)
from volpm.inference.hypotheses.outcome import HypothesisTest
from volpm.inference.hypotheses.supremum import supremum_test
from volpm.models.core.layout import Layout
from volpm.models.laws.conditional import MixtureForm
from volpm.models.tree.specification import Specification
from volpm.notes import Note

METHODS = ("wald", "t", "lr", "score")

MIXED = Note(
    "rough-interval",
    "The likelihood of a mixture is far from quadratic, so Wald's p-value may be much too small. "
    "Use method='lr'.",
)


def positions_of(model: Specification, names: str | Iterable[str]) -> list[int]:
    """The positions of labels, blocks and groups, and of every lag of a column of `x`."""
    known: dict[str, tuple[int, ...]] = {}
    for term, k in model.term_positions:
        name = model.terms[term].name
        known[name] = (*known.get(name, ()), k)
    own = {name: where for name, where in model.layout.positions.items() if where}
    given = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    positions: set[int] = set()
    for name in map(str, given):
        if name in own and name in known and model.width == 1:
            raise ModelError(f"{name!r} is both a covariate and a parameter. Give labels instead.")
        if name not in own and name not in known and model.width == 1:
            raise ModelError(unknown_name("parameter or covariate", name, own | known))
        positions.update(own.get(name) or known.get(name) or model.layout.find(name))
    return sorted(positions)


def _expansion(
    layout: Layout, labels: Sequence[str], rows: np.ndarray, nobs: int, kind: str, *arrays: Any
) -> Expansion:
    """From the values, the gradient, the bread and the meat of the parameters at `rows`."""
    values, gradient, bread, meat = arrays
    # A coefficient that cannot be positive is a non-negative one with its sign changed.
    signs = np.where(layout.upper[rows] == 0, -1.0, 1.0)
    flips, lower = np.outer(signs, signs), np.where(signs < 0, 0.0, layout.lower[rows])
    parts = (signs * values, flips * bread, flips * meat, lower, signs * gradient)
    return Expansion(tuple(labels[k] for k in rows), *parts, nobs, kind)


def _of_stage(own: StageInformation, kind: str, *, observed: bool = True) -> Expansion:
    """Without `observed`, the expected Hessian stands for the actual one."""
    rows = np.flatnonzero(own.varying)
    bread = own.bread(kind) if observed or kind in ("opg", "robust") else own.expected
    meat, block = bread if kind == "hessian" else own.meat(kind), np.ix_(rows, rows)
    arrays = (own.theta[rows], own.stage.jets.gradient[0, rows], bread[block], meat[block])
    return _expansion(own.model.layout, own.labels, rows, own.likelihood.nobs, kind, *arrays)


def expand(information: Information, kind: str, tested: Sequence[int]) -> Expansion:
    """Each stage is projected in its own metric, so only those with a tested parameter matter."""
    if len(information.stages) == 1:
        return _of_stage(information.stages[0], kind)
    estimate, rows, breads, gradient = information.estimate, [], [], []
    for own in information.stages:
        positions = own.positions
        if np.isin(positions[kept := own.varying & (positions >= 0)], tested).any():
            rows += positions[kept].tolist()
            breads.append(own.bread(kind)[np.ix_(kept, kept)])
            gradient += own.stage.jets.gradient[0, kept].tolist()
    # Correlations from the residuals have no bound at zero, so any metric serves them.
    rest = sorted(set(tested).difference(rows))
    at, bread = np.array(rows + rest, dtype=int), block_diag(*breads, np.eye(len(rest)))
    meat = bread @ np.nan_to_num(information.covariance(kind, at)) @ bread
    arrays = (estimate.theta[at], np.append(gradient, np.zeros(len(rest))), bread, meat)
    layout = information.model.layout
    return _expansion(layout, layout.labels, at, estimate.likelihood.nobs, kind, *arrays)


def on_zero(estimate: Estimate) -> np.ndarray:
    """The parameters on a bound of zero, or as near to it as a strict bound allows."""
    layout = estimate.likelihood.model.layout
    lower = estimate.theta - layout.lower < layout.upper - estimate.theta
    return np.asarray(estimate.at_bound & (np.where(lower, layout.lower, layout.upper) == 0))


def caveats(estimate: Estimate) -> list[Note]:
    """Why the law of any test on this estimate may not hold."""
    notes, labels = [], estimate.likelihood.model.labels
    if not estimate.converged:
        notes.append(
            Note("not-converged", "The fit did not converge, so this test cannot be trusted.")
        )
    held = [labels[k] for k in np.flatnonzero(estimate.limited & ~on_zero(estimate))]
    if limits := [*estimate.binding, *(f"the bound of {label}" for label in held)]:
        notes.append(
            Note("constraint", f"The estimate is held by {listed(limits)}, which this law ignores.")
        )
    return notes


def zero_test(
    information: Information,
    tested: list[int],
    method: str,
    kind: str,
    *,
    draws: int = boundary.DRAWS,
    bootstrap: int = 0,
    seed: Any = 0,
) -> HypothesisTest:
    """Test that the parameters at the positions `tested` are zero, by one of `METHODS`."""
    estimate = information.estimate
    if not isinstance(method, str) or method not in METHODS:
        raise ModelError(unknown_name("method", method, METHODS))
    if not tested:
        raise ModelError("Name at least one parameter or covariate to test.")
    notes = [*caveats(estimate), *check_hypothesis(estimate, tested)]
    if ridges := ridges_under(estimate, tested):
        return supremum_test(estimate, tested, ridges, bootstrap, seed)
    notes += unidentified(estimate, np.eye(len(estimate.theta))[tested])
    if len(estimate.stages) > 1 and not estimate.margins:
        _deciding(information, tested)
    refits = bootstrap or method in ("lr", "score")
    of_dynamics = bool(information.model.layout.memory) and method in ("wald", "t")
    if refits and information.model.having("correlation")[tested].any() and not of_dynamics:
        raise ModelError(
            "The 'lr' and 'score' tests and the bootstrap hold the tested parameters at zero, and "
            "do not apply to the correlations. Use method='wald', without bootstrap=."
        )
    test = _asymptotic(information, tested, method, kind, draws, seed)
    moving = not (information.model.shock_laws or information.model.graph)
    mixed = moving and any(
        isinstance(own.likelihood.program.forms[0], MixtureForm)
        for own in information.own
        if own.model.dependence.in_step
    )
    notes += [MIXED] if mixed and method in ("wald", "t") and not bootstrap else []
    if bootstrap:
        statistic: Statistic = partial(_wald_statistics, tested, method, kind)
        if restricted := method in ("lr", "score"):
            statistic = of_each(partial(_statistic, tested, method, kind))
        null, zeros = estimate, dict.fromkeys(tested, 0.0)
        if estimate.theta[tested].any():
            null = estimate_model(
                estimate.likelihood, estimate.fixed | zeros, {}, estimate.estimator
            )
        plan = Resampling(
            estimate, null, "covariance" if kind == "robust" and not restricted else None
        )
        pvalue, error, failures, _ = plan.pvalues(statistic, abs(test.statistic), bootstrap, seed)
        law = f"{plan.name} under the hypothesis; {bootstrap:,} samples"
        failures += () if null.converged else (NULL_FAILED,)
        test = HypothesisTest(test.hypothesis, test.statistic, law, pvalue[0], error[0], failures)
    return replace(test, notes=(*test.notes, *notes)) if notes else test


def _statistic(tested: list[int], method: str, kind: str, estimate: Estimate) -> float:
    return _asymptotic(information_of(estimate), tested, method, kind, 2, 0).statistic


def _wald_statistics(tested: list[int], method: str, kind: str, batch: Batch) -> np.ndarray:
    """For "t", their roots. NaN where the covariance is not positive definite."""
    blocks, values = batch_covariances(batch, kind)[:, tested][:, :, tested], batch.theta[:, tested]
    with np.errstate(all="ignore"):
        errors = np.sqrt(blocks.diagonal(axis1=1, axis2=2))
        correlations = np.nan_to_num(
            blocks / errors[:, None] / errors[..., None], posinf=0, neginf=0
        )
        spectrum, vectors = np.linalg.eigh(correlations)
        squares = (np.einsum("ki,kij->kj", values / errors, vectors) ** 2 / spectrum).sum(axis=1)
    squares[~(spectrum[:, 0] > SINGULAR)] = np.nan
    return np.asarray(np.sqrt(squares) if method == "t" else squares)


def _asymptotic(
    information: Information, tested: list[int], method: str, kind: str, draws: int, seed: Any
) -> HypothesisTest:
    def rows(expansion: Expansion) -> list[int]:
        return [expansion.labels.index(information.model.labels[k]) for k in tested]

    if method in ("t", "wald"):
        expansion = expand(information, kind, tested)
        if method == "t":
            return boundary.t_test(expansion, rows(expansion))
        return boundary.wald_test(expansion, rows(expansion), draws=draws, seed=seed)
    own, null = _restricted(information, tested)
    notes = [] if null.converged else [NULL_FAILED]
    if method == "score":
        # Away from a maximum the observed Hessian need not be negative definite.
        under = stage_information(replace(null, free=own.stage.free), own.labels)
        expansion = _of_stage(under, kind, observed=False)
    else:
        expansion = _of_stage(own, kind)
    if own is not information.stages[0]:
        # The earlier stage's error adds to the variance of this one's score.
        block = np.ix_(own.varying, own.varying)
        added = np.nan_to_num(information.covariance(kind) - own.covariance(kind).matrix)[block]
        expansion = replace(
            expansion, meat=expansion.meat + expansion.bread @ added @ expansion.bread
        )
    if method == "score":
        test = boundary.score_test(expansion, rows(expansion))
    else:
        ratio = 2 * (own.stage.loglik - null.loglik)
        if ratio < -1e-3:
            notes.append(
                Note(
                    "maximum",
                    f"The likelihood is higher under the hypothesis, by {-ratio / 2:.3g}, so the "
                    "fit is not at its maximum. Fit again with these coefficients at 0 in "
                    "initial=.",
                )
            )
        ratio = ratio if ratio > 1e-7 else 0.0
        test = boundary.ratio_test(expansion, rows(expansion), ratio, draws=draws, seed=seed)
    return replace(test, notes=(*test.notes, *notes))


def _restricted(information: Information, tested: list[int]) -> tuple[StageInformation, Stage]:
    """The stage that decided the tested parameters, and its maximum with them at zero."""
    if information.estimate.margins:
        raise ModelError(
            "The 'lr' and 'score' tests need the maximum of one likelihood, and this fit takes two "
            f"steps. Use method='wald'{or_jointly(information.estimate)}."
        )
    own, marked = _deciding(information, tested)
    if not (stage := own.stage).theta[marked].any():
        return own, replace(stage, free=stage.free & ~marked, at_bound=stage.at_bound & ~marked)
    zeros = dict.fromkeys(np.flatnonzero(marked).tolist(), 0.0)
    return own, maximum(stage.problem, stage.held | zeros, {})


def _deciding(information: Information, tested: list[int]) -> tuple[StageInformation, np.ndarray]:
    for own in information.stages:
        marked = (own.positions[:, None] == tested).any(axis=1) & own.stage.free
        if marked.sum() == len(tested):
            return own, marked
    raise ModelError(
        f"Some of these parameters of {information.model.name} are estimated first, on "
        "their own, as its mean may be. Test them apart from the others."
    )
