"""The steps of several series: side by side, or with spillovers."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import pytensor.tensor as pt

from volpm.models.core.names import Tensor, Tensors
from volpm.models.core.step import (
    Imposed,
    Observe,
    Presample,
    Read,
    StartKind,
    Step,
    numbered,
    within,
)
from volpm.models.laws import Located, Normal
from volpm.models.multivariate.layout import JointLayout
from volpm.models.tree.specification import Part, picked


def news(block: str, e: Any, where: Any = np.where) -> Any:
    """What the matrices of a block multiply, for arrays or (with `pt.switch`) for tensors."""
    if block in ("alpha", "beta"):
        return e**2
    return where(e > 0 if block == "alpha_pos" else e < 0, e**2, 0.0)


class SideBySide(Step):
    """Each series under its own step. Every name gains its series' number, as in ``0:h``."""

    def __init__(self, margins: Sequence[Part], parameters: Sequence[Tensor]) -> None:
        self.margins = margins
        self.steps = [
            margin.model.lower(picked(parameters, margin.parameters)) for margin in margins
        ]
        self.taps = numbered([step.taps for step in self.steps])
        self.shapes = numbered([step.shapes for step in self.steps])

    def advance(
        self, read: Read, row: Sequence[Tensor], observe: Observe, imposed: Imposed
    ) -> tuple[Tensors, Tensors]:
        further = (len(margin.model.drivers) - 1 for margin in self.margins)
        firsts = list(accumulate(further, initial=len(self.steps) - 1))

        def alone(k: int) -> tuple[Tensors, Tensors]:
            return self.steps[k].advance(
                within(read, k),
                picked(row, self.margins[k].terms),
                lambda number, law: observe(firsts[k] + number if number else k, law),
                None,
            )

        carried, states = zip(*map(alone, range(len(self.steps))), strict=True)
        return numbered(carried), numbered(states)

    def presample(
        self, start: StartKind, columns: Sequence[Tensor], settings: Sequence[Tensor]
    ) -> Presample:
        terms = columns[len(self.steps) :]
        parts = zip(self.steps, self.margins, columns, strict=False)
        return numbered(
            [step.presample(start, [y, *picked(terms, m.terms)], ()) for step, m, y in parts]
        )

    def constraints(self, residuals: Sequence[Tensor], x: Sequence[Tensor]) -> Tensors:
        parts = zip(self.steps, self.margins, residuals, strict=True)
        return numbered(
            [step.constraints([e], picked(x, margin.terms)) for step, margin, e in parts]
        )


class Spillovers(SideBySide):
    """``h = omega + sum(A e^2) + sum(B h)``. It carries what each block multiplies, by series."""

    def __init__(
        self,
        margins: Sequence[Part],
        parameters: Sequence[Tensor],
        layout: JointLayout,
        lags: dict[str, tuple[int, ...]],
    ) -> None:
        super().__init__(margins, parameters)
        self.parameters, self.layout = parameters, layout
        self.carried = {f"{k}:{block}": (block, k) for block in lags for k in range(len(margins))}
        self.taps = {name: list(lags[block]) for name, (block, _) in self.carried.items()}

    def advance(
        self, read: Read, row: Sequence[Tensor], observe: Observe, imposed: Imposed
    ) -> tuple[Tensors, Tensors]:
        h, e = [], []
        for k, part in enumerate(self.layout.equations):
            (omega, *weights), cells = self.parameters[part], self.layout.equation_cells[part][1:]
            terms = [read(f"{cell.source}:{cell.block}", cell.lag) for cell in cells]  # type: ignore[arg-type]
            h.append(omega + pt.sum(pt.stack(weights) * pt.stack(terms)))
            e.append(observe(k, Located.of_variance(Normal(), 0.0, h[k], {})).e)
        carried = {
            name: h[k] if block == "beta" else news(block, e[k], pt.switch)
            for name, (block, k) in self.carried.items()
        }
        return carried, numbered([{"h": variance} for variance in h])

    def presample(
        self, start: StartKind, columns: Sequence[Tensor], settings: Sequence[Tensor]
    ) -> Presample:
        """Each variance is the mean squared return, and each shock term its own mean."""
        return {n: pt.mean(news(b, columns[k], pt.switch)) for n, (b, k) in self.carried.items()}
