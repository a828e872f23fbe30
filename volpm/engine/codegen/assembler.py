"""LLVM instructions for the arithmetic of nodes, on scalars or on vectors."""

from __future__ import annotations

import itertools
import math
import struct
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce

from volpm.engine.graph.nodes import Node

# log(2) in two parts, so that a whole multiple of the first is exact.
LOG_2_HIGH = float.fromhex("0x1.62e42feep-1")
LOG_2_LOW = float.fromhex("0x1.a39ef35793c76p-33")

# Adding this rounds a double to a whole number, and leaves it in the lowest bits.
ROUNDER = 1.5 * 2.0**52

# So many doublings take every subnormal number into the normal range.
SPARE = 64

UNLIKELY = '!prof !{!"branch_weights", i32 1, i32 2000}'


def _bits(value: float) -> int:
    return int(struct.unpack("<Q", struct.pack("<d", value))[0])


ROOT_HALF = _bits(math.sqrt(0.5))


class Assembler:
    """Appends instructions, which may end in another basic block. `lanes` is 1 for scalars."""

    entry, suffix = "double", "f64"
    #: Those in the series of the logarithm.
    odd_powers = range(1, 21, 2)

    def __init__(self, lanes: int, names: Iterator[int], declarations: set[str]) -> None:
        self.lanes, self.names, self.declarations = lanes, names, declarations
        self.lines: list[str] = []
        self.real, self.whole, self.flag = (
            kind if lanes == 1 else f"<{lanes} x {kind}>" for kind in ("double", "i64", "i1")
        )
        self._powers: dict[tuple[str, float], str] = {}
        self._parts: dict[str, list[str]] = {}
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
        first = self.emit(f"insertelement {self.real} poison, {self.entry} {scalar}, i32 0")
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

    def rarely(self, flag: str, special: Callable[[], list[str]], usual: list[str]) -> list[str]:
        """`usual`, but `special` if the flag holds in any lane. Only then does that code run."""
        if self.lanes > 1:
            mask = self.emit(f"bitcast {self.flag} {flag} to i{self.lanes}")
            flag = self.emit(f"icmp ne i{self.lanes} {mask}, 0")
        fork, aside, done, join = (f"b{next(self.names)}" for _ in range(4))
        self.lines += [f"br label %{fork}", f"{fork}:"]
        self.lines += [f"br i1 {flag}, label %{aside}, label %{join}, {UNLIKELY}", f"{aside}:"]
        values = special()
        self.lines += [f"br label %{done}", f"{done}:", f"br label %{join}", f"{join}:"]
        return [
            self.emit(f"phi {self.real} [{often}, %{fork}], [{seldom}, %{done}]")
            for often, seldom in zip(usual, values, strict=True)
        ]

    def intrinsic(self, name: str, *arguments: str) -> str:
        function = f"@llvm.{name}.{'' if self.lanes == 1 else f'v{self.lanes}'}{self.suffix}"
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
            case "quotient":
                return self.arithmetic("div", *arguments)
            case "times":
                product = self.arithmetic("mul", *arguments)
                return self.select(self._neither_zero(*arguments), product, self.number(0))
            case "guarded":
                return self.select(self.holds(arguments[1]), self.number(math.nan), x)
            case "power":
                return self.power(x, node.payload)
            case "pow":
                return self.general_power(*arguments)
            case "raised":
                return self.intrinsic("pow", *arguments)
            case "exp":
                return self.exp(x)
            case "log":
                return self.log(x)
            case "exponent":
                return self.parts(x)[0]
            case "mantissa":
                return self.parts(x)[1]
            case "log1p":
                return self.log1p(x)
            case "sigmoid":
                one = self.number(1)
                odds = self.exp(self.negated(x))
                return self.arithmetic("div", one, self.arithmetic("add", one, odds))
            case "softplus":
                above = self.select(self.compare("ogt", x, self.number(0)), x, self.number(0))
                rest = self.log1p(self.exp(self.negated(self.intrinsic("fabs", x))))
                return self.arithmetic("add", above, rest)
            case "abs":
                return self.intrinsic("fabs", x)
            case "compare":
                flag = self.compare(node.payload, *arguments)
                value = self.select(flag, self.number(1), self.number(0))
                self._flags[value] = flag
                return value
            case "select":
                return self.select(self.holds(x), arguments[1], arguments[2])
            case "call" if node.payload in ("floor", "ceil"):
                return self.intrinsic(node.payload, x)
            case "call":
                return self.c_function(node.payload, x)
        raise NotImplementedError(node.op)

    def holds(self, x: str) -> str:
        return self._flags.get(x) or self.compare("une", x, self.number(0))

    def negated(self, x: str) -> str:
        return self.emit(f"fneg {self.real} {x}")

    def _neither_zero(self, left: str, right: str) -> str:
        return self.emit(f"and {self.flag} {self.holds(left)}, {self.holds(right)}")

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
    # rest of a pass. These two are good to a few units in the last place.

    def exp(self, x: str) -> str:
        usual, outside, far = self._exponential(x)
        return self.rarely(outside, lambda: [far()], [usual])[0]

    def general_power(self, base: str, exponent: str, logarithm: str, parity: str) -> str:
        usual, outside, far = self._exponential(self.arithmetic("mul", exponent, logarithm))
        negative = self.compare("olt", base, self.number(0))

        def special() -> list[str]:
            size = self.select(self._neither_zero(exponent, logarithm), far(), self.number(1))
            return [self.select(negative, self.arithmetic("mul", size, parity), size)]

        return self.rarely(self.emit(f"or {self.flag} {outside}, {negative}"), special, [usual])[0]

    def _exponential(self, x: str) -> tuple[str, str, Callable[[], str]]:
        """exp(x) = 2^k exp(r), with |r| <= log(2) / 2 in the Taylor series. Then whether 2^k may be
        out of range, and what gives the result even so.
        """
        shifted = self.fused(x, self.number(1 / math.log(2)), self.number(ROUNDER))
        k = self.emit(f"fsub {self.real} {shifted}, {self.number(ROUNDER)}")
        r = self.fused(k, self.number(-LOG_2_LOW), self.fused(k, self.number(-LOG_2_HIGH), x))
        series = self._polynomial(r, [1 / math.factorial(degree) for degree in range(14)])
        bits = self.emit(f"bitcast {self.real} {shifted} to {self.whole}")

        def doubled(bias: str) -> str:
            field = self.emit(f"add {self.whole} {bits}, {bias}")
            field = self.emit(f"shl {self.whole} {field}, {self.integer(52)}")
            factor = self.emit(f"bitcast {self.whole} {field} to {self.real}")
            return self.emit(f"fmul {self.real} {series}, {factor}")

        def far() -> str:
            up = self.compare("ogt", x, self.number(0))
            biases = (f"{self.whole} {self.integer(1023 + k)}" for k in (-SPARE, SPARE))
            value = doubled(self.emit(f"select {self.flag} {up}, {', '.join(biases)}"))
            rest = self.select(up, self.number(2.0**SPARE), self.number(2.0**-SPARE))
            limit = self.select(up, self.number(math.inf), self.number(0))
            beyond = self.compare("ogt", size, self.number(746))
            return self.select(beyond, limit, self.arithmetic("mul", value, rest))

        size, usual = self.intrinsic("fabs", x), doubled(self.integer(1023))
        return usual, self.compare("ugt", size, self.number(708)), far

    def _split(self, x: str) -> list[str]:
        """k and m in a normal, positive x = m 2^k, with m within a factor sqrt(2) of 1."""
        # The bits are moved so that the exponent's field steps at sqrt(2) instead of at 2.
        bits = self.emit(f"bitcast {self.real} {x} to {self.whole}")
        bits = self.emit(f"add {self.whole} {bits}, {self.integer(_bits(1.0) - ROOT_HALF)}")
        k = self.emit(f"lshr {self.whole} {bits}, {self.integer(52)}")
        k = self.emit(f"or {self.whole} {k}, {self.integer(_bits(2.0**52))}")
        m = self.emit(f"and {self.whole} {bits}, {self.integer(2**52 - 1)}")
        m = self.emit(f"add {self.whole} {m}, {self.integer(ROOT_HALF)}")
        k, m = (self.emit(f"bitcast {self.whole} {part} to {self.real}") for part in (k, m))
        return [self.emit(f"fsub {self.real} {k}, {self.number(2.0**52 + 1023)}"), m]

    def parts(self, x: str) -> list[str]:
        """As `_split`, for any x. Where log(x) is not finite, k is that."""

        def special() -> list[str]:
            small = self.compare("olt", x, self.number(2.0**-1022))
            grown = self.select(small, self.arithmetic("mul", x, self.number(2.0**SPARE)), x)
            k, m = self._split(grown)
            k = self.arithmetic("sub", k, self.select(small, self.number(SPARE), self.number(0)))
            limit = self.select(self.holds(x), self.number(math.nan), self.number(-math.inf))
            k = self.select(self.compare("ogt", x, self.number(0)), k, limit)
            return [self.select(self.compare("olt", x, self.number(math.inf)), k, x), m]

        if x not in self._parts:
            low, high = (
                self.compare(*test)
                for test in (("ult", x, self.number(2.0**-1022)), ("oeq", x, self.number(math.inf)))
            )
            odd = self.emit(f"or {self.flag} {low}, {high}")
            self._parts[x] = self.rarely(odd, special, self._split(x))
        return self._parts[x]

    def log(self, x: str) -> str:
        """log(x) = k log(2) + 2 artanh((m - 1) / (m + 1))."""
        (k, m), one = self.parts(x), self.number(1)
        s = self.arithmetic("div", self.arithmetic("sub", m, one), self.arithmetic("add", m, one))
        series = self._polynomial(self.arithmetic("mul", s, s), [2 / d for d in self.odd_powers])
        return self.fused(k, self.number(math.log(2)), self.arithmetic("mul", s, series))

    def log1p(self, x: str) -> str:
        """log(u) with u = 1 + x, plus the first-order effect of the rounding in u."""
        one = self.number(1)
        u = self.emit(f"fadd {self.real} {x}, {one}")
        lost = self.emit(f"fsub {self.real} {x}, {self.emit(f'fsub {self.real} {u}, {one}')}")
        value = self.log(u)
        corrected = self.fused(lost, self.power(u, -1), value)
        return self.select(self.compare("ord", corrected, corrected), corrected, value)
