"""What is known in closed form of the built-in families."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from volpm.models.core.family import Family
from volpm.models.families.aparch import APARCH
from volpm.models.families.baselines import EWMA, RollingWindow
from volpm.models.families.egarch import EGARCH
from volpm.models.families.log_garch import LogGARCH
from volpm.models.model import Model
from volpm.models.theory.aparch import AparchForms, EwmaForms, WindowForms
from volpm.models.theory.egarch import EgarchForms
from volpm.models.theory.forms import Forms, LinearForms
from volpm.models.theory.law import Law
from volpm.models.theory.log_garch import LogGarchForms

FORMS: dict[type, type[LinearForms]] = {
    APARCH: AparchForms,
    EWMA: EwmaForms,
    RollingWindow: WindowForms,
    LogGARCH: LogGarchForms,
    EGARCH: EgarchForms,
}

#: A subclass that replaces one of these has a recursion of its own, and inherits no closed form.
RECURSION = ("news", "step", "variance", "state_at", "exponent", "_alphas")


def built_in(family: Family) -> type | None:
    """The built-in family whose recursion this one has."""
    own = type(family)
    for base in FORMS:
        if issubclass(own, base) and all(
            getattr(own, name, None) is getattr(base, name, None) for name in RECURSION
        ):
            return base
    return None


def closed_forms(
    model: Model, theta: np.ndarray, law: Law, covariates: Sequence[np.ndarray] | None = None
) -> Forms:
    """The closed forms of a model at `theta`, with a column for each of its covariate terms."""
    base = built_in(model.family)
    return (Forms if base is None else FORMS[base])(model, theta, law, covariates)
