"""A user's recursion lowered to a step, and the checks that it looks only backward."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import ancestors

from volpm.engine.building import BUILDING
from volpm.errors import ModelError
from volpm.models.core.law import Law
from volpm.models.core.layout import Layout
from volpm.models.core.names import Named, Tensor, Tensors
from volpm.models.core.parameter import Parameter
from volpm.models.core.step import (
    Imposed,
    Observe,
    Presample,
    Read,
    StartKind,
    Step,
    real,
    replaced,
    shape_of,
    tensors,
    tracing,
)
from volpm.models.laws import MvNormal, as_law
from volpm.models.recursions.matrices import by_columns
from volpm.models.recursions.recursion import Recursion

#: Of a state with more entries, only the first is reported.
REPORTED_ENTRIES = 32


class RecursionStep(Step):
    """It carries each state, from the period that updates it to the next.

    `series` names the returns and then the terms, whose observed ones come first.
    """

    def __init__(self, recursion: Recursion, p: Named) -> None:
        self.recursion, self.p, self.width = recursion, p, recursion.width
        self.series = ("y", *(term.name for term in recursion.own_terms))
        self.name = type(recursion).__name__
        first = self._start([pt.dvector() for _ in range(self.width - 1 + len(self.series))])
        self.state_shapes = {name: shape_of(value) for name, value in first.items()}
        self.taps = {name: [1] for name in first}
        self.shapes = {name: shape for name, shape in self.state_shapes.items() if shape}
        state = {name: self.placeholder(name) for name in first}
        now = self._row([pt.dscalar(name) for name in self.series[1:]])
        #: The laws of a period at stand-ins, each of several returns by itself.
        self.traced = [
            (name, own)
            for name, law in self.laws(state, now).items()
            for own in ([law] if isinstance(law, Law) else _chain(law))
        ]
        self.moving = {*state.values(), *now.values()}
        self._refuse_looking_ahead(now)
        self._refuse_new_shapes(self.update(state, now))

    def _call(self, method: str, *arguments: object) -> Any:
        return getattr(self.recursion, method)(self.p, *arguments)

    def _row(self, terms: Sequence[Tensor]) -> Tensors:
        """A period's values, with a stand-in for the returns."""
        y = pt.tensor("y", dtype="float64", shape=(self.width,) * (self.width > 1))
        return dict(zip(self.series, [y, *terms], strict=True))

    def _start(self, columns: Sequence[Tensor]) -> Tensors:
        def written(y: Tensor) -> Tensors:
            data = _series(dict(zip(self.series, [y, *columns[self.width :]], strict=True)))
            return tensors(where, self._call("start", data), scalar=False)

        with tracing(where := f"{self.name}.start()"):
            return by_columns(written, columns[: self.width])

    def presample(
        self, start: StartKind, columns: Sequence[Tensor], settings: Sequence[Tensor]
    ) -> Presample:
        """At a given variance, ``start`` reads the returns rescaled to that."""
        if not settings:
            return self._start(columns)
        (y, *x), variance = columns, settings[0]
        state, row = self._start([y * pt.sqrt(variance / pt.mean(y**2)), *x]), [own[0] for own in x]
        state = self._moved_to(variance, self._moved_to(variance, state, row), row)
        if start == "first":
            return state
        # Under arch's rule that state is the one before the first, and its shock is 1 or -1.
        drivers = [[real(z)] + [real(0)] * (len(self.recursion.observed) - 1) for z in (1, -1)]
        up, down = (self.period(lambda name, _: state[name], z, row, True).carried for z in drivers)
        return {name: (up[name] + down[name]) / 2 for name in state}

    def _moved_to(self, variance: Tensor, state: Tensors, row: Sequence[Tensor]) -> Tensors:
        """The first state that the variance reads takes the best of three Newton steps. One is
        exact if the variance is a power of it, an exponential, or linear in it.
        """
        now, symbols = self._row(row), {name: self.placeholder(name) for name in state}
        actual = self.laws(symbols, now)["y"].variance  # type: ignore[union-attr]
        if not (read := [name for name in state if symbols[name] in set(ancestors([actual]))]):
            return state
        known = {
            symbols[name]: pt.specify_shape(state[name], self.state_shapes[name]) for name in state
        }
        own, symbol = known[symbols[read[0]]], symbols[read[0]]
        here, slopes = replaced([actual, pt.grad(actual, symbol)], known)
        logs = here * pt.log(variance / here)
        best, least = own, real(math.inf)
        for moved in (
            own * pt.exp(logs / pt.sum(slopes * own)),
            own + logs / pt.sum(slopes),
            own + (variance - here) / pt.sum(slopes),
        ):
            miss = pt.abs(replaced(actual, known | {symbol: moved}) - variance)
            better = miss < least - 1e-9 * variance
            best, least = pt.switch(better, moved, best), pt.switch(better, miss, least)
        return state | {read[0]: best}

    def laws(self, state: Tensors, now: Tensors) -> dict[str, Law | MvNormal]:
        observed, where = tuple(self.recursion.observed), f"{self.name}.laws()"
        with tracing(where):
            laws = self._call("laws", Named("state", state), _series(now))
            given = list(laws) if isinstance(laws, Mapping) else []
            if missing := [name for name in observed if name not in given]:
                raise ModelError(
                    f"{where} gives no law for {missing[0]!r}. Return a dict with one for each "
                    f"observed series, as in {{{missing[0]!r}: vp.Normal().at(mean, deviation)}}."
                )
            if extra := [name for name in given if name not in observed]:
                raise ModelError(
                    f"{where} gives a law for {extra[0]!r}, which is not observed. Write "
                    f"observed = {(*observed, extra[0])!r}, or drop that law."
                )
            return {n: self._law(n, laws[n], f"The law of {n!r} in {where}") for n in observed}

    def _law(self, name: str, law: object, where: str) -> Law | MvNormal:
        count, needed = getattr(law, "width", 1), self.width if name == "y" else 1
        if count == needed:
            return law if isinstance(law, MvNormal) and needed > 1 else as_law(law, where)
        if needed == 1:
            raise ModelError(f"{where} is of {count} series. Write width = {count} in the class.")
        raise ModelError(
            f"{where} must be of {needed} series, as width says. Write vp.MvNormal(mean, "
            f"covariance), with a {needed} by {needed} covariance."
        )

    def update(self, state: Tensors, now: Tensors) -> Tensors:
        with tracing(where := f"{self.name}.update()"):
            following = self._call("update", Named("state", state), _series(now))
            return tensors(where, following, scalar=False)

    def constraints(self, residuals: Sequence[Tensor], x: Sequence[Tensor]) -> Tensors:
        def written(e: Tensor) -> Tensors:
            return tensors(where, self._call("constraints", e), scalar=False)

        with tracing(where := f"{self.name}.constraints()"):
            given = by_columns(written, residuals)
            return dict(pair for n, v in given.items() for pair in _entries(n, v, shape_of(v)))

    def advance(
        self, read: Read, row: Sequence[Tensor], observe: Observe, imposed: Imposed
    ) -> tuple[Tensors, Tensors]:
        """The state that it carries is the period's own, so `presample` has imposed any."""
        state, now = {name: read(name, 1) for name in self.taps}, self._row(row)
        # Each law is asked for once the series before it have their values.
        for name in self.recursion.observed:
            if isinstance(law := self.laws(state, now)[name], Law):
                number = self.series.index(name)
                now[name] = observe(number and number + self.width - 1, law).y
                continue
            values: list[Tensor] = []
            for number in range(self.width):
                values.append(observe(number, law.given(values)).y)
            now[name] = pt.stack(values)
        reported: Tensors = {}
        for name, shape in self.state_shapes.items():
            count = None if math.prod(shape) <= REPORTED_ENTRIES else 1
            reported.update(islice(_entries(name, state[name], shape), count))
        return self.update(state, now), reported

    def _refuse_looking_ahead(self, now: Tensors) -> None:
        observed, terms = tuple(self.recursion.observed), self.recursion.own_terms
        for name, law in self.traced:
            number, reads = observed.index(name), _reads(law, now)
            where = f"In {self.name}.laws(), the law of {name!r} reads"
            if name in reads:
                raise ModelError(
                    f"{where} now.{name}, its own value. Keep what it needs of earlier periods "
                    "in a state, and set that in update()."
                )
            if later := [other for other in observed[number:] if other in reads]:
                raise ModelError(
                    f"{where} now.{later[0]}, which is listed later. Put {later[0]!r} before "
                    f"{name!r} in observed, or keep its last value in a state."
                )
            if late := [term.name for term in terms if term.role == "late" and term.name in reads]:
                raise ModelError(
                    f"{where} now.{late[0]}, which is not known before the period. Read it in "
                    f"update(); or, if it is known in advance, write covariates = {{{late[0]!r}: "
                    "vp.Covariate(0, known_in_advance=True)}."
                )

    def _refuse_new_shapes(self, following: Tensors) -> None:
        if set(following) != set(self.taps):
            raise ModelError(
                f"{self.name}.update() returns the states {list(following)}, but start() returns "
                f"{list(self.taps)}. Both must name the same states."
            )
        for name, shape in self.state_shapes.items():
            with tracing(f"{self.name}.update()"):
                updated = shape_of(following[name])
            if updated != shape:
                raise ModelError(
                    f"The state {name!r} has the shape {shape} in {self.name}.start(), but "
                    f"{updated} in update(). A state keeps its shape: give it that shape in "
                    "start(), as with pt.full(n, value), and let a window drop its oldest value, "
                    "as in pt.concatenate([new[None], state.window[:-1]])."
                )


def _chain(law: MvNormal) -> list[Law]:
    return [law.given([pt.dscalar() for _ in range(count)]) for count in range(law.width)]


def with_roles(recursion: Recursion, blocks: Sequence[Parameter]) -> list[Parameter]:
    """Its parameters, where those that are a law's mean or shape have that role."""
    layout = Layout(blocks)
    with BUILDING:
        step = RecursionStep(
            recursion, layout.named(symbols := [pt.dscalar() for _ in layout.labels])
        )
    roles = {value: "shape" for _, law in step.traced for value in law.shape.values()}
    for law in (own.marginal or own for name, own in step.traced if name == "y"):
        joint = recursion.width > 1 and step.moving.isdisjoint(ancestors([law.mean]))
        roles |= dict.fromkeys(ancestors([law.mean]) if joint else [law.mean], "intercept")
    found = {b.name: roles[s] for b, s in zip(layout.owners, symbols, strict=True) if s in roles}
    return [replace(block, role=found.get(block.name, block.role)) for block in blocks]


def _series(values: Tensors) -> Named:
    advice = " To read a column of x, list it in the class, as in covariates = ('name',)."
    return Named("series", values, advice)


def _entries(name: str, value: Tensor, shape: tuple[int, ...]) -> Iterator[tuple[str, Tensor]]:
    for at in np.ndindex(shape):
        yield (f"{name}[{','.join(map(str, at))}]", value[at]) if at else (name, value)


def _reads(law: Law, now: Tensors) -> set[str]:
    inputs = set(ancestors([*law.arguments, law.log_density(pt.dscalar())]))
    return {name for name, value in now.items() if value in inputs}
