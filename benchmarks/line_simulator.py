"""LINE's native simulator. Its bundled program is run directly, so nothing is downloaded."""

import json
import subprocess
import tempfile
import time
from pathlib import Path


def run_ldes(network: object, services: int, seed: int = 1) -> tuple[float, dict]:
    """The seconds that so many services take on a `line_solver.Network`, and the results."""
    import line_solver
    from line_solver.io.linemodel_io import save_model

    program = Path(line_solver.__file__).parent / "bin" / "ldes"
    with tempfile.TemporaryDirectory() as folder:
        model, results = f"{folder}/model.json", Path(folder, "results.json")
        save_model(network, model)
        flags = ["-o", results, "--samples", str(services), "--seed", str(seed)]
        started = time.perf_counter()
        subprocess.run([program, "solve", model, *flags], check=True, capture_output=True)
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
