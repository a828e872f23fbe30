"""The covariance of an estimate, from the influence function that its stages give.

To first order an estimate's error is a sum over periods of *influences*. That of a stage is its
bread's inverse times its scores, plus the earlier stages' influences times their effect on it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from volpm.errors import ModelError, listed
from volpm.estimation.batches import Batch
from volpm.estimation.estimate import Estimate
from volpm.inference.covariance.correlations import CorrelationInfluence, moments_influence
from volpm.inference.covariance.sandwich import EXACT, Covariance, check_kind
from volpm.inference.covariance.scores import Scores
from volpm.inference.covariance.stage import (
    IDLE_ON_BOUND,
    StageInformation,
    exact_information,
    stage_information,
)
from volpm.inference.covariance.target import TargetInformation
from volpm.notes import Note

#: The variances of this many correlations are found at a time: a wide panel's matrix is huge.
CHUNK = 64


class Information:
    """The covariances of an estimate of one or more stages, each computed when first needed.

    Attributes
    ----------
    stages : list of StageInformation
    own : list of StageInformation
        The last stage of each series, or the one of all.
    """

    def __init__(self, estimate: Estimate, labels: Sequence[str] | None = None) -> None:
        """`labels` name the parameters in notes."""
        self.estimate, self.model = estimate, estimate.likelihood.model
        self.labels = self.model.labels if labels is None else labels
        self.stages = self._stages()
        self.own = self.stages[-1:]
        self._variances: dict[str, Covariance] = {}
        self._influences: dict[tuple[str, bool], Scores] = {}

    def _stages(self) -> list[StageInformation]:
        *earlier, last = self.estimate.stages
        every = (*self.labels, "the first stage's variance")
        stages = [stage_information(s, [every[k] for k in s.problem.positions]) for s in earlier]
        stages += [TargetInformation(last, self.labels)] if self.model.rules.target_variance else []
        return [*stages, stage_information(last, self.labels)]

    @property
    def varying(self) -> np.ndarray:
        """The parameters that have a standard error."""
        return self.estimate.estimated & ~(
            self.estimate.at_bound & self.model.having(*IDLE_ON_BOUND)
        )

    def on_all_dates(self, series: int, rows: np.ndarray) -> np.ndarray:
        """From a row for each period of one series, with zeros in its gaps."""
        return self.estimate.likelihood.sample.spread(series, rows.T, 0.0).T

    def check(self, kind: str) -> str:
        """Refuse a kind of covariance that has no meaning for this estimate."""
        check_kind(kind)
        if kind in ("hessian", "opg") and self.model.rules.target_variance:
            raise ModelError(
                f"The {kind!r} covariance leaves out the error of the variance target. Use "
                "'robust'."
            )
        if kind == EXACT or not self.model.shock_laws:
            self.stages[-1].meat(kind)
        return kind

    def variances(self, kind: str) -> Covariance:
        """The covariance's diagonal, with the notes on it."""
        if kind not in self._variances:
            self._variances[kind] = diagonal = self._diagonal(self.check(kind))
            if derived := self._derived:
                variances = diagonal.matrix.copy()
                variances[derived] = self.covariance(kind, np.array(derived)).diagonal()
                self._variances[kind] = Covariance(variances, diagonal.notes)
        return self._variances[kind]

    @property
    def _derived(self) -> list[int]:
        """The parameters whose errors are those of the others, passed on."""
        return list(self.model.derived)

    @cached_property
    def _completion(self) -> np.ndarray:
        """The gradient of each parameter by those that are estimated, a row each."""
        slopes = np.eye(len(self.estimate.theta))
        if self._derived:
            slopes[self._derived] = self.estimate.likelihood.derivation(self.estimate.theta)
        return slopes

    def _diagonal(self, kind: str) -> Covariance:
        covariances = [each.covariance(kind) for each in self.stages]
        if len(covariances) == 1:
            return Covariance(covariances[0].matrix.diagonal(), covariances[0].notes)
        variances = self._through_stages(kind).diagonal().copy()
        for each, covariance in zip(self.stages, covariances, strict=True):
            positions = each.stage.problem.positions[np.isnan(covariance.matrix.diagonal())]
            variances[positions[positions >= 0]] = math.nan
        return self._positive(kind, variances, [note for own in covariances for note in own.notes])

    def _positive(self, kind: str, variances: np.ndarray, notes: list[Note]) -> Covariance:
        if (negative := variances < 0).any():
            names = listed(np.array(self.labels)[negative])
            text = f"The {kind!r} covariance is not positive for {names}. Try 'robust'."
            notes, variances[negative] = [*notes, Note("covariance", text)], math.nan
        return Covariance(variances, tuple(notes))

    def covariance(self, kind: str, positions: np.ndarray | None = None) -> np.ndarray:
        """Of the parameters at `positions`, or of all: 0 if fixed, and NaN where notes say why."""
        at = np.arange(len(self.model.layout)) if positions is None else positions
        if not self._derived or not (follows := np.isin(at, self._derived)).any():
            return self._of_estimated(kind, at)
        slopes = self._completion[at]
        slopes = slopes[:, used := np.flatnonzero(slopes.any(axis=0))]
        inner = self._of_estimated(kind, used)
        matrix, lost = slopes @ np.nan_to_num(inner) @ slopes.T, np.isnan(inner.diagonal())
        # A shape on its bound has no error, and passes none on.
        idle = (self.estimate.estimated & ~self.varying)[used]
        lost = slopes[:, lost & ~idle].any(axis=1) | ~follows & slopes[:, lost].any(axis=1)
        matrix[lost] = matrix[:, lost] = math.nan
        return np.asarray(matrix)

    def _of_estimated(self, kind: str, at: np.ndarray) -> np.ndarray:
        lost = np.isnan(self.variances(kind).matrix)[at]
        if len(self.stages) == 1:
            return self.stages[0].covariance(kind).matrix[np.ix_(at, at)]
        matrix = self._block(kind, at)
        matrix[lost] = matrix[:, lost] = math.nan
        return matrix

    def _block(self, kind: str, at: np.ndarray) -> np.ndarray:
        return self._through_stages(kind)[np.ix_(at, at)]

    def _through_stages(self, kind: str) -> np.ndarray:
        if kind not in ("hessian", "opg"):
            return self.estimated_influence(kind).variance(kind)
        # These take each likelihood to be right, and then the stages' scores are uncorrelated.
        effects = self._effects(kind, False)
        return np.sum([m.T @ np.nan_to_num(s.covariance(kind).matrix) @ m for s, m in effects], 0)

    def influence(self, kind: str, positions: np.ndarray, interior: bool = False) -> Scores:
        """That on the parameters at `positions`. `interior` holds those on a bound there."""
        return self.estimated_influence(kind, interior).times(self._completion[positions].T)

    def by_period(self, kind: str) -> np.ndarray:
        """The influence on those that are estimated. One stage keeps none: panels are wide."""
        if len(self.stages) > 1:
            return self.estimated_influence(kind).by_period
        return np.asarray(self.own[0].gradients("loglik") @ self.own[0].inverse(kind))

    def _effects(self, kind: str, interior: bool) -> list[tuple[StageInformation, np.ndarray]]:
        """Each stage, with the effect of its errors on the parameters."""
        (*earlier, own), effects = self.stages, []
        for each in earlier:
            placing = each.stage.problem.positions[:, None] == np.arange(len(own.theta))
            errors = np.nan_to_num(np.sqrt(each.covariance("robust").matrix.diagonal()))
            slopes = own.slopes(placing * errors[:, None]) / np.where(errors, errors, 1)[:, None]
            effects.append((each, placing + slopes @ own.inverse(kind, interior)))
        return [*effects, (own, np.eye(len(own.theta)))]

    def estimated_influence(self, kind: str, interior: bool = False) -> Scores:
        """That on the parameters that are estimated, through all the stages."""
        if (key := (kind, interior)) not in self._influences:
            effects, size = self._effects(kind, interior), len(self.estimate.theta)
            parts = [own.scores.times(own.inverse(kind, interior) @ m) for own, m in effects]
            summed = np.tile(np.eye(size), (len(parts), 1))
            self._influences[key] = Scores.stacked(parts).times(summed) if effects[1:] else parts[0]
        return self._influences[key]


class JointInformation(Information):
    """Of several series in two steps: each margin has its own, and what joins them comes last."""

    def __init__(self, estimate: Estimate) -> None:
        every = (*estimate.likelihood.model.labels, "the start or the target")
        self.margins = [Information(own, [every[k] for k in at]) for own, at in estimate.margins]
        super().__init__(estimate)
        self.own, self._last = [margin.own[0] for margin in self.margins], dict[str, np.ndarray]()
        #: The parameters that no margin decides.
        self._joining = np.ones(len(estimate.theta) + 1, dtype=bool)
        for _, at in () if self.model.layout.copies else estimate.margins:
            self._joining[at] = False

    def _stages(self) -> list[StageInformation]:
        for margin, (_, at) in zip(self.margins, self.estimate.margins, strict=True):
            for own in margin.stages:
                own.positions = np.append(at, -1)[own.positions]
        return [own for margin in self.margins for own in margin.stages]

    @property
    def _derived(self) -> list[int]:
        return []

    def check(self, kind: str) -> str:
        if check_kind(kind) in ("hessian", "opg"):
            raise ModelError(
                f"The {kind!r} covariance holds only at the maximum of one likelihood, and this "
                f"fit takes two steps. Use 'robust' or 'sandwich'{or_jointly(self.estimate)}."
            )
        if kind == EXACT:
            exact_information(self.model, self.estimate.theta, self.estimate.shocks)
        for margin in self.margins:
            margin.check(kind)
        return kind

    @cached_property
    def last(self) -> CorrelationInfluence:
        """That of the maximum which follows the margins."""
        return CorrelationInfluence(self.estimate, self.own)

    def _diagonal(self, kind: str) -> Covariance:
        variances, notes = np.zeros(len(self._joining)), list[Note]()
        for margin, (_, at) in zip(self.margins, self.estimate.margins, strict=True):
            variances[at] = (own := margin.variances(kind)).matrix
            notes += own.notes
        variances, rest = variances[:-1], np.flatnonzero(self._joining[:-1])
        for first in range(0, len(rest), CHUNK):
            chunk = rest[first : first + CHUNK]
            variances[chunk] = self._joined(kind, chunk).variance(kind).diagonal()
        for k in self.last.lost if self.estimate.correlations else ():
            variances[k], label = math.nan, self.labels[k]
            notes.append(Note("boundary", f"At this estimate {label} has no standard error."))
        return self._positive(kind, variances, notes)

    def _block(self, kind: str, at: np.ndarray) -> np.ndarray:
        return self.influence(kind, at).variance(kind)

    def influence(self, kind: str, positions: np.ndarray, interior: bool = False) -> Scores:
        joining, parts, covered = self._joining[positions], [], []
        for k, (margin, (_, at)) in enumerate(
            zip(self.margins, self.estimate.margins, strict=True)
        ):
            if len(own := np.flatnonzero(np.isin(at, positions[~joining]))):
                sample = self.estimate.likelihood.sample
                parts.append(margin.influence(kind, own, interior).on_all_dates(sample, k))
                covered += at[own].tolist()
        if len(rest := positions[joining]):
            parts.append(self._joined(kind, rest))
            covered += rest.tolist()
        if not parts:
            return Scores.plain(np.zeros((self.estimate.likelihood.nobs, len(positions))))
        return Scores.stacked(parts).times(np.array(covered)[:, None] == positions)

    def _joined(self, kind: str, positions: np.ndarray) -> Scores:
        """The influence on some of the parameters that no margin decides."""
        estimate, maximised = self.estimate, np.array(self.model.dependence.maximised, dtype=int)
        if estimate.correlations and kind not in self._last:
            self._last[kind] = self.last.by_period(
                lambda k: self.on_all_dates(k, self.margins[k].by_period(kind))
            )
        influence = np.empty((estimate.likelihood.nobs, len(positions)))
        if (own := np.isin(positions, maximised)).any():
            influence[:, own] = self._last[kind][:, positions[own] - maximised[0]]
        if not own.all():

            def of_margin(k: int) -> tuple[StageInformation, np.ndarray]:
                errors = self.margins[k].estimated_influence(kind).by_period
                return self.own[k], self.on_all_dates(k, errors)

            influence[:, ~own] = moments_influence(
                estimate, kind, positions[~own], of_margin, self._last.get(kind)
            )
        return Scores.plain(influence)


def information_of(estimate: Estimate) -> Information:
    return JointInformation(estimate) if estimate.margins else Information(estimate)


def or_jointly(estimate: Estimate) -> str:
    """The other cure for what a fit in two steps lacks, if this model has it."""
    model = estimate.likelihood.model
    possible = model.layout.correlation and not (model.why_no_likelihood or any(model.rules))
    return ", or fit with estimator='joint'" if possible else ""


def batch_covariances(batch: Batch, kind: str) -> np.ndarray:
    """The covariance of each sample's estimate; NaN for one that did not converge."""
    count, size = batch.theta.shape
    matrices = np.full((count, size, size), math.nan)
    known = (
        batch.by_products
        if (batch.by_product, kind) == ("covariance", "robust")
        else [None] * count
    )
    for k in np.flatnonzero(batch.converged).tolist():
        if (flat := known[k]) is not None:
            matrices[k].flat = flat
            continue
        with batch.attempt(k):
            matrices[k] = information_of(batch.estimate(k)).covariance(kind)[:size, :size]
    return matrices
