"""The samplers that are compiled for a GPU, and the most that each may cost."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import numpy as np

import jaxsim
from benchmarks.gpu.compiling import (
    CARDS,
    FORWARD_EVENTS,
    FORWARD_LANES,
    Compiled,
    compile_leap,
    compile_sampler,
    compile_simulator,
    compile_tagged,
)
from benchmarks.gpu.launches import Cost, Program
from benchmarks.gpu.machine_code import assemble
from benchmarks.measure import CONFIGS
from jaxsim.core.model import choose_method
from jaxsim.gradients.intervals import linearised
from jaxsim.models.queueing.passages import following
from jaxsim.variates.thrifty import GROUP

HEADER = f"""{"":<58}{"per event, or per call":^27}{"fused kernel":^33}
{"card  kernel    file and method":<58} launches  waits bytes/lane  registers spills instructions"""


@dataclass(frozen=True)
class Case:
    """Budgets are per event, or per call for a direct sampler, whose loops count once.

    Attributes:
        method: A sampler's, or a kind of forward run.
        instructions: Of an event, where four share a turn of the loop on stream 2.
        along: A parameter in which the sampler also follows the derivative.
    """

    file: str
    method: str
    launches: float
    bytes: float = math.inf
    settings: dict[str, object] = field(default_factory=dict)
    along: str | None = None
    kernel: str = "portable"
    instructions: float = math.inf
    card: str = "H100"

    def __str__(self) -> str:
        extras = "".join(f" {value}" for value in self.settings.values() if isinstance(value, str))
        name = f"{self.file.rpartition('/')[2]} {self.method}{extras}" + (
            f" d/d{self.along}" if self.along else ""
        )
        return f"{self.card:<6}{self.kernel:<10}{name:<42}"


_RK4: dict[str, object] = {"integrator": "rk4"}
_FUSED = [
    Case("squirrel", "nodes-first", 0.4, 0, along="theta", kernel="fused"),
    Case("squirrel", "nodes-first", 0.4, 0, kernel="fused"),
    Case("tandem", "monotone", 0.05, 0, kernel="fused", instructions=90),
    Case("call_centre", "monotone", 0.2, 0, kernel="fused", instructions=130),
    Case("../benchmarks/workloads/three_tier", "jump-chain", 0.1, 0, kernel="fused"),
    Case("../benchmarks/workloads/plain_ring", "stopped-states", 0.6, 0, kernel="fused"),
    Case("tandem", "events", 0.1, 10, kernel="fused", instructions=110),
    Case("../benchmarks/workloads/three_tier", "jumps", 0.1, 10, kernel="fused"),
]
_FORWARD = {
    "events": (partial(compile_leap, by_jumps=False), FORWARD_EVENTS),
    "jumps": (partial(compile_leap, by_jumps=True), FORWARD_EVENTS),
    "customers": (compile_simulator, FORWARD_EVENTS),
    "tagged": (compile_tagged, following.BLOCK),
}
_SMALL: dict[str, object] = {"size": 30}
_SHARED: dict[str, object] = {"disk.capacity": 7, "cpu.discipline": "random"}
_HOLD: dict[str, object] = {"event.*.when_full": "hold"}
_PORTABLE = [
    Case("tandem", "monotone", 5, 130),
    Case("tandem", "jump-chain", 20, 250),
    Case("jackson", "product-form", 100, 350),
    Case("jackson", "dominated", 25, 120, {"printer.capacity": 2}),
    Case("web_service", "solved", 25_000, 300),
    Case("kitting", "envelope", 5, 300),
    Case("kitting", "splitting", 40, 10_000),
    Case("load_sharing", "monotone", 8, 300),
    Case("closed_ring", "diagram", 30, 2500),
    Case("closed_ring", "zones", 15, 1400),
    Case("../benchmarks/workloads/plain_ring", "stopped-states", 8, 200),
    Case("../benchmarks/workloads/closed_users", "product-form", 300, 400),
    Case("two_classes", "product-form", 150, 300, _SHARED),
    Case("../benchmarks/workloads/erlang_line", "zones", 450, 200_000, _HOLD),
    Case("weather", "all-states", 110, 2800),
    Case("squirrel", "nodes-first", 40, 1700, _RK4),
    Case("squirrel", "nodes-first", 100, 3300),
    Case("squirrel", "envelope", 30, 1700, _RK4),
    Case("fluid_buffer", "monotone", 5, 250),
    Case("discrete", "alias", 55, 120),
    Case("phase_type", "play", 85, 100),
    Case("partitions", "diagram", 25, 350, _SMALL),
    Case("otter_trees", "rejection", 900, 15_000),
    Case("hairpin", "table", 430, 50),
    Case("priority_service", "customers", 30, 15_000),
    Case("tandem", "tagged", 15, 1000),
]
# A portable kernel is the same program on every card.
CASES = [replace(case, card=card) for case in _FUSED for card in CARDS] + _PORTABLE


def measure(case: Case) -> tuple[str, bool]:
    """A line of the table, and whether the case is within its budgets."""
    with jax.enable_x64(True):  # as the command runs
        model = jaxsim.load(CONFIGS / f"{case.file}.toml", case.settings)
        counted = _forward if case.method in _FORWARD else _sampler
        compiled, cost, lanes, note = counted(case, model)
    waits = cost.checks * Program(compiled).waits_for_host
    line = f"{case}{cost.launches:9.2f}{waits:7.2f}{cost.bytes / lanes:11,.0f}"
    passed = cost.launches <= case.launches and cost.bytes / lanes <= case.bytes and not waits
    if case.kernel == "fused":
        codes = [assemble(ptx, CARDS[case.card].architecture) for ptx in compiled.kernels]
        spills, steps = sum(code.spilled_bytes for code in codes), "varies"
        if case.instructions < math.inf:
            steps = math.ceil(codes[0].instructions / GROUP)
            passed &= steps <= case.instructions
        line += f"{max(code.registers for code in codes):11}{spills:7}{steps:>13}"
        passed &= not spills
    return line + note + "  OVER BUDGET" * (not passed), passed


def _forward(case: Case, model: jaxsim.Model) -> tuple[Compiled, Cost, int, str]:
    compile_block, events = _FORWARD[case.method]
    program = Program(compiled := compile_block(case.card, model))
    return compiled, Cost().plus(program.cost(program.entry), 1 / events), FORWARD_LANES, ""


def _sampler(case: Case, model: jaxsim.Model) -> tuple[Compiled, Cost, int, str]:
    directions, note = None, ""
    if name := case.along:
        _, directions = linearised(lambda x: model.with_value(name, x), getattr(model, name), model)
    compiled, lanes = compile_sampler(case.card, model, case.method, case.kernel, directions)
    program = Program(compiled)
    if not (kernel := getattr(choose_method(model, case.method), "kernel", None)):
        return compiled, program.cost(program.entry), lanes, note
    # The driver's loop has a turn for each round, and within it are the loops over blocks.
    rounds = max(program.varying_loops(program.entry), key=program.turn)
    blocks = [program.turn(loop) for loop in program.varying_loops(rounds.called("body")[0])]
    cost = Cost(*np.sum([[0, 0, 0], *blocks], axis=0) / kernel().tuning.block)
    if case.kernel == "fused":  # a round is at least as long as the first horizon
        shortest = int(
            jaxsim.sample(jax.random.key(0), model, 64, method=case.method).horizon.min()
        )
        per_round = program.turn(rounds).launches
        note = f"  {per_round:.0f} launches a round of {shortest:,} events or more"
        cost = cost._replace(launches=cost.launches + per_round / shortest)
    return compiled, cost, lanes, note
