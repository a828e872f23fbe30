"""What a routine's expressions stand for, and the LLVM instructions on them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

from volpm.engine.codegen.assembler import Assembler
from volpm.engine.native.language import WIDTH, ArrayKind, Kind, Wide

TYPES = {int: "i64", float: "double", Wide: f"<{WIDTH} x double>"}

#: For each operation, its instruction on whole numbers and on reals.
ARITHMETIC = {
    "Add": ("add", "fadd"),
    "Sub": ("sub", "fsub"),
    "Mult": ("mul", "fmul"),
    "Div": ("", "fdiv"),
    "FloorDiv": ("sdiv", ""),
    "Mod": ("srem", ""),
    "BitAnd": ("and", ""),
    "BitOr": ("or", ""),
}
RELATIONS = {
    "Lt": ("icmp slt", "fcmp olt"),
    "LtE": ("icmp sle", "fcmp ole"),
    "Gt": ("icmp sgt", "fcmp ogt"),
    "GtE": ("icmp sge", "fcmp oge"),
    "Eq": ("icmp eq", "fcmp oeq"),
    "NotEq": ("icmp ne", "fcmp une"),
}


class Number(NamedTuple):
    kind: type
    text: str

    @property
    def typed(self) -> str:
        return f"{TYPES[self.kind]} {self.text}"


class Record(NamedTuple):
    kind: type
    pointer: str


class Place(NamedTuple):
    """Memory that holds a value of this kind, in 8-byte words."""

    kind: Kind
    pointers: Sequence[str]


@dataclass(frozen=True)
class Array:
    """Entries by their flat position: computed on demand, or places. If those lie side by side,
    `pointer` is the first.
    """

    shape: tuple[Number, ...]
    at: Callable[[Number], Number | Place]
    pointer: str = ""
    kind: ArrayKind | None = None


def words(kind: Kind) -> list[str]:
    """The LLVM types in which a value is stored and passed."""
    if isinstance(kind, ArrayKind):
        return ["ptr", *["i64"] * kind.rank]
    return [TYPES.get(kind, "ptr")]


def whole(value: int) -> Number:
    return Number(int, str(int(value)))


class Body:
    """The instructions of one function. Variables are stack slots, which LLVM promotes."""

    def __init__(self, declarations: set[str]) -> None:
        self.code = Assembler(1, itertools.count(), declarations)
        self.emit, self.lines = self.code.emit, self.code.lines
        self.wide = Assembler(WIDTH, self.code.names, declarations)
        self.wide.lines = self.lines
        self.entry: list[str] = []
        self.exit: list[str] = []
        #: For each enclosing loop, where ``continue`` and ``break`` lead.
        self.loops: list[tuple[str, str]] = []

    def real(self, value: float) -> Number:
        return Number(float, self.code.number(value))

    def slot(self, size: int = 1) -> str:
        self.entry.append(f"{(name := self.code.name())} = alloca [{size} x i64], align 8")
        return name

    def variable(self, kind: Kind) -> Place:
        return Place(kind, [self.slot(WIDTH if kind is Wide else 1) for _ in words(kind)])

    def label(self) -> str:
        return f"b{next(self.code.names)}"

    def jump(self, target: str, then: str = "") -> None:
        """End this block with a jump, and begin the block `then`."""
        self.lines += [f"br label %{target}", f"{then or self.label()}:"]

    def flag(self, condition: Number) -> str:
        relation = RELATIONS["NotEq"][condition.kind is float]
        return self.emit(f"{relation} {condition.typed}, zeroinitializer")

    def branch(self, condition: Number, otherwise: str) -> None:
        """Go on if the condition holds."""
        flag, onward = self.flag(condition), self.label()
        self.lines += [f"br i1 {flag}, label %{onward}, label %{otherwise}", f"{onward}:"]

    @contextmanager
    def counting(self, start: Number, stop: Number, step: int = 1) -> Iterator[Number]:
        counter, (head, tail, end) = self.variable(int), (self.label() for _ in range(3))
        self.store(counter, start)
        self.jump(head, head)
        position = self.read(counter)
        self.branch(self.binary("Lt" if step > 0 else "Gt", position, stop), end)
        self.loops.append((tail, end))
        yield position
        self.loops.pop()
        self.jump(tail, tail)
        self.store(counter, self.binary("Add", position, whole(step)))
        self.jump(head, end)

    def cast(self, number: Number, kind: type) -> Number:
        if number.kind is kind:
            return number
        if kind is Wide:
            return Number(Wide, self.wide.broadcast(self.cast(number, float).text))
        instruction = "sitofp" if kind is float else "fptosi"
        return Number(kind, self.emit(f"{instruction} {number.typed} to {TYPES[kind]}"))

    def binary(self, operation: str, left: Number, right: Number) -> Number:
        for_whole, for_real = (ARITHMETIC | RELATIONS)[operation]
        kind: type = int if for_whole and left.kind is right.kind is int else float
        kind = Wide if Wide in (left.kind, right.kind) else kind
        instruction, right = for_whole if kind is int else for_real, self.cast(right, kind)
        result = self.emit(f"{instruction} {self.cast(left, kind).typed}, {right.text}")
        if operation in RELATIONS:
            return Number(int, self.emit(f"zext i1 {result} to i64"))
        return Number(kind, result)

    def select(self, condition: Number, yes: Number, no: Number) -> Number:
        kind = int if yes.kind is no.kind is int else float
        choices = f"{self.cast(yes, kind).typed}, {self.cast(no, kind).typed}"
        return Number(kind, self.emit(f"select i1 {self.flag(condition)}, {choices}"))

    def function(self, name: str, *arguments: Number) -> Number:
        """One of Python's, `math`'s or NumPy's functions of numbers."""
        x = arguments[0]
        match name:
            case "min" | "minimum" | "max" | "maximum":
                relation = "Lt" if name.startswith("min") else "Gt"
                return reduce(
                    lambda a, b: self.select(self.binary(relation, b, a), b, a), arguments
                )
            case "where":
                return self.select(*arguments)
            case "int" | "float":
                return self.cast(x, int if name == "int" else float)
            case "bool":
                return self.binary("NotEq", x, whole(0))
            case "isnan":
                return self.binary("NotEq", x, x)
            case "isfinite":
                return self.binary("Lt", self.function("abs", x), self.real(math.inf))
            case "sqrt" if x.kind is Wide:
                return Number(Wide, self.wide.intrinsic(name, x.text))
            case "abs" | "sqrt" | "exp" | "log":
                intrinsic = "fabs" if name == "abs" else name
                return Number(float, self.code.intrinsic(intrinsic, self.cast(x, float).text))
        raise TypeError(f"there is no native {name}()")

    def stored(self, kind: ArrayKind, pointer: str, shape: Sequence[Number]) -> Array:
        def at(position: Number) -> Place:
            return Place(kind.entry, [self.code.offset(pointer, position.text)])

        return Array(tuple(shape), at, pointer, kind)

    def size(self, shape: Sequence[Number]) -> Number:
        return reduce(lambda a, b: self.binary("Mult", a, b), shape)

    def zeros(self, entry: type, shape: Sequence[Number]) -> Array:
        """A new array, which is freed when the function returns."""
        self.outside_loops()
        holder = self.slot()
        self.entry.append(f"store ptr null, ptr {holder}")
        pointer = self.emit(f"call ptr @calloc({self.size(shape).typed}, i64 8)")
        self.lines.append(f"store ptr {pointer}, ptr {holder}")
        held = self.code.name()
        self.exit += [f"{held} = load ptr, ptr {holder}", f"call void @free(ptr {held})"]
        return self.stored(ArrayKind(entry, len(shape)), pointer, shape)

    def outside_loops(self) -> None:
        if self.loops:
            raise TypeError("make arrays and records before a loop, and assign to a[:] inside it")

    def copied(self, array: Array) -> Array:
        mark = len(self.lines)  # An entry is written out only to learn its kind.
        entry = self.read(array.at(whole(0))).kind
        del self.lines[mark:]
        self.store(copy := self.zeros(entry, array.shape), array)
        return copy

    def entrywise(self, function: Callable[..., Number], *operands: Any) -> Any:
        """A function of numbers, of arrays of one shape, or of both."""
        arrays = [each for each in operands if isinstance(each, Array)]
        if not arrays:
            return function(*operands)
        if len({len(array.shape) for array in arrays}) > 1:
            raise TypeError("arrays of different ranks do not broadcast")
        return Array(arrays[0].shape, lambda k: function(*(self.entry_of(o, k) for o in operands)))

    def entry_of(self, operand: Array | Number, position: Number) -> Any:
        return self.read(operand.at(position)) if isinstance(operand, Array) else operand

    def reduced(self, name: str, array: Array) -> Number:
        """``sum``, ``any``, ``all``, ``min``, ``max`` or ``argmax``."""
        first = {"sum": 0.0, "min": math.inf}.get(name, -math.inf)
        so_far = self.variable(int if name in ("any", "all") else float)
        self.store(so_far, whole(name == "all") if so_far.kind is int else self.real(first))
        self.store(best := self.variable(int), whole(0))
        with self.counting(whole(0), self.size(array.shape)) as k:
            old, new = self.read(so_far), self.entry_of(array, k)
            if name in ("any", "all"):
                joined = "BitOr" if name == "any" else "BitAnd"
                self.store(so_far, self.binary(joined, old, self.function("bool", new)))
            elif name == "sum":
                self.store(so_far, self.binary("Add", old, new))
            else:
                self.store(best, self.select(self.binary("Gt", new, old), k, self.read(best)))
                self.store(so_far, self.function(name.removeprefix("arg"), old, new))
        return self.read(best if name == "argmax" else so_far)  # type: ignore[no-any-return]

    def assembled(self, kind: Kind, texts: Sequence[str]) -> Any:
        """A value from its words."""
        if isinstance(kind, ArrayKind):
            return self.stored(kind, texts[0], [Number(int, text) for text in texts[1:]])
        return (Number if kind in TYPES else Record)(kind, texts[0])

    def parts(self, kind: Kind, value: Any) -> list[str]:
        """The typed words of a value, as one of this kind."""
        if isinstance(value, Array) and not value.pointer:
            value = self.copied(value)
        if kind is float and isinstance(value, Number):
            value = self.cast(value, float)
        if value.kind != kind:
            raise TypeError(f"expected {kind}, not {value.kind}")
        if isinstance(value, Array):
            return [f"ptr {value.pointer}", *(length.typed for length in value.shape)]
        return [value.typed if isinstance(value, Number) else f"ptr {value.pointer}"]

    def read(self, source: Any) -> Any:
        """What a place holds. Anything else is a value already."""
        if not isinstance(source, Place):
            return source
        pairs = zip(words(source.kind), source.pointers, strict=True)
        return self.assembled(
            source.kind, [self.emit(f"load {t}, ptr {p}, align 8") for t, p in pairs]
        )

    def store(self, target: Any, value: Any) -> None:
        """To a place, or to each entry of an array."""
        if isinstance(target, Array):
            if isinstance(value, Array) and len(value.shape) != len(target.shape):
                raise TypeError("arrays of different ranks do not broadcast")
            with self.counting(whole(0), self.size(target.shape)) as k:
                self.store(target.at(k), self.entry_of(value, k))
            return
        for part, pointer in zip(self.parts(target.kind, value), target.pointers, strict=True):
            self.lines.append(f"store {part}, ptr {pointer}, align 8")

    def fields(self, kinds: dict[str, Kind], pointer: str) -> dict[str, Callable[[], Place]]:
        """How to reach each of the values that lie in turn from `pointer`."""

        def place(kind: Kind, first: int) -> Callable[[], Place]:
            offsets = range(first, first + len(words(kind)))
            return lambda: Place(kind, [self.code.offset(pointer, k) for k in offsets])

        firsts = itertools.accumulate((len(words(kind)) for kind in kinds.values()), initial=0)
        return {name: place(kinds[name], k) for name, k in zip(kinds, firsts, strict=False)}
