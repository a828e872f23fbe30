"""The loops inside PyTensor's numba back end.

numba calls a loop by a symbol that each process binds for itself, so no address is frozen into
cached code.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from pytensor.link.numba.dispatch.basic import (
    generate_fallback_impl,
    numba_njit,
    register_funcify_and_cache_key,
)

from volpm.bayes.ops.loops import Final, Loop, Paths, Pullback, Total
from volpm.engine.codegen.kernel import Kernel
from volpm.engine.codegen.writer import REQUEST

#: The code behind each symbol must live as long as anything that numba linked to it.
_bound: dict[str, Kernel] = {}

_FIELDS = len(REQUEST)
_MISMATCH = "The parameters, the series and the covariates differ in shape, or are empty."


def _runner(kernel: Kernel) -> Any:
    """``run(scalars, columns)`` as in `engine.kernel.Call`, on contiguous arrays."""
    symbol = f"volpm_{kernel.key}"
    llvm.add_symbol(symbol, _bound.setdefault(symbol, kernel).code.address)
    loop = numba.types.ExternalFunction(symbol, numba.void(numba.types.voidptr))
    width, count = kernel.scalars, kernel.columns
    result_count, path_count = kernel.results, kernel.paths

    @numba_njit
    def run(scalars: Any, columns: Any, request: Any) -> Any:
        _, batch, length = columns.shape
        if scalars.shape != (batch, width) or len(columns) != count or batch * length == 0:
            raise ValueError(_MISMATCH)
        results, paths = np.empty((batch, result_count)), np.empty((path_count, batch, length))
        request[0], request[1], request[2], request[3] = length, batch, scalars.ctypes.data, width
        request[4], request[5], request[6] = results.ctypes.data, paths.ctypes.data, 0
        for k in range(count):
            request[_FIELDS + 2 * k] = np.int64(columns.ctypes.data) + 8 * k * batch * length
            request[_FIELDS + 2 * k + 1] = length
        loop(request.ctypes.data)
        return results, paths

    return run


@numba_njit
def _request(columns: Any) -> Any:
    """Made by the caller, whose reference keeps it alive while the loop reads it."""
    return np.empty(_FIELDS + 2 * len(columns), np.int64)


@numba_njit
def _beside(left: Any, right: Any) -> Any:
    """``np.hstack``, which takes numba far longer to compile."""
    if len(left) != len(right):
        raise ValueError(_MISMATCH)
    both = np.empty((len(left), left.shape[1] + right.shape[1]))
    for row in range(len(left)):
        for k in range(left.shape[1]):
            both[row, k] = left[row, k]
        for k in range(right.shape[1]):
            both[row, left.shape[1] + k] = right[row, k]
    return both


@numba_njit
def _reverse_into(target: Any, first: int, series: Any) -> None:
    count, batch, length = series.shape
    if (batch, length) != target.shape[1:]:
        raise ValueError(_MISMATCH)
    for k in range(count):
        for row in range(batch):
            for t in range(length):
                target[first + k, row, t] = series[k, row, length - 1 - t]


@numba_njit
def _part(matrix: Any, start: int, stop: int) -> Any:
    part = np.empty((len(matrix), stop - start))
    for row in range(len(matrix)):
        for k in range(start, stop):
            part[row, k - start] = matrix[row, k]
    return part


def _total(op: Total, run: Any) -> Callable[..., Any]:
    def total(parameters: Any, settings: Any, columns: Any) -> Any:
        scalars = _beside(parameters, settings)
        jets = run(scalars, np.ascontiguousarray(columns), _request(columns))[0]
        value, gradient = np.empty(len(jets)), np.empty(parameters.shape)
        for row in range(len(jets)):
            value[row] = jets[row, 0]
            for k in range(parameters.shape[1]):
                gradient[row, k] = jets[row, k + 1] if abs(value[row]) < np.inf else 0.0
        return value, gradient

    return total


def _paths(op: Paths, run: Any) -> Callable[..., Any]:
    def paths(parameters: Any, settings: Any, columns: Any) -> Any:
        scalars = _beside(parameters, settings)
        return run(scalars, np.ascontiguousarray(columns), _request(columns))[1]

    return paths


def _final(op: Final, run: Any) -> Callable[..., Any]:
    def final(parameters: Any, settings: Any, columns: Any) -> Any:
        scalars = _beside(parameters, settings)
        return run(scalars, np.ascontiguousarray(columns), _request(columns))[0]

    return final


def _pullback(op: Pullback, tape: Any, adjoint: Any) -> Callable[..., Any]:
    of_series = op.of_series

    def pullback(parameters: Any, settings: Any, columns: Any, weights: Any) -> Any:
        scalars = _beside(parameters, settings)
        totals, taps = tape(scalars, np.ascontiguousarray(columns), _request(columns))
        count, batch, length = columns.shape
        taped, given = count + len(taps), _beside(scalars, totals)
        series = np.empty((taped + len(weights) * of_series, batch, length))
        _reverse_into(series, 0, columns)
        _reverse_into(series, count, taps)
        if of_series:
            _reverse_into(series, taped, weights)
        else:
            given = _beside(given, weights[0])
        by_scalars, backward = adjoint(given, series, _request(series))
        by_columns, split = np.empty(columns.shape), parameters.shape[1]
        _reverse_into(by_columns, 0, backward)
        return _part(by_scalars, 0, split), _part(by_scalars, split, scalars.shape[1]), by_columns

    return pullback


_BODIES: dict[type, Callable[..., Any]] = {
    Total: _total,
    Paths: _paths,
    Final: _final,
    Pullback: _pullback,
}


@register_funcify_and_cache_key(Loop)
def _compile(op: Loop, node: Any, **options: Any) -> tuple[Any, str | None]:
    kernels = op.kernels()
    if any(kernel.foreign for kernel in kernels):
        return generate_fallback_impl(op, node, **options), None
    description = f"{type(op).__name__} {[kernel.key for kernel in kernels]}"
    key = hashlib.sha256(Path(__file__).read_bytes() + description.encode()).hexdigest()
    return numba_njit(_BODIES[type(op)](op, *map(_runner, kernels))), key
