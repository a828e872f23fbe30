"""LLVM instructions for the arithmetic of nodes, on scalars or on vectors."""

from __future__ import annotations

import itertools
import math
import struct
from collections.abc import Iterator, Sequence
from functools import partial, reduce

from volpm.engine.graph.nodes import Node

# log(2) in two parts, so that a whole multiple of the first is exact.
LOG_2_HIGH = float.fromhex("0x1.62e42feep-1")
LOG_2_LOW = float.fromhex("0x1.a39ef35793c76p-33")

# Adding this rounds a double to a whole number, and leaves it in the lowest bits.
ROUNDER = 1.5 * 2.0**52


def _bits(value: float) -> int:
    return int(struct.unpack("<Q", struct.pack("<d", value))[0])


ROOT_HALF = _bits(math.sqrt(0.5))


class Assembler:
    """Appends instructions to one basic block. `lanes` is 1 for scalars."""

    def __init__(self, lanes: int, names: Iterator[int], declarations: set[str]) -> None:
        self.lanes, self.names, self.declarations = lanes, names, declarations
        self.lines: list[str] = []
        self.real, self.whole, self.flag = (
            kind if lanes == 1 else f"<{lanes} x {kind}>" for kind in ("double", "i64", "i1")
        )
        self._powers: dict[tuple[str, float], str] = {}
        self._flags: dict[str, str] = {}

    def scalar(self) -> Assembler:
        """An assembler of scalar instructions, which appends to the same lines."""
        other = Assembler(1, self.names, self.declarations)
        other.lines = self.lines
        return other

    def name(self) -> str:
        return f"%v{next(self.names)}"

    def emit(self, instruction: str) -> str:
        name = self.name()
        self.lines.append(f"{name} = {instruction}")
        return name

    def number(self, value: float) -> str:
        text = f"0x{_bits(value):016X}"
        return text if self.lanes == 1 else f"splat (double {text})"

    def integer(self, value: int) -> str:
        return str(value) if self.lanes == 1 else f"splat (i64 {value})"

    def lane_numbers(self) -> str:
        """0, 1, 2 and so on."""
        steps = ", ".join(f"double {k}.0" for k in range(self.lanes))
        return self.number(0) if self.lanes == 1 else f"<{steps}>"

    def broadcast(self, scalar: str) -> str:
        if self.lanes == 1:
            return scalar
        first = self.emit(f"insertelement {self.real} poison, double {scalar}, i32 0")
        mask = f"<{self.lanes} x i32> zeroinitializer"
        return self.emit(f"shufflevector {self.real} {first}, {self.real} poison, {mask}")

    def load(self, address: str) -> str:
        return self.emit(f"load {self.real}, ptr {address}, align 8")

    def store(self, value: str, address: str) -> None:
        self.lines.append(f"store {self.real} {value}, ptr {address}, align 8")

    def store_together(self, values: Sequence[str], address: str) -> None:
        """One value, or several scalars side by side in a single store."""
        if len(values) == 1:
            return self.store(values[0], address)
        wide = Assembler(len(values), self.names, self.declarations)
        wide.store(wide.vector_of(values), address)
        self.lines += wide.lines

    def vector_of(self, scalars: Sequence[str]) -> str:
        if self.lanes == 1:
            return scalars[0]
        vector = "poison"
        for k, value in enumerate(scalars):
            vector = self.emit(f"insertelement {self.real} {vector}, double {value}, i32 {k}")
        return vector

    def offset(self, pointer: str, index: object) -> str:
        return self.emit(f"getelementptr inbounds double, ptr {pointer}, i64 {index}")

    def arithmetic(self, operation: str, left: str, right: str) -> str:
        # `contract` allows only a fused multiply-add: NaN and infinity keep their rules.
        return self.emit(f"f{operation} contract {self.real} {left}, {right}")

    def compare(self, relation: str, left: str, right: str) -> str:
        return self.emit(f"fcmp {relation} {self.real} {left}, {right}")

    def select(self, flag: str, yes: str, no: str) -> str:
        return self.emit(f"select {self.flag} {flag}, {self.real} {yes}, {self.real} {no}")

    def intrinsic(self, name: str, *arguments: str) -> str:
        function = f"@llvm.{name}.{'' if self.lanes == 1 else f'v{self.lanes}'}f64"
        types = ", ".join([self.real] * len(arguments))
        self.declarations.add(f"declare {self.real} {function}({types})")
        listed = ", ".join(f"{self.real} {argument}" for argument in arguments)
        return self.emit(f"call {self.real} {function}({listed})")

    def lanes_of(self, vector: str) -> list[str]:
        if self.lanes == 1:
            return [vector]
        return [
            self.emit(f"extractelement {self.real} {vector}, i32 {k}") for k in range(self.lanes)
        ]

    def node(self, node: Node, arguments: Sequence[str]) -> str:
        """The value of a node, from the values of its arguments."""
        x = arguments[0]
        match node.op:
            case "cut" | "held":
                return x
            case "add" | "mul":
                return reduce(partial(self.arithmetic, node.op), arguments)
            case "power":
                return self.power(x, node.payload)
            case "pow":
                return self.exp(self.arithmetic("mul", arguments[1], arguments[2]))
            case "raised":
                return self.intrinsic("pow", *arguments)
            case "exp":
                return self.exp(x)
            case "log":
                return self.log(x)
            case "exponent":
                return self.exponent(x)
            case "mantissa":
                return self._unless_special(x, self.mantissa(x), 0.0)
            case "log1p":
                return self.log1p(x)
            case "abs":
                return self.intrinsic("fabs", x)
            case "compare":
                flag = self.compare(node.payload, *arguments)
                value = self.select(flag, self.number(1), self.number(0))
                self._flags[value] = flag
                return value
            case "select":
                flag = self._flags.get(x) or self.compare("une", x, self.number(0))
                return self.select(flag, arguments[1], arguments[2])
            case "call":
                return self.c_function(node.payload, x)
        raise NotImplementedError(node.op)

    def c_function(self, name: str, x: str) -> str:
        self.declarations.add(f"declare double @{name}(double)")
        values = [self.emit(f"call double @{name}(double {lane})") for lane in self.lanes_of(x)]
        return self.vector_of(values)

    def power(self, x: str, exponent: float) -> str:
        """All powers of one base share a single division and a single square root."""
        if exponent == 1:
            return x
        if (x, exponent) not in self._powers:
            if exponent == -1:
                value = self.arithmetic("div", self.number(1), x)
            elif exponent < 0:
                value = self.power(self.power(x, -1), -exponent)
            elif exponent == 0.5:
                value = self.intrinsic("sqrt", x)
            else:
                part = exponent % 1 or exponent // 2
                value = self.arithmetic("mul", self.power(x, part), self.power(x, exponent - part))
            self._powers[x, exponent] = value
        return self._powers[x, exponent]

    def fused(self, left: str, right: str, addend: str) -> str:
        return self.intrinsic("fmuladd", left, right, addend)

    def _polynomial(self, x: str, coefficients: Sequence[float]) -> str:
        """Estrin's scheme, whose depth grows with the logarithm of the degree."""
        terms = [self.number(coefficient) for coefficient in coefficients]
        while len(terms) > 1:
            pairs = itertools.zip_longest(terms[::2], terms[1::2])
            terms = [self.fused(high, x, low) if high else low for low, high in pairs]
            x = self.arithmetic("mul", x, x)
        return terms[0]

    # The C library's exp and log take one number at a time, and would cost more than all the
    # rest of a pass. These two are good to a few units in the last place, and flush subnormals.

    def exp(self, x: str) -> str:
        """exp(x) = 2^k exp(r), with |r| <= log(2) / 2 in the Taylor series."""
        shifted = self.fused(x, self.number(1 / math.log(2)), self.number(ROUNDER))
        k = self.emit(f"fsub {self.real} {shifted}, {self.number(ROUNDER)}")
        r = self.fused(k, self.number(-LOG_2_LOW), self.fused(k, self.number(-LOG_2_HIGH), x))
        series = self._polynomial(r, [1 / math.factorial(degree) for degree in range(14)])
        bits = self.emit(f"bitcast {self.real} {shifted} to {self.whole}")
        bits = self.emit(f"add {self.whole} {bits}, {self.integer(1023)}")
        bits = self.emit(f"shl {self.whole} {bits}, {self.integer(52)}")
        value = self.arithmetic(
            "mul", series, self.emit(f"bitcast {self.whole} {bits} to {self.real}")
        )
        positive = self.compare("ogt", x, self.number(0))
        limit = self.select(positive, self.number(math.inf), self.number(0))
        beyond = self.compare("ogt", self.intrinsic("fabs", x), self.number(708))
        return self.select(beyond, limit, value)

    def _shifted_bits(self, x: str) -> str:
        """The bits of x, moved so that the exponent's field steps at sqrt(2) instead of at 2."""
        bits = self.emit(f"bitcast {self.real} {x} to {self.whole}")
        return self.emit(f"add {self.whole} {bits}, {self.integer(_bits(1.0) - ROOT_HALF)}")

    def exponent(self, x: str) -> str:
        """k in x = m 2^k, with m within a factor sqrt(2) of 1."""
        k = self.emit(f"lshr {self.whole} {self._shifted_bits(x)}, {self.integer(52)}")
        k = self.emit(f"or {self.whole} {k}, {self.integer(_bits(2.0**52))}")
        k = self.emit(f"bitcast {self.whole} {k} to {self.real}")
        return self.emit(f"fsub {self.real} {k}, {self.number(2.0**52 + 1023)}")

    def mantissa(self, x: str) -> str:
        m = self.emit(f"and {self.whole} {self._shifted_bits(x)}, {self.integer(2**52 - 1)}")
        m = self.emit(f"add {self.whole} {m}, {self.integer(ROOT_HALF)}")
        return self.emit(f"bitcast {self.whole} {m} to {self.real}")

    def _unless_special(self, x: str, value: str, at_zero: float) -> str:
        """`value`; but NaN for a negative x, `at_zero` for 0, and x itself if it is not finite."""
        negative = self.compare("olt", x, self.number(0))
        limit = self.select(negative, self.number(math.nan), self.number(at_zero))
        value = self.select(self.compare("olt", x, self.number(2.0**-1022)), limit, value)
        return self.select(self.compare("olt", x, self.number(math.inf)), value, x)

    def log(self, x: str) -> str:
        """log(x) = k log(2) + 2 artanh((m - 1) / (m + 1))."""
        m, one = self.mantissa(x), self.number(1)
        s = self.arithmetic("div", self.arithmetic("sub", m, one), self.arithmetic("add", m, one))
        series = self._polynomial(self.arithmetic("mul", s, s), [2 / d for d in range(1, 21, 2)])
        small = self.arithmetic("mul", s, series)
        value = self.fused(self.exponent(x), self.number(math.log(2)), small)
        return self._unless_special(x, value, -math.inf)

    def log1p(self, x: str) -> str:
        """log(u) with u = 1 + x, plus the first-order effect of the rounding in u."""
        one = self.number(1)
        u = self.emit(f"fadd {self.real} {x}, {one}")
        lost = self.emit(f"fsub {self.real} {x}, {self.emit(f'fsub {self.real} {u}, {one}')}")
        value = self.log(u)
        corrected = self.fused(lost, self.power(u, -1), value)
        return self.select(self.compare("ord", corrected, corrected), corrected, value)
