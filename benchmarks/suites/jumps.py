"""Jump processes: Gillespie's method beside rebop, and listing and solving beside Storm."""

import resource
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsim
from benchmarks.measure import WORKLOADS, Figure, in_fresh_process, seconds
from jaxsim.config.reading import parse_table

JUMPS = 100_000_000
#: In each of four cells: the rates of a part's failing, passing, and coming back from rework.
REDO, PASS, BACK = (0.36, 0.42, 0.39, 0.33), (0.84, 0.98, 0.91, 0.77), 0.3
#: Each transition of the Kanban line: its rate, the places it takes from, and those it gives to.
KANBAN = [
    (1.0, ["free1"], ["machine1"]),
    (0.4, ["done1", "free2", "free3"], ["free1", "machine2", "machine3"]),
    (0.5, ["done2", "done3", "free4"], ["free2", "free3", "machine4"]),
    (0.9, ["done4"], ["free4"]),
    *((REDO[k - 1], [f"machine{k}"], [f"rework{k}"]) for k in range(1, 5)),
    *((PASS[k - 1], [f"machine{k}"], [f"done{k}"]) for k in range(1, 5)),
    *((BACK, [f"rework{k}"], [f"machine{k}"]) for k in range(1, 5)),
]
PLACES = [f"{place}{k}" for k in range(1, 5) for place in ("free", "machine", "rework", "done")]
THROUGHPUT = {4: 0.27588976, 5: 0.3071248}


def rebop_rate(path: Path, duration: float) -> float:
    """Its jumps are counted in a run that keeps them all, and timed in one that keeps none."""
    import rebop

    table, system = parse_table(path.read_text()), rebop.Gillespie()
    for each in table["reaction"]:
        sides = (side.replace("+", " ").split() for side in each["equation"].split("->"))
        system.add_reaction(each["rate"], *sides)
    one = [next(iter(table["initial"]))]
    jumps = system.run(table["initial"], duration, 0, rng=0, var_names=one).sizes["time"]
    return jumps / seconds(lambda: system.run(table["initial"], duration, 1, rng=0).sizes)


def our_rate(model: jaxsim.Model) -> float:
    def run() -> object:
        options = {"method": "replication", "start": "initial", "warm_up": 0}
        return jaxsim.simulate(jax.random.key(0), model, JUMPS, **options).steps

    return JUMPS / seconds(run, 2)


def kanban(cards: int) -> jaxsim.Model:
    def rates(state: Array, _: None) -> Array:
        return jnp.array([rate for rate, _, _ in KANBAN])

    changes = [
        [(place in given) - (place in taken) for place in PLACES] for _, taken, given in KANBAN
    ]
    start = [cards * place.startswith("free") for place in PLACES]
    return jaxsim.jump_process(
        rates, changes, initial=start, metrics={"throughput": lambda state: state[0] > 0}
    )


def seconds_for_kanban(cards: int) -> float:
    started = time.perf_counter()
    found = jaxsim.solve(kanban(cards))["throughput"].mean
    np.testing.assert_allclose(found, THROUGHPUT[cards], 0, 1e-8 if cards == 4 else 1e-7)
    return time.perf_counter() - started


def gigabytes_for_kanban(cards: int) -> float:
    seconds_for_kanban(cards)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def storm_seconds(cards: int) -> float:
    import stormpy.developer

    lines = [f"{place} : [0..{cards}] init {cards * place.startswith('free')};" for place in PLACES]
    for rate, taken, given in KANBAN:
        guard = [f"{place}>0" for place in taken] + [f"{place}<{cards}" for place in given]
        moves = [f"({place}'={place}-1)" for place in taken] + [
            f"({place}'={place}+1)" for place in given
        ]
        lines.append(f"[] {'&'.join(guard)} -> {rate} : {'&'.join(moves)};")
    with tempfile.NamedTemporaryFile("w", suffix=".sm") as file:
        print("ctmc", "module line", *lines, "endmodule", sep="\n", file=file, flush=True)
        started = time.perf_counter()
        program = stormpy.parse_prism_program(file.name, prism_compatibility=True)
    question = stormpy.parse_properties("LRA=? [free1>0]", program)
    settings = stormpy.Environment()
    settings.solver().set_linear_equation_solver_type(stormpy.developer.EquationSolverType.GMMXX)
    chain = stormpy.build_model(program, question)
    found = stormpy.model_checking(chain, question[0], environment=settings)[0].value
    np.testing.assert_allclose(found, THROUGHPUT[cards], 0, 1e-6)
    return time.perf_counter() - started


def run() -> Iterator[Figure]:
    for name, duration in (("gene_expression", 100_000), ("vilar", 1000)):
        path = WORKLOADS / f"{name}.toml"
        ours, theirs = our_rate(jaxsim.load(path)), rebop_rate(path, duration)
        detail = f"{ours / 1e6:.0f} and {theirs / 1e6:.0f} million a second"
        yield Figure(f"{name}: jumps a second / rebop's", ours / theirs, detail, at_least=5)
    ours, theirs = (in_fresh_process(each, 4) for each in (seconds_for_kanban, storm_seconds))
    yield Figure(
        "Kanban, four cards: time / Storm's",
        ours / theirs,
        f"{ours:.1f} and {theirs:.1f} s",
        at_most=1,
    )
    yield Figure(
        "Kanban, five cards: peak GB", in_fresh_process(gigabytes_for_kanban, 5), at_most=4
    )
