"""Whether new returns can be of the series that a model has seen, by their name and their size."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from volpm.data.sample import Sample
from volpm.errors import DataError

#: Sizes are in root mean squares of the earlier returns. Percent for fractions is a factor of 100.
#: New returns are in other units if the median of three or more is above `LARGE`, or five or more
#: are all below `SMALL`. The latest returns must say so too, lest a crisis or a peg be refused.
LARGE, SMALL = 20.0, 1 / 25
#: One, two and more positive values that hardly move are prices from these sizes on.
PRICES = (50.0, 20.0, 5.0)
#: A return of this size, and half again the largest so far, earns a note.
WILD = 12.0

#: Fewer returns say too little of their size.
_FEWEST = 30
#: volpm itself calls any series "returns", in a result and in a simulation.
_NAMELESS = (None, "returns")


def check_name(known: Sample, new: Sample) -> None:
    """Several series are taken by their names, and one must not bear another."""
    if known.y.ndim > 1 or known.name in _NAMELESS or new.name in _NAMELESS:
        return
    if str(known.name) != str(new.name):
        raise DataError(
            f"The new returns are called {new.name!r}, and the earlier ones {known.name!r}. If "
            f"they are one series, say so with y.rename({known.name!r})."
        )


class Sizes:
    """Those of the returns in `sample`, by series."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample

    @cached_property
    def _usual(self) -> list[tuple[float, bool]]:
        """The root mean square, or 0 if it is not known; and whether there is a loss."""
        return [((len(y) >= _FEWEST) * _size(y), bool(y.min() < 0)) for y in self.sample.seen]

    def check(self, new: Sample, seen: Callable[[], Sample]) -> None:
        """Refuse prices and other units. `seen` gives all returns so far, and may be slow."""
        for k, (y, (size, signed)) in enumerate(zip(new.seen, self._usual, strict=True)):
            if not (size and len(y)) or (len(y) < 5 and abs(y).max() < 5 * size):
                continue
            if signed and y.min() > 0 and _are_levels(y, size):
                fault = "are positive and look like prices. Take vp.log_returns of prices"
            elif _in_other_units(y, size) and _in_other_units(y, _size(seen().seen[k][-_FEWEST:])):
                fault = (
                    f"are {_size(y) / size:.2g} times the size of the earlier ones. Give both in "
                    "percent, or both as fractions"
                )
            else:
                continue
            raise DataError(
                f"The new returns{_owner(new, k)} {fault}. If they are right, pass accept='size' "
                "to update, or --accept size to the command."
            )

    def notes(self, new: Sample) -> Iterator[str]:
        """On returns that may be real, but may as well be a price or in other units."""
        for k, (y, (size, _)) in enumerate(zip(new.returns, self._usual, strict=True)):
            row, before = int(np.nan_to_num(abs(y)).argmax()), self.sample.returns[k]
            if size and abs(y[row]) > WILD * size and abs(y[row]) > 1.5 * np.nanmax(abs(before)):
                yield (
                    f"The new return{_owner(new, k)} {new.place(row)} is {abs(y[row]) / size:.0f} "
                    "times the usual size. Check that it is a return, in the earlier ones' units."
                )


def _are_levels(y: np.ndarray, size: float) -> bool:
    """Whether positive values move too little to be returns. Fewer of them must be larger."""
    if len(y) > 1 and np.median(abs(np.diff(np.log(y)))) > 0.05:
        return False
    return np.median(y) > size * PRICES[min(len(y), 3) - 1] or len(y) >= 15


def _in_other_units(y: np.ndarray, size: float) -> bool:
    if np.count_nonzero(y) >= 5 and abs(y).max() < SMALL * size:
        return True
    return len(y) >= 3 and bool(np.median(abs(y)) > LARGE * size)


def _size(y: np.ndarray) -> float:
    return float(np.sqrt(np.einsum("i,i", y, y) / len(y)))


def _owner(sample: Sample, k: int) -> str:
    return f" of {sample.names[k]!r}" if sample.y.ndim > 1 else ""
