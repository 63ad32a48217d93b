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
from jaxsim.models.queueing.figures import Reading
from jaxsim.models.queueing.general.counting import QUICK_STATES, state_estimate
from jaxsim.models.queueing.general.design import Design
from jaxsim.models.queueing.general.listing import Listing, full_listing, listing
from jaxsim.models.queueing.general.local_chains import fitting_chains, local_chains, local_rows
from jaxsim.models.queueing.general.local_readings import local_reading
from jaxsim.models.queueing.tandem import occupancy
from jaxsim.models.queueing.tandem.counters import Tandem, tandem_of


def sampled_listing(design: Design) -> Listing | None:
    """The states, if samples are among them. A form must never change, so the estimate of their
    number, which may, decides only where there would be no samples at all."""
    return listing(design) or (None if _couples_unlisted(design) else full_listing(design))


def drawn_listing(design: Design) -> Listing | None:
    """The states, if samples are drawn from them: not where coupling gives those much sooner."""
    quick = state_estimate(design) <= QUICK_STATES
    return full_listing(design) if quick else sampled_listing(design)


@lru_cache(maxsize=1)
def of_listed(design: Design) -> np.ndarray:
    """The sample that stands for each listed state."""
    listed = cast(Listing, full_listing(design))
    if sampled_listing(design):
        return listed.states
    if _has_local_rows(design):
        return np.column_stack([listed.states[:, :-1], local_rows(design)]).astype(np.int32)
    return occupancy.occupancies(cast(Tandem, tandem_of(design)), listed.arrangements)


def further_columns(design: Design) -> tuple[str, ...]:
    """The names of the entries after the customers."""
    if sampled_listing(design):
        return ("arrangement",)
    if _has_local_rows(design):
        return tuple(f"arrangement of {name}" for name in design.names)
    return (
        occupancy.further_columns(found) if isinstance(found := tandem_of(design), Tandem) else ()
    )


def reading_of(design: Design, state: Array, rates: Array) -> Reading:
    """Of a sample, or of one of the solver's states, which are always listed."""
    if jnp.shape(state) == (len(design.places) + 1,) and (listed := full_listing(design)):
        return listed.reading(design, state, rates)
    if _has_local_rows(design):
        return local_reading(design, state[-len(design.names) :], rates)
    if isinstance(tandem := tandem_of(design), Tandem):
        return occupancy.tandem_reading(tandem, state, rates)
    return Reading()


def from_local_rows(design: Design, rows: Array) -> Array:
    if listed := sampled_listing(design):
        return jnp.asarray(listed.states)[rows_among(local_rows(design), rows)]
    present = local_reading(design, rows, jnp.zeros(3 * len(design.places))).present
    return jnp.append(present.astype(jnp.int32), rows)


def from_counters(tandem: Tandem, counters: Array) -> Array:
    design, found = tandem.design, occupancy.occupancy_of(tandem, counters)
    if listed := sampled_listing(design):
        return jnp.asarray(listed.states)[occupancy.listed_row(tandem, listed.arrangements, found)]
    if not _has_local_rows(design):
        return found
    rows = occupancy.local_rows(tandem, fitting_chains(design)[1], found)
    return jnp.append(found[: len(rows)], rows)


def _couples_unlisted(design: Design) -> bool:
    return isinstance(tandem_of(design), Tandem) or _has_local_rows(design)


def _has_local_rows(design: Design) -> bool:
    return not isinstance(local_chains(design), str)
