"""QML beside the posterior, and why they differ when they do."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from volpm.bayes.posterior.result import Posterior
from volpm.bayes.sampling.diagnostics import pulled_by_prior, sampler_notes
from volpm.bayes.versions import datasets
from volpm.errors import DataError, ModelError, VolpmWarning
from volpm.estimation.estimate import Stage
from volpm.estimation.first_variance import restarted
from volpm.inference.covariance.stage import stage_information
from volpm.models.core.parameter import MEAN_ROLES
from volpm.models.tree.likelihood import Likelihood, Problem
from volpm.models.univariate.options import starts_from_means
from volpm.notes import Note, coded
from volpm.results.fit import Fit
from volpm.results.summary import Summary

#: Centres further apart than this, in posterior deviations, disagree.
SHIFT = 0.75

#: So do spreads in a ratio above this.
SPREAD = 1.25

#: Within this many standard errors of a bound, a normal interval is a poor guide.
NEAR_BOUND = 2.0

DIFFERENT_DATA = "The fit and the posterior are on different data. Give both the same."

UNCONVERGED = Note(
    "sampler",
    "The chains have not converged, so the posterior's columns, and any verdict, are unsafe.",
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """The result of `volpm.compare`.

    Attributes
    ----------
    table : DataFrame
        By label: QML's ``estimate``, ``std_error``, ``qml_lower`` and ``qml_upper``; the
        posterior's ``mean``, ``sd``, ``posterior_lower`` and ``posterior_upper``; and ``agree``.
    notes : tuple of str
        Each disagreement with its reason.
    """

    table: pd.DataFrame
    notes: tuple[str, ...]
    _fit: Fit
    _posterior: Posterior
    _level: float

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def summary(self) -> Summary:
        """The report: text when printed, a table in a notebook."""
        rows = [["", "QML", "s.e.", "lower", "upper", "Bayes", "sd", "lower", "upper"]]
        for name, (*numbers, agree) in self.table.iterrows():
            cells = (f"{v:.2g}" if k % 4 == 1 else f"{v:.4g}" for k, v in enumerate(numbers))
            rows.append(
                [name if agree else f"{name} *", *(cell.replace("nan", "") for cell in cells)]
            )
        verdict = "they agree" if self.table["agree"].all() else "they disagree on those marked *"
        verdict = "none: the chains have not converged" if UNCONVERGED in self.notes else verdict
        facts = {"Intervals": f"{100 * self._level:g}%", "Standard errors": self._fit.cov_kind}
        heading = f"QML and the posterior of {self._fit.model.label}"
        return Summary(heading, {"Verdict": verdict} | facts, rows, {"Notes": self.notes})

    def rescaled_draws(self) -> pd.DataFrame:
        """The draws, stretched about their mean to have the fit's sandwich covariance.

        With ``P`` the posterior's covariance and ``V`` the fit's, both in units of posterior
        deviations, a draw becomes ``mean + V^(1/2) P^(-1/2) (draw - mean)``. Its intervals then
        cover as QML's do when the shock law is wrong (Müller, 2013).
        """
        draws, robust = self._posterior.draws, self._fit.cov_kind not in ("hessian", "opg")
        covariance = self._fit.cov(None if robust else "robust")
        labels = [name for name in covariance.index if self.table.loc[name, "sd"] > 0]
        values, target = draws[labels].to_numpy(), covariance.loc[labels, labels].to_numpy()
        if not np.isfinite(target).all():
            raise ModelError("The fit lacks a standard error to rescale to. Its notes say why.")
        centre, spread = values.mean(axis=0), values.std(axis=0, ddof=1)
        standard = (values - centre) / spread
        whiten = _power(np.atleast_2d(np.cov(standard.T)), -0.5)
        stretch = whiten @ _power(target / np.outer(spread, spread), 0.5)
        draws[labels] = centre + standard @ stretch * spread
        layout = self._fit.model.layout
        outside = ((draws < layout.lower) | (draws > layout.upper)).mean()
        if listed := [f"{name} ({share:.0%})" for name, share in outside.items() if share >= 0.01]:
            warnings.warn(
                f"Rescaled draws lie outside the bounds of {', '.join(listed)}. Use them for "
                "intervals cut at the bounds, and not to run the model.",
                VolpmWarning,
                stacklevel=2,
            )
        return draws


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * values.clip(1e-300) ** exponent) @ vectors.T)


def compare(fit: Fit, posterior: Any, *, level: float = 0.95) -> Comparison:
    """Put QML's estimates, errors and intervals beside the posterior's, and explain any gap.

    A parameter disagrees if its centres lie 0.75 posterior deviations apart, or if one spread is
    1.25 times the other. If the chains have not converged, the first notes say so.

    Parameters
    ----------
    posterior
        The result of `volpm.sample`; or after `volpm.fit_pymc`, that of ``pm.sample``.

    Examples
    --------
    >>> import volpm as vp
    >>> y = vp.log_returns(vp.datasets.ecb_rates()["USD"])[:1000]
    >>> posterior = vp.sample(vp.GARCH(), y, random_seed=1, progressbar=False)
    >>> compare(vp.fit(vp.GARCH(), y), posterior).table.index.tolist()
    ['omega', 'alpha[1]', 'beta[1]']
    """
    if isinstance(fit, Fit) and fit.model.graph:
        posterior = _of_graph(fit, posterior)
    _check_pair(fit, posterior)
    fit = _with_start_of(fit, posterior)
    qml = [fit.params.rename("estimate"), fit.std_errors.rename("std_error")]
    ours = posterior.table(level)
    ends = ours[["lower", "upper"]].add_prefix("posterior_")
    qml.append(fit.conf_int(level).add_prefix("qml_"))
    table = pd.concat([*qml, ours[["mean", "sd"]], ends], axis=1)
    sampled = table["sd"].where(table["sd"] > 0)
    shift, ratio = (table["mean"] - table["estimate"]) / sampled, table["std_error"] / sampled
    table["agree"] = ~((shift.abs() > SHIFT) | (ratio > SPREAD) | (ratio < 1 / SPREAD))
    diverging, free = posterior._statistic("diverging"), fit._estimate.estimated[: len(table)]
    sampled_here = free & ~(fit.model.having(*MEAN_ROLES) & fit.model.mean_first)
    troubles = sampler_notes(fit.model.labels, posterior._chains, diverging, sampled_here)
    notes = coded(
        "posterior",
        [*([UNCONVERGED] if troubles else []), *troubles, *_reasons(fit, posterior, table)],
    )
    return Comparison(table, notes, fit, posterior, level)


def _of_graph(fit: Fit, idata: Any) -> Posterior:
    """The draws of ``pm.sample``, as those of the model that was fitted."""
    if isinstance(idata, Posterior) and idata._source:
        idata = idata._source.idata
    groups = datasets(idata) if hasattr(idata, "groups") else {}
    if "posterior" not in groups:
        raise ModelError("After vp.fit_pymc, pass what pm.sample gave for the same model.")
    layout, sample = fit.model.layout, fit._likelihood.sample
    draws = groups["posterior"]
    count = draws.sizes["chain"] * draws.sizes["draw"]
    for name in layout.blocks:
        if name not in draws or draws[name].size != count * len(layout.positions[name]):
            raise ModelError(
                f"The draws lack the fit's {name!r}. Sample the model that was fitted."
            )
    if (y := groups.get("observed_data", {}).get(sample.name)) is not None:
        own = fit.returns.to_numpy()
        if y.size < len(own) or not np.allclose(y.to_numpy().ravel()[-len(own) :], own):
            raise DataError(DIFFERENT_DATA)
    return Posterior(fit._likelihood, idata)


def _observed(likelihood: Likelihood) -> list[np.ndarray]:
    """The columns without their stand-ins for earlier rows, which depend on the start."""
    depth = max((term.lag for term in likelihood.model.terms), default=0)
    return [*likelihood.sample.returns, *(column[depth:] for column in likelihood.sample.columns)]


def _check_pair(fit: Fit, posterior: Posterior) -> None:
    if not isinstance(fit, Fit) or not isinstance(posterior, Posterior):
        raise ModelError("Pass the result of vp.fit, then that of vp.sample.")
    first, second = fit._likelihood, posterior._likelihood
    if first.model != second.model:
        raise ModelError(
            f"The fit is of {first.model!r}, and the posterior of {second.model!r}. Compare one "
            "model with itself; for two models use az.compare or leave_future_out."
        )
    if not all(map(np.array_equal, _observed(first), _observed(second))):
        raise DataError(DIFFERENT_DATA)
    held = ~fit._estimate.decided[: len(fit._theta)] | (
        first.model.having(*MEAN_ROLES) & first.model.mean_first
    )
    same_free = (held == (np.ptp(posterior._thetas, axis=0) == 0)).all()
    if not (same_free and np.allclose(fit._theta[held], posterior._thetas[0, held], 1e-8, 0)):
        raise ModelError("The fit and the posterior fix different values. Give both one fixed=.")


def _with_start_of(fit: Fit, posterior: Posterior) -> Fit:
    """A start that the fit chose by itself gives way to the posterior's."""
    first, second = fit._likelihood, posterior._likelihood
    if first.skip == second.skip:
        if first.start == second.start and np.allclose(first.settings, second.settings, 1e-4, 0):
            return fit
        if fit._estimate.auto_start and second.start in ("sample", "first"):
            start = second.settings[0] if second.start == "first" else "sample"
            return Fit._of(restarted(fit._estimate, start), fit._kind, fit._season)
    raise ModelError("The fit and the posterior differ in start or skip. Give both the same.")


def _reasons(fit: Fit, posterior: Posterior, table: pd.DataFrame) -> Iterator[str]:
    estimate, layout, thetas = fit._estimate, fit.model.layout, posterior._thetas
    apart, at_bound = ~table["agree"].to_numpy(), estimate.at_bound[: len(layout)]
    if not apart.any():
        return

    def listed(which: np.ndarray) -> str:
        return ", ".join(table.index[which])

    with np.errstate(all="ignore"):
        error, spread = table["std_error"].to_numpy(), table["sd"].to_numpy()
        # The errors that would hold if the shock law were right, which the posterior assumes.
        naive = np.full(len(error), np.nan)
        free, whole = spread > 0, Problem.whole(fit._likelihood)
        joint = Stage(whole, fit._theta, free, at_bound, fit.loglik, True)
        own = stage_information(joint, layout.labels)
        expected = (own.bread("hessian") if fit.model.layout.memory else own.expected)[
            np.ix_(free, free)
        ]
        size = np.sqrt(expected.diagonal())
        inverse = np.linalg.pinv(np.nan_to_num(expected / np.outer(size, size)))
        naive[free] = np.sqrt(inverse.diagonal()) / size
        distance = np.minimum(fit._theta - layout.lower, layout.upper - fit._theta)
        bound = free & (at_bound | (distance < NEAR_BOUND * naive))

        pulled = pulled_by_prior(thetas, posterior._statistic("log_prior"))
        # A flat prior with narrow ends has no slope to show, but excludes the estimate.
        far = np.abs(table["mean"].to_numpy() - fit._theta) > 3 * spread
        confined = (far | (spread < 0.4 * naive)) & (not bound.any() and not estimate.binding)
        prior = apart & (pulled | confined)
        narrow = apart & (error > 1.15 * naive) & (error > SPREAD * spread)

    if (apart & bound).any():
        yield (
            f"{listed(apart & bound)}: the estimate is on or near its bound. The posterior lies "
            "wholly inside, so its mean is further in, and a normal "
            "interval is a poor guide. Correlated coefficients move with it."
        )
    if estimate.binding:
        yield (
            f"The estimate lies on the edge of {' and '.join(estimate.binding)}. The posterior "
            "lies wholly inside, and the standard errors ignore that edge."
        )
    if prior.any():
        yield (
            f"{listed(prior)}: the prior dominates, directly or through a correlated coefficient. "
            "Widen it, or check its units, unless that is what you believe."
        )
    if narrow.any():
        z, model = estimate.shocks, fit.model
        laws = " or ".join(dict.fromkeys(law.label for law in model.shock_laws)) or "model's"
        cause = (
            f"The likelihood is Gaussian but the shocks have heavy tails (kurtosis "
            f"{np.mean(z**4) / np.mean(z**2) ** 2:.1f})"
            if model.gaussian
            else f"The scores vary more than the {laws} law allows"
        )
        cure = (
            ", or sample with shocks=vp.StudentT()"
            if model.gaussian and starts_from_means(model)
            else ""
        )
        yield (
            f"{listed(narrow)}: the posterior is narrower than the robust errors, by a factor of "
            f"up to {np.max((error / np.where(narrow, spread, 1))[narrow]):.1f}. {cause}, so the "
            f"posterior is too sure. Use rescaled_draws(){cure}."
        )
    if (rest := apart & ~(bound | prior | narrow)).any() and not estimate.binding:
        follows = (
            "It may follow the coefficients above; else the" if (apart & ~rest).any() else "The"
        )
        causes = "bound or heavy tail" if fit.model.graph else "bound, prior or heavy tail"
        follows = "A prior may; else the" if fit.model.graph else follows
        yield (
            f"{listed(rest)}: no {causes} accounts for the gap directly. "
            f"{follows} likelihood is far from normal in this sample, so a standard error "
            "describes it poorly."
        )
