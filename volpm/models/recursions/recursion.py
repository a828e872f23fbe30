"""A recursion that states the law of each period's observations."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

from volpm.models.core.declaration import Declaration


class Recursion(Declaration):
    """Any model whose state gives the law of each period's observations.

    Declare `parameters` and `initial_values` as for a `Family`, then the first state (`start`),
    the `laws` of a period given its state, and the `update` to the next state. Estimation, tests,
    forecasts and the PyMC distribution are derived from these.

    ``p``, ``state``, ``now`` and ``data`` hold tensors by name. A state is a scalar, or a vector
    or a matrix that keeps its shape. One that `update` shifts by a place, as in
    ``pt.concatenate([now.y[None], state.window[:-1]])``, is a window of past values, and a
    weighted sum of it stays a loop.

    Attributes
    ----------
    observed : tuple of str
        The series that have a law: ``"y"``, the returns, and any columns of `x`. A law may use
        the series listed before its own. Forecasts simulate them all.
    covariates : tuple of str, or mapping
        Columns of `x` that are only read. `update` sees them; `laws` sees only those declared as
        in ``{"monday": vp.Covariate(0, known_in_advance=True)}``.

    Examples
    --------
    >>> import pytensor.tensor as pt
    >>> import volpm as vp
    >>> class ARCH1(Recursion):
    ...     def parameters(self):
    ...         omega = vp.Parameter("omega", lower=0, strict=True, units=2)
    ...         return [omega, vp.Parameter("alpha", lower=0)]
    ...     def initial_values(self, variance):
    ...         return [{"omega": 0.8 * variance, "alpha": 0.2}]
    ...     def start(self, p, data):
    ...         return {"h": pt.mean(data.y**2)}
    ...     def laws(self, p, state, now):
    ...         return {"y": vp.Normal().at(0, pt.sqrt(state.h))}
    ...     def update(self, p, state, now):
    ...         return {"h": p.omega + p.alpha * now.y**2}
    >>> vp.filter(ARCH1(), {"omega": 1.0, "alpha": 0.5}, [2.0, 0.0]).states["h"].tolist()
    [2.0, 3.0]
    """

    observed: Sequence[str] = ("y",)
    covariates: Any = ()

    @abstractmethod
    def start(self, p: Any, data: Any) -> Mapping[str, Any]:
        """The first period's states by name. `data` has each whole series, as ``data.y``."""

    @abstractmethod
    def laws(self, p: Any, state: Any, now: Any) -> Mapping[str, Any]:
        """A law for each of `observed`.

        Each is ``law.at(mean, deviation, **shape)`` of a shock law, a `Mixture`, or a scalar
        PyMC ``.dist()``.
        """

    @abstractmethod
    def update(self, p: Any, state: Any, now: Any) -> Mapping[str, Any]:
        """The next period's states, from all of this period."""
