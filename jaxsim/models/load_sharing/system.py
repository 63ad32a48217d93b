"""The load-sharing model, and its constructor."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.cftp.kernel import BlockKernel
from jaxsim.cftp.score import log_shares, scored_kernel
from jaxsim.core.derivatives import Directions, directional_derivatives, frozen, is_dormant
from jaxsim.core.errors import InputError, unknown
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method
from jaxsim.core.pytree import Constant, is_traced, pytree, single_precision, static
from jaxsim.core.validation import (
    positive_number,
    real_array,
    require,
    require_single,
    whole_number,
)
from jaxsim.models.chains.box import Box
from jaxsim.models.chains.coupled import EventChain, coupled_method
from jaxsim.models.load_sharing.bound import MAX_CAPACITY, NodeEvent, node_kernel
from jaxsim.models.load_sharing.policy import ARRIVAL, CONTROL, POLICIES, Policy
from jaxsim.variates.alias import alias_table

MAX_NODES = 1 << 22
MAX_LIST = 64


@pytree
class LoadSharing(EventChain):
    """See `load_sharing`. A state is the number of tasks at each node."""

    kind: ClassVar[str] = "load_sharing"

    arrival_rate: Array | float
    service_rate: Array | float
    control_rate: Array | float
    policy: Policy = static()

    def __post_init__(self) -> None:
        require_single(vars(self))

    def describe(self) -> str:
        return f"load-sharing system of {self.policy.nodes:,} nodes ({self.policy.name})"

    def validate(self) -> None:
        for key in ("arrival_rate", "service_rate", "control_rate"):
            positive_number(key, getattr(self, key), or_zero=key != "service_rate")
        if self.policy.name == "push-on-arrival" and self.control_rate:
            raise InputError("control_rate has no meaning for push-on-arrival; remove it")

    def default_samples(self) -> int:
        return int(np.clip(200_000 // self.policy.nodes, 4, 10_000))

    def methods(self) -> list[Method]:
        def kernel() -> BlockKernel:
            return node_kernel(alias_table(single_precision(self)._node_rates()), self.policy)

        def scored(directions: Directions) -> BlockKernel:
            dormant = is_dormant(rates := self._node_rates(), rates.max())
            scores = directional_derivatives(
                lambda model: log_shares(frozen(model._node_rates(), dormant)), self, directions
            ).T

            def score(event: NodeEvent) -> Array:
                return scores[event[1]]

            return scored_kernel(kernel(), score, directions.count)

        reason = "threshold policies keep states in order, at any size"
        return [coupled_method("monotone", (True, reason), kernel, scored)]

    def metrics(self) -> dict[str, Metric]:
        policy = self.policy
        trigger = ARRIVAL if policy.name == "push-on-arrival" else CONTROL

        def average(values: Array) -> Array:
            return values.sum(dtype=jnp.int32).astype(float) / policy.nodes

        def effect(state: Array, kind: int) -> tuple[Array, Array, Array]:
            touched = policy.touched(jnp.arange(policy.nodes, dtype=jnp.int32))
            return policy.effect(state[touched], jnp.int32(kind))

        def throughput(state: Array) -> Array:
            return self.service_rate * average(state > 0)

        def lost(state: Array) -> Array:
            own, _, other = effect(state, ARRIVAL)
            return average(own + other == 0)

        def transfers(state: Array) -> Array:
            return self._node_rates()[trigger] * average(effect(state, trigger)[2] != 0)

        def shares(state: Array) -> Array:
            return jnp.bincount(state, length=policy.capacity + 1).astype(float) / policy.nodes

        return {
            "queue_length": Metric(average, 0, policy.capacity),
            "utilisation": Metric(lambda state: average(state > 0), 0, 1),
            "throughput": Metric(throughput, 0, self.service_rate),
            "response_time": Metric(average, 0, policy.capacity, throughput),
            "loss_probability": Metric(lost, 0, 1),
            "transfer_rate": Metric(transfers, 0, self._node_rates()[trigger]),
            "length_probability": Metric(shares, 0, 1),
        }

    def state_space(self) -> Box:
        empty = np.zeros(self.policy.nodes, np.int32)
        return Box(empty, empty + self.policy.capacity)

    def event_rates(self) -> Array:
        return jnp.repeat(self._node_rates(), self.policy.nodes)

    def step(self, state: Array, event: Array) -> Array:
        kind, node = jnp.divmod(event, self.policy.nodes)
        return self.policy.step(state, node, kind)

    def _node_rates(self) -> Array:
        return jnp.stack([self.arrival_rate, self.service_rate, self.control_rate]) * 1.0


def load_sharing(
    nodes: int,
    *,
    arrival_rate: Array | float,
    service_rate: Array | float = 1.0,
    control_rate: Array | float | None = None,
    capacity: int = 10,
    policy: str = "push-on-arrival",
    threshold: int = 2,
    lists: str | Sequence[Sequence[int]] = "ring",
    list_size: int | None = None,
    cluster_size: int | None = None,
) -> LoadSharing:
    """Identical nodes, each a queue with one server, that pass tasks along priority lists.

    Args:
        nodes: How many, up to 2^22.
        arrival_rate, service_rate, control_rate: Per node. Timers fire at the last.
        capacity: Tasks per node, up to 255.
        policy: `"push-on-arrival"`: a task that finds `threshold` or more goes to the first listed
            node with fewer, if any. `"push-on-timer"`: a node with more than `threshold` sends one
            there. `"pull"`: a node with fewer takes one from the first listed with more.
        threshold: The length at which the policy acts.
        lists: `"ring"`, the next nodes; `"hierarchical"`, the node's own cluster and then ever
            further ones; or a list of nodes for each node.
        list_size: 8 by default, or all that there are.
        cluster_size: Members per level of the hierarchy; 4 by default.

    Returns:
        The model. A state is the number of tasks at each node.

    >>> load_sharing(100, arrival_rate=0.7).describe()
    'load-sharing system of 100 nodes (push-on-arrival)'
    """
    nodes = whole_number("nodes", nodes, 2, MAX_NODES)
    capacity = whole_number("capacity", capacity, 1, MAX_CAPACITY)
    if (name := str(policy).replace("_", "-")) not in POLICIES:
        raise unknown("policy", policy, POLICIES)
    if control_rate is None and name != "push-on-arrival":
        raise InputError(f"control_rate is missing; {name} needs the rate of each node's timer")
    shape = _lists(nodes, lists, list_size, cluster_size)
    system = LoadSharing(
        arrival_rate=arrival_rate,
        service_rate=service_rate,
        control_rate=0.0 if control_rate is None else control_rate,
        policy=Policy(
            nodes, capacity, name, whole_number("threshold", threshold, 1, capacity), *shape
        ),
    )
    if not is_traced(system):
        system.validate()
    return system


def _lists(
    nodes: int, lists: object, size: int | None, cluster: int | None
) -> tuple[int, int | None, Constant | None]:
    hierarchical = isinstance(lists, str) and lists == "hierarchical"
    if cluster is not None and not hierarchical:
        raise InputError('cluster_size needs lists = "hierarchical"; set that, or remove it')
    if not isinstance(lists, str):
        table = real_array("lists", lists)
        if table.ndim != 2 or len(table) != nodes or not 1 <= table.shape[1] <= MAX_LIST:
            raise InputError(f"lists must hold one list of 1 to {MAX_LIST} nodes for each node")
        require("lists", table, np.isin(table, np.arange(nodes)), "use a node's number, from 0")
        if size not in (None, table.shape[1]):
            raise InputError("list_size differs from the length of the lists; remove it")
        return table.shape[1], None, Constant.of(table.astype(np.int32))
    if lists not in ("ring", "hierarchical"):
        raise unknown("lists value", lists, ("ring", "hierarchical"))
    others = nodes - 1
    if hierarchical:
        cluster = whole_number("cluster_size", 4 if cluster is None else cluster, 2, MAX_LIST)
        others = (cluster - 1) * next(level for level in range(1, 32) if cluster**level >= nodes)
    size = whole_number("list_size", 8 if size is None else size, 1, MAX_LIST)
    return min(others, size), cluster, None
