"""The likelihood of a few series' correlations as one graph, for a posterior."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import pytensor.tensor as pt

from volpm.models.core.correlation import Correlation
from volpm.models.multivariate.dynamic.elliptical import symbolic_elliptical
from volpm.models.multivariate.dynamic.recursion import Form, Weights, path_of


def symbolic_density(form: Form, p: Weights, z: Sequence[Any]) -> Any:
    """The log density of each period's `z`, with the target at its moment estimate."""
    width, one = len(z), pt.constant(1.0, dtype="float64")
    n = [pt.minimum(shock, 0) for shock in z]

    def falls(i: int, j: int) -> Any:
        return n[i] * n[j] - pt.mean(n[i] * n[j]) if form.asymmetric else None

    roots = [
        pt.sqrt(path_of(p, one, one, z[k] ** 2, falls(k, k), form.corrected)) for k in range(width)
    ]
    u = [shock * root for shock, root in zip(z, roots, strict=True)] if form.corrected else z
    rho = []
    for i, j in combinations(range(width), 2):
        target = pt.mean(u[i] * u[j]) / pt.sqrt(pt.mean(u[i] ** 2) * pt.mean(u[j] ** 2))
        rho.append(
            path_of(p, target, target, u[i] * u[j], falls(i, j), False) / roots[i] / roots[j]
        )
    log_root, square = Correlation([""] * width, 0).symbolic_parts(rho, z)
    return symbolic_elliptical(square, p.nu if form.student else None, width) - log_root
