"""A queue as users describe it, and the checks that open and closed networks share."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsim.core.arrays import Values
from jaxsim.core.errors import InputError, located, shown, unknown
from jaxsim.core.pytree import is_traced
from jaxsim.core.validation import check_rates, listed, mapping, sums_to_one, whole_number
from jaxsim.models.queueing.layout import Station
from jaxsim.models.queueing.table import OUTSIDE

MAX_QUEUES = 10_000
MAX_CAPACITY = 1_000_000


@dataclass(frozen=True)
class Queue:
    """One station of a network.

    Attributes:
        name: How routes and reports refer to it.
        service_rate: Of one server. It may be 0 if events or synchronisations empty the queue.
        capacity: In customers, those in service included. None means unbounded.
        servers: A count, or `"inf"` for one per customer.
        arrival_rate: From outside. An arrival that finds the queue full is lost.
        routes: Destination name to probability. In an open network, the remainder leaves.
        when_full: What this queue's departing customer does if its destination is full:
            `"lose"`, or `"block"` to stay and be served again. By default an open network loses,
            and a closed one always blocks.
        discipline: Which class a closed network serves: `"random"` (processor sharing),
            `"priority"`, `"longest"`, `"delay"` or `"fifo"`.
    """

    name: str
    _: KW_ONLY
    service_rate: Any = 0.0
    capacity: int | None = None
    servers: int | float | Literal["inf"] = 1
    arrival_rate: Any = 0.0
    routes: Mapping[str, Any] = field(default_factory=dict)
    when_full: Literal["lose", "block"] | None = None
    discipline: str = "random"

    def station(self) -> Station:
        """The queue without its rates, once its sizes are known to make sense."""
        capacity, servers = self.capacity, None
        if capacity is not None:
            capacity = whole_number("capacity", capacity, 1, MAX_CAPACITY)
        if self.servers not in ("inf", math.inf):
            try:
                servers = whole_number("servers", self.servers, 1, MAX_CAPACITY)
            except InputError as error:
                raise InputError(f'{error}, or "inf"') from None
        return Station(self.name, capacity, servers, self.when_full == "block")

    def refuse(self, network: str, key: str) -> None:
        """Raises if a key that this kind of network does not have was given a value."""
        if is_traced(value := getattr(self, key)) or np.any(value != getattr(Queue, key)):
            raise InputError(f"{key} has no meaning in {network}; remove it")


def in_queue(name: str) -> AbstractContextManager[None]:
    """A context that names the queue in any error."""
    return located(f"queue {shown(name)}")


def queue_indices(queues: Sequence[Queue], most: int = MAX_QUEUES) -> dict[str, int]:
    """The position of each queue, by name."""
    if not 1 <= len(listed("queues", queues)) <= most:
        raise InputError(f"queue: there are {len(queues):,}; define from 1 to {most:,}")
    indices: dict[str, int] = {}
    for index, queue in enumerate(queues):
        if not isinstance(queue, Queue):
            raise InputError(f"queue {index + 1} is {shown(queue)}; pass a jaxsim.Queue")
        if not isinstance(queue.name, str) or not queue.name.strip():
            raise InputError(f"queue {index + 1}: name is {shown(queue.name)}; give it some text")
        if indices.setdefault(queue.name, index) != index:
            raise InputError(f"name: duplicate queue name {shown(queue.name)}; rename one of them")
    return indices


def queue_tokens(
    key: str, queues: object, indices: Mapping[str, int]
) -> tuple[tuple[int, int], ...]:
    """Pairs of queue index and customers, from a name, a list of names, or names with counts."""
    queues = [queues] if isinstance(queues, str) else queues
    names = queues if isinstance(queues, Mapping) else listed(key, queues)
    counts = Counter(names)
    with located(key):
        if not counts:
            raise InputError("it is empty; name at least one queue")
        for name in counts.keys() - indices.keys():
            raise unknown("queue", name, indices)
        return tuple((indices[q], whole_number(q, n, 1, MAX_CAPACITY)) for q, n in counts.items())


def resolve_routes(routes: Mapping[str, Any], indices: Mapping[str, int]) -> dict[int, Any]:
    """Destination index to probability, with what remains going `OUTSIDE`."""
    for name, probability in mapping("routes", routes).items():
        if name not in indices:
            with located("routes"):
                raise unknown("queue", name, indices)
        if not is_traced(probability):
            check_rates(f"routes.{name}", probability)
    resolved = {indices[name]: probability for name, probability in routes.items()}
    if is_traced(resolved):
        remainder = jnp.asarray(1 - sum(resolved.values()))
        rounding = jnp.where((remainder < 0) & (remainder >= -1e-6), remainder, 0)
        return resolved | {OUTSIDE: remainder - jax.lax.stop_gradient(rounding)}
    values = [float(probability) for probability in resolved.values()]
    total = math.fsum(values)
    if sums_to_one(values):
        shares = {index: value / total for index, value in zip(resolved, values, strict=True)}
        return shares | {OUTSIDE: 0.0}
    if total > 1:
        raise InputError(f"routes sum to {total:.10g}; lower them so that they sum to at most 1")
    return resolved | {OUTSIDE: 1 - total}


def leaf(values: Sequence[ArrayLike]) -> Values:
    """A vector of rates: float64 on the host where possible, so the solver gets every digit."""
    return jnp.stack(values).astype(float) if is_traced(values) else np.asarray(values, np.float64)
