"""The contract that every model passes, built in or the user's own."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor
from pytensor.compile.mode import Mode

from volpm.arguments import random_generator
from volpm.data.periods import frequency
from volpm.data.sample import Term
from volpm.models.lowering import (
    ModelLike,
    of_one_series,
    prepare_blank,
)
from volpm.models.tree.likelihood import Likelihood
from volpm.models.univariate.options import starts_from_means
from volpm.paths.simulation import drawn_paths, sound

#: More than one of the engine's blocks, and not a whole number of vectors.
LENGTH = 141


def check_family(
    model: ModelLike,
    params: Mapping[str, Any],
    *,
    reference: Callable[[np.ndarray, dict[str, np.ndarray]], Any] | None = None,
    seed: int = 0,
) -> None:
    """Check a family, alone or in a model, or a recursion, on a short simulated sample.

    A family's `variance` must undo its `state_at`; each law must be a density; the compiled
    loop must equal the plain scan; its gradient and Hessian must equal finite differences; and
    filtering a simulated path must return that path.

    Parameters
    ----------
    params : mapping
        A point well inside the parameter space.
    reference : callable, optional
        Your own loop, ``reference(y, x)``, which returns the conditional variances at `params`
        under ``start="sample"``. `x` maps each covariate's name, and that of each further
        observed series, to an array.

    Raises
    ------
    AssertionError
        With the check that failed.

    Examples
    --------
    >>> import volpm as vp
    >>> check_family(vp.GARCH(), {"omega": 0.1, "alpha": 0.1, "beta": 0.8})
    """
    generator = random_generator(seed)
    x = _made_up(of_one_series(model).terms, generator)
    settled, periods = prepare_blank(model, x, LENGTH)
    theta, first, terms = settled.layout.vector(params), 1.3, periods.columns
    start = settled.resting(theta, [float(column.mean()) for column in terms], first)
    y, variance, mean = sound(drawn_paths(settled, theta, start, terms, (len(periods),), generator))
    if starts_from_means(settled):
        _agree("variance() must undo state_at()", variance[0, 0], first, 1e-10)

    sample = periods.observing(y)
    x |= {
        t.name: t.written(c)
        for t, c in zip(sample.terms, sample.columns, strict=True)
        if t.role == "observed"
    }
    filtered = Likelihood(settled, sample, *start)
    filtered.check_laws(theta)
    paths = [np.sqrt(variance), (y - mean) / np.sqrt(variance)]
    _agree(
        "Filtering a simulated path must return it",
        filtered.by_series(theta, "volatility", "z"),
        paths,
        1e-7,
    )

    likelihood = Likelihood.of(settled, sample, skip=3)
    _check_against_scan(likelihood, theta)
    _check_derivatives(likelihood, theta)
    if reference is not None:
        ours = likelihood.paths(theta, "variance")[0]
        _agree("The variance must equal the reference's", ours, reference(y[0], x), 1e-10)


def _made_up(terms: Sequence[Term], generator: np.random.Generator) -> dict[str, Any]:
    """Covariates for `LENGTH` periods. Beside a slow one they are dated, and reach further back."""
    slow = next((term.slow for term in terms if term.slow), None)
    if slow is None:
        return {term.name: generator.uniform(0.5, 1.5, LENGTH) for term in terms}
    code = frequency(slow.period)
    days = pd.bdate_range(end="2020-12-31", periods=LENGTH + 70 * slow.lags)
    labels = days.to_period(code or "W")
    days, labels = (a[labels >= labels[-LENGTH] - slow.lags] for a in (days, labels))
    x = {term.column: pd.Series(generator.uniform(0.5, 1.5, len(days)), days) for term in terms}
    return x if code else x | {slow.period: pd.Series(labels, days)}


def _check_against_scan(likelihood: Likelihood, theta: np.ndarray) -> None:
    program, names = likelihood.program, ("variance", "e", "loglik")
    # Without the flag, the scan's step goes to the C compiler.
    with pytensor.config.change_flags(cxx=""), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Loop fusion failed")
        scan = pytensor.function(
            [*program.parameters, *program.settings, *program.columns],
            [program.outputs[name] for name in names],
            mode=Mode(linker="py", optimizer=None),
            on_unused_input="ignore",
        )
    plain = scan(*likelihood.scalars(theta), *likelihood.columns)
    # PyTensor evaluates some constants, such as log(2.0), in single precision.
    _agree(
        "The compiled loop must equal the plain scan", likelihood.paths(theta, *names), plain, 1e-7
    )


def _check_derivatives(likelihood: Likelihood, theta: np.ndarray) -> None:
    program, size = likelihood.program, len(theta)
    if not size:
        return
    steps = 1e-6 * np.maximum(np.abs(theta), 0.01)
    points = np.vstack([theta, theta + np.diag(steps), theta - np.diag(steps)])
    jets = np.array([likelihood.flat_jets(point) for point in points])
    slopes = (jets[1 : size + 1] - jets[size + 1 :]) / (2 * steps[:, None, None])
    for row, name in enumerate(["the likelihood", *program.constraints]):
        gradient, hessian = jets[0, row, 1 : size + 1], jets[0, row, size + 1 :].reshape(size, size)
        _agree(
            f"The gradient of {name} must equal finite differences",
            gradient,
            slopes[:, row, 0],
            1e-4,
        )
        _agree(
            f"The Hessian of {name} must equal finite differences",
            hessian,
            slopes[:, row, 1 : size + 1],
            1e-4,
        )


def _agree(rule: str, ours: Any, expected: Any, tolerance: float) -> None:
    ours, expected = np.asarray(ours, dtype=float), np.asarray(expected, dtype=float)
    if ours.shape != expected.shape:
        raise AssertionError(f"{rule}, but their shapes are {ours.shape} and {expected.shape}.")
    error = np.abs(ours - expected) / (1 + np.abs(expected))
    if not (error <= tolerance).all():
        at = np.unravel_index(np.argmax(~(error <= tolerance)), error.shape)
        where = f" at {list(map(int, at))}" if at else ""
        raise AssertionError(f"{rule}, but {ours[at]:.12g} is not {expected[at]:.12g}{where}.")
