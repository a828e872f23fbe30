"""The frame of a compiled loop: its request, its scratch memory and its counting loops."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from volpm.engine.codegen.assembler import Assembler

REQUEST = ("length", "batch", "scalars", "scalar_stride", "results", "paths", "callback")

DECLARATIONS = (
    "declare ptr @calloc(i64, i64)",
    "declare void @free(ptr)",
    "declare ptr @memset(ptr, i32, i64)",
    "declare ptr @memmove(ptr, ptr, i64)",
)


class Function:
    """``void run(int64 *request)``. Its scratch memory starts as zeros."""

    def __init__(self) -> None:
        self.functions: dict[str, str] = {}
        self.names, self.declarations, self.used = itertools.count(), set(DECLARATIONS), 0
        self.main = self.assembler(1)
        self.field = {name: self.request(k) for k, name in enumerate(REQUEST)}

    @property
    def text(self) -> str:
        entry = [
            f"%memory = call ptr @calloc(i64 {self.used + 8}, i64 8)",
            "%address = ptrtoint ptr %memory to i64",
            "%negated = sub i64 0, %address",
            "%padding = and i64 %negated, 63",
            "%scratch = getelementptr i8, ptr %memory, i64 %padding",
        ]
        body = [*entry, *self.main.lines, "call void @free(ptr %memory)", "ret void"]
        attributes = 'nounwind "min-legal-vector-width"="512"'
        function = [f"define void @run(ptr %request) {attributes} {{", "entry:", *body, "}"]
        return "\n".join([*sorted(self.declarations), *self.functions.values(), *function])

    def assembler(self, lanes: int) -> Assembler:
        return Assembler(lanes, self.names, self.declarations)

    def request(self, position: int) -> str:
        return self.main.emit(f"load i64, ptr {self.main.offset('%request', position)}")

    def reserve(self, size: int) -> int:
        """The offset of `size` doubles of scratch memory, on a cache line of their own."""
        start, self.used = self.used, self.used + -(-size // 8) * 8
        return start

    def scratch(self, offset: int) -> str:
        return self.main.offset("%scratch", offset)

    def move(self, target: str, source: str, size: str) -> None:
        size = self.main.emit(f"mul i64 {size}, 8")
        self.main.emit(f"call ptr @memmove(ptr {target}, ptr {source}, i64 {size})")

    def start_block(self) -> str:
        """End the current basic block and enter a new one."""
        label = f"b{next(self.names)}"
        self.main.lines += [f"br label %{label}", f"{label}:"]
        return label

    @contextmanager
    def counting(
        self, start: str, stop: str, step: int | str, carried: Iterable[tuple[str, str, str]] = ()
    ) -> Iterator[str]:
        """A loop that runs at least once, and its counter.

        Each of `carried` is the head of a phi, its first value, and that from the turn before.
        """
        main, before = self.main, self.start_block()
        head, counter, following = self.start_block(), main.name(), main.name()
        position = len(main.lines)
        yield counter
        end = self.start_block()
        main.lines[position:position] = [
            f"{phi} [{first}, %{before}], [{later}, %{end}]"
            for phi, first, later in [(f"{counter} = phi i64", start, following), *carried]
        ]
        main.lines.append(f"{following} = add nsw i64 {counter}, {step}")
        more = main.emit(f"icmp slt i64 {following}, {stop}")
        after = f"b{next(self.names)}"
        main.lines += [f"br i1 {more}, label %{head}, label %{after}", f"{after}:"]
