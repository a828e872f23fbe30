"""What closed forms, equations and conversions read of a model."""

from __future__ import annotations

from typing import Protocol

from volpm.data.sample import Term
from volpm.models.core.declaration import Declaration
from volpm.models.core.layout import Layout
from volpm.models.laws.shocks import ShockLaw
from volpm.models.means import Mean


class Declared(Protocol):
    """A `Model`, as the modules below it see it."""

    @property
    def family(self) -> Declaration: ...
    @property
    def mean(self) -> Mean: ...
    @property
    def shocks(self) -> ShockLaw: ...
    @property
    def covariate_terms(self) -> tuple[Term, ...]: ...
    @property
    def multipliers(self) -> tuple[str, ...]: ...
    @property
    def multiplier_terms(self) -> slice: ...
    @property
    def terms(self) -> tuple[Term, ...]: ...
    @property
    def layout(self) -> Layout: ...
    @property
    def label(self) -> str: ...
