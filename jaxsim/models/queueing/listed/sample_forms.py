"""The form of a sample of a general network that has no product form.

It begins with the customers in each place, and is the same whichever method drew it. Then come a
row of the listed states; or else a row of each queue's local states; or else a tandem's occupancy.
"""

from functools import lru_cache
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.models.chains.solved import rows_among
from jaxsim.models.queueing.figures import QueueTotals
from jaxsim.models.queueing.listed.counting import QUICK_STATES, state_estimate
from jaxsim.models.queueing.listed.listing import Listing, full_listing, listing
from jaxsim.models.queueing.listed.local_chains import fitting_chains, local_chains, local_rows
from jaxsim.models.queueing.listed.local_readings import local_reading
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.tandem import occupancy
from jaxsim.models.queueing.tandem.counters import Tandem, tandem_of


def sampled_listing(spec: NetworkSpec) -> Listing | None:
    """The states, if samples are among them. A form must never change, so the estimate of their
    number, which may, decides only where there would be no samples at all."""
    return listing(spec) or (None if _couples_unlisted(spec) else full_listing(spec))


def drawn_listing(spec: NetworkSpec) -> Listing | None:
    """The states, if samples are drawn from them: not where coupling gives those much sooner."""
    quick = state_estimate(spec) <= QUICK_STATES
    return full_listing(spec) if quick else sampled_listing(spec)


@lru_cache(maxsize=1)
def of_listed(spec: NetworkSpec) -> np.ndarray:
    """The sample that stands for each listed state."""
    listed = cast(Listing, full_listing(spec))
    if sampled_listing(spec):
        return listed.states
    if _has_local_rows(spec):
        return np.column_stack([listed.states[:, :-1], local_rows(spec)]).astype(np.int32)
    return occupancy.occupancies(cast(Tandem, tandem_of(spec)), listed.arrangements)


def further_columns(spec: NetworkSpec) -> tuple[str, ...]:
    """The names of the entries after the customers."""
    if sampled_listing(spec):
        return ("arrangement",)
    if _has_local_rows(spec):
        return tuple(f"arrangement of {name}" for name in spec.names)
    return occupancy.further_columns(found) if isinstance(found := tandem_of(spec), Tandem) else ()


def reading_of(spec: NetworkSpec, state: Array, rates: Array) -> QueueTotals:
    """Of a sample, or of one of the solver's states, which are always listed."""
    if jnp.shape(state) == (len(spec.places) + 1,) and (listed := full_listing(spec)):
        return listed.reading(spec, state, rates)
    if _has_local_rows(spec):
        return local_reading(spec, state[-len(spec.names) :], rates)
    if isinstance(tandem := tandem_of(spec), Tandem):
        return occupancy.tandem_reading(tandem, state, rates)
    return QueueTotals()


def from_local_rows(spec: NetworkSpec, rows: Array) -> Array:
    if listed := sampled_listing(spec):
        return jnp.asarray(listed.states)[rows_among(local_rows(spec), rows)]
    slots = [slot for place in spec.places for slot in place.route_slots]
    no_rates = jnp.zeros(3 * len(spec.places) + max(slots, default=-1) + 1)
    present = local_reading(spec, rows, no_rates).present
    return jnp.append(present.astype(jnp.int32), rows)


def from_counters(tandem: Tandem, counters: Array) -> Array:
    spec, found = tandem.spec, occupancy.occupancy_of(tandem, counters)
    if listed := sampled_listing(spec):
        return jnp.asarray(listed.states)[occupancy.listed_row(tandem, listed.arrangements, found)]
    if not _has_local_rows(spec):
        return found
    rows = occupancy.local_rows(tandem, fitting_chains(spec)[1], found)
    return jnp.append(found[: len(rows)], rows)


def from_counts(spec: NetworkSpec, counts: Array) -> Array:
    """For a network in which the counts say all: no phases, no holding, and no order of classes."""
    counts = counts.ravel()
    if listed := sampled_listing(spec):
        return jnp.asarray(listed.states)[rows_among(listed.states[:, :-1], counts)]
    if _has_local_rows(spec):
        rows = []
        for queue, chain in enumerate(fitting_chains(spec)[1]):
            lengths = [
                len(each.lines[queue].serving + each.lines[queue].waiting) for each in chain.states
            ]
            rows.append(jnp.asarray(np.argsort(lengths), jnp.int32)[counts[queue]])
        return jnp.append(counts, jnp.stack(rows))
    if isinstance(tandem := tandem_of(spec), Tandem):
        return jnp.concatenate([counts, 0 * counts, jnp.minimum(counts, tandem.servers)])
    return counts


def _couples_unlisted(spec: NetworkSpec) -> bool:
    return isinstance(tandem_of(spec), Tandem) or _has_local_rows(spec)


def _has_local_rows(spec: NetworkSpec) -> bool:
    return not isinstance(local_chains(spec), str)
