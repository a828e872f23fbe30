"""Write nodes as a loop that evaluates them at many points at once, one in each lane of a vector.

It takes the request of `Writer`, whose scalars and results each have a double for every lane. The
periods run in single precision. What does not vary, and the sums of blocks of periods, are double.
In place of paths it takes `KEPT` zeros.
"""

from __future__ import annotations

from volpm.engine.codegen.function import REQUEST, Function
from volpm.engine.codegen.schedule import Pass, passes
from volpm.engine.codegen.singles import Singles
from volpm.engine.graph import nodes as nd
from volpm.engine.graph.nodes import Node, State

#: Periods in a block. The product of so many mantissas stays within single precision.
BLOCK = 128

#: The most past values that a loop carries.
MOST_LAGS = 64

#: Room for sums of the data alone, which the first call computes for the later ones.
KEPT = 16

#: What lies in memory by period, or runs in Python.
_WITHOUT_LANES = {*nd.VECTORS, "each", "entry", "lagsum", "foreign"}


def has_lanes(results: list[Node]) -> bool:
    every = nd.walk(results, nd.inputs_of)
    states = {node.payload[0] for node in every if node.op == "tap"}
    lags = sum(len(state.initial) for state in states)
    return lags <= MOST_LAGS and _WITHOUT_LANES.isdisjoint(node.op for node in every)


class LaneWriter(Function):
    def __init__(self, results: list[Node], lanes: int) -> None:
        super().__init__()
        self.lanes, self.known = lanes, dict[Node, str]()
        self.scalars, target = (self.pointer(self.field[name]) for name in ("scalars", "results"))
        kept = 0
        for plan in passes(results, []):
            reads = nd.walk(plan.totals, nd.inputs_of)
            if kept + len(plan.totals) >= KEPT or any(node.op == "scalar" for node in reads):
                self._write_pass(plan, self.field["length"])
            else:
                self._write_once(plan, self.main.offset(self.pointer(self.field["paths"]), kept))
                kept += 1 + len(plan.totals)
        code = self.singles().double
        for k, node in enumerate(results):
            code.store(self.constant(node), self.main.offset(target, k * lanes))

    def singles(self) -> Singles:
        """An assembler that appends to the function, and knows no value of an earlier loop."""
        code = Singles(self.lanes, self.names, self.declarations)
        code.lines = code.double.lines = self.main.lines
        return code

    def pointer(self, address: str) -> str:
        return self.main.emit(f"inttoptr i64 {address} to ptr")

    def constant(self, root: Node) -> str:
        """The doubles of a node that does not vary."""
        code, known = self.singles().double, self.known
        for node in nd.walk([root], lambda n: () if n in known else n.args):
            if node in known:
                continue
            if node.op == "const":
                known[node] = code.number(node.payload)
            elif node.op == "scalar":
                known[node] = code.load(code.offset(self.scalars, node.payload * self.lanes))
            elif node.op == "length":
                known[node] = code.broadcast(self.as_double(self.field["length"]))
            else:
                known[node] = code.node(node, [known[item] for item in node.args])
        return known[root]

    def as_double(self, whole: str) -> str:
        return self.main.emit(f"sitofp i64 {whole} to double")

    def _write_once(self, plan: Pass, memory: str) -> None:
        """`memory` holds a flag and then the totals. Once it is set, the pass has one period."""
        main, code = self.main, self.singles().double
        done = main.holds(main.load(memory))
        self._write_pass(plan, main.emit(f"select i1 {done}, i64 1, i64 {self.field['length']}"))
        main.store(main.number(1), memory)
        for k, total in enumerate(plan.totals, 1):
            fresh = main.emit(f"extractelement {code.real} {self.known[total]}, i32 0")
            value = main.select(done, main.load(main.offset(memory, k)), fresh)
            main.store(value, main.offset(memory, k))
            self.known[total] = code.broadcast(value)

    def _block_of(self, column: str, first: str, end: str) -> str:
        """Where these periods of a column lie in single precision, less `first` entries."""
        main, block = self.main, Singles(BLOCK, self.names, self.declarations)
        doubles, singles = (self.scratch(self.reserve(BLOCK)) for _ in range(2))
        self.move(doubles, main.offset(column, first), main.emit(f"sub i64 {end}, {first}"))
        block.store(block.narrowed(block.double.load(doubles)), singles)
        main.lines += block.lines
        return main.emit(
            f"getelementptr float, ptr {singles}, i64 {main.emit(f'sub i64 0, {first}')}"
        )

    def _write_pass(self, plan: Pass, length: str) -> None:
        main, code = self.main, self.singles()
        double, summands = code.double, [plan.summands[total] for total in plan.totals]
        roots = [node for each in summands for node in (each.rest, *each.mantissas)]
        roots += [state.update for state in plan.states]
        order = nd.walk(roots, lambda node: node.args if node.varying else ())
        values = {n: self._narrowed(code, n) for n in order if not n.varying}
        columns = {
            node: self.pointer(self.request(len(REQUEST) + 2 * node.payload))
            for node in order
            if node.op == "column"
        }
        # What a block leaves for the next lies in memory: the past values, and the sums.
        past: dict[tuple[State, int], str] = {}
        for state in plan.states:
            for lag, node in enumerate(state.initial, 1):
                past[state, lag] = self.scratch(self.reserve(self.lanes))
                code.store(self._narrowed(code, node), past[state, lag])
        sums = [self.scratch(self.reserve(self.lanes)) for _ in summands]
        mantissas = list(dict.fromkeys(node for each in summands for node in each.mantissas))

        with self.counting("0", length, BLOCK) as first:
            end = main.emit(f"add i64 {first}, {BLOCK}")
            end = main.emit(
                f"select i1 {main.emit(f'icmp slt i64 {end}, {length}')}, i64 {end}, i64 {length}"
            )
            starts = [*map(code.load, past.values()), *[code.number(0)] * len(sums)]
            starts += [code.number(1)] * len(mantissas)
            blocks = {node: self._block_of(column, first, end) for node, column in columns.items()}
            starts.append(code.narrowed(double.broadcast(self.as_double(first))))
            names, phis = [code.name() for _ in starts], list[tuple[str, str, str]]()
            lagged, running = dict(zip(past, names, strict=False)), iter(names[len(past) :])
            with self.counting(first, end, 1, phis) as period:
                for node in (node for node in order if node.varying):
                    if node.op == "tap":
                        values[node] = lagged[node.payload]
                    elif node.op == "time":
                        values[node] = names[-1]
                    elif node.op == "column":
                        at = main.emit(f"getelementptr float, ptr {blocks[node]}, i64 {period}")
                        values[node] = code.broadcast(main.emit(f"load float, ptr {at}"))
                    else:
                        values[node] = code.node(node, [values[item] for item in node.args])
                moved = [lagged[s, lag - 1] if lag > 1 else values[s.update] for s, lag in past]
                added = [code.arithmetic("add", next(running), values[s.rest]) for s in summands]
                grown = {n: code.arithmetic("mul", next(running), values[n]) for n in mantissas}
                heads = (f"{name} = phi {code.real}" for name in names)
                later = code.arithmetic("add", names[-1], code.number(1))
                phis += zip(heads, starts, [*moved, *added, *grown.values(), later], strict=True)
            for value, address in zip(moved, past.values(), strict=True):
                code.store(value, address)
            for (_, weights, own), value, address in zip(summands, added, sums, strict=True):
                for weight, node in zip(weights, own, strict=True):
                    value = code.fused(code.number(weight), code.log(grown[node]), value)
                double.store(
                    double.arithmetic("add", double.load(address), code.widened(value)), address
                )
        self.known |= dict(zip(plan.totals, map(double.load, sums), strict=True))

    def _narrowed(self, code: Singles, node: Node) -> str:
        return (
            code.number(node.payload) if node.op == "const" else code.narrowed(self.constant(node))
        )
