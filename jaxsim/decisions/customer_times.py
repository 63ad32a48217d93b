"""Exact, independent draws of the times of customers."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from jaxsim.core.errors import InputError
from jaxsim.core.frames import data_frame
from jaxsim.core.model import Model, checked_model
from jaxsim.core.parallel import is_transforming
from jaxsim.core.text import counted
from jaxsim.core.validation import whole_number
from jaxsim.models.queueing.figures import MetricSet
from jaxsim.models.queueing.forms import cheapest_form, has_system_time, is_tagged, metric_set_of
from jaxsim.models.queueing.passages.following import Visits
from jaxsim.sampling.chunks import Run
from jaxsim.sampling.compiled import checked_options
from jaxsim.sampling.kernels import settled_options
from jaxsim.simulation.steady import WORK
from jaxsim.times.estimated import TaggedInSamples
from jaxsim.variates.stream import root_of

MAX_ENTRIES = 1 << 27
# After this many samples, it gives up if a smaller share than this has let a customer in.
_TRIED, _RAREST = 1 << 18, 1e-4


@dataclass(frozen=True, repr=False)
class CustomerTimes:
    """A row for each customer. The arrays with a second axis have a column for each of `queues`.

    Attributes:
        system_response_time: From entry until it left, or one cycle of a closed network.
        completed: False for one who was lost on the way, or gave up.
        waiting_time, response_time: At its first visit to each queue; NaN if it made none.
        total_waiting_time: Over all its visits to each queue.
        visits: How many it made to each.
        class_index: Its position among the classes.
    """

    queues: tuple[str, ...]
    system_response_time: np.ndarray
    completed: np.ndarray
    class_index: np.ndarray
    waiting_time: np.ndarray
    response_time: np.ndarray
    total_waiting_time: np.ndarray
    visits: np.ndarray

    def to_pandas(self) -> Any:
        """A data frame with a row for each customer."""
        columns: dict[str, np.ndarray] = {}
        for name, values in list(vars(self).items())[1:]:
            each = zip(self.queues, values.T, strict=True) if values.ndim > 1 else ()
            columns |= {f"{name}.{queue}": column for queue, column in each} or {name: values}
        return data_frame(columns)

    def __repr__(self) -> str:
        fields = ", ".join(list(vars(self))[1:])
        return f"<exact times of {counted(len(self.completed), 'customer')}: {fields}>"


def customer_times(
    key: Array, model: Model, n: int, *, method: str | None = None, max_horizon: int | None = None
) -> CustomerTimes:
    """Exact, independent draws of a customer's waits and end-to-end time, in the steady state.

    Each customer is tagged as it enters a perfect sample, and is followed until it leaves. In a
    closed network it is tagged as it leaves its first queue, and followed for one cycle.

    Args:
        key, method, max_horizon: As for `sample`.
        model: A network whose state is counts of customers, with no fork, join or sync.
        n: How many customers. The first of them are the same whatever it is.

    Returns:
        The arrays `system_response_time`, `completed` and `class_index`; and by queue,
        `waiting_time`, `response_time`, `total_waiting_time` and `visits`.

    >>> import jax, jaxsim
    >>> desk = jaxsim.open_network([jaxsim.Queue("desk", arrival_rate=1, service_rate=2)])
    >>> times = jaxsim.customer_times(jax.random.key(0), desk, 10_000)
    >>> times.waiting_time.shape, float(times.system_response_time.mean().round(1))
    ((10000, 1), 1.0)
    """
    if is_transforming():
        raise InputError("customer_times runs on the host; call it outside jit, vmap and grad")
    model = checked_model(model) if method else cheapest_form(checked_model(model))
    names = metric_set_of(model)
    if not (names and is_tagged(model) and has_system_time(model)):
        raise InputError(
            f"no customer can be tagged in this {model.describe()}: that needs a network of "
            "counts, with no fork, join, sync or line shared by classes; use analyse with "
            "percentile"
        )
    n = whole_number("n", n, 1, MAX_ENTRIES // (len(names.queues) + 1))
    options = settled_options(model, checked_options(model, method, max_horizon))
    source = TaggedInSamples(Run(root_of(key), model, options, n), most_work=64 * WORK)
    parts = []
    while source.tagged < n:
        if source.size > _TRIED and source.tagged < _RAREST * source.size:
            raise InputError(
                "hardly any state lets a customer in; use solve or analyse with percentile"
            )
        wanted = (n - source.tagged) * (source.size + 1) / (source.tagged + 1)
        parts += [_rows(names, visits) for _, visits in source.more(math.ceil(1.02 * wanted))]
    arrays = {name: np.concatenate([part[name] for part in parts])[:n] for name in parts[0]}
    return CustomerTimes(queues=names.queues, **arrays)


def _rows(names: MetricSet, visits: Visits) -> dict[str, np.ndarray]:
    """The arrays of `CustomerTimes`, from each customer's visits in the order that it made them."""
    queues, classes = len(names.queues), len(names.chains)
    customers, row = np.unique(visits.customer, return_inverse=True)
    # A cell is a customer at a queue.
    cell = row * queues + visits.place // classes
    cells = len(customers) * queues
    visited, earliest = np.unique(cell, return_index=True)

    def at_first_visit(times: np.ndarray) -> np.ndarray:
        firsts = np.full(cells, np.nan)
        firsts[visited] = times[earliest]
        return firsts.reshape(-1, queues)

    class_index = np.zeros(len(customers), np.int32)
    class_index[row] = visits.place % classes
    return {
        "system_response_time": np.bincount(row, visits.stayed, len(customers)),
        "completed": np.bincount(row, visits.finished, len(customers)) > 0,
        "class_index": class_index,
        "waiting_time": at_first_visit(visits.waited),
        "response_time": at_first_visit(visits.stayed),
        "total_waiting_time": np.bincount(cell, visits.waited, cells).reshape(-1, queues),
        "visits": np.bincount(cell, minlength=cells).reshape(-1, queues),
    }
