"""Several series with constant conditional correlations."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from volpm.data.calendar import default_names
from volpm.errors import DataError, ModelError
from volpm.models.core.family import Family
from volpm.models.core.layout import MAX_PARAMETERS
from volpm.models.core.names import Lags, order_lags
from volpm.models.families.aparch import GARCH, GJR
from volpm.models.model import Model, as_model
from volpm.models.multivariate.layout import JointLayout, Spillover


@dataclass(frozen=True, kw_only=True)
class CCC:
    """Constant conditional correlation GARCH (Bollerslev, 1990; Jeantheau, 1998).

    The returns are ``e = sqrt(h) z``, where ``z`` has the correlation matrix ``R`` and the vector
    of variances follows ``h = omega + sum(A e^2) + sum(B h)``, with ``omega > 0`` and ``A`` and
    ``B`` non-negative. By default ``A`` is full and ``B`` diagonal.

    Parameters
    ----------
    arch, garch : int or list of int
        The lags of ``A`` and of ``B``: a count, or the lags themselves.
    asymmetric : bool
        One ``A`` for positive shocks and one for negative ones.
    full_b : bool
        Past variances spill over too.
    diagonal : bool, Model, Family or mapping
        No spillovers. A univariate model serves every series; a mapping gives one by series name.
    series : list of str, optional
        The columns to model. By default, all of them.

    Examples
    --------
    >>> CCC(series=["USD", "JPY"]).labels[:4]
    ('omega[USD]', 'alpha[USD,1]', 'beta[USD,1]', 'alpha[JPY->USD,1]')
    >>> CCC(diagonal=GJR()).label
    'Diagonal CCC: GJR(1,1), zero mean, Normal shocks'
    """

    arch: Lags = 1
    garch: Lags = 1
    asymmetric: bool = False
    full_b: bool = False
    diagonal: Any = False
    series: Any = None

    def __post_init__(self) -> None:
        settle = object.__setattr__
        settle(self, "arch", order_lags("arch", self.arch))
        settle(self, "garch", order_lags("garch", self.garch))
        for name in ("asymmetric", "full_b"):
            if not isinstance(value := getattr(self, name), bool):
                raise ModelError(f"{name} must be True or False, not {value!r:.60}.")
        if self.series is not None:
            settle(self, "series", _distinct_names(self.series))
        if isinstance(self.diagonal, Mapping | tuple):
            pairs = tuple((str(name), as_model(own)) for name, own in dict(self.diagonal).items())
            _distinct_names([name for name, _ in pairs])
            settle(self, "diagonal", pairs)
        elif isinstance(self.diagonal, Model | Family | type):
            settle(self, "diagonal", as_model(self.diagonal))  # type: ignore[arg-type]
        elif not isinstance(self.diagonal, bool):
            raise ModelError(
                "diagonal must be True, a univariate model, or a mapping from series name to "
                f"model, not {self.diagonal!r:.60}."
            )
        if self.diagonal and self.full_b:
            raise ModelError("A diagonal model has no full B. Drop diagonal= or full_b=.")
        shape = (self.arch, self.garch, self.asymmetric)
        if not isinstance(self.diagonal, bool) and shape != ((1,), (1,), False):
            raise ModelError(
                "The models in diagonal= have orders and asymmetry of their own. Set arch, garch "
                "and asymmetric there, as in diagonal=vp.GJR(arch=2)."
            )
        if not self.diagonal and not self.arch:
            raise ModelError("With arch=0 no shock can spill over. Use arch=1, or diagonal=True.")
        if self.full_b and not self.garch:
            raise ModelError("With garch=0 there is no B. Use garch=1, or drop full_b=.")

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @property
    def family(self) -> GARCH | GJR:
        """The recursion of one series without the others' terms."""
        return (GJR if self.asymmetric else GARCH)(arch=self.arch, garch=self.garch)

    @property
    def shock_blocks(self) -> tuple[str, ...]:
        return ("alpha_pos", "alpha_neg") if self.asymmetric else ("alpha",)

    @property
    def names(self) -> tuple[str, ...]:
        """The series, once they are known."""
        if self.series is None:
            raise ModelError("The series are not known yet. Name them: vp.CCC(series=[...]).")
        return self.series  # type: ignore[no-any-return]

    @cached_property
    def own_models(self) -> tuple[Model, ...]:
        """Each series' model without spillovers."""
        if not isinstance(self.diagonal, tuple):
            shared = self.diagonal if isinstance(self.diagonal, Model) else as_model(self.family)
            return (shared,) * len(self.names)
        models = dict(self.diagonal)
        if set(models) != set(self.names):
            raise ModelError(
                f"diagonal= has models for {', '.join(models)}, but the series are "
                f"{', '.join(self.names)}. Give one for each, or choose columns with series=."
            )
        return tuple(models[name] for name in self.names)

    @cached_property
    def equation_models(self) -> tuple[Model, ...]:
        """With ``B`` diagonal, each equation as a univariate model.

        The others' squared returns are its covariates, numbered so that all equations share one
        compiled loop, and in the order of `spillovers`.
        """
        if self.diagonal:
            return self.own_models
        count = (len(self.names) - 1) * len(self.shock_blocks)
        size = len(self.own_models[0].labels) + count * len(self.family.arch_lags)
        if size > MAX_PARAMETERS:
            raise ModelError(
                f"With spillovers among {len(self.names)} series each equation has {size} "
                f"parameters, above the limit of {MAX_PARAMETERS}. Use fewer series or lags, or "
                "vp.CCC(diagonal=True)."
            )
        covariates = {f"x{k}": self.arch for k in range(count)}
        return (Model(self.family, covariates=covariates),) * len(self.names)

    def spillovers(self, target: int) -> list[Spillover]:
        """The terms by which the other series enter one equation."""
        sources = [] if self.diagonal else [k for k in range(len(self.names)) if k != target]
        family = self.family
        shocks = [
            Spillover(block, source, lag)
            for source in sources
            for block in self.shock_blocks
            for lag in family.arch_lags
        ]
        variances = [Spillover("beta", k, lag) for k in sources for lag in family.garch_lags]
        return shocks + variances * self.full_b

    @cached_property
    def layout(self) -> JointLayout:
        own = [model.layout for model in self.own_models]
        return JointLayout(self.names, own, [self.spillovers(k) for k in range(len(own))])

    @property
    def labels(self) -> tuple[str, ...]:
        """The labels of the parameters: equation by equation, then the correlations."""
        return self.layout.labels

    @property
    def label(self) -> str:
        """The model in words."""
        if not self.diagonal:
            return f"CCC-{self.family.label}, full A, {'full' if self.full_b else 'diagonal'} B"
        if not isinstance(self.diagonal, tuple):
            shared = self.diagonal if isinstance(self.diagonal, Model) else as_model(self.family)
            return f"Diagonal CCC: {shared.label}"
        labels = {model.label for _, model in self.diagonal}
        return f"Diagonal CCC: {labels.pop() if len(labels) == 1 else 'a model for each series'}"

    def using(self, series: Sequence[str], covariates: Sequence[str] = ()) -> CCC:
        """This model with its series and covariates settled, given the data's column names."""
        return _settled(self, tuple(series), tuple(covariates))

    def series_in(self, params: Any) -> tuple[str, ...]:
        """The series that parameters speak of, where no data name them."""
        if self.series is not None:
            return self.names
        if isinstance(self.diagonal, tuple):
            return tuple(name for name, _ in self.diagonal)
        given = dict(params.items()) if hasattr(params, "items") else {}
        labels = [str(key).removesuffix("]").partition("[") for key in given]
        names = [inside for block, _, inside in labels if block == "omega" and inside]
        pairs = [inside.split(",") for block, _, inside in labels if block == "rho" and inside]
        if names or pairs:
            return tuple(names or dict.fromkeys(name for pair in pairs for name in pair))
        blocks = [given[name] for name in ("omega", "rho") if name in given]
        for block in blocks:
            if hasattr(block, "keys"):
                return tuple(map(str, block.keys()))
        for name, rank in (("rho", 2), ("omega", 1)):
            if np.ndim(given.get(name, 0)) == rank:
                return default_names(len(given[name]))
        raise ModelError(
            "params does not say how many series there are. Give omega a value for each, or name "
            "them: vp.CCC(series=['USD', 'JPY'])."
        )


def _distinct_names(series: Any) -> tuple[str, ...]:
    if isinstance(series, str) or not isinstance(series, Iterable):
        raise ModelError(f"series must be a list of column names, not {series!r:.60}.")
    names = tuple(map(str, series))
    if len(names) < 2:
        raise DataError(
            f"CCC needs at least two series, not {len(names)}. For one, use vp.GARCH() or its like."
        )
    name, count = Counter(names).most_common(1)[0]
    if count > 1:
        raise DataError(f"Two series are called {name!r}. Drop or rename one.")
    return names


@lru_cache(maxsize=64)
def _settled(model: CCC, series: tuple[str, ...], covariates: tuple[str, ...]) -> CCC:
    model = replace(model, series=model.series or series)
    if not covariates:
        return model
    if not model.diagonal:
        raise ModelError(
            "x was given, but a CCC model with spillovers has no covariates. Drop x, or use "
            "vp.CCC(diagonal=...), whose series may have them."
        )
    own = [m.using(covariates) if m.covariates is None else m for m in model.own_models]
    if not any(m.terms for m in own):
        raise ModelError("x was given, but no series has covariates. Name them, or drop x.")
    return CCC(diagonal=dict(zip(model.names, own, strict=True)), series=model.names)
