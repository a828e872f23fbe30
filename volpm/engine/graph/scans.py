"""Read a scan: over the sample or a long vector as states, and otherwise by unrolling it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np
from pytensor.graph.basic import Apply, Variable

from volpm.engine.graph import nodes as nd
from volpm.engine.graph import vectors
from volpm.engine.graph.aligned import Aligned, Reading, Timeline
from volpm.engine.graph.nodes import Node, State
from volpm.engine.graph.retiming import recomputed_taps
from volpm.engine.graph.scalar_ops import CannotRead
from volpm.engine.graph.series import Series
from volpm.engine.graph.tensors import entrywise, objects

#: From the readings of a step's inputs, and whether to cut its results, to those results.
Step = Callable[[list[Reading], bool], list[np.ndarray]]


def needs(apply: Apply) -> list[Variable]:
    """The number of steps, the sequences, the initial values and the other inputs."""
    op, outer = apply.op, apply.inputs
    # A buffer is empty storage whose head is set to the initial values, oldest first.
    buffers = [*op.outer_mitsot(outer), *op.outer_sitsot(outer)]
    initial = [b.owner.inputs[1] if b.owner and len(b.owner.inputs) > 1 else b for b in buffers]
    return [outer[0], *op.outer_seqs(outer), *initial, *op.outer_non_seqs(outer)]


def read_scan(
    apply: Apply, inputs: list[Reading], step: Step, states: nd.States, timeline: Timeline | None
) -> list[Reading]:
    """The readings of a scan's outputs, from those of `needs`."""
    info = apply.op.info
    tapped = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
    count, *rest = inputs
    sequences, rest = rest[: info.n_seqs], rest[info.n_seqs :]
    initial, others = cast(list[np.ndarray], rest[: len(tapped)]), rest[len(tapped) :]
    plain = len(apply.op.inner_outputs) == len(tapped) + info.n_nit_sot
    if not plain or not all(isinstance(item, np.ndarray) for item in (count, *initial)):
        raise CannotRead
    steps = cast(np.ndarray, count).item()
    # A rewrite may have left one value to be broadcast over the head of its buffer.
    buffers = [*apply.op.outer_mitsot(apply.inputs), *apply.op.outer_sitsot(apply.inputs)]
    if any(
        rows.ndim != buffer.ndim or len(rows) != -min(taps)
        for rows, buffer, taps in zip(initial, buffers, tapped, strict=True)
    ):
        raise CannotRead

    def advance(now: list[np.ndarray], past: list[np.ndarray], cut: bool) -> list[np.ndarray]:
        lagged = [rows[lag, ...] for rows, taps in zip(past, tapped, strict=True) for lag in taps]
        results = step([*now, *lagged, *others], cut)
        for rows, result in zip(past, results, strict=False):
            if rows.shape[1:] != result.shape:
                raise ValueError(f"a state of shape {rows.shape[1:]} becomes {result.shape}")
        return results

    arrays = [item for item in inputs if isinstance(item, np.ndarray)]
    outermost = not any(node.varying for array in arrays for node in array.flat)
    now = [item.entries for item in sequences if isinstance(item, Series) and item.whole]
    if steps is nd.LENGTH and outermost and len(now) == len(sequences):
        results = _recursion(initial, lambda past: advance(now, past, True), states)
        starts = [nd.const(-len(rows)) for rows in initial] + [nd.ZERO] * info.n_nit_sot
        return list(map(Series, results, starts))

    if timeline and steps.op == "const" and timeline.is_long(int(steps.payload)):
        if not outermost:
            raise CannotRead
        return _aligned(timeline, int(steps.payload), sequences, initial, advance)

    given = [item for item in sequences if isinstance(item, np.ndarray)]
    if steps.op != "const" or steps.payload < 1 or len(given) < len(sequences):
        raise CannotRead
    size = int(steps.payload)
    terms = [vectors.along(list(s[:size])) if s.ndim == 1 else None for s in given]
    if size >= vectors.LONG and outermost and all(terms):
        results = _recursion(
            initial, lambda past: advance([*map(objects, terms)], past, True), states
        )
        tables = [
            objects([vectors.tabulated(node, size) for node in result.flat]).T.reshape(
                size, *result.shape
            )
            for result in results
        ]
        return [*map(np.concatenate, zip(initial, tables, strict=False)), *tables[len(initial) :]]

    paths = [[rows[k, ...] for k in range(len(rows))] for rows in initial]
    paths += [[] for _ in range(info.n_nit_sot)]
    for k in range(size):
        past = [np.stack(path[-len(rows) :]) for path, rows in zip(paths, initial, strict=False)]
        for path, result in zip(
            paths, advance([s[k, ...] for s in given], past, False), strict=True
        ):
            path.append(result)
    return [np.stack(path) for path in paths]


def _aligned(
    timeline: Timeline,
    steps: int,
    sequences: list[Reading],
    initial: list[np.ndarray],
    advance: Callable[[list[np.ndarray], list[np.ndarray], bool], list[np.ndarray]],
) -> list[Reading]:
    """A scan over the last periods. Until they come, its states run through their first values."""
    now, wait = [], timeline.length - steps
    for item in sequences:
        if not isinstance(item, Aligned) or item.axis or wait < 0:
            raise CannotRead
        now.append(timeline.each_period(cast(Aligned, timeline.sliced(item, 0, steps))))

    def period(past: list[np.ndarray]) -> list[np.ndarray]:
        results = advance(now, past, not wait)
        for k, rows in enumerate(initial if wait else ()):
            for lag in range(1, min(len(rows), wait) + 1):
                early = objects(timeline.before(steps + lag - 1))
                results[k] = entrywise(nd.select, early, rows[-lag, ...], results[k])
            results[k] = entrywise(partial(nd.make, "cut"), results[k])
        return results

    earlier = [rows[(np.arange(len(rows)) - wait).clip(0)] for rows in initial]
    results = [result[None] for result in _recursion(earlier, period, timeline.states)]
    whole = [*map(np.concatenate, zip(initial, results, strict=False)), *results[len(initial) :]]
    return [Aligned(rows, 0, steps + len(rows) - 1) for rows in whole]


def _recursion(
    initial: list[np.ndarray],
    advance: Callable[[list[np.ndarray]], list[np.ndarray]],
    fresh: nd.States,
) -> list[np.ndarray]:
    """One period's results, with a state for each entry of each recurrent output."""
    groups = [[next(fresh) for _ in range(rows[0, ...].size)] for rows in initial]
    for group, rows in zip(groups, initial, strict=True):
        for state, values in zip(group, rows.reshape(len(rows), len(group)).T, strict=True):
            state.initial = list(values[::-1])

    def read_step(known: dict[State, Node]) -> list[np.ndarray]:
        past = []
        for group, rows in zip(groups, initial, strict=True):
            lags = range(len(rows), 0, -1)
            taps = [known.get(state) or nd.tap(state, lag) for lag in lags for state in group]
            past.append(objects(taps).reshape(rows.shape))
        results = advance(past)
        nodes = iter(vectors.with_sums_gathered([node for item in results for node in item.flat]))
        results = [
            objects([next(nodes) for _ in item.flat]).reshape(item.shape) for item in results
        ]
        for group, result in zip(groups, results, strict=False):
            for state, node in zip(group, result.flat, strict=True):
                state.update = node
        return results

    states = [state for group in groups for state in group]
    results = read_step({})
    if known := _carried_unchanged([state for state in states if len(state.initial) == 1]):
        results = read_step(known)
    if recomputed := recomputed_taps([state for state in states if state not in known], fresh):
        results = read_step(known | recomputed)
    return results


def _carried_unchanged(states: list[State]) -> dict[State, Node]:
    """The last value of each state that only copies.

    A copy of itself is its initial value. A window that shifts is a chain of copies, and becomes
    the deeper past of the state at its head.
    """
    known = {state: state.initial[0] for state in states if state.update is nd.tap(state, 1)}
    copy_of = {state.update: state for state in states if state not in known}
    follower = {
        s: copy_of[nd.tap(s, 1)] for s in states if s not in known and nd.tap(s, 1) in copy_of
    }
    followers = set(follower.values())
    for head in (state for state in follower if state not in followers):
        state = head
        while state in follower:
            state = follower[state]
            head.initial += state.initial
            known[state] = nd.tap(head, len(head.initial))
    return known
