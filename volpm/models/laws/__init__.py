"""Shock laws, and the law of one period's observation."""

from volpm.models.laws.base import Located, LocatedForm, ShockLaw
from volpm.models.laws.conditional import Mixture, as_law
from volpm.models.laws.shocks import GED, Normal, SkewT, StudentT

__all__ = [
    "GED",
    "Located",
    "LocatedForm",
    "Mixture",
    "Normal",
    "ShockLaw",
    "SkewT",
    "StudentT",
    "as_law",
]
