"""The event library: envelopes beside monotone steps, load sharing, and the call centre."""

import time
from collections.abc import Iterator

import jax
import numpy as np
from scipy import stats

import jaxsim
from benchmarks.measure import CONFIGS, Figure, command_cost, nanoseconds_per_event, sampling_rate


def assembly(joins: bool) -> jaxsim.Model:
    """Six queues with a fork, and a join or a monotone event that touches the same queues."""
    queues = [
        jaxsim.Queue(name, capacity=12, service_rate=1, arrival_rate=0.3, routes={"f": 0.1})
        for name in "abcdef"
    ]
    merge = jaxsim.Event("join", 0.5, origin=["b", "c"], to="d")
    last = merge if joins else jaxsim.Event("fork", 0.5, origin="b", to=["c", "d"])
    return jaxsim.open_network(queues, [jaxsim.Event("fork", 0.4, origin="a", to=["b", "c"]), last])


def ciw_cost(
    duration: float = 30_000, warm_up: float = 100, batches: int = 100
) -> tuple[float, ...]:
    """For the specialists' mean length: the estimate, its squared half-width by batch means,
    and its seconds. The generalists never affect that queue, but are simulated too."""
    import ciw

    class Overflow(ciw.routing.NodeRouting):
        def next_node(self, individual: ciw.Individual) -> ciw.Node:
            specialists, generalists = self.simulation.nodes[2:4]
            if specialists.number_of_individuals < 14:
                return specialists
            return (
                generalists if generalists.number_of_individuals < 12 else self.simulation.nodes[-1]
            )

    exponential = ciw.dists.Exponential
    network = ciw.create_network(
        arrival_distributions=[exponential(2.6), None, exponential(0.7)],
        service_distributions=[ciw.dists.Deterministic(0), exponential(0.25), exponential(0.2)],
        number_of_servers=[float("inf"), 10, 6],
        queue_capacities=[float("inf"), 4, 6],
        reneging_time_distributions=[None, exponential(0.3333), exponential(0.3333)],
        routing=ciw.routing.NetworkRouting([Overflow(), ciw.routing.Leave(), ciw.routing.Leave()]),
    )
    ciw.seed(0)
    started = time.perf_counter()
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(warm_up + duration + warm_up)
    elapsed = time.perf_counter() - started
    stays = np.array(
        [(r.arrival_date, r.exit_date) for r in simulation.get_all_records() if r.node == 2]
    )
    edges = np.linspace(warm_up, warm_up + duration, batches + 1)
    area = [np.sum(np.minimum(stays[:, 1], edge) - np.minimum(stays[:, 0], edge)) for edge in edges]
    means = np.diff(area) / np.diff(edges)
    return means.mean(), (stats.t.ppf(0.975, batches - 1) * stats.sem(means)) ** 2, elapsed


def run() -> Iterator[Figure]:
    pair = nanoseconds_per_event(assembly(False), 1 << 15, method="monotone")
    box = nanoseconds_per_event(assembly(True), 1 << 15, method="envelope")
    yield Figure(
        "cost of an envelope step / a monotone one",
        box / pair,
        f"{box:.1f} and {pair:.1f} ns",
        at_most=3,
    )

    centre, n = jaxsim.load(CONFIGS / "call_centre.toml"), 1 << 18
    jaxsim.estimate(jax.random.key(0), centre, n, method="monotone")
    started = time.perf_counter()
    length = jaxsim.estimate(jax.random.key(0), centre, n, method="monotone")["queue_length"]
    ours = (time.perf_counter() - started) * ((length.high[0] - length.low[0]) / 2) ** 2
    mean, squared_width, elapsed = ciw_cost()
    detail = f"means {length.mean[0]:.3f} and {mean:.3f}"
    yield Figure(
        "call centre: Ciw's time to an interval / ours",
        elapsed * squared_width / ours,
        detail,
        at_least=20,
    )

    path, costs = CONFIGS / "load_sharing.toml", {}
    for nodes, n in ((10**3, 1024), (10**4, 128), (10**5, 16), (10**6, 4)):
        costs[nodes] = 1e6 / (
            nodes * sampling_rate(jaxsim.load(path, {"nodes": nodes}), n, repeats=1)
        )
        yield Figure(
            f"load sharing, {nodes:,} nodes: microseconds a node", costs[nodes], f"{n} samples"
        )
    yield Figure("time per node, 1e6 / 1e4", costs[10**6] / costs[10**4], at_most=4)
    wall, peak = command_cost("sample", path, "--set", "nodes=1000000")
    yield Figure("peak GB at 1e6 nodes", peak, f"the command took {wall:.0f} s", at_most=2)
