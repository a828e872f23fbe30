"""The arithmetic of nodes on vectors of single precision."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator

import numpy as np

from volpm.engine.codegen.assembler import Assembler

_ROUNDER = 1.5 * 2.0**23
(_ROOT_HALF,) = struct.unpack("<I", struct.pack("<f", math.sqrt(0.5)))


class Singles(Assembler):
    """Its ``exp`` and ``log`` have no branches. Outside their normal range they give NaN or the
    nearest normal number, and whoever needs more takes double precision.
    """

    entry, suffix, odd_powers = "float", "f32", range(1, 9, 2)

    def __init__(self, lanes: int, names: Iterator[int], declarations: set[str]) -> None:
        super().__init__(lanes, names, declarations)
        self.double = Assembler(lanes, names, declarations)
        self.double.lines = self.lines
        self.real, self.whole = f"<{lanes} x float>", f"<{lanes} x i32>"

    def number(self, value: float) -> str:
        with np.errstate(over="ignore"):
            return super().number(float(np.float32(value))).replace("double", "float")

    def integer(self, value: int) -> str:
        return f"splat (i32 {value})"

    def narrowed(self, doubles: str) -> str:
        return self.emit(f"fptrunc {self.double.real} {doubles} to {self.real}")

    def widened(self, singles: str) -> str:
        return self.emit(f"fpext {self.real} {singles} to {self.double.real}")

    def c_function(self, name: str, x: str) -> str:
        return self.narrowed(self.double.c_function(name, self.widened(x)))

    def exp(self, x: str) -> str:
        for relation, limit in (("olt", self.number(-87)), ("ogt", self.number(88))):
            x = self.select(self.compare(relation, x, limit), limit, x)
        shifted = self.fused(x, self.number(1 / math.log(2)), self.number(_ROUNDER))
        k = self.emit(f"fsub {self.real} {shifted}, {self.number(_ROUNDER)}")
        r = self.fused(k, self.number(-math.log(2)), x)
        series = self._polynomial(r, [1 / math.factorial(degree) for degree in range(7)])
        field = self.emit(f"bitcast {self.real} {shifted} to {self.whole}")
        field = self.emit(f"add {self.whole} {field}, {self.integer(127)}")
        field = self.emit(f"shl {self.whole} {field}, {self.integer(23)}")
        return self.arithmetic(
            "mul", series, self.emit(f"bitcast {self.whole} {field} to {self.real}")
        )

    def general_power(self, base: str, exponent: str, logarithm: str, parity: str) -> str:
        size = self.exp(self.arithmetic("mul", exponent, logarithm))
        size = self.select(self.holds(exponent), size, self.number(1))
        negative = self.compare("olt", base, self.number(0))
        return self.select(negative, self.arithmetic("mul", size, parity), size)

    def parts(self, x: str) -> list[str]:
        if x not in self._parts:
            bits = self.emit(f"bitcast {self.real} {x} to {self.whole}")
            bits = self.emit(f"sub {self.whole} {bits}, {self.integer(_ROOT_HALF)}")
            k = self.emit(f"ashr {self.whole} {bits}, {self.integer(23)}")
            k = self.emit(f"sitofp {self.whole} {k} to {self.real}")
            m = self.emit(f"and {self.whole} {bits}, {self.integer(2**23 - 1)}")
            m = self.emit(f"add {self.whole} {m}, {self.integer(_ROOT_HALF)}")
            k = self.select(self.compare("oge", x, self.number(0)), k, self.number(math.nan))
            # Zero times x is NaN where x is infinite.
            k = self.fused(x, self.number(0), k)
            self._parts[x] = [k, self.emit(f"bitcast {self.whole} {m} to {self.real}")]
        return self._parts[x]
