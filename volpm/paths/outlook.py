"""A forecast in arrays, for one parameter vector or a batch of draws, and for a portfolio."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from volpm.arguments import check_tail_probability, fixed_seed, whole_number
from volpm.data.returns import as_floats
from volpm.errors import DataError, ModelError, unknown_name
from volpm.models.core.correlation import unit_diagonal
from volpm.models.core.law import LawForm
from volpm.models.laws import LocatedForm, Normal
from volpm.models.tree.programs import joint_laws, joint_shape, series_laws
from volpm.models.tree.specification import Specification
from volpm.models.univariate.durations import with_duration_law
from volpm.models.univariate.expectations import infinite_steps, of_family
from volpm.paths.future import future_terms
from volpm.paths.moments import moments
from volpm.paths.origin import Origin
from volpm.paths.pareto import ParetoTails
from volpm.paths.residuals import Residuals
from volpm.paths.scenarios import Scenarios
from volpm.paths.tails import (
    check_paths,
    mixture_tails,
    path_mixture_tails,
    sample_tails,
)

PATHS = 10_000
MAX_HORIZON, MAX_PATHS = 10**5, 10**7

#: The most expected variances in a forecast: steps times draws times series.
MAX_EXPECTED = 5 * 10**7


@dataclass(frozen=True, eq=False)
class Outlook:
    """`moments` has each of `MOMENTS` as ``(series, step)``. With `weights`, the one series is
    the weighted sum of the model's.
    """

    scenarios: Scenarios
    moments: np.ndarray
    method: str
    notes: tuple[str, ...] = ()
    weights: np.ndarray | None = None
    #: A mean beside the model's own, by step.
    shift: np.ndarray | None = None
    #: A factor on the model's returns, as ``(series, step, 1)``.
    scale: np.ndarray | None = None

    @property
    def model(self) -> Specification:
        return self.scenarios.origin.model

    @property
    def horizon(self) -> int:
        return len(self.scenarios.x)

    @property
    def returns(self) -> np.ndarray:
        """Simulated, as ``(series, step, path)``."""
        return self._in_own_terms(self.scenarios.paths[0])

    @property
    def _means(self) -> np.ndarray:
        """The conditional means, by series and step, and by path unless all paths agree."""
        known = self.scenarios.known_means
        return self.moments[0] if known else self._in_own_terms(self.scenarios.paths[2])

    def _in_own_terms(self, y: np.ndarray) -> np.ndarray:
        """Paths of the model's returns or means, scaled, shifted or weighted as this forecast."""
        y = y if self.scale is None else y * self.scale
        if self.shift is not None:
            return np.asarray(y + self.shift[:, None])
        return y if self.weights is None else np.tensordot(self.weights, y, 1)[None]

    @property
    def variances(self) -> np.ndarray:
        """The simulated conditional variances, as ``(series, step, path)``."""
        h = self.scenarios.paths[1]
        h = h if self.scale is None else h * self.scale**2
        if self.weights is None:
            return np.asarray(h)
        return self._combined(
            h.reshape(*h.shape[:2], len(self.scenarios.origin.theta), -1)
        ).reshape(1, *h.shape[1:])

    @property
    def observed(self) -> dict[str, np.ndarray]:
        """By step, the expectation of each further series that the model observes."""
        scenarios, origin = self.scenarios, self.scenarios.origin
        terms = [term for term in self.model.terms if term.role == "observed"]
        ahead, leaf = (origin.theta, origin.state, scenarios.x), self.model.leaves[0]
        own = of_family(leaf, *ahead) if leaf is self.model and self.method == "analytic" else None
        if own and own[1] is not None and not np.isnan(own[1]).any():
            return {terms[0].name: own[1].mean(axis=0)}
        return {
            term.name: term.written(scenarios.along[:, 0, k]).mean(axis=(1, 2))
            for k, term in enumerate(terms, self.model.width)
        }

    @property
    def first_step(self) -> np.ndarray:
        """The mean and the variance of step 1, each as ``(series, draw)``."""
        mean, h = both = self.scenarios.first_step * self._first_scale ** np.array([[[1]], [[2]]])
        if self.weights is None:
            return np.asarray(both)
        return np.array([[self.weights @ mean], self._combined(h[:, None, :, None])[..., 0]])

    @property
    def _first_scale(self) -> np.ndarray | float:
        return 1.0 if self.scale is None else self.scale[:, 0]

    def correlations(self, row: int = 0) -> np.ndarray:
        """``R`` at one step, for each draw. Where it moves, this is its forecast."""
        origin, dependence = self.scenarios.origin, self.model.dependence
        if dependence.in_step:
            return np.array([*map(unit_diagonal, self.scenarios.covariances[:, row])])
        pairs = zip(origin.theta, origin.state, strict=True)
        return np.array([dependence.expected(theta, state, row) for theta, state in pairs])

    def _combined(self, h: np.ndarray) -> np.ndarray:
        """``w' H w`` by step, draw and path, from variances that have those axes after series."""
        steps = enumerate(np.moveaxis(np.sqrt(h), 0, -1) * self.weights)
        return np.array([(own @ self.correlations(row) * own).sum(axis=-1) for row, own in steps])

    def about(self, mean: Any) -> Outlook:
        """The forecast of one series with `mean` added: a number, or one for each step."""
        shift = np.ravel(as_floats([mean] if np.ndim(mean) == 0 else mean))
        if len(shift) not in (1, self.horizon) or not np.isfinite(shift).all():
            raise DataError(f"mean must be a finite number, or {self.horizon}: one for each step.")
        moved = self.moments.copy()
        moved[0] += (shift := np.broadcast_to(shift, self.horizon))
        return replace(self, moments=moved, shift=shift)

    def scaled(self, factors: np.ndarray) -> Outlook:
        """The forecast of the returns times a factor for each step, and perhaps each series."""
        if self.weights is not None or self.shift is not None or self.scale is not None:
            raise ModelError("Factors go back once, into the plain forecast of the series.")
        values = self.moments * factors ** np.array([1, 2, 2, 2])[:, None, None]
        rescaled = replace(self, moments=values, scale=np.atleast_2d(factors)[..., None])
        values[3] = values[2].cumsum(axis=-1)
        if self.horizon > 1 and not self.scenarios.known_means:  # The steps are correlated.
            y = rescaled.returns
            values[3] *= y.cumsum(axis=1).var(axis=-1) / y.var(axis=-1).cumsum(axis=1)
        return rescaled

    def covariance(self, row: int) -> np.ndarray:
        """``R[i, j] E sqrt(h[i] h[j])`` at one step, with the variances of `moments`."""
        scenarios, correlations = self.scenarios, self.correlations(row)
        constant = self.model.layout.correlation
        # Correlations that move rise with the variances, which offsets their imperfect comovement.
        h = scenarios.paths[1, :, row] if row and constant else scenarios.first_step[1]
        by_draw = np.sqrt(h).reshape(len(h), len(correlations), -1).transpose(1, 0, 2)
        products = (correlations * (by_draw @ by_draw.transpose(0, 2, 1))).sum(axis=0)
        scale = np.sqrt(self.moments[1, :, row] / products.diagonal())
        matrix = products * np.outer(scale, scale)
        np.fill_diagonal(matrix, self.moments[1, :, row])
        return np.asarray(matrix)

    def minimum_variance(self, row: int) -> np.ndarray:
        """The weights that add up to 1 and have the least variance at one step."""
        if not np.isfinite(matrix := self.covariance(row)).all():
            raise ModelError("An expected variance is infinite at this step. Use step 1.")
        weights = np.linalg.solve(matrix, np.ones(len(matrix)))
        return np.asarray(weights / weights.sum())

    def portfolio(self, weights: np.ndarray) -> Outlook:
        held, origin = weights != 0, self.scenarios.origin
        stakes, block = weights[held], np.ix_(held, held)
        with np.errstate(invalid="ignore"):
            rows = range(self.horizon)
            variance = np.array([self.covariance(row)[block] @ stakes @ stakes for row in rows])
        variance = np.where(np.isfinite(variance), variance, np.inf)
        spreads = np.array([variance, variance.cumsum()])
        responses = self.model.linear_mean(origin.theta, origin.state, self.scenarios.x)[1]
        if held.any() and responses[..., 1:].any():  # A shock moves the later means too.
            paths = self.scenarios.paths * (1.0 if self.scale is None else self.scale)
            y, _, means = np.tensordot(paths, weights, (1, 0))
            for spread, (total, e) in zip(
                spreads, (pair := np.array([y, y - means]), pair.cumsum(1)), strict=True
            ):
                spread[1:] *= (total.var(axis=1) / e.var(axis=1))[1:]
        values = np.array([stakes @ self.moments[0, held], variance, *spreads])
        return replace(self, moments=values[:, None], weights=weights)

    def tails(self, probability: float, cumulative: bool) -> np.ndarray:
        """The quantile of the return, and the mean of those below it, as ``(series, step)``."""
        first = self._first_tails(probability)
        if first is not None and self.weights is None:
            first = first * np.ravel(self._first_scale)
        if first is not None and self.shift is not None:
            first = first + self.shift[0]
        if first is not None and self.horizon == 1:
            return first[..., None]
        check_paths(self.scenarios.count, probability)
        if not cumulative and (laws := self._located_laws()):
            each = zip(laws, self._means, self.variances, strict=True)
            tails = np.stack([path_mixture_tails(*law, m, h, probability) for law, m, h in each], 1)
        else:
            tails = sample_tails(
                self.returns.cumsum(axis=1) if cumulative else self.returns, probability
            )
        if first is not None:
            tails[..., 0] = first
        return tails

    def _located_laws(self) -> list[tuple[LawForm, np.ndarray]]:
        """The law of each series' shocks and its shape by draw, if that never moves."""
        model, scenarios, origin = self.model, self.scenarios, self.scenarios.origin
        if not model.predictable:
            return []
        if (residuals := scenarios.residuals) is not None:
            z = residuals.z[: model.width]
            if self.weights is not None:  # The law of a sum moves with its parts' variances.
                z = (z * np.sign(self.weights)[:, None, None])[self.weights != 0]
            steady = self.weights is None or len(z) == 1
            if not (residuals.smoothed and steady and len(origin.theta) == 1):
                return []
            return [(ParetoTails(own), np.empty((0, 1))) for own in z[:, 0]]
        if not (model.shock_laws or model.dependence.replaces_laws):
            return []
        if self.weights is not None:  # Moving correlations differ from path to path.
            normal = model.gaussian and model.layout.correlation and self.weights.any()
            return [(LocatedForm(Normal()), np.empty((0, 1)))] if normal else []
        laws = series_laws(model, "state", origin.theta, origin.state, scenarios.first_row)
        located = all(isinstance(form, LocatedForm) for form, _ in laws)
        return [(form, at[2:, :, 0]) for form, at in laws] if located else []

    def _first_tails(self, probability: float) -> np.ndarray | None:
        """Those of step 1, where they need no simulation."""
        scenarios, origin, weights = self.scenarios, self.scenarios.origin, self.weights
        if not self.model.predictable or (weights is not None and not weights.any()):
            return None
        mean, variance = self.scenarios.first_step if weights is None else self.first_step
        if (residuals := scenarios.residuals) is not None:
            if len(origin.theta) > 1:
                return None
            if weights is None or np.count_nonzero(weights) == 1:
                e = residuals.z[: self.model.width, 0] * np.sqrt(scenarios.first_step[1])
            else:
                e = scenarios.first_residuals
            return mean.T + residuals.tails(
                e if weights is None else (weights @ (e * self._first_scale))[None], probability
            )
        if weights is None:
            laws = series_laws(self.model, "state", origin.theta, origin.state, scenarios.first_row)
        elif joint_shape(self.model, origin.theta) is None:
            return None
        else:
            laws = joint_laws(
                self.model, origin.theta, np.array([mean, np.sqrt(variance)])[..., None]
            )
        return np.transpose([mixture_tails(form, at[..., 0], probability) for form, at in laws])

    def losses(self, level: float, cumulative: bool) -> np.ndarray:
        """Value at risk and expected shortfall, each as ``(series, step)``."""
        check_tail_probability("level", level)
        losses, origin = -self.tails(level, cumulative), self.scenarios.origin
        if self.scenarios.residuals is None and np.isinf(self.moments[1]).any():
            # The shortfall exists only where the volatility has a mean.
            lost = infinite_steps(self.model, origin.theta, self.scenarios.x, 0.5)
            lost = lost if self.weights is None else lost[self.weights != 0].any(0, keepdims=True)
            losses[1, lost] = np.inf
        return losses


def outlook(
    origin: Origin,
    horizon: int,
    x: Any,
    method: str | None,
    paths: int,
    seed: Any,
    residuals: Residuals | None,
) -> Outlook:
    """The options are those of ``Fit.forecast``, and `residuals` follow from `shock_source`.

    Several draws give the posterior predictive law: an equal mixture, in which each draw has its
    own filtered state.
    """
    horizon, draws = whole_number("horizon", horizon, 1, MAX_HORIZON), len(origin.theta)
    if horizon > (most := MAX_EXPECTED // (draws * origin.model.width)):
        raise ModelError(f"With so many draws and series, the limit of the horizon is {most:,}.")
    count = draws * math.ceil(whole_number("paths", paths, 1, MAX_PATHS) / draws)
    terms, notes = future_terms(origin, horizon, x)
    if residuals is None:
        origin = replace(origin, model=with_duration_law(origin.model))
    scenarios = Scenarios(origin, terms, count, fixed_seed(seed), residuals)
    expected = moments(scenarios, method)
    return Outlook(scenarios, expected.values, expected.method, (*notes, *expected.notes))


def checked_weights(model: Specification, weights: Any) -> np.ndarray:
    """A portfolio's weights in the order of the series, from a list or from a mapping by name."""
    if not (names := model.layout.series):
        raise ModelError("A portfolio needs a model of several series, such as vp.CCC().")
    if len(getattr(weights, "indexes", ())) == 1:  # xarray's
        weights = weights.to_pandas()
    if hasattr(weights, "items"):
        named = {str(name): weight for name, weight in weights.items()}
        if len(named) < len(list(weights.items())):
            raise DataError("A series has two weights. Add them up.")
        if strays := [name for name in named if name not in names]:
            raise DataError(unknown_name("series", strays[0], names))
        weights = [named.get(name, 0.0) for name in names]
    values = as_floats(weights)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise DataError(
            f"Give a finite weight for each of the {len(names)} series, or a mapping from name to "
            "weight."
        )
    return values.copy()
