"""A routine's Python source as LLVM text: ``void run(words *arguments)``."""

from __future__ import annotations

import ast
import builtins
import dataclasses
import inspect
import textwrap
from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np

from volpm.engine.calling import address, doubles_at, invoke
from volpm.engine.native.language import ArrayKind, Kind, Wide, kinds_of, lanes_at, put_lanes
from volpm.engine.native.values import Array, Body, Number, Place, Record, whole, words


def translate(routine: Callable[..., Any]) -> str:
    """The routine and all that it calls. Its own result is stored after its arguments."""
    declarations = {"declare ptr @calloc(i64, i64)", "declare void @free(ptr)"}
    called: list[Any] = []
    door, kinds = _Function(declarations, called), dict(kinds_of(routine))
    if kinds["return"] is None:
        del kinds["return"]
    places = {name: place() for name, place in door.fields(kinds, "%arguments").items()}
    result = places.pop("return", None)
    returned = door.call(routine, [door.read(place) for place in places.values()])
    if result:
        door.store(result, returned)
    texts = [door.text("void @run(ptr %arguments)", "ret void")]
    texts += [_Function(declarations, called).translated(each) for each in called]
    return "\n".join([*sorted(declarations), *texts])


def _signature(routine: Any) -> tuple[dict[str, Kind], Kind]:
    kinds = dict(kinds_of(routine))
    if "." in routine.__qualname__:
        kinds = {"self": routine.__globals__[routine.__qualname__.split(".")[0]], **kinds}
    return kinds, kinds.pop("return")


class _Function(Body):
    def __init__(self, declarations: set[str], called: list[Any]) -> None:
        super().__init__(declarations)
        self.called = called
        self.scope: dict[str, Any] = {}
        self.variables: dict[str, Place] = {}

    def symbol(self, routine: Any) -> str:
        if routine not in self.called:
            self.called.append(routine)
        result = _signature(routine)[1]
        name = f"@{routine.__qualname__}.{self.called.index(routine)}"
        return f"{'void' if result is None else words(result)[0]} {name}"

    def text(self, head: str, *last: str) -> str:
        end = ["br label %end", "end:", *self.exit, *last]
        return "\n".join([f"define {head} nounwind {{", *self.entry, *self.lines, *end, "}"])

    def translated(self, routine: Any) -> str:
        kinds, result = _signature(routine)
        listed: list[str] = []
        self.scope = vars(builtins) | routine.__globals__
        for name, kind in kinds.items():
            texts = [self.code.name() for _ in words(kind)]
            listed += map(" ".join, zip(words(kind), texts, strict=True))
            self.bind(name, self.assembled(kind, texts))
        last = ["ret void"]
        if result is not None:
            self.variables["return"] = place = self.variable(result)
            (word,) = words(result)
            last = [f"%result = load {word}, ptr {place.pointers[0]}", f"ret {word} %result"]
        definition: Any = ast.parse(textwrap.dedent(inspect.getsource(routine))).body[0]
        try:
            self.block(definition.body)
        except TypeError as error:
            error.add_note(f"In the native routine {routine.__qualname__}.")
            raise
        return self.text(f"internal {self.symbol(routine)}({', '.join(listed)})", *last)

    def block(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            try:
                self.statement(statement)
            except TypeError as error:
                error.add_note(f"At: {ast.unparse(statement).splitlines()[0]}")
                raise

    def statement(self, node: ast.stmt) -> None:
        match node:
            case ast.Expr(value):
                self.value(value)
            case ast.Assign([target], value):
                self.assign(target, self.value(value))
            case ast.AugAssign(target, operation, value):
                place, change = self.located(target), self.value(value)
                old = self.read(place)
                new = self.operation(type(operation).__name__, old, change)
                self.store(old if isinstance(old, Array) else place, new)
            case ast.If(test, body, otherwise):
                self.choose(test, partial(self.block, body), partial(self.block, otherwise))
            case ast.While(test, body, []):
                head, end = self.label(), self.label()
                self.jump(head, head)
                self.loops.append((head, end))
                self.branch(self.value(test), end)
                self.block(body)
                self.jump(self.loops.pop()[0], end)
            case ast.For(ast.Name(name), ast.Call(ast.Name("range"), limits), body, []):
                step = ast.literal_eval(limits[2]) if len(limits) == 3 else 1
                start, stop = [whole(0), *map(self.value, limits[:2])][-2:]
                with self.counting(start, stop, step) as position:
                    self.bind(name, position)
                    self.block(body)
            case ast.Continue() | ast.Break():
                self.jump(self.loops[-1][isinstance(node, ast.Break)])
            case ast.Return(value):
                if value is not None:
                    self.store(self.variables["return"], self.value(value))
                self.jump("end")
            case _:
                raise TypeError("this kind of statement is not native")

    def choose(self, test: ast.expr, yes: Callable[[], None], no: Callable[[], None]) -> None:
        otherwise, end = self.label(), self.label()
        self.branch(self.value(test), otherwise)
        yes()
        self.jump(end, otherwise)
        no()
        self.jump(end, end)

    def bind(self, name: str, value: Any) -> None:
        if isinstance(value, Array) and not value.pointer:
            value = self.copied(value)
        if name not in self.variables:
            self.variables[name] = self.variable(value.kind)
        self.store(self.variables[name], value)

    def assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Name):
            self.bind(target.id, value)
        elif isinstance(target, ast.Tuple):
            for each, part in zip(target.elts, value, strict=True):
                self.assign(each, part)
        else:
            self.store(self.located(target), value)

    def value(self, node: ast.expr) -> Any:
        return self.read(self.located(node))

    def constant(self, value: Any) -> Any:
        """A module, a class or a function stands for itself."""
        if isinstance(value, int | float):
            return whole(value) if isinstance(value, int) else self.real(value)
        return value

    def located(self, node: ast.expr) -> Any:
        """The place that an expression names, or else its value."""
        match node:
            case ast.Constant(value):
                return self.constant(value)
            case ast.Name(name):
                return self.variables.get(name) or self.constant(self.scope[name])
            case ast.Tuple(items):
                return [self.value(item) for item in items]
            case ast.Attribute(owner, name):
                return self.member(self.value(owner), name)
            case ast.Subscript(owner, index):
                return self.indexed(self.value(owner), index)
            case ast.BinOp(left, ast.Pow(), ast.Constant(2)):
                return self.entrywise(lambda x: self.binary("Mult", x, x), self.value(left))
            case ast.BinOp(left, operation, right) | ast.Compare(left, [operation], [right]):
                return self.operation(type(operation).__name__, self.value(left), self.value(right))
            case ast.UnaryOp(ast.USub(), operand):
                return self.operation("Mult", whole(-1), self.value(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return self.binary("Eq", self.value(operand), whole(0))
            case ast.BoolOp(operation, operands):
                result, end = self.variable(int), self.label()
                going_on = "NotEq" if isinstance(operation, ast.And) else "Eq"
                for operand in operands:
                    self.store(result, flag := self.function("bool", self.value(operand)))
                    self.branch(self.binary(going_on, flag, whole(0)), end)
                self.jump(end, end)
                return result
            case ast.IfExp(test, yes, no):
                name = self.label()
                self.choose(
                    test,
                    lambda: self.bind(name, self.value(yes)),
                    lambda: self.bind(name, self.value(no)),
                )
                return self.variables[name]
            case ast.Call(function, arguments, keywords):
                named = {each.arg: self.value(each.value) for each in keywords}
                return self.call(self.value(function), list(map(self.value, arguments)), named)
        raise TypeError(f"{ast.unparse(node)} is not native")

    def operation(self, name: str, left: Any, right: Any) -> Any:
        if name != "MatMult":
            return self.entrywise(partial(self.binary, name), left, right)
        if len(left.shape) == 2:
            return Array(left.shape[:1], lambda k: self.operation(name, self.row(left, k), right))
        if len(right.shape) == 2:
            return Array(
                right.shape[1:], lambda k: self.operation(name, left, self.column(right, k))
            )
        return self.reduced("sum", self.operation("Mult", left, right))

    def member(self, owner: Any, name: str) -> Any:
        if isinstance(owner, Record):
            if name in kinds_of(owner.kind):
                return self.fields(kinds_of(owner.kind), owner.pointer)[name]()
            method = getattr(owner.kind, name)
            if isinstance(method, property):
                return self.call(method.fget, [owner])
            return partial(lambda *given, **named: self.call(method, [owner, *given], named))
        if not isinstance(owner, Array):
            return self.constant(getattr(owner, name))
        return list(owner.shape) if name == "shape" else partial(self.array_method, owner, name)

    def array_method(self, array: Array, name: str, *shape: Number) -> Any:
        match name:
            case "copy":
                return self.copied(array)
            case "diagonal":
                stride = self.binary("Add", array.shape[1], whole(1))
                return self.spaced(array, array.shape[:1], whole(0), stride)
            case "reshape" | "ravel":
                return self.spaced(array, shape or [self.size(array.shape)], whole(0))
            case "sum" | "any" | "all" | "min" | "max" | "argmax":
                return self.reduced(name, array)
        raise TypeError(f"arrays have no native {name}()")

    def spaced(self, array: Array, shape: Any, first: Number, step: Number | None = None) -> Array:
        """The entries from the flat position `first` on, a `step` apart."""
        if step is None and array.kind:
            pointer = self.code.offset(array.pointer, first.text)
            return self.stored(ArrayKind(array.kind.entry, len(shape)), pointer, shape)
        stride = step or whole(1)
        return Array(
            tuple(shape),
            lambda k: array.at(self.binary("Add", first, self.binary("Mult", k, stride))),
        )

    def row(self, matrix: Array, k: Number) -> Array:
        return self.spaced(matrix, matrix.shape[1:], self.binary("Mult", k, matrix.shape[1]))

    def column(self, matrix: Array, k: Number) -> Array:
        return self.spaced(matrix, matrix.shape[:1], k, matrix.shape[1])

    def indexed(self, array: Any, index: ast.expr) -> Any:
        """Indices are not negative, and slices have no step."""
        match index:
            case ast.Constant(int(k)) if isinstance(array, list):
                return array[k]
            case ast.Tuple([ast.Slice() as rows, column]):
                return self.column(self.indexed(array, rows), self.value(column))
            case ast.Tuple([row, columns]):
                return self.indexed(self.indexed(array, row), columns)
            case ast.Slice(lower, upper, None):
                start = self.value(lower) if lower else whole(0)
                length = self.binary("Sub", self.value(upper) if upper else array.shape[0], start)
                inner = array.shape[1:]
                return self.spaced(array, [length, *inner], self.size([start, *inner]))
        at = self.value(index)
        if isinstance(at, Array):
            return Array(at.shape, lambda k: array.at(self.entry_of(at, k)))
        return self.row(array, at) if len(array.shape) == 2 else array.at(at)

    def call(self, function: Any, given: list[Any], named: dict[Any, Any] | None = None) -> Any:
        if isinstance(function, partial):
            return function(*given, **named or {})
        if function is len:
            return given[0].shape[0]
        if function is np.zeros:
            shape = given[0] if isinstance(given[0], list) else given[:1]
            return self.zeros(int if given[1:] == [np.int64] else float, shape)
        if function in (lanes_at, put_lanes):
            lanes = Place(Wide, [self.code.offset(given[0].pointer, given[1].text)])
            return self.store(lanes, given[2]) if function is put_lanes else self.read(lanes)
        if function is address:
            return Number(int, self.emit(f"ptrtoint ptr {given[0].pointer} to i64"))
        if function is doubles_at:
            pointer = self.emit(f"inttoptr {given[0].typed} to ptr")
            return self.stored(ArrayKind(float, 1), pointer, given[1:])
        if function is invoke:
            code, argument = (self.emit(f"inttoptr {each.typed} to ptr") for each in given)
            return self.lines.append(f"call void {code}(ptr {argument})")
        if not isinstance(function, FunctionType) and not dataclasses.is_dataclass(function):
            return self.entrywise(partial(self.function, function.__name__), *given)
        bound = inspect.signature(function).bind(*given, **named or {})  # type: ignore[arg-type]
        bound.apply_defaults()
        arguments = {name: self.constant(value) for name, value in bound.arguments.items()}
        if isinstance(function, type):
            self.outside_loops()
            kinds = kinds_of(function)
            pointer = self.slot(sum(len(words(kind)) for kind in kinds.values()))
            for name, place in self.fields(kinds, pointer).items():
                self.store(place(), arguments[name])
            return Record(function, pointer)
        kinds, result = _signature(function)
        listed = [part for name in kinds for part in self.parts(kinds[name], arguments[name])]
        instruction = f"call {self.symbol(function)}({', '.join(listed)})"
        if result is None:
            return self.lines.append(instruction)
        return Number(result, self.emit(instruction))
