"""Parameters that the user gives, and the checks that they describe a process."""

from __future__ import annotations

import numpy as np

from volpm.errors import ModelError
from volpm.models.core.likelihood import Likelihood


def checked_loglik(likelihood: Likelihood, theta: np.ndarray) -> float:
    """The log-likelihood at given parameters, refused if the variance breaks down."""
    loglik = float(likelihood.run(likelihood.program.values("total"), theta)[0][0])
    if not np.isfinite(loglik):
        (variance,) = likelihood.paths(theta, "variance")
        row = int(np.argmin(np.isfinite(variance) & (variance > 0)))
        raise ModelError(
            f"At these parameters the variance is {variance[row]:g} "
            f"{likelihood.sample.place(row)}, and the likelihood is not finite. Check the "
            "parameters, and that the returns are in the units they were estimated in."
        )
    return loglik


def broken_constraints(likelihood: Likelihood, theta: np.ndarray) -> list[str]:
    """The model's constraints that these parameters break on this sample."""
    names = likelihood.program.constraints
    if not names:
        return []
    kernel = likelihood.program.values(*(f"constraint:{name}" for name in names))
    values = likelihood.run(kernel, theta)[0]
    return [name for name, value in zip(names, values, strict=True) if not value >= -1e-9]
