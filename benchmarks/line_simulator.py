"""LINE's native simulator. Its bundled program is run directly, so nothing is downloaded."""

import itertools
import json
import math
import subprocess
import tempfile
import time
from pathlib import Path


def run_ldes(
    network: object, services: int, seed: int = 1, timeout: float = 60
) -> tuple[float, dict]:
    """The seconds that so many services take on a `line_solver.Network`, and the results."""
    import line_solver
    from line_solver.io.linemodel_io import save_model

    program = Path(line_solver.__file__).parent / "bin" / "ldes"
    with tempfile.TemporaryDirectory() as folder:
        model, results = f"{folder}/model.json", Path(folder, "results.json")
        save_model(network, model)
        flags = ["-o", results, "--samples", str(services), "--seed", str(seed)]
        started = time.perf_counter()
        subprocess.run(
            [program, "solve", model, *flags], check=True, capture_output=True, timeout=timeout
        )
        return time.perf_counter() - started, json.loads(results.read_text())


def tandem(queues: int = 10, capacity: int = 20) -> object:
    """workloads/tandem.toml."""
    import line_solver as line

    network = line.Network("tandem")
    source, stations = line.Source(network, "source"), []
    for index in range(queues):
        stations.append(line.Queue(network, f"q{index + 1}", line.SchedStrategy.FCFS))
    sink, customers = line.Sink(network, "sink"), line.OpenClass(network, "customers")
    source.setArrival(customers, line.Exp(0.8))
    for station in stations:
        station.setService(customers, line.Exp(1.0))
        station.setCapacity(capacity)
        station.setDropRule(customers, line.DropStrategy.DROP)
    network.link(line.Network.serialRouting(source, *stations, sink))
    return network


def five_stations(means: tuple[float, ...], arrival_rate: float) -> object:
    """First-come queues in a line, with a class for each mean, and lognormal services of SCV 1."""
    import line_solver as line

    network = line.Network("five")
    source = line.Source(network, "source")
    stations = [line.Queue(network, f"q{index}", line.SchedStrategy.FCFS) for index in range(5)]
    sink = line.Sink(network, "sink")
    kinds = [line.OpenClass(network, f"class{index}") for index in range(len(means))]
    routing = network.initRoutingMatrix()
    for kind, mean in zip(kinds, means, strict=True):
        source.setArrival(kind, line.Exp(arrival_rate))
        for station in stations:
            station.setService(kind, line.Lognormal(math.log(mean / 2**0.5), math.log(2) ** 0.5))
        for origin, target in itertools.pairwise([source, *stations, sink]):
            routing.set(kind, kind, origin, target, 1.0)
    network.link(routing)
    return network


def erlang_line() -> object:
    """workloads/erlang_line.toml, with losses. With blocking after service its run does not end."""
    import line_solver as line

    network = line.Network("line")
    source = line.Source(network, "source")
    stations = [line.Queue(network, f"m{index}", line.SchedStrategy.FCFS) for index in range(6)]
    sink, parts = line.Sink(network, "sink"), line.OpenClass(network, "parts")
    source.setArrival(parts, line.Exp(5.0))
    for index, station in enumerate(stations):
        station.setService(parts, line.Erlang(2.7 if index == 3 else 3.0, 3))
        station.setCapacity(7 if index else 3)
        station.setDropRule(parts, line.DropStrategy.DROP)
    network.link(line.Network.serialRouting(source, *stations, sink))
    return network
