"""LLVM functions for a weighted sum of lags, ``out[t] = sum over k of w[k] x[t + k]``."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce

from volpm.engine.codegen.assembler import Assembler

#: Vectors of periods summed at once: enough to hide the latency of a multiply-add.
GROUP = 8

#: Weights a whole vector apart read the same vectors of the past, so they are taken together.
SHARED = 4


def _sweep(
    code: Assembler, sums: list[str], steps: range, body: Callable[[str, list[str]], list[str]]
) -> list[str]:
    """A loop that carries `sums` in registers."""
    if not steps:
        return sums
    before, head, after = (f"b{next(code.names)}" for _ in range(3))
    code.lines += [f"br label %{before}", f"{before}:", f"br label %{head}", f"{head}:"]
    position, index, carried = len(code.lines), code.name(), [code.name() for _ in sums]
    grown = body(index, list(carried))
    following = code.emit(f"add i64 {index}, {steps.step}")
    more = code.emit(f"icmp slt i64 {following}, {steps.stop}")
    code.lines += [f"br i1 {more}, label %{head}, label %{after}", f"{after}:"]
    phis = [f"{index} = phi i64 [{steps.start}, %{before}], [{following}, %{head}]"]
    for name, first, latest in zip(carried, sums, grown, strict=True):
        phis.append(f"{name} = phi {code.real} [{first}, %{before}], [{latest}, %{head}]")
    code.lines[position:position] = phis
    return grown


def _defined(code: Assembler, name: str) -> str:
    attributes = 'nounwind "min-legal-vector-width"="512"'
    head = f"define private void {name}(ptr %out, ptr %w, ptr %x) {attributes} {{"
    return "\n".join([head, *code.lines, "ret void", "}"])


def one_period(code: Assembler, size: int, name: str) -> str:
    """The definition of a function that runs on vectors of lags."""
    scalar, lanes = code.scalar(), code.lanes

    def grow(on: Assembler, index: object, shift: int, total: str) -> str:
        w, x = (on.load(on.offset(on.offset(start, index), shift)) for start in ("%w", "%x"))
        return on.fused(w, x, total)

    # The newest value has just been stored alone, and a vector that held it would stall.
    whole = (size - 1) // (SHARED * lanes) * SHARED * lanes
    sums = _sweep(
        code,
        [code.number(0)] * SHARED,
        range(0, whole, SHARED * lanes),
        lambda index, sums: [grow(code, index, k * lanes, s) for k, s in enumerate(sums)],
    )
    parts = code.lanes_of(reduce(partial(code.arithmetic, "add"), sums))
    total = reduce(partial(scalar.arithmetic, "add"), parts)
    for k in range(whole, size):
        total = grow(scalar, 0, k, total)
    scalar.store(total, "%out")
    return _defined(code, name)


def many_periods(code: Assembler, size: int, name: str) -> str:
    """The definition of a function that sums `GROUP` vectors of periods."""
    scalar, lanes = code.scalar(), code.lanes

    def grow(count: int, index: str, sums: list[str]) -> list[str]:
        w, x = code.offset("%w", index), code.offset("%x", index)
        weights = [code.broadcast(scalar.load(code.offset(w, k * lanes))) for k in range(count)]
        for position in range(GROUP + count - 1):
            past = code.load(code.offset(x, position * lanes))
            for k, weight in enumerate(weights):
                if 0 <= position - k < GROUP:
                    sums[position - k] = code.fused(weight, past, sums[position - k])
        return sums

    def grow_shared(step: str, sums: list[str]) -> list[str]:
        skipped = code.emit(f"mul i64 {code.emit(f'and i64 {step}, {-lanes}')}, {SHARED - 1}")
        return grow(SHARED, code.emit(f"add i64 {step}, {skipped}"), sums)

    steps = size // (SHARED * lanes) * lanes
    sums = _sweep(code, [code.number(0)] * GROUP, range(steps), grow_shared)
    sums = _sweep(code, sums, range(steps * SHARED, size), partial(grow, 1))
    for k, total in enumerate(sums):
        code.store(total, code.offset("%out", k * lanes))
    return _defined(code, name)
