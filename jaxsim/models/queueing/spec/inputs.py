"""Queues, events, syncs and regions as users write them, and the readers of their names."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxsim.core.arrays import Values
from jaxsim.core.errors import InputError, located, shown, unknown
from jaxsim.core.frames import is_labelled
from jaxsim.core.pytree import is_traced
from jaxsim.core.validation import check_rates, listed, mapping, sums_to_one, whole_number
from jaxsim.models.queueing.spec.parts import OUTSIDE

MAX_QUEUES = 10_000
MAX_CAPACITY = 1_000_000

Names = str | Sequence[str] | Mapping[str, int]


@dataclass(frozen=True)
class Queue:
    """One station of a network. With classes, rates, laws, routes, `capacity`, `routing` and the
    rules for a full queue may each be a table by class.

    Attributes:
        name: How routes and reports refer to it.
        service_rate: Of one server. It may be 0 if events or synchronisations empty the queue.
        capacity: In customers, those in service included. None means unbounded. By class, each
            is admitted only while fewer than so many customers, of any class, are present.
        servers: A count, or `"inf"` for one per customer.
        arrival_rate: From outside. This, `service_rate` and `servers` may be a list: a schedule.
        routes: Destination to probability; in an open network, the remainder leaves. A destination
            `"queue/class"` switches the class. A list of destinations is an even choice.
        when_full: What this queue's departing customer does if its destination is full: `"lose"`;
            `"block"`, to be served again; `"hold"`, to keep its server until there is room; or
            `"wait"`, outside the destination. An open class loses by default, and a closed blocks.
        discipline: Who is served. The default is `"fifo"`, or in a closed network with classes
            `"processor-sharing"`. The manual lists the others.
        service, arrivals, patience: Laws, such as `{"law": "erlang", "mean": 0.9, "phases": 2}`,
            of a service, of the time between arrivals, and of the wait before giving up.
        class_capacity: The most customers of each class.
        if_full: What anyone does who finds this queue full, in place of their own `when_full`.
        routing: `"probabilities"`, `"round-robin"`, `"shortest-queue"`, `"least-work"`,
            `"fastest-service"`, `"shortest-stay"`, `"overflow"` or `"fork"`.
        join: Whether the copies of a forked job wait here for one another.
        ranks, weights: By class: the lowest rank is served first; shares go by weight.
        speeds: Of each server, with 1, 2, ... customers present. The last holds from there on.
        server_speeds: One for each server, where they differ. The fastest idle one is taken.
        batch: The most customers who leave at the end of one service.
        joining: The chance that an arrival from outside joins 0, 1, ... customers.
        breakdown: The laws `up` and `repair`. Each server works for the one, busy or not, and is
            then down for the other.
        handover: Whether `capacity` counts those who wait to enter, in place of those who are held
            here. Each departure then lets one in, before the next is chosen for service.
    """

    name: str
    _: KW_ONLY
    service_rate: Any = 0.0
    capacity: int | Mapping[str, int] | None = None
    servers: int | float | Literal["inf"] | Sequence[int] = 1
    arrival_rate: Any = 0.0
    routes: Any = field(default_factory=dict)
    when_full: str | Mapping[str, str] | None = None
    discipline: str | None = None
    service: Mapping[str, Any] | None = None
    arrivals: Mapping[str, Any] | None = None
    patience: Mapping[str, Any] | None = None
    class_capacity: int | Mapping[str, int] | None = None
    if_full: str | Mapping[str, str] | None = None
    routing: str | Mapping[str, str] | None = None
    join: bool = False
    ranks: Mapping[str, int] | None = None
    weights: Mapping[str, float] | None = None
    speeds: Sequence[float] | None = None
    server_speeds: Sequence[float] | None = None
    batch: int = 1
    joining: Sequence[float] | None = None
    breakdown: Mapping[str, Mapping[str, Any]] | None = None
    handover: bool = False

    def __post_init__(self) -> None:
        for key, value in vars(self).items():
            if is_labelled(value):  # a table by class, or of routes
                object.__setattr__(
                    self, key, value.to_dict("index") if value.ndim > 1 else value.to_dict()
                )


@dataclass(frozen=True)
class Event:
    """An event of an open network, beyond its queues' own arrivals and services.

    Attributes:
        type: `"route"`, `"index"`, `"abandon"`, `"fork"`, `"join"`, `"negative"`, `"batch"` or
            `"phase_service"`. The manual says which other keys each has.
        rate: Per busy server of the origin; per waiting customer for `abandon`; in all for `join`,
            `batch` and arrivals. A list gives the total rate at lengths 1, 2, ... of the origin,
            and a table gives each class its own.
        origin: The queue that the customer leaves, or None for the outside.
        to: The destinations, or None to leave the network.
    """

    type: str
    rate: Any = None
    _: KW_ONLY
    origin: Names | None = None
    to: Names | None = None
    when_full: str | Mapping[str, str] | None = None
    size: int | None = None
    weights: Sequence[float] | None = None
    index: Sequence[Sequence[float]] | Callable[[str, np.ndarray], ArrayLike] | None = None
    choices: int | None = None
    routes: Mapping[str, float] | None = None
    initial: Sequence[float] | None = None
    generator: Sequence[Sequence[float]] | None = None
    stages: Sequence[float] | None = None
    onward: Sequence[float] | None = None
    name: str | None = None


@dataclass(frozen=True)
class Sync:
    """A move of several customers at once, at `rate`, whenever they are all there and all fit.

    `take` and `give` each list queues, or map them to numbers of customers.
    """

    rate: Any
    take: Sequence[str] | Mapping[str, int]
    give: Sequence[str] | Mapping[str, int]


@dataclass(frozen=True)
class Region:
    """Queues that share a limit on their customers.

    Attributes:
        queues: Their names. A queue is in one region at most.
        capacity, class_capacity: The most customers in all, and of each class.
        if_full: `"wait"` outside the region, or `"lose"`; or one of them for each class.
        ranks: By class: of those who wait and now fit, the lowest rank enters first.
    """

    queues: Sequence[str]
    capacity: int | None = None
    _: KW_ONLY
    class_capacity: Mapping[str, int] | None = None
    if_full: str | Mapping[str, str] = "wait"
    ranks: Mapping[str, int] | None = None
    name: str | None = None


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (
        not isinstance(value, Mapping) and np.ndim(value) > 0
    )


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
