"""Pictures of results, drawn with matplotlib.

Each function draws on the axes given as `ax`, or in a new figure, and returns the axes that it
drew on: one, or a flat array where there are several panels. None shows or saves the figure.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from volpm.errors import ModelError, unknown_name
from volpm.models.laws import Normal
from volpm.plots import canvas, curves, paths, residuals
from volpm.results.correlations import series_number
from volpm.theoretical.region_map import RAYS, region_edges

__all__ = [
    "backtest",
    "correlations",
    "diagnostics",
    "forecast",
    "news_impact",
    "posterior",
    "regimes",
    "regions",
    "shock_response",
    "states",
    "volatility",
]

#: The normal quantile of a two-sided 95% band.
_Z95 = 1.959963984540054


def volatility(fit: Any, *, names: Any = None, ax: Any = None) -> Any:
    """The returns inside the band ``mean ± 2 s``; for several series, a panel for each of `names`
    or of all.

    Examples
    --------
    >>> import volpm as vp
    >>> fit = vp.fit(vp.GJR(), vp.log_returns(vp.datasets.ecb_rates()["USD"]))
    >>> volatility(fit).get_title("left")
    'USD: GJR(1,1), zero mean, Normal shocks'
    """
    _require(fit, "std_residuals", "a result of vp.fit or vp.filter")
    several = isinstance(fit.returns, pd.DataFrame)
    y, s, e = (pd.DataFrame(path) for path in (fit.returns, fit.volatility, fit.residuals))
    if names is not None:
        rows = [series_number(fit.model, name) for name in names]
        y, s, e = (frame.iloc[:, rows] for frame in (y, s, e))
    names = list(y.columns) if several else [fit._likelihood.sample.name]
    axes = canvas.panels(ax, len(names), size=(9, 2.4 if several else 3.6))
    for k, (name, each) in enumerate(zip(names, axes, strict=True)):
        own = y.iloc[:, k].dropna()
        mean, width = own - e.iloc[:, k].dropna(), 2 * s.iloc[:, k].dropna()
        title = fit.model.label if name is None else f"{name}: {fit.model.label}"
        band = "Mean ± 2 volatilities"
        paths.bands(own, mean - width, mean + width, title=title, band=band, ax=each)
    return axes if several else axes[0]


def correlations(fit: Any, pairs: Any = None, *, ax: Any = None) -> Any:
    """The conditional correlation of each pair of series, over a dotted line at its target.

    `pairs` lists pairs of names. By default they are the first series with each of the next three.
    """
    _require(fit, "correlation_between", "a result of vp.fit or vp.filter")
    first, *others = names = list((target := fit.correlation).columns)
    chosen = [(first, other) for other in others[:3]] if pairs is None else list(pairs)
    if not chosen or any(isinstance(pair, str) or len(pair) != 2 for pair in chosen):
        raise ModelError("pairs must list pairs of series, as in [('USD', 'JPY')].")
    lines = [fit.correlation_between(*pair) for pair in chosen]
    levels = [target.iat[names.index(str(a)), names.index(str(b))] for a, b in chosen]
    return paths.correlations(lines, levels, ax)


def regimes(fit: Any, kind: str = "smoothed", *, ax: Any = None) -> Any:
    """Two panels: the returns by their likeliest regime, and the regimes' probabilities stacked.

    `kind` is as in ``Fit.regimes``.
    """
    _require(fit, "regimes", "a result of vp.fit or vp.filter")
    chances, axes = fit.regimes(kind), canvas.panels(ax, 2, size=(9, 2.4))
    paths.regimes(axes, fit.returns, fit.likeliest_regimes(), chances, kind, fit.model.label)
    return axes


def states(fit: Any, names: Any = None, *, ax: Any = None) -> Any:
    """The model's states through time, a panel each, such as a trend or a moving skew.

    `names` picks columns of ``fit.states``. By default they are the first six.

    Examples
    --------
    >>> import volpm as vp
    >>> fit = vp.fit(vp.ComponentGARCH(), vp.log_returns(vp.datasets.ecb_rates()["USD"]))
    >>> [ax.get_ylabel() for ax in states(fit)]
    ['q', 'h']
    """
    _require(fit, "states", "a result of vp.fit or vp.filter")
    frame = fit.states
    frame.columns = [" ".join(map(str, c)) if isinstance(c, tuple) else c for c in frame.columns]
    chosen = (
        [names] if isinstance(names, str) else list(frame.columns[:6] if names is None else names)
    )
    for name in chosen:
        if name not in frame.columns:
            raise ModelError(unknown_name("state", name, list(frame.columns)))
    if not chosen:
        raise ModelError("There is no state to draw. Use vp.plot.volatility.")
    axes = canvas.panels(ax, len(chosen), size=(9, 2.2))
    paths.states(axes, frame[chosen], fit.model.label)
    return axes


def diagnostics(fit: Any, *, lags: int | None = None, ax: Any = None) -> Any:
    """Four panels: the standardised residuals, their quantiles and two correlograms.

    The band of the quantiles holds for each point alone, and treats the fitted law as known.
    The 95% band of the squares is Carbon and Francq's, which allows for the estimates. That of
    the residuals themselves is the usual ``1.96 / sqrt(n)``. `lags` is 20 if the sample allows.
    """
    _require(fit, "diagnostics", "a result of vp.fit for one series", one_series=True)
    squares = fit.portmanteau(min(20, max(fit.nobs // 20, 1)) if lags is None else lags)
    z, model = fit.std_residuals.iloc[-fit.nobs :], fit.model
    centred = (z - z.mean()).to_numpy()
    own = [centred[lag:] @ centred[:-lag] / (centred @ centred) for lag in squares.index]

    axes = canvas.panels(ax, 4, columns=2, size=(4.5, 3))
    residuals.trace(axes[0], z)
    if model.shock_laws:
        law, shape = model.shock_laws[0], model.shapes(fit._theta)[0]
        residuals.quantiles(axes[1], z, lambda p: law.quantile(p, **shape), law.label)
    else:  # A law that moves has no quantiles of its own, but its transforms are uniform.
        scores = Normal().quantile(fit.pit.iloc[-fit.nobs :].clip(1e-16, 1 - 1e-16))
        residuals.quantiles(axes[1], pd.Series(scores, z.index), Normal().quantile, "Normal")
        axes[1].set_ylabel("Normal score of the PIT")
    residuals.correlogram(
        axes[2],
        pd.Series(own, squares.index),
        np.full(len(own), _Z95 / math.sqrt(len(z))),
        title="Autocorrelation of the residuals",
        band_name="95% band of white noise",
    )
    residuals.correlogram(
        axes[3],
        squares["autocorrelation"],
        _Z95 * squares["std_error"],
        title="Autocorrelation of their squares",
        band_name="95% band, corrected for estimation",
    )
    return axes


def news_impact(
    models: Any, residuals: Any = None, *, variance: float | None = None, ax: Any = None
) -> Any:
    """The next variance by this period's residual, a line for each model.

    `models` is a fit or a result of `volpm.theory`, a list of them, or a mapping that names them.
    The other arguments are those of ``Fit.news_impact``; one `variance` starts all models alike.
    """
    named = _named(models, "news_impact", "results of vp.fit or vp.theory for one series")
    lines = {name: each.news_impact(residuals, variance=variance) for name, each in named.items()}
    lines = {name: line.sort_index() for name, line in lines.items()}
    return curves.lines(lines, title="News impact", x="Residual", y="Next variance", ax=ax)


def shock_response(
    models: Any,
    shocks: Any = -3.0,
    horizon: int | None = None,
    *,
    variance: float | None = None,
    ax: Any = None,
) -> Any:
    """The volatility after standardised `shocks`, in percent above its path without them.

    `models` is as in `news_impact`, and the other arguments are those of ``Fit.shock_response``.
    """
    named, lines = _named(models, "shock_response", "results of vp.fit or vp.theory"), {}
    for name, each in named.items():
        path = each.shock_response(shocks, horizon, variance=variance)
        lines[name] = 100 * (path["volatility"] / path["baseline"] - 1)
    cause = f"a shock of {np.ravel(shocks)[0]:g}" if np.size(shocks) == 1 else "the shocks"
    labels = {"x": "Period", "y": "Volatility above its baseline (%)"}
    return curves.lines(lines, title=f"Response to {cause}", **labels, ax=ax)


def forecast(
    forecast: Any,
    past: Any = (),
    *,
    of: str = "volatility",
    coverages: Sequence[float] = (0.5, 0.8, 0.95),
    ax: Any = None,
) -> Any:
    """The fan of a forecast: central intervals around the median, by step.

    Parameters
    ----------
    forecast : Forecast
    past : Series or array, optional
        What led up to it, ending at its origin, such as ``fit.volatility[-60:]``.
    of : "volatility", "returns" or "cumulative"
        The last is the sum of the returns up to each step.
    """
    _require(
        forecast,
        "variance_quantile",
        "the forecast of one series, from fit.forecast()",
        one_series=True,
    )
    quantiles = {
        "volatility": ("Volatility", lambda p: forecast.variance_quantile(p) ** 0.5),
        "returns": ("Return", forecast.quantile),
        "cumulative": ("Cumulative return", lambda p: forecast.quantile(p, cumulative=True)),
    }
    if of not in quantiles:
        raise ModelError(f"of must be one of {', '.join(map(repr, quantiles))}, not {of!r}.")
    if not all(0 < coverage < 1 for coverage in np.ravel(coverages)):
        raise ModelError(f"coverages must lie between 0 and 1, as 0.95 does, not {coverages!r}.")
    if isinstance(past, pd.Series) and len(past) and past.index[-1] != forecast.origin:
        raise ModelError(
            f"past must end at the forecast's origin, {forecast.origin}. Cut it there."
        )
    quantity, quantile = quantiles[of]
    intervals = {c: (quantile((1 - c) / 2), quantile((1 + c) / 2)) for c in np.ravel(coverages)}
    words = {"title": forecast._heading(), "quantity": quantity, "centre_name": "Median"}
    # An expectation may be exact where the quantiles are not.
    shocks = "resampled" if forecast.method == "bootstrap" else "simulated"
    words["method"] = f"median and bands from {forecast._outlook.scenarios.count:,} {shocks} paths"
    owner = "model's" if forecast.tails == "law" else "residuals'"
    if shocks == "simulated" and forecast.tails != "law":
        words["method"] += f" of the {owner} law"
    if forecast.horizon == forecast._exact and shocks == "simulated":
        words["method"] = f"median and bands of the {owner} law"
    return paths.fan(np.asarray(past, dtype=float), quantile(0.5), intervals, **words, ax=ax)


def backtest(backtests: Any, level: float = 0.01, *, ax: Any = None) -> Any:
    """Returns and their value at risk at `level`, with the exceedances marked and counted.

    `backtests` is a result of `volpm.backtest`, a list of them, or a mapping that names them.
    """
    named = _named(backtests, "forecasts", "results of vp.backtest")
    returns = pd.DataFrame({name: each.returns for name, each in named.items()})
    if (returns.max(axis=1) > returns.min(axis=1)).any():
        raise ModelError("The backtests are of different returns. Draw each on its own axes.")
    limits = {n: each.value_at_risk(level).reindex(returns.index) for n, each in named.items()}
    return paths.exceedances(returns.max(axis=1), limits, level, ax=ax)


def posterior(fit: Any, posterior: Any, *, ax: Any = None) -> Any:
    """The QML estimate and its normal density over the posterior, a panel for each parameter."""
    _require(fit, "std_errors", "a result of vp.fit")
    _require(posterior, "idata", "a result of vp.sample")
    if fit.model.labels != posterior.model.labels:
        raise ModelError("The fit and the posterior have different parameters. Use one model.")
    draws, layout = posterior.draws, fit.model.layout
    axes = canvas.panels(ax, len(layout), columns=2 if len(layout) == 4 else 3, size=(3.4, 2.4))
    for k, (name, each) in enumerate(zip(layout.labels, axes, strict=True)):
        numbers = fit.params[name], fit.std_errors[name], (layout.lower[k], layout.upper[k])
        entries = curves.normal_over_draws(each, draws[name].to_numpy(), *numbers, name)
        if not k:
            canvas.legend(each, entries, loc="upper right")
    return axes


def regions(fit: Any, *, ax: Any = None) -> Any:
    """Where EGARCH(1,1) is admissible in the plane of ``gamma`` and ``alpha``, with the estimate.

    The regions are Wintenberger and Cai's, at the estimated ``omega`` and ``beta``: their
    sufficient condition for invertibility under the model's shock law (simulated), the part of it
    with a finite asymptotic variance, and the same condition on the sample, which
    ``EGARCH(invertible=True)`` imposes. `fit` may also be a result of `volpm.theory`.
    """
    _require(fit, "regions", "an EGARCH(1,1) from vp.fit or vp.theory")
    dynamics, e = fit._dynamics("model"), getattr(fit, "residuals", None)
    names = {
        "invertibility": "Invertible under the shock law",
        "normality": "and asymptotically normal",
        "sample": "Invertible on this sample",
    }
    edges = region_edges(dynamics, None if e is None else np.array(e))
    outlines = {names[k]: (np.append(0, RAYS * a), np.append(0, a)) for k, a in edges.items()}
    p = dict(zip(dynamics.model.labels, dynamics.theta, strict=True))
    x, y = dynamics.forms.region_axes()
    (memory,) = np.array(dynamics.model.labels)[dynamics.model.having("memory")]
    words = {"title": f"Sufficient conditions at {memory} = {p[memory]:.4f}", "x": x, "y": y}
    point = p[x], p[y]
    ax = curves.regions(outlines, point, **words, ax=ax)
    # Along its sides a region may be all but unbounded; the view is set by its middle.
    reach = 1.15 * max(*np.abs(point), *(np.median(alphas) for alphas in edges.values()))
    ax.set(xlim=(-reach, reach), ylim=(min(0, point[1]) - 0.03 * reach, reach))
    return ax


def _require(result: Any, attribute: str, what: str, one_series: bool = False) -> None:
    if attribute not in dir(result) or isinstance(result, pd.Series | pd.DataFrame):
        raise ModelError(f"This picture needs {what}, not a {type(result).__name__}.")
    if (
        one_series
        and (len(result._names) if hasattr(result, "_names") else result.model.pooled) > 1
    ):
        raise ModelError(f"This picture needs {what}, not one of several series.")


def _named(results: Any, attribute: str, what: str) -> dict[str, Any]:
    """One result, a list or a mapping, by distinct names."""
    pairs: Any = results.items() if isinstance(results, Mapping) else None
    if pairs is None:
        pairs = [(None, r) for r in (results if isinstance(results, list | tuple) else [results])]
    named: dict[str, Any] = {}
    for given, result in pairs:
        _require(result, attribute, what)
        model = result.model if hasattr(result, "model") else result._dynamics("model").model
        own = model.label if model.width > 1 else model.name
        name = own if given is None else str(given)
        named[f"{name} #{len(named) + 1}" if name in named else name] = result
    if not named:
        raise ModelError(f"There is nothing to draw. Give one or more {what}.")
    return named
