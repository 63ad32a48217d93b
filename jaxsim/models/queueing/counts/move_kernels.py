"""The kernel for a network of plain moves, on whichever form of the state takes the least work."""

import jax
import numpy as np

from jaxsim.cftp.bounds import pair_tuning
from jaxsim.cftp.kernel import BlockKernel, Tuning
from jaxsim.cftp.table_events import ComparedEvents, TableEvents
from jaxsim.models.queueing.counts.narrow import NarrowStates, narrow_type
from jaxsim.models.queueing.counts.packed import PackedPair, Packing
from jaxsim.models.queueing.counts.table import Moves
from jaxsim.variates.alias import AliasTable

# The operations of a move: for each queue of a narrow state, and for each packed word.
_PER_QUEUE, _PER_WORD = 6, 12
# Up to this many bytes, visiting every queue of all lanes at once beats indexing each lane's.
MOST_VISITED = 256


def move_kernel(
    table: AliasTable, moves: Moves, highest: np.ndarray, forward: bool = False
) -> BlockKernel | None:
    """None if the state is too large for either form. Both draw the same samples."""
    packing, narrow_bytes = Packing(highest), narrow_type(highest).itemsize
    # A CPU's instruction serves more lanes the narrower they are, and a GPU's does not.
    lane_bytes = narrow_bytes if jax.default_backend() == "cpu" else 4
    packed_work = _PER_WORD * (packing.words + 1) * 4 if packing.fits else np.inf
    states: NarrowStates | PackedPair
    if packed_work < _PER_QUEUE * len(highest) * lane_bytes:
        states = PackedPair(moves, highest)
    elif len(highest) * narrow_bytes <= MOST_VISITED:
        states = NarrowStates(moves, highest)
    else:
        return None
    past: TableEvents = TableEvents(table, states.event_of)
    if forward and packing.fits and len(moves.origin) <= ComparedEvents.MOST:
        past = ComparedEvents(table, len(moves.origin), states.event_of)
    tuning = Tuning(samples_per_lane=256) if packing.fits else pair_tuning(len(highest))
    return BlockKernel(past, states, tuning)
