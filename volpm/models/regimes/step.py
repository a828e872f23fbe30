"""Hamilton's filter over regimes, whose variances all run on the observed returns."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import reduce
from itertools import count

import pytensor.tensor as pt

from volpm.models.core.law import Law
from volpm.models.core.names import Tensor, Tensors
from volpm.models.core.step import (
    Imposed,
    Observation,
    Observe,
    Presample,
    Read,
    StartKind,
    Step,
    numbered,
    observed,
    real,
    replaced,
    within,
)
from volpm.models.laws import Mixture
from volpm.models.regimes.chain import Matrix, stationary, whole
from volpm.models.tree.specification import Index, picked


class SwitchingStep(Step):
    """It carries each regime's series, as ``0:h``, and the filtered probabilities of all regimes
    but the first.

    `terms` places those of each regime. With `one_mean`, all have the same mean. Without a `matrix`
    the regime is known: the last terms are 1 or 0 for each but the first.
    """

    def __init__(
        self,
        regimes: Sequence[Step],
        terms: Sequence[Index],
        matrix: Matrix | None,
        one_mean: bool,
        shared: Collection[str],
    ) -> None:
        self.regimes, self.terms, self.matrix, self.one_mean = regimes, terms, matrix, one_mean
        self.shared = shared
        self.filtered = [f"filtered[{k}]" for k in range(1, len(regimes)) if matrix]
        self.taps = numbered([s.taps for s in regimes]) | {name: [1] for name in self.filtered}
        self.shapes = numbered([s.shapes for s in regimes])

    def advance(
        self, read: Read, row: Sequence[Tensor], observe: Observe, imposed: Imposed
    ) -> tuple[Tensors, Tensors]:
        every, values = range(len(self.regimes)), defaultdict[int, Tensor](pt.dscalar)

        def attempt(k: int) -> tuple[dict[int, Law], Tensors, Tensors]:
            """A regime's period, with stand-ins for what is yet to be observed."""
            laws = {}

            def peek(number: int, law: Law) -> Observation:
                laws[number] = law
                return observed(law, values[number])

            own = picked(row, self.terms[k])
            return laws, *self.regimes[k].advance(within(read, k), own, peek, imposed)

        if matrix := self.matrix:
            before = whole([read(name, 1) for name in self.filtered])
            predicted = whole([sum(before[i] * matrix[i][j] for i in every) for j in every[1:]])
        else:
            predicted = whole(row[1 - len(every) :])
        chances = predicted
        for done in count():
            laws, carried, states = zip(*map(attempt, every), strict=True)
            stand_in = values[number := list(laws[0])[done]]
            law = Mixture(chances, [own[number] for own in laws])
            law = law._with_one_mean() if self.one_mean and not number else law
            values[number] = observe(number, law).y
            chances = law.posterior(values[number]) if matrix else chances
            if done + 1 == len(laws[0]):
                break
        # Not another attempt: the engine differentiates a state once if the law reads that tensor.
        pending = numbered(carried)
        following = replaced([*map(real, pending.values())], {stand_in: real(values[number])})
        pending = dict(zip(pending, following, strict=True))
        reported = {f"{name}[{k}]": v for k in every for name, v in states[k].items()}
        reported |= {f"variance[{k}]": laws[k][0].variance for k in every}
        reported |= {f"predicted[{k}]": predicted[k] for k in every}
        return pending | dict(zip(self.filtered, chances[1:], strict=False)), reported

    def residuals(self, columns: Sequence[Tensor]) -> Tensor:
        return self.regimes[0].residuals([columns[0], *picked(columns[1:], self.terms[0])])

    def presample(
        self, start: StartKind, columns: Sequence[Tensor], settings: Sequence[Tensor]
    ) -> Presample:
        start = "rested" if start == "sample" else start
        own = [
            step.presample(start, [columns[0], *picked(columns[1:], at)], settings)
            for step, at in zip(self.regimes, self.terms, strict=True)
        ]
        chances = stationary(self.matrix)[1:] if self.matrix else []
        return numbered(own) | dict(zip(self.filtered, chances, strict=True))

    def constraints(self, residuals: Sequence[Tensor], x: Sequence[Tensor]) -> Tensors:
        """The `shared` ones, which are the mean's, stand once."""
        constraints = {}
        for k, (step, at) in enumerate(zip(self.regimes, self.terms, strict=True)):
            for name, value in step.constraints(residuals, picked(x, at)).items():
                constraints[name if name in self.shared else f"{name} in regime {k}"] = value
            if self.matrix and len(self.regimes) > 2:
                constraints[f"transitions from regime {k} <= 1"] = self.matrix[k][k] - 1e-9
        return constraints

    def invertibility(self, e: Tensor, states: Tensors, z: Tensor) -> Tensor:
        each = enumerate(self.regimes)
        own = (step.invertibility(e, {}, e / pt.sqrt(states[f"variance[{k}]"])) for k, step in each)
        return reduce(pt.minimum, own)
