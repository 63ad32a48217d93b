"""Registers, spills and instructions of a fused kernel, from NVIDIA's assembler."""

import re
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import NamedTuple

from scipy import sparse
from scipy.sparse import csgraph

_INSTRUCTION = re.compile(r"\s+/\*[0-9a-f]{4,}\*/\s+(@\S+\s+)?(\S+)(.*);")
#: An event runs the cipher, which rotates at least this many times.
_ROTATIONS = 12


class MachineCode(NamedTuple):
    """`instructions` is the shortest turn of any loop that runs the cipher: one with no tie."""

    registers: int
    spilled_bytes: int
    instructions: int | None


def assemble(ptx: str, architecture: str) -> MachineCode:
    with tempfile.TemporaryDirectory() as folder:
        source, binary = Path(folder, "kernel.ptx"), Path(folder, "kernel.cubin")
        source.write_text(ptx)
        report = _run("ptxas", "-v", "-O3", f"-arch={architecture}", source, "-o", binary).stderr
        listing = _run("nvdisasm", "-c", binary).stdout
    registers, spills = (
        int(re.findall(rf"(\d+) {what}", report)[0]) for what in ("registers", "bytes spill stores")
    )
    return MachineCode(registers, spills, _loop_length(listing))


def _run(tool: str, *arguments: object) -> subprocess.CompletedProcess[str]:
    program = next(Path(sysconfig.get_path("purelib"), "nvidia").glob(f"*/bin/{tool}"))
    return subprocess.run(
        [program, *map(str, arguments)], capture_output=True, text=True, check=True
    )


def _loop_length(listing: str) -> int | None:
    code: list[re.Match[str]] = []
    labels = {}
    for line in listing.splitlines():
        if label := re.match(r"(\.L_x_\d+):", line):
            labels[label[1]] = len(code)
        elif instruction := _INSTRUCTION.match(line):
            code.append(instruction)
    branches = {
        place: labels[re.findall(r"\.L_x_\d+", line[3])[0]]
        for place, line in enumerate(code)
        if line[2].startswith("BRA")
    }
    loops = [(start, end) for end, start in branches.items() if start < end]
    onward = [(at, at + 1) for at in range(len(code) - 1) if code[at][1] or at not in branches]
    origins, targets = zip(*onward, *branches.items(), strict=True)
    graph = sparse.csr_array(([1] * len(origins), (origins, targets)), shape=(len(code),) * 2)
    lengths = []
    for start, end in loops:
        before = csgraph.breadth_first_order(graph, start)[1]
        path = [end]
        while path[-1] != start and before[path[-1]] >= 0:
            path.append(before[path[-1]])
        rotations = sum(code[at][2].startswith(("SHF.L.W", "PRMT")) for at in path)
        if path[-1] == start and rotations >= _ROTATIONS:
            lengths.append(len(path))
    return min(lengths, default=None)
