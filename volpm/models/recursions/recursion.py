"""A recursion that states the law of each period's observations."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence

from volpm.data.sample import Term
from volpm.errors import ModelError
from volpm.models.core.covariates import Covariate
from volpm.models.core.declaration import Declaration
from volpm.models.core.law import Law
from volpm.models.core.names import Named, Tensor
from volpm.models.laws import MvNormal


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
    width : int
        The number of series of returns. With several, ``now.y`` is a vector, ``data.y`` a matrix
        with a row for each period, and the law of ``"y"`` an `MvNormal` or an `MvStudentT`.
        `initial_values` then gets the mean of their variances.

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
    covariates: Sequence[str] | Mapping[str, Covariate] = ()
    width: int = 1

    @property
    def own_terms(self) -> tuple[Term, ...]:
        """The observed series, and then the covariates."""
        name, observed, given = self.label, self.observed, self.covariates
        if isinstance(observed, str) or "y" not in observed:
            raise ModelError(
                f"{name}.observed must list the returns as 'y', as in ('y',) or ('y', 'log_rv'), "
                f"not {observed!r}."
            )
        given = [given] if isinstance(given, str) else given
        declared = dict(given) if isinstance(given, Mapping) else dict.fromkeys(given, Covariate(0))
        terms = [Term(series, 0, role="observed") for series in observed if series != "y"]
        for column, how in declared.items():
            if not isinstance(how, Covariate) or (how.lags, how.form) != ((0,), "level"):
                raise ModelError(
                    f"In {name}, now.{column} is this period's row as it stands. List its name, or "
                    "declare vp.Covariate(0, known_in_advance=True); keep earlier rows in a state."
                )
            terms.append(Term(column, 0, role="input" if how.known_in_advance else "late"))
        names = [*observed, *declared]
        if len(set(names)) < len(names) or not all(isinstance(each, str) for each in names):
            raise ModelError(
                f"{name} must name each series once, in observed or covariates: {names}."
            )
        if taken := {"returns", "volatility"}.intersection(observed):
            raise ModelError(
                f"{name} observes {taken.pop()!r}, a name that vp.simulate gives to a column of "
                "its own. Rename the series."
            )
        return tuple(terms)

    @abstractmethod
    def start(self, p: Named, data: Named) -> Mapping[str, Tensor]:
        """The first period's states by name. `data` has each whole series, as ``data.y``."""

    @abstractmethod
    def laws(self, p: Named, state: Named, now: Named) -> Mapping[str, Law | MvNormal | Tensor]:
        """A law for each of `observed`.

        Each is ``law.at(mean, deviation, **shape)`` of a shock law, a `Mixture`, or a scalar
        PyMC ``.dist()``.
        """

    @abstractmethod
    def update(self, p: Named, state: Named, now: Named) -> Mapping[str, Tensor]:
        """The next period's states, from all of this period."""
