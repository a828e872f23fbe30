"""Write scheduled nodes as one LLVM function, ``void run(int64 *request)``.

The request holds the fields in `REQUEST`, then an address and a stride for each column. The
function runs once for each member of a batch; strides are in doubles, and 0 shares an input.
Results are laid out as ``(batch, result)`` and paths as ``(path, batch, period)``.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from functools import partial, reduce

from volpm.engine.codegen import lag_sums
from volpm.engine.codegen.assembler import Assembler
from volpm.engine.codegen.function import REQUEST, Function
from volpm.engine.codegen.schedule import COSTLY, Loop, Pass, passes
from volpm.engine.graph import nodes as nd
from volpm.engine.graph import vectors
from volpm.engine.graph.foreign import Foreign
from volpm.engine.graph.nodes import Node, State

#: Periods in a block: its buffers should stay in the first-level cache.
BLOCK = 128

#: Up to this many states keep their last value in a register; more would only spill.
CARRIED_STATES = 28

#: A serial loop this small is held up by its stores, so it stores two periods at a time.
PAIRED_STATES = 14


class Writer(Function):
    """The function that computes `results`, each one number, and `paths`, one a period."""

    def __init__(self, results: list[Node], paths: list[Node], lanes: int) -> None:
        super().__init__()
        every = nd.walk([*results, *paths], nd.inputs_of)
        called = [node for node in every if node.op == "foreign"]
        payloads = dict.fromkeys(node.payload for node in called)
        #: The number by which the loop asks for each foreign function.
        self.foreign: dict[Foreign, int] = {call: k for k, call in enumerate(payloads)}
        # Idle lanes hold stale numbers, which Python code must not see.
        self.lanes = 1 if called else lanes
        self.widest = lanes
        self.constants: dict[Node, str] = {}
        #: Where each finished total, table and tail lies in scratch memory.
        self.finished: dict[Node, int] = {}

        self.arguments = self.reserve(max((1 + len(node.args) for node in called), default=0))
        with self.counting("0", self.field["batch"], 1) as self.member:
            self.scalars = self.row(self.field["scalars"], self.field["scalar_stride"])
            for plan in passes(results, paths):
                _PassWriter(self, plan).write()
            if results:
                self._write_results(results)

    def _write_results(self, results: list[Node]) -> None:
        """Copy them by a table: straight code for a large Hessian would take seconds to compile."""
        main = self.main
        others = list(dict.fromkeys(node for node in results if node not in self.finished))
        first = self.reserve(len(others))
        self.fill(first, vectors.runs(others))
        where = self.finished | {node: offset for offset, node in enumerate(others, first)}
        entries = ", ".join(f"i64 {where[node]}" for node in results)
        self.declarations.add(f"@places = private constant [{len(results)} x i64] [{entries}]")
        target = self.row(self.field["results"], str(len(results)))
        with self.counting("0", str(len(results)), 1) as position:
            place = main.emit(f"load i64, ptr {main.offset('@places', position)}")
            main.store(main.load(main.offset("%scratch", place)), main.offset(target, position))

    def row(self, address: str, stride: str) -> str:
        """Where the current member of the batch starts."""
        pointer = self.main.emit(f"inttoptr i64 {address} to ptr")
        return self.main.offset(pointer, self.main.emit(f"mul i64 {self.member}, {stride}"))

    def fill(self, offset: int, runs: Iterable[vectors.Run]) -> None:
        """Store runs of numbers side by side in scratch memory."""
        main = self.main
        for source, start, step, size in runs:
            value, target = self.constant(source), self.scratch(offset)
            with self.counting("0", str(size), 1) if size > 1 else nullcontext("0") as k:
                if source.op in nd.VECTORS:
                    moved = main.emit(f"mul i64 {k}, {step}")
                    value = main.load(main.offset(main.offset(value, start), moved))
                main.store(value, main.offset(target, k))
            offset += size

    def lag_sum(self, size: int, define: Callable[[Assembler, int, str], str]) -> str:
        """The name of one of the functions of `lag_sums`."""
        name = f"@{define.__name__}{size}"
        if name not in self.functions:
            self.functions[name] = define(self.assembler(self.widest), size, name)
        return name

    def constant(self, root: Node) -> str:
        """The value of a node that does not vary, or a vector's address, outside every pass."""
        main, known = self.main, self.constants
        for node in nd.walk([root], lambda n: () if n in known or n in self.finished else n.args):
            if node in known:
                continue
            if node.op == "const":
                known[node] = main.number(node.payload)
            elif node.op == "scalar":
                known[node] = main.load(main.offset(self.scalars, node.payload))
            elif node.op == "total":
                known[node] = main.load(self.scratch(self.finished[node]))
            elif node.op == "entry":
                known[node] = main.load(main.offset(known[node.args[0]], node.payload))
            elif node.op in nd.VECTORS:
                known[node] = self._address(node)
            elif node.op == "length":
                known[node] = main.emit(f"sitofp i64 {self.field['length']} to double")
            else:
                known[node] = self.compute(main, node, [known[item] for item in node.args])
        return known[root]

    def _address(self, vector: Node) -> str:
        if vector.op == "settings":
            return self.main.offset(self.scalars, vector.payload[0])
        if vector.op == "numbers":
            name = f"@numbers{next(self.names)}"
            numbers = ", ".join(f"double {self.main.number(value)}" for value in vector.payload)
            kind = f"[{len(vector.payload)} x double]"
            self.declarations.add(f"{name} = private constant {kind} [{numbers}]")
            return name
        if vector.op == "joined":
            self.finished[vector] = self.reserve(vectors.size_of(vector))
            pieces = zip(vector.args, vector.payload, strict=True)
            self.fill(self.finished[vector], (vectors.Run(source, *run) for source, run in pieces))
        return self.scratch(self.finished[vector])

    def compute(self, code: Assembler, node: Node, arguments: list[str]) -> str:
        if node.op != "foreign":
            return code.node(node, arguments)
        for position, value in enumerate([code.number(self.foreign[node.payload]), *arguments]):
            code.store(value, code.offset("%scratch", self.arguments + position))
        callback = code.emit(f"inttoptr i64 {self.field['callback']} to ptr")
        return code.emit(f"call double {callback}(ptr {code.offset('%scratch', self.arguments)})")


class _PassWriter:
    """One pass: block after block, load the columns, run the loops and keep the states' tails."""

    def __init__(self, writer: Writer, plan: Pass) -> None:
        self.writer, self.plan = writer, plan
        self.buffer: dict[Node | State, int] = {}
        for state in plan.states:
            writer.reserve(len(state.initial))
            self.buffer[state] = writer.reserve(BLOCK)
            self.buffer.setdefault(state.update, self.buffer[state])
        self.columns = {n: writer.reserve(BLOCK) for n in plan.nodes if n.op in ("column", "each")}
        self.lag_sums = {n: writer.reserve(BLOCK) for n in plan.nodes if n.op == "lagsum"}
        self.tables = {table: writer.reserve(table.payload) for table in plan.tables}
        self.buffer.update(self.columns.items())
        #: Where each column's current block starts.
        self.block: dict[Node, str] = {}
        #: Stored nodes that do not already lie in the buffer of a state or a column.
        self.own = {n for loop in plan.loops for n in loop.stores if n not in self.buffer}
        for node in (n for loop in plan.loops for n in loop.stores if n in self.own):
            self.buffer[node] = writer.reserve(BLOCK)
        #: Each total accumulates in as many doubles as there are lanes.
        self.span = len(plan.totals) * writer.lanes
        self.first_sum = writer.reserve(self.span)
        self.sums = {t: self.first_sum + k * writer.lanes for k, t in enumerate(plan.totals)}

    def write(self) -> None:
        writer, plan, main = self.writer, self.plan, self.writer.main
        length = str(plan.tables[0].payload) if plan.tables else writer.field["length"]
        for state in plan.states:
            writer.fill(self.buffer[state] - len(state.initial), vectors.runs(state.initial[::-1]))
        for node in plan.nodes:
            for item in plan.arguments(node):
                if not item.varying:
                    writer.constant(item)
        for node in [*plan.paths, *(state.update for state in plan.states)]:
            if not node.varying:
                writer.constant(node)
        main.emit(
            f"call ptr @memset(ptr {writer.scratch(self.first_sum)}, i32 0, i64 {8 * self.span})"
        )
        sources = {
            node: writer.row(*(writer.request(len(REQUEST) + 2 * node.payload + k) for k in (0, 1)))
            if node.op == "column"
            else writer.constant(node.args[0])
            for node in self.columns
        }

        self.count = main.name()
        with writer.counting("0", length, self.count) as self.first:
            # A block is whole vectors, or the last few periods: only those have idle lanes.
            left = main.emit(f"sub i64 {length}, {self.first}")
            short = main.emit(f"icmp slt i64 {left}, {BLOCK}")
            whole = main.emit(f"and i64 {left}, {-writer.lanes}")
            whole = main.emit(f"select i1 {short}, i64 {whole}, i64 {BLOCK}")
            last = main.emit(f"icmp eq i64 {whole}, 0")
            main.lines.append(f"{self.count} = select i1 {last}, i64 {left}, i64 {whole}")
            # Columns are read where they lie, but idle lanes must not read past their end.
            copied = main.emit(f"select i1 {last}, i64 {left}, i64 0")
            for node, source in sources.items():
                own, given = writer.scratch(self.buffer[node]), main.offset(source, self.first)
                writer.move(own, given, copied)
                self.block[node] = main.emit(f"select i1 {last}, ptr {own}, ptr {given}")
            for loop in plan.loops:
                self._write_loop(loop)
            self._write_paths()
            for state in plan.states:
                self._keep_tail(state)

        if plan.totals:
            with writer.counting("0", str(self.span), writer.lanes) as offset:
                start = main.offset(writer.scratch(self.first_sum), offset)
                lanes = [main.load(main.offset(start, k)) for k in range(writer.lanes)]
                main.store(reduce(partial(main.arithmetic, "add"), lanes), start)
        writer.finished |= self.sums | self.tables
        for tail in plan.tails:
            writer.finished[tail] = self.buffer[tail.args[0].payload[0]] - tail.payload

    def _write_paths(self) -> None:
        writer, main = self.writer, self.writer.main
        targets: Iterable[str] = map(writer.scratch, self.tables.values())
        if self.plan.paths and not self.tables:
            length = writer.field["length"]
            start = writer.row(writer.field["paths"], length)
            size = main.emit(f"mul i64 {writer.field['batch']}, {length}")
            targets = (
                main.offset(start, main.emit(f"mul i64 {size}, {k}")) for k in itertools.count()
            )
        for node, target in zip(self.plan.paths, targets, strict=False):
            source = self.block.get(node) or writer.scratch(self.buffer[node])
            writer.move(main.offset(target, self.first), source, self.count)

    def _sum_lags(self, code: Assembler, node: Node, function: str, base: str) -> None:
        """Call a function of `lag_sums`. `base` is scratch memory, moved on by the period."""
        weights, (state, lag) = self.writer.constant(node.args[0]), node.args[1].payload
        out = code.offset(base, self.lag_sums[node])
        oldest = code.offset(base, self.buffer[state] - lag - node.payload + 1)
        code.lines.append(f"call void {function}(ptr {out}, ptr {weights}, ptr {oldest})")

    def _sum_lags_of_block(self, node: Node) -> None:
        writer, main = self.writer, self.writer.main
        one, many = (
            writer.lag_sum(node.payload, f) for f in (lag_sums.one_period, lag_sums.many_periods)
        )
        few = main.emit(f"icmp slt i64 {self.count}, {lag_sums.GROUP}")
        function = main.emit(f"select i1 {few}, ptr {one}, ptr {many}")
        step = main.emit(f"select i1 {few}, i64 1, i64 {lag_sums.GROUP * writer.widest}")
        with writer.counting("0", self.count, step) as period:
            self._sum_lags(main, node, function, main.offset("%scratch", period))

    def _keep_tail(self, state: State) -> None:
        """The end of this block is the past of the next."""
        writer, depth = self.writer, len(state.initial)
        head = writer.scratch(self.buffer[state] - depth)
        tail = writer.main.offset(head, self.count)
        if depth == 1:
            writer.main.store(writer.main.load(tail), head)
        else:
            writer.move(head, tail, str(depth))

    def _write_loop(self, loop: Loop) -> None:
        writer, plan = self.writer, self.plan
        lanes = 1 if loop.serial else writer.lanes
        before, body = writer.assembler(lanes), writer.assembler(lanes)
        counter, base = body.name(), body.name()
        #: What the loop carries in registers: its name, and its first value.
        carried: dict[State | Node, tuple[str, str]] = {}
        #: The latest value of each, once a period has been computed.
        latest: dict[State | Node, str] = {}
        in_registers = (
            set(loop.states) if loop.serial and len(loop.states) <= CARRIED_STATES else ()
        )
        paired = in_registers and len(loop.states) <= PAIRED_STATES and writer.lanes > 1
        periods = 2 if paired and not any(node.op in COSTLY for node in loop.nodes) else 1
        values: dict[tuple[Node, int], str] = {}
        stored: dict[int, list[str]] = defaultdict(list)

        def carry(key: State | Node, offset: int) -> str:
            if key not in latest and key not in carried:
                carried[key] = (body.name(), before.load(before.offset("%scratch", offset)))
            return latest.get(key) or carried[key][0]

        def fetch(node: Node, period: int) -> str:
            if node.op == "const":
                return body.number(node.payload)
            if not node.varying:
                return before.broadcast(writer.constant(node))
            if node.op == "time":
                if node not in carried:
                    first = before.broadcast(before.emit(f"sitofp i64 {self.first} to double"))
                    first = before.arithmetic("add", first, body.lane_numbers())
                    carried[node] = (body.name(), first)
                now = latest.get(node) or carried[node][0]
                latest[node] = body.arithmetic("add", now, body.number(lanes))
                return now
            if node in self.columns:
                return body.load(body.offset(body.offset(self.block[node], counter), period))
            if node.op != "tap":
                return body.load(body.offset(base, self.buffer[node] + period))
            state, lag = node.payload
            if lag == 1 and state in in_registers:
                return carry(state, self.buffer[state] - 1)
            return body.load(body.offset(base, self.buffer[state] - lag + period))

        def value(node: Node, period: int) -> str:
            if (node, period) not in values:
                values[node, period] = fetch(node, period)
            return values[node, period]

        for period in range(periods):
            for node in loop.nodes:
                if node.op == "lagsum":
                    if loop.serial:
                        self._sum_lags(
                            body, node, writer.lag_sum(node.payload, lag_sums.one_period), base
                        )
                    else:
                        self._sum_lags_of_block(node)
                    values[node, period] = body.load(body.offset(base, self.lag_sums[node]))
                    continue
                arguments = [value(item, period) for item in plan.arguments(node)]
                values[node, period] = writer.compute(body, node, arguments)
            updates = {state: value(state.update, period) for state in loop.states}
            for node in (node for node in loop.stores if node in self.own):
                stored[self.buffer[node]].append(value(node, period))
            for total in loop.totals:
                so_far, (rest, _, mantissas) = carry(total, self.sums[total]), plan.summands[total]
                latest[total] = body.arithmetic("add", so_far, value(rest, period))
                for node in (node for node in mantissas if node not in carried):
                    carried[node] = (body.name(), body.number(1))
                    latest[node] = body.arithmetic("mul", carried[node][0], value(node, period))
            for state, update in updates.items():
                stored[self.buffer[state]].append(update)
                latest[state] = update
        for offset, adjacent in stored.items():
            body.store_together(adjacent, body.offset(base, offset))

        main = writer.main
        main.lines += before.lines
        phis = [
            (f"{n} = phi {body.real}", first, latest[key]) for key, (n, first) in carried.items()
        ]
        with writer.counting("0", self.count, lanes * periods, phis) as index:
            main.lines.append(f"{counter} = add i64 {index}, 0")
            main.lines.append(f"{base} = getelementptr inbounds double, ptr %scratch, i64 {index}")
            main.lines += body.lines
        if loop.totals:
            self._keep_sums(loop.totals, latest, lanes)

    def _keep_sums(self, totals: list[Node], latest: dict[State | Node, str], lanes: int) -> None:
        """Add the logarithm of each product. Idle lanes hold stale numbers, and are left out."""
        code = self.writer.assembler(lanes)
        count = code.broadcast(code.emit(f"sitofp i64 {self.count} to double"))
        inside = code.compare("olt", code.lane_numbers(), count)
        for total in totals:
            grown, (_, weights, mantissas) = latest[total], self.plan.summands[total]
            for weight, node in zip(weights, mantissas, strict=True):
                term = code.arithmetic("mul", code.number(weight), code.log(latest[node]))
                grown = code.arithmetic("add", grown, term)
            address = code.offset("%scratch", self.sums[total])
            code.store(code.select(inside, grown, code.load(address)), address)
        self.writer.main.lines += code.lines
