"""A path that has been carried over new observations."""

from __future__ import annotations

from dataclasses import FrozenInstanceError
from functools import cached_property
from typing import Any

from volpm.data.sample import Sample
from volpm.models.core.likelihood import Likelihood
from volpm.models.model import Model
from volpm.paths.origin import Origin
from volpm.paths.updating import advance, continuing, joined
from volpm.results.filtered import Filtered


class Updated(Filtered):
    """A `Filtered` from ``update``, which joins its sample only when a whole path is asked for.

    Its state is `_base`, the `Fit` or `Filtered` before the first update; `_pieces`, the samples
    added since; and `_origin`, `nobs` and `loglik`, which follow from those. ``Filtered(
    result._likelihood, result._theta, result.loglik)`` has the same paths and forecasts.
    """

    _base: Filtered
    _count: int
    #: The latest piece and the chain before it. Updates share this, so none copies it.
    _chain: tuple[Sample, Any]

    def __init__(
        self, base: Filtered, chain: tuple[Sample, Any], origin: Origin, count: int, loglik: float
    ) -> None:
        state = {"_base": base, "_chain": chain, "_origin": origin, "_count": count}
        vars(self).update(state, _theta=base._theta, loglik=loglik)

    @classmethod
    def _after(cls, earlier: Filtered, y: Any, x: Any) -> Updated:
        origin, piece, loglik = advance(earlier._origin, y, x)
        base, chain = (earlier._base, earlier._chain) if isinstance(earlier, cls) else (earlier, ())
        return cls(base, (piece, chain), origin, earlier.nobs + len(piece), earlier.loglik + loglik)

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(f"cannot assign to field {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        chain = (joined(self._pieces), ())  # pickle would recurse along a long chain
        return Updated, (self._base, chain, self._origin, self._count, self.loglik)

    @property
    def model(self) -> Model:
        """The model, with its covariates named."""
        return self._base.model

    @property
    def nobs(self) -> int:
        """The number of terms in the likelihood, the new ones included."""
        return self._count

    @property
    def _pieces(self) -> list[Sample]:
        pieces, chain = [], self._chain
        while chain:
            piece, chain = chain
            pieces.append(piece)
        return pieces[::-1]

    @cached_property
    def _likelihood(self) -> Likelihood:  # type: ignore[override]
        first = self._base._likelihood
        return continuing(first, self._theta, joined([first.sample, *self._pieces]))
