"""A scalar PyMC ``.dist()`` as the law of one period."""

from __future__ import annotations

from typing import Any

from pytensor.tensor.random.type import RandomType

from volpm.errors import ModelError
from volpm.models.core.law import Law
from volpm.models.laws.shocks import Normal


def is_dist(value: Any) -> bool:
    """Whether a value is a random variable."""
    owner = getattr(value, "owner", None)
    return owner is not None and any(isinstance(item.type, RandomType) for item in owner.inputs)


def law_of_dist(dist: Any, where: str) -> Law:
    """The law of a random variable."""
    if dist.owner.op.name == "normal":
        return Normal().at(*dist.owner.op.dist_params(dist.owner))
    raise ModelError(f"{where} is a distribution that has no law here.")
