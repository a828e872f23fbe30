"""The recursion of one entry of ``Q``. Its loop serves every entry, as a batch."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pytensor.tensor as pt

from volpm.engine.building import BUILDING
from volpm.engine.program import Program
from volpm.models.core.names import Tensor, Tensors
from volpm.models.core.step import Read, scan
from volpm.models.multivariate.dynamic.gaps import Gaps

Scalar: TypeAlias = float | Tensor


class Weights(NamedTuple):
    """The parameters. Without asymmetry `g` is 0, and under normal shocks `nu` is infinite."""

    a: Scalar = 0.0
    b: Scalar = 0.0
    g: Scalar = 0.0
    nu: Scalar = np.inf


class Form(NamedTuple):
    """With `tied`, the variances follow the recursion too, as in the scalar BEKK. A `copula` reads
    normal scores, and Student's turns them into its own shocks first. Constant correlations are
    those that are not `moving`.
    """

    asymmetric: bool = False
    corrected: bool = False
    student: bool = False
    tied: bool = False
    copula: bool = False
    moving: bool = True

    @property
    def used(self) -> list[int]:
        """Which of the `Weights` are parameters."""
        each = (self.moving, self.moving, self.asymmetric, self.student)
        return [k for k, used in enumerate(each) if used]

    @property
    def scaled(self) -> bool:
        """Whether the news is of ``z sqrt(diag Q)``. A tied form reads that very series."""
        return self.corrected and not self.tied

    def news(self, u: np.ndarray, z: np.ndarray) -> list[np.ndarray]:
        """The series whose products move ``Q``."""
        return [u, np.minimum(z, 0)] if self.asymmetric else [u]

    def weights(self, values: Any) -> Weights:
        return Weights(**{Weights._fields[k]: v for k, v in zip(self.used, values, strict=True)})


def following(p: Weights, q: Any, target: Any, news: Any, falls: Any = 0.0) -> Any:
    """The next ``Q``, for numbers or tensors. `falls` is ``n n'`` less its mean."""
    return (1 - p.a - p.b) * target + p.a * news + p.b * q + p.g * falls


def path_of(p: Weights, first: Any, target: Any, news: Any, falls: Any, own: bool) -> Any:
    """One entry in each period, as a scan. On the diagonal of the corrected form, the news is
    scaled by the entry's `own` value.
    """

    def period(read: Read, now: Any, fall: Any = 0.0) -> tuple[Tensors, Tensors]:
        q = read("q", 1)
        return {"q": following(p, q, target, now * q if own else now, fall)}, {"q": q}

    series = [news] if falls is None else [news, falls]
    return scan(period, series, {"q": [1]}, {"q": first})[1]["q"]


@cache
def entry_program(asymmetric: bool, own: bool = False) -> Program:
    """Its scalars are ``a, b, g``, the target, the mean fall and the first value."""
    with BUILDING:
        a, b, g, target, usual, first = scalars = [pt.dscalar() for _ in range(6)]
        news, *falls = columns = [pt.dvector() for _ in range(1 + asymmetric)]
        surprise = falls[0] - usual if asymmetric else None
        path = path_of(Weights(a, b, g), first, target, news, surprise, own)
        return Program([], scalars, columns, {"q": path})


def entry_scalars(p: Weights, target: Any, usual: Any, first: np.ndarray) -> np.ndarray:
    return np.column_stack(np.broadcast_arrays(p.a, p.b, p.g, target, usual, first))


def scales(
    form: Form, p: Weights, z: np.ndarray, gaps: Gaps | None, usual: Any, first: np.ndarray
) -> np.ndarray:
    """In the corrected form, the diagonal of ``Q`` as ``(series, period)``."""
    kernel = entry_program(form.asymmetric, True).values("q")
    return np.asarray(kernel(entry_scalars(p, 1.0, usual, first), squares(form, z, gaps))[1][0])


def squares(form: Form, z: np.ndarray, gaps: Gaps | None) -> list[np.ndarray]:
    news, *falls = (part**2 for part in form.news(z, z))
    return [news + gaps.variances if gaps else news, *falls]
