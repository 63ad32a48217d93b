"""One small model of every kind, each built from a number `x` and from `jnp` values.

Under `jit` those are all tracers, constants included, as they are in a user's function.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxsim
from jaxsim import Queue
from jaxsim.models.chains.jumps.reactions import Reaction, reactions
from jaxsim.models.matthes.channel import channel

#: The value of `x` at which every model is sound, and its metric has a slope.
X = 0.8


class Kind(NamedTuple):
    """`metric` names one that changes with `x`, unless the model has no `rates` to trace. A
    `method`, or `exact` for `transient`, is given where tracing changes the default."""

    name: str
    build: Callable[..., jaxsim.Model]
    metric: str
    rates: bool = True
    method: str | None = None
    exact: bool | None = None


def open_network(x):
    first = Queue("a", capacity=jnp.int32(2), arrival_rate=x, service_rate=1, routes={"b": 0.5})
    return jaxsim.open_network([first, Queue("b", capacity=2, service_rate=jnp.ones(()))])


def jackson_network(x):
    return jaxsim.open_network([Queue("a", arrival_rate=x, service_rate=2 * jnp.ones(()))])


def closed_network(x):
    first = Queue("a", capacity=2, service_rate=x, routes={"b": 1})
    queues = [first, Queue("b", service_rate=1, routes={"a": 1})]
    return jaxsim.closed_network(queues, customers=jnp.int32(3))


def product_form(x):
    rates = {"arrival_rate": {"u": x / 2, "v": 0.3}, "service_rate": {"u": 2, "v": 1}}
    desk = Queue("a", discipline="processor-sharing", **rates)
    return jaxsim.open_network([desk], classes=["u", "v"])


def listed_network(x):
    rates = {"arrival_rate": {"u": x, "v": 0.3}, "service_rate": {"u": 2, "v": 1}}
    return jaxsim.open_network([Queue("a", capacity=2, **rates)], classes=["u", "v"])


def holding_line(x):
    """Its states are too many to list."""
    holds = {"service_rate": 2, "when_full": "hold"}
    first = Queue("0", capacity=2, arrival_rate=x, routes=["1"], **holds)
    middle = [
        Queue(f"{at}", capacity=capacity, routes=[f"{at + 1}"], **holds)
        for at, capacity in enumerate([1, 70, 70], 1)
    ]
    return jaxsim.open_network([first, *middle, Queue("4", capacity=70, service_rate=2)])


def simulated_network(x):
    law = {"law": "deterministic", "mean": 1.0}
    return jaxsim.open_network([Queue("a", capacity=3, arrival_rate=x, service=law)])


def load_sharing(x):
    return jaxsim.load_sharing(jnp.int32(2), arrival_rate=x, capacity=2, threshold=1)


def markov_chain(x):
    return jaxsim.markov_chain(generator=jnp.array([[0, x], [1, 0]]))


def sparse_chain(x):
    states = np.arange(5000)
    moves = np.ones(10_000), (np.tile(states, 2), np.append((states + 1) % 5000, 0 * states))
    matrix = sparse.csr_array(moves)
    matrix.setdiag(0)
    chain = jaxsim.markov_chain(generator=matrix)
    return chain.replace(transition=jnp.asarray(chain.transition).at[0].set(x))


def _walk(position, event):
    return jnp.clip(position + 2 * event - 1, 0, 3)


def event_model(x):
    box = {"lowest": jnp.zeros(1, int), "highest": jnp.full(1, 3)}
    return jaxsim.event_model(_walk, jnp.array([1, x]), monotone=True, **box)


def _walk_rates(up):
    return jnp.array([1, up])


def parameterised_event_model(x):
    box = {"lowest": jnp.zeros(1, int), "highest": jnp.full(1, 3)}
    return jaxsim.event_model(_walk, _walk_rates, parameters=x, **box)


def _first(state):
    return state[0]


def monotone_metric(x):
    return jaxsim.monotone_metric(event_model(x), _first)


def _births(state, rate):
    return jnp.array([rate, 1.0 * state[0]])


def jump_process(x):
    box = {"initial": jnp.zeros(1, int), "highest": jnp.full(1, 3)}
    return jaxsim.jump_process(_births, jnp.array([[1], [-1]]), parameters=x, **box)


def reaction_file(x):
    equations = [Reaction("-> A", 1.0, "birth"), Reaction("A ->", 1.0)]
    return reactions({"A": 0}, equations, {"A": 3}).replace(birth=x)


def _queue_step(length, uniform, load):
    return jnp.where(uniform < load / (1 + load), jnp.minimum(length + 1, 3), length - (length > 0))


def _queue_weight(length, load):
    return length * jnp.log(load)


def recurrence(x):
    box = {"lowest": jnp.zeros((), int), "highest": jnp.int32(3)}
    return jaxsim.recurrence(_queue_step, noise=(), parameters=x, log_weight=_queue_weight, **box)


def _shrink(level, uniform, gain):
    return (level + gain * uniform) / 2


def real_recurrence(x):
    return jaxsim.recurrence(_shrink, noise=(), lowest=jnp.zeros(()), highest=1.0, parameters=x)


def squirrel(x):
    rates = {"join_rate": 1, "leave_rate": jnp.ones(()), "request_rate": 1}
    return jaxsim.squirrel(max_nodes=jnp.int32(3), files=10, theta=x, alpha=1, **rates)


def _fill(tap, level, inflow):
    return tap * inflow - level


def _turn(tap, level, event, inflow):
    return event, level


def hybrid_model(x):
    box = {"modes": (jnp.zeros((), int), 1), "fluids": (jnp.zeros(()), jnp.ones(()))}
    return jaxsim.hybrid_model(_fill, _turn, jnp.ones(2), parameters=x, monotone=True, **box)


def _speeds(waiting):
    return [waiting < 3, waiting > 0]


def _arrive_or_leave(waiting, source, key):
    return waiting + 1 - 2 * source


def matthes(x):
    return jaxsim.matthes([x, jnp.ones(())], _speeds, _arrive_or_leave, initial=jnp.zeros((), int))


def channel_file(x):
    return channel(x / 4, jaxsim.discrete(jnp.array([0, 1.0, 1.0])))


def discrete(x):
    return jaxsim.discrete(jnp.array([1, x]))


def phase_type(x):
    return jaxsim.phase_type(jnp.array([1.0, 0]), jnp.array([[-x, x], [0, -1]]))


def partition(x):
    return jaxsim.partition(jnp.int32(5))


def boltzmann(x):
    return jaxsim.boltzmann("B = 1 + Z*B*B", max_size=jnp.int32(5), parameter=jnp.ones(()) / 8)


def rna(x):
    return jaxsim.rna("ggaaacc", ".......", "((...))", times=jnp.ones(1))


KINDS = [
    Kind("`open_network` with capacities", open_network, "queue_length"),
    Kind("`open_network` with none", jackson_network, "queue_length"),
    Kind("`closed_network`", closed_network, "queue_length"),
    Kind("classes with a product form", product_form, "queue_length"),
    Kind("classes or phases, listed", listed_network, "queue_length"),
    Kind("a line that holds", holding_line, "queue_length"),
    Kind("a network that needs the simulator", simulated_network, "queue_length"),
    Kind("`load_sharing`", load_sharing, "queue_length"),
    Kind("`markov_chain`", markov_chain, "probability"),
    Kind("`markov_chain`, sparse", sparse_chain, "probability", exact=False),
    Kind("`event_model`", event_model, "state"),
    Kind("`event_model` with `parameters`", parameterised_event_model, "state"),
    Kind("`monotone_metric`", monotone_metric, "value"),
    Kind("`jump_process`", jump_process, "state"),
    Kind("a file of reactions", reaction_file, "count"),
    Kind("`recurrence` on whole numbers", recurrence, "state", exact=False),
    Kind("`recurrence` on real numbers", real_recurrence, "state"),
    Kind("`squirrel`", squirrel, "fluid"),
    Kind("`hybrid_model`", hybrid_model, "fluid"),
    Kind("`matthes`", matthes, "state"),
    Kind("a file of a channel", channel_file, "queue_length"),
    Kind("`discrete`", discrete, "index"),
    Kind("`phase_type`", phase_type, "time", method="play"),
    Kind("`partition`", partition, "parts", rates=False),
    Kind("`boltzmann`", boltzmann, "size", rates=False),
    Kind("`rna`", rna, "hitting_time", rates=False),
]
