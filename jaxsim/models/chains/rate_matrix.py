"""The sparse rate matrix of a finite chain, from the transitions that the samplers use."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from jaxsim.core.abilities import Listable, ListedBySearch, SolvedOnHost
from jaxsim.core.arrays import Values
from jaxsim.core.compiling import kernel
from jaxsim.core.errors import InputError
from jaxsim.core.pytree import is_traced

MAX_STATES = 2_000_000
#: States times events times the entries of a state: the work of listing every move.
MAX_WORK = 4_000_000_000
_ENTRIES_AT_ONCE, _HOST_ENTRIES = 1 << 22, 1 << 23


def count_in_words(count: int | float) -> str:
    """A count that may have millions of digits."""
    if count == math.inf:
        return "infinitely many"
    if count < 10**15:
        return f"{count:,}"
    exponent, fraction = divmod(math.log10(count), 1)
    return f"about {10**fraction:.1f}e{exponent:.0f}"


def check_size(model: Listable) -> None:
    """Refuses a chain that is too large, before anything is built."""
    if isinstance(model, ListedBySearch) and (obstacle := model.listing_obstacle()):
        raise InputError(f"it has no exact solution, as {obstacle}; use jaxsim analyse")
    if (count := model.state_count()) > MAX_STATES:
        raise InputError(
            f"the chain has {count_in_words(count)} states, over the exact solver's limit of "
            f"{MAX_STATES:,}; make the model smaller, or use jaxsim sample"
        )


def move_entries(model: Listable, state: np.ndarray) -> int:
    """The numbers in all the states that one can move to."""
    if isinstance(model, SolvedOnHost) and not is_traced(model):
        return model.host_moves(np.asarray(state)[None])[0].size
    return jax.eval_shape(type(model).moves, model, state)[0].size


def on_host(model: object, states: np.ndarray) -> SolvedOnHost | None:
    """The model, if NumPy would be done with these states before a kernel had compiled."""
    if isinstance(model, SolvedOnHost) and isinstance(model, Listable):
        quick = len(states) * move_entries(model, states[0]) <= _HOST_ENTRIES
        return model if quick or isinstance(model, ListedBySearch) else None
    return None


def rate_matrix(model: Listable, states: NDArray[np.int32]) -> sparse.csr_array:
    """Entry (i, j) is the rate from state i to a different state j."""
    count = len(states)
    per_state = move_entries(model, states[0])
    if count * per_state > MAX_WORK:
        raise InputError(
            f"{count:,} states with {per_state // states[0].size:,} events each are too many for "
            "the exact solver; make the model smaller, or use jaxsim sample"
        )
    index = StateIndex(states)
    piece = max(1, min(count, _ENTRIES_AT_ONCE // per_state))
    blocks, host = [], on_host(model, states)
    moves = host.host_moves if host else partial(_moves, model)
    for start in range(0, count, piece):
        rows = np.arange(start, start + piece)
        moved, rates = map(np.asarray, moves(states.take(rows, 0, mode="clip")))
        size = min(piece, count - start)
        codes = index.code(moved[:size].reshape(size, rates.shape[1], -1))
        row, event = np.nonzero((rates[:size] > 0) & (codes != index.codes[rows[:size], None]))
        entries = rates[row, event], (row.astype(np.int32), index.find(codes[row, event]))
        blocks.append(sparse.csr_array(entries, shape=(size, count)))
    return sparse.vstack(blocks, format="csr")


def move_targets(model: Listable, states: NDArray[np.int32]) -> NDArray[np.int32]:
    """`[states, moves]`: the row that each move leads to, or a state's own if it cannot be made."""
    index, moved = StateIndex(states), np.asarray(_moves(model, states)[0])
    codes = index.code(moved.reshape(*moved.shape[:2], -1))
    place = np.searchsorted(index.sorted, codes).clip(max=len(states) - 1)
    own = np.arange(len(states), dtype=np.int32)[:, None]
    return np.where(index.sorted[place] == codes, index.order[place], own)


def matrix_of_moves(targets: np.ndarray, rates: np.ndarray) -> sparse.csr_array:
    """The rate matrix, from the row that each of `[states, moves]` leads to, and its rate."""
    count = len(rates)
    moves = (rates != 0) & (targets != np.arange(count)[:, None])
    starts = np.append(0, np.cumsum(moves.sum(axis=1))).astype(np.int32)
    matrix = sparse.csr_array((rates[moves], targets[moves], starts), shape=(count, count))
    matrix.sum_duplicates()
    return matrix


def recurrent_classes(rates: sparse.csr_array) -> list[NDArray[np.intp]]:
    """The rows of each, in the order of their first."""
    count, label = csgraph.connected_components(rates, connection="strong")
    origin = np.repeat(label, np.diff(rates.indptr))
    closed = np.setdiff1d(np.arange(count), origin[origin != label[rates.indices]])
    members = np.split(np.argsort(label, kind="stable"), np.cumsum(np.bincount(label))[:-1])
    return sorted((members[each] for each in closed), key=lambda rows: rows[0])


def recurrent_class(rates: sparse.csr_array, states: NDArray[np.int32]) -> NDArray[np.intp]:
    """The rows of the only recurrent class. Several have no unique stationary law."""
    if len(closed := recurrent_classes(rates)) > 1:
        first, second = (states[rows[0]].tolist() for rows in closed[:2])
        raise InputError(
            f"the chain has {len(closed):,} recurrent classes, so no single steady state: "
            f"{first} and {second} never reach each other; add a rate or a route that joins them, "
            "or solve each (jaxsim solve --each-class)"
        )
    return closed[0]


@kernel(brief=True)
def _moves(model: Listable, states: Values) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(model.moves)(jnp.asarray(states))


class StateIndex:
    """Finds a state's row from a 64-bit code: its digits, or a checked hash if they overflow."""

    def __init__(self, states: NDArray[np.int32]) -> None:
        flat = states.reshape(len(states), -1)
        sides = np.ptp(flat, axis=0).astype(np.int64) + 3  # a step out of range gets no known code
        if np.log2(sides).sum() < 62:
            self.weights = np.cumprod(np.append(1, sides[:0:-1]))[::-1]
        else:
            self.weights = np.random.default_rng(0).integers(1 << 63, size=len(sides))
        self.codes = self.code(flat)
        self.order = np.argsort(self.codes).astype(np.int32)
        self.sorted = self.codes[self.order]
        if np.any(self.sorted[1:] == self.sorted[:-1]):
            raise InputError("two of the listed states cannot be told apart")

    def code(self, flat: NDArray[np.int32]) -> NDArray[np.int64]:
        return np.einsum("...k,k->...", flat, self.weights, dtype=np.int64)

    def find(self, codes: NDArray[np.int64]) -> NDArray[np.int32]:
        place = np.searchsorted(self.sorted, codes).clip(max=len(self.sorted) - 1)
        if np.any(self.sorted[place] != codes):
            raise InputError("an event leads out of the state space; jaxsim.check shows which")
        return self.order[place]
