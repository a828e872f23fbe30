"""Shock laws, and the law of one period's observation."""

from volpm.models.laws.base import Located, LocatedForm, ShockLaw
from volpm.models.laws.conditional import Mixture, as_law
from volpm.models.laws.johnson import JohnsonSU
from volpm.models.laws.joint import MvNormal, MvStudentT
from volpm.models.laws.nig import NIG
from volpm.models.laws.shocks import GED, Normal, StudentT
from volpm.models.laws.two_piece import SkewGED, SkewT

__all__ = [
    "GED",
    "NIG",
    "JohnsonSU",
    "Located",
    "LocatedForm",
    "Mixture",
    "MvNormal",
    "MvStudentT",
    "Normal",
    "ShockLaw",
    "SkewGED",
    "SkewT",
    "StudentT",
    "as_law",
]
