"""Calling a compiled loop on NumPy arrays."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from volpm.engine.codegen.machine import Code
from volpm.engine.graph.foreign import Foreign

CALLBACK = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64, ctypes.POINTER(ctypes.c_double))


def _address(array: np.ndarray) -> int:
    # Asking for the buffer is three times as quick as `array.ctypes`, but it must be writable.
    if array.flags.writeable and array.size:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    return int(array.ctypes.data)


@dataclass(frozen=True, eq=False)
class Kernel:
    """A compiled function from scalars and columns to `results` numbers and `paths` series.

    Scalars are the parameters followed by the settings. Any input may have a leading batch axis;
    then results are ``(batch, results)`` and paths ``(paths, batch, periods)``.
    """

    code: Code
    key: str
    scalars: int
    columns: int
    results: int
    paths: int
    foreign: tuple[Foreign, ...] = ()

    def __call__(self, scalars: Any, columns: Sequence[Any]) -> tuple[np.ndarray, np.ndarray]:
        call = Call(self, scalars, columns)
        call.run()
        return call.results, call.paths


class Call:
    """A kernel with its memory. Change `scalars` in place and `run` again, at no further cost."""

    def __init__(self, kernel: Kernel, scalars: Any, columns: Sequence[Any]) -> None:
        self.kernel = kernel
        self.scalars = np.array(scalars, dtype=np.float64, order="C")
        self._columns = [np.ascontiguousarray(column, dtype=np.float64) for column in columns]
        batch, length = self._shape()
        self.results = np.empty((*batch, kernel.results))
        self.paths = np.empty((kernel.paths, *batch, length))
        self._errors: list[BaseException] = []
        self._callback = _callback(kernel.foreign, self._errors) if kernel.foreign else None
        request: list[Any] = [
            length,
            math.prod(batch),
            _address(self.scalars),
            kernel.scalars * (self.scalars.ndim > 1),
            _address(self.results) if kernel.results else 0,
            _address(self.paths) if kernel.paths else 0,
            ctypes.cast(self._callback, ctypes.c_void_p).value if self._callback else 0,
        ]
        for column in self._columns:
            request += [_address(column), length * (column.ndim > 1)]
        self._request = (ctypes.c_int64 * len(request))(*request)

    def _shape(self) -> tuple[tuple[int, ...], int]:
        """The batch and the number of periods. The machine code trusts these sizes."""
        batch, length = self.scalars.shape[:-1], self._columns[0].shape[-1] if self._columns else 1
        sound = self.scalars.shape[-1:] == (self.kernel.scalars,)
        for column in self._columns:
            batch = batch or column.shape[:-1]
            sound = sound and column.shape in ((length,), (*batch, length))
        if not sound or len(self._columns) != self.kernel.columns or 0 in (*batch, length):
            raise ValueError("The inputs do not have the shapes that this loop was compiled for.")
        return batch, length

    def run(self) -> np.ndarray:
        """Run the loop, and return `results`, which the next run overwrites."""
        self.kernel.code.run(self._request)
        if self._errors:
            raise self._errors.pop()
        return self.results


def _callback(functions: Sequence[Foreign], errors: list[BaseException]) -> Any:
    def evaluate(which: int, arguments: Any) -> float:
        if errors:
            return math.nan
        try:
            with np.errstate(all="ignore"):
                return functions[which](*arguments[: functions[which].piece.size])
        except np.linalg.LinAlgError:  # a point outside the parameter space
            return math.nan
        except (
            BaseException
        ) as error:  # Nothing can be raised through machine code, not even Ctrl-C.
            errors.append(error)
            return math.nan

    return CALLBACK(evaluate)
