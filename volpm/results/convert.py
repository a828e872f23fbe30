"""Parameters and standard errors, to and from the AGARCH form and the forms of other packages.

Standard errors go through the delta method, which needs the whole covariance.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from volpm.errors import ModelError, VolpmWarning
from volpm.models.families.family import Values
from volpm.models.lowering import with_family
from volpm.models.univariate import conversions as forms
from volpm.models.univariate import rugarch_reader
from volpm.models.univariate.arch_reader import read_arch
from volpm.models.univariate.model import Model
from volpm.notes import coded
from volpm.results.fit import Filtered, Fit

__all__ = ["Converted", "from_agarch", "from_arch", "from_rugarch", "to_agarch", "to_arch"]

Change = Callable[[Model, Values], Values]


@dataclass(frozen=True, eq=False)
class Converted:
    """Parameters in another form.

    Attributes
    ----------
    model : Model
        The volpm model that they describe.
    params : pandas.Series
    cov : pandas.DataFrame or None
        Their covariance, if the source had one.
    notes : tuple of str
    """

    model: Model
    params: pd.Series
    cov: pd.DataFrame | None
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "notes", coded("conversion", self.notes))

    @property
    def std_errors(self) -> pd.Series:
        """NaN without a covariance, for a fixed parameter, and where `notes` say why."""
        variances = np.zeros(len(self.params)) if self.cov is None else np.diag(self.cov)
        errors = np.sqrt(np.where(variances > 0, variances, math.nan))
        return pd.Series(errors, self.params.index, name="std_errors")


def to_agarch(source: Any, params: Any = None, *, cov: Any = None) -> Converted:
    """An APARCH model in the form ``alpha (|e| - gamma e)^d`` of Ding, Granger and Engle.

    ``alpha_pos = alpha (1 - gamma)^d`` and ``alpha_neg = alpha (1 + gamma)^d``.

    Parameters
    ----------
    source : Fit, Filtered, Model or Family
    params : mapping, optional
        The parameters of a model or a family.
    cov : str or DataFrame, optional
        A fit's kind of covariance, or a covariance with its labels.

    Examples
    --------
    >>> import volpm as vp
    >>> params = {"omega": 0.1, "alpha_pos": 0.02, "alpha_neg": 0.18, "beta": 0.8}
    >>> to_agarch(vp.GJR(), params).params.round(6).to_dict()
    {'omega': 0.1, 'alpha[1]': 0.08, 'gamma[1]': 0.5, 'beta[1]': 0.8}
    """
    return _from_ours(source, params, cov, forms.to_agarch)


def from_agarch(model: Any, params: Mapping[str, float], *, cov: Any = None) -> Converted:
    """The inverse of `to_agarch`. ``alpha`` may stand for ``alpha[1]``, and so on.

    Examples
    --------
    >>> import volpm as vp
    >>> params = {"omega": 0.1, "alpha": 0.08, "gamma": 0.5, "beta": 0.8}
    >>> from_agarch(vp.GJR(), params).params.round(6).tolist()
    [0.1, 0.02, 0.18, 0.8]
    """
    return _from_theirs(with_family(model), params, cov, forms.to_agarch, forms.from_agarch)


def to_arch(source: Any, params: Any = None, *, cov: Any = None) -> Converted:
    """The parameters under arch's names and in its order, as its ``fix`` takes them.

    GARCH, GJR and TARCH become arch's ``GARCH``; APARCH, EGARCH and EWMA, their namesakes. The
    arguments are those of `to_agarch`.

    Examples
    --------
    >>> import volpm as vp
    >>> params = {"omega": 0.1, "alpha_pos": 0.02, "alpha_neg": 0.18, "beta": 0.8}
    >>> to_arch(vp.GJR(), params).params.round(6).to_dict()
    {'omega': 0.1, 'alpha[1]': 0.02, 'gamma[1]': 0.16, 'beta[1]': 0.8}
    """
    converted = _from_ours(source, params, cov, forms.to_arch)
    return replace(converted, notes=(*converted.notes, *forms.arch_notes(converted.model)))


def from_arch(source: Any, params: Any = None, *, cov: Any = None) -> Converted:
    """A result of the arch package as a volpm model with its parameters.

    Parameters
    ----------
    source : arch result, Model or Family
        The result of arch's ``fit`` or ``fix``, or the model that `params` belong to.
    params : mapping, optional
        Values under the names that `to_arch` gives.
    cov : DataFrame, optional
        Their covariance; by default a result's own.

    Warns
    -----
    VolpmWarning
        If arch rescaled the returns, so that the parameters are in other units than the data.

    Examples
    --------
    >>> import volpm as vp
    >>> params = {"omega": 0.1, "alpha[1]": 0.02, "gamma[1]": 0.16, "beta[1]": 0.8}
    >>> from_arch(vp.GJR(), params).params.round(6).tolist()
    [0.1, 0.02, 0.18, 0.8]
    """
    if not type(source).__module__.startswith("arch."):
        return _from_theirs(with_family(source), params, cov, forms.to_arch, forms.from_arch)
    if params is not None or not hasattr(source, "params"):
        raise ModelError("Pass the result of arch's fit() or fix(), and no params beside it.")
    model, names, reader = read_arch(source.model, list(source.params.index))
    if cov is None and hasattr(source, "param_cov"):
        cov = source.param_cov
    if isinstance(cov, pd.DataFrame):
        cov = cov.rename(index=names, columns=names)
    values = source.params.rename(names).to_dict()
    converted = _converted(model, lambda m, v: forms.from_arch(m, v, reader), values, cov)
    if (scale := getattr(source, "scale", 1.0)) != 1:
        note = f"arch rescaled the returns: these parameters are for {scale:g} times the data."
        warnings.warn(note, VolpmWarning, stacklevel=2)
        converted = replace(converted, notes=(*converted.notes, note))
    return _checked(converted)


def from_rugarch(model: Any, params: Mapping[str, float], *, cov: Any = None) -> Converted:
    """The coefficients of a rugarch fit, as the parameters of the same model in volpm.

    Parameters
    ----------
    model : Model or Family
        The counterpart of the ``ugarchspec``, with its orders, mean, shocks and covariates.
        ``mxreg1``, ``vxreg1`` and so on go to its regressors and covariates in their order.
    params : mapping
        All of ``coef(fit)``, under rugarch's names.
    cov : DataFrame, optional
        ``vcov(fit)``, labelled both ways by the names of the estimated coefficients.

    Warns
    -----
    VolpmWarning
        If the two packages define the model differently.

    Examples
    --------
    >>> import volpm as vp
    >>> coef = {"omega": 0.1, "alpha1": 0.02, "beta1": 0.8, "gamma1": 0.16, "skew": 2, "shape": 7}
    >>> from_rugarch(vp.Model(vp.GJR(), shocks=vp.SkewT()), coef).params.round(6).tolist()
    [0.1, 0.02, 0.18, 0.8, 7.0, 0.6]
    """
    if not hasattr(params, "items"):
        raise ModelError("params must map rugarch's names to values, as coef(fit) does.")
    values = _numbers({str(name): value for name, value in params.items()})
    converted = _checked(_converted(with_family(model), rugarch_reader.from_rugarch, values, cov))
    for note in (notes := rugarch_reader.rugarch_notes(converted.model)):
        warnings.warn(note, VolpmWarning, stacklevel=2)
    return replace(converted, notes=(*converted.notes, *notes))


def _numbers(values: Mapping[str, Any]) -> Values:
    try:
        return {name: float(value) for name, value in values.items()}
    except (TypeError, ValueError):
        raise ModelError("params must hold one number under each name.") from None


def _from_ours(source: Any, params: Any, cov: Any, change: Change) -> Converted:
    if not isinstance(source, Filtered):
        model = with_family(source)
        values = dict(zip(model.labels, model.layout.vector(params), strict=True))
        return _converted(model, change, values, cov)
    if params is not None:
        raise ModelError("A result has its own parameters. Drop params, or pass its model.")
    if isinstance(source, Fit) and (cov is None or isinstance(cov, str)):
        cov = source.cov(cov)
    return _converted(with_family(source.model), change, source.params.to_dict(), cov)


def _from_theirs(model: Model, params: Any, cov: Any, forth: Change, back: Change) -> Converted:
    """Foreign parameters converted `back`, once they are all present under the names of `forth`."""
    expected = list(forth(model, dict.fromkeys(model.labels, 1.0)))
    if not hasattr(params, "items"):
        raise ModelError(f"params must map these names to values: {', '.join(expected)}.")
    given = dict(params.items())
    names = forms.full_names(given, expected)
    if sorted(map(str, names.values())) != sorted(expected):
        raise ModelError(f"params must hold {', '.join(expected)}; it has {list(given)}.")
    values = _numbers({names[name]: value for name, value in given.items()})
    if isinstance(cov, pd.DataFrame):
        cov = cov.rename(index=names, columns=names)
    return _checked(_converted(model, back, values, cov))


def _checked(converted: Converted) -> Converted:
    converted.model.layout.checked(converted.params, "The converted model")
    return converted


def _converted(model: Model, change: Change, values: Values, cov: Any) -> Converted:
    params = pd.Series(change(model, values), name="params", dtype=float)
    if cov is None:
        return Converted(model, params, None)
    if not isinstance(cov, pd.DataFrame) or not set(cov.index) == set(cov.columns) <= set(values):
        raise ModelError(f"cov must be a DataFrame labelled both ways by {', '.join(values)}.")
    # The complex step: Im f(x + ih) / h is the derivative, free of cancellation.
    slopes = np.zeros((len(params), len(cov)))
    for column, name in zip(slopes.T, cov.index, strict=True):
        moved = change(model, values | {name: values[name] + 1e-30j})
        column[:] = np.imag(list(moved.values())) / 1e-30
    matrix = cov.loc[cov.index, cov.index].to_numpy(dtype=float)
    kinked = np.isnan(slopes).any(axis=1)
    unknown = ~np.isfinite(matrix.diagonal())
    lost = kinked | (slopes[:, unknown] != 0).any(axis=1)
    slopes = np.nan_to_num(slopes)
    inner = slopes @ np.nan_to_num(matrix) @ slopes.T
    inner[lost, :] = inner[:, lost] = math.nan
    notes = []
    if kinked.any():
        notes.append(
            f"No standard error exists for {', '.join(params.index[kinked])}: one sign of shock "
            "has no effect, and on that boundary the change of form is singular."
        )
    if (lost & ~kinked).any():
        notes.append(f"The source has no covariance for {', '.join(params.index[lost & ~kinked])}.")
    return Converted(model, params, pd.DataFrame(inner, params.index, params.index), tuple(notes))
