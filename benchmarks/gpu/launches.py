"""Counts the launches, host waits and bytes of a compiled program, loop by loop."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from benchmarks.gpu.compiling import Compiled

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", re.M | re.S)
_OPERATION = re.compile(r"\s*(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(,.*)?$")
_NO_LAUNCH = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"),
    *("add-dependency", "after-all", "copy-done", "while", "conditional", "call"),
}


class Operation(NamedTuple):
    kind: str
    size: int  # of its result, in bytes
    operands: list[str]
    attributes: str

    def called(self, role: str) -> list[str]:
        listed = re.search(rf"\b{role}=(\{{.*?\}}|%[\w.-]+)", self.attributes)
        return re.findall(r"%([\w.-]+)", listed[1]) if listed else []


class Cost(NamedTuple):
    """`checks` are the tests of loops and branches, whose outcome something must wait for."""

    launches: float = 0
    checks: float = 0
    bytes: float = 0

    def plus(self, other: "Cost", times: float = 1) -> "Cost":
        return Cost(*(ours + times * theirs for ours, theirs in zip(self, other, strict=True)))


class Program:
    def __init__(self, compiled: Compiled) -> None:
        self.computations: dict[str, dict[str, Operation]] = {}
        for entry, name, body in _COMPUTATION.findall(compiled.program):
            found = filter(None, map(_OPERATION.match, body.splitlines()))
            self.computations[name] = {
                each[1]: Operation(
                    each[3], _bytes(each[2]), re.findall(r"%([\w.-]+)", each[4]), each[5] or ""
                )
                for each in found
            }
            if entry:
                self.entry = name
        #: Whether some loop or branch is outside every command buffer, so the host decides it.
        self.waits_for_host = bool(re.search(r"^\d+: k(While|Conditional)", compiled.thunks, re.M))

    def cost(self, name: str) -> Cost:
        """One pass: all turns of a fixed loop, one turn of any other, and the dearest branch."""
        total, operations = Cost(), self.computations[name]
        for operation in operations.values():
            if operation.kind == "while":
                turns = re.search(r'known_trip_count":\{"n":"(\d+)', operation.attributes)
                total = total.plus(self.turn(operation, not turns), int(turns[1]) if turns else 1)
            elif operation.kind == "conditional":
                roles = "branch_computations", "true_computation", "false_computation"
                branches = (branch for role in roles for branch in operation.called(role))
                total = total.plus(max(map(self.cost, branches))).plus(Cost(checks=1))
            elif operation.kind == "call":
                total = total.plus(self.cost(operation.called("to_apply")[0]))
            elif operation.kind not in _NO_LAUNCH:
                total = total.plus(Cost(1, 0, _traffic(operation, operations)))
        return total

    def turn(self, loop: Operation, tested: bool = True) -> Cost:
        body = self.cost(loop.called("body")[0])
        return (
            body.plus(self.cost(loop.called("condition")[0])).plus(Cost(checks=1))
            if tested
            else body
        )

    def varying_loops(self, name: str) -> Iterator[Operation]:
        """The loops of a computation whose length is known only as they run."""
        for operation in self.computations[name].values():
            if operation.kind == "call":
                yield from self.varying_loops(operation.called("to_apply")[0])
            elif operation.kind == "while" and "known_trip_count" not in operation.attributes:
                yield operation


def _bytes(shape: str) -> int:
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, sides.split(","))))
        for bits, sides in arrays
    )


def _traffic(operation: Operation, operations: dict[str, Operation]) -> int:
    """The result and the operands. An operand larger than the result is taken to be read in part,
    unless it is reduced; a result that is updated in place counts as the rest of its operands."""
    sizes = sorted(operations[name].size for name in operation.operands)
    called = "".join(operation.called("calls")) + operation.kind
    if re.search("dynamic.update.slice|scatter|custom-call", called):
        return 2 * sum(size for size in sizes if size < operation.size)
    return operation.size + sum(
        size if "reduce" in called else min(size, operation.size) for size in sizes
    )
