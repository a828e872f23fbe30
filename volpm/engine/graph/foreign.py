"""Pieces of a step that the loop generator cannot take, which PyTensor evaluates instead."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.compile.mode import Mode
from pytensor.gradient import NullTypeGradError
from pytensor.tensor import TensorVariable

from volpm.errors import ModelError


class Foreign:
    """A function from scalars to a scalar. The loop calls back into Python for it."""

    def __init__(self, inputs: list[TensorVariable], output: TensorVariable, name: str) -> None:
        self.inputs, self.output, self.name = inputs, output, name
        self._partials: dict[int, Foreign] = {}

    def __repr__(self) -> str:
        return self.name

    def __call__(self, *arguments: float) -> float:
        return float(self._function(*arguments))

    @cached_property
    def _function(self) -> Any:
        mode = Mode(linker="py", optimizer="fast_compile")
        return pytensor.function(self.inputs, self.output, mode=mode, on_unused_input="ignore")

    def partial(self, position: int) -> Foreign:
        """The derivative with respect to one argument."""
        if position not in self._partials:
            try:
                slope = pt.grad(self.output, self.inputs[position], disconnected_inputs="ignore")
            except (NullTypeGradError, NotImplementedError) as error:
                raise ModelError(
                    f"The step uses {self.name}, which PyTensor cannot differentiate twice. "
                    "Give that operation a gradient, or write it with others."
                ) from error
            self._partials[position] = Foreign(self.inputs, slope, self.name)
        return self._partials[position]
