"""Open networks for tests, and their law worked out with none of the package's code."""

import itertools

import numpy as np

import jaxsim


def single_queue(capacity=5, arrival_rate=0.8, service_rate=1.0, servers=1):
    rates = {"arrival_rate": arrival_rate, "service_rate": service_rate}
    return jaxsim.open_network([jaxsim.Queue("q", capacity=capacity, servers=servers, **rates)])


def random_queues(seed, count=3, largest=4):
    random = np.random.default_rng(seed)
    return [
        jaxsim.Queue(
            f"q{index}",
            capacity=int(random.integers(1, largest + 1)),
            servers=[1, 2, 3, "inf"][random.integers(4)],
            arrival_rate=random.uniform(0.3, 2) * (index == 0 or random.random() < 0.5),
            service_rate=random.uniform(0.5, 1.5),
            routes={f"q{to}": p for to, p in enumerate(random.dirichlet([2] * (count + 1))[1:])},
            when_full=["lose", "block"][random.integers(2)],
        )
        for index in range(count)
    ]


def dense_law(states, moves):
    """The stationary law of the chain in which `moves(state)` yields (next state, rate)."""
    row = {state: index for index, state in enumerate(states)}
    generator = np.zeros((len(states), len(states)))
    for state in states:
        for target, rate in moves(state):
            generator[row[state], row[tuple(target)]] += rate
            generator[row[state], row[state]] -= rate
    system = np.vstack([generator.T, np.ones(len(states))])
    return np.linalg.lstsq(system, np.eye(len(states) + 1)[-1], rcond=None)[0].clip(0)


def reference_law(queues):
    names, unit = [queue.name for queue in queues], np.eye(len(queues), dtype=int)

    def moves(state):
        for i, queue in enumerate(queues):
            if state[i] < queue.capacity:
                yield state + unit[i], queue.arrival_rate
            if state[i] == 0:
                continue
            rate = queue.service_rate * min(state[i], float(queue.servers))
            yield state - unit[i], rate * (1 - sum(queue.routes.values()))
            for name, probability in queue.routes.items():
                j = names.index(name)
                if i != j and state[j] < queues[j].capacity:
                    yield state - unit[i] + unit[j], rate * probability
                elif i != j and queue.when_full == "lose":
                    yield state - unit[i], rate * probability

    states = list(itertools.product(*(range(queue.capacity + 1) for queue in queues)))
    return np.array(states), dense_law(states, moves)
