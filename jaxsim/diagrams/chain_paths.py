"""Builds the diagram of a Markov chain's paths from a start to a target, column by column."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from jaxsim.core.abilities import HasEvents, Listable, Simulable, event_moves
from jaxsim.core.devices import in_float64
from jaxsim.core.errors import InputError, shown
from jaxsim.core.model import Model, checked_model
from jaxsim.core.pytree import is_traced
from jaxsim.core.validation import check_rates, real_array, whole_number
from jaxsim.diagrams.graph import MAX_LAYERS
from jaxsim.diagrams.hitting import Layer, PathDiagram

MAX_ARCS = 1 << 24
MAX_STATES = 500_000

#: From a state to the weight of each of its successors.
Moves = Callable[[Any], Mapping[Any, float]]
#: Checks a user's state, given with its argument's name, and converts it to the chain's form.
StateReader = Callable[[str, object], Hashable]
_TARGET = 0


def path_diagram(
    chain: Moves | ArrayLike | sparse.sparray | Model,
    start: object,
    target: object,
    steps: int,
    *,
    successors: int | None = None,
    nodes: int | None = None,
) -> PathDiagram:
    """The paths that first reach `target` within `steps` steps, and the law of that hitting time.

    Args:
        chain: A function from a state to `{successor: weight}`, a square matrix of weights, or a
            model with finitely many states. Weights are probabilities or rates: a step is drawn in
            proportion to them, and in continuous time a state is left at the rate of their sum.
        start, target: States: any hashable values, a matrix's row numbers, or a model's states.
        successors: Keep only this many successors of each node: the target, then the likeliest.
        nodes: Keep only the likeliest this many nodes in each column, besides the target.

    Returns:
        A `PathDiagram`, with the paths and with bounds on the law of the hitting time.

    >>> import jaxsim
    >>> walk = jaxsim.path_diagram(lambda n: {n - 1: 0.5, n + 1: 0.5}, 0, 1, steps=3)
    >>> walk.hit.tolist(), list(walk.paths())
    ([0.0, 0.5, 0.0, 0.125], [((0, 1), 0.5), ((0, -1, 0, 1), 0.125)])
    """
    if is_traced((chain, start, target)):
        raise InputError("path_diagram runs on the host; call it outside jit, vmap and grad")
    steps = whole_number("steps", steps, 1, MAX_LAYERS)
    if successors is not None:
        successors = whole_number("successors", successors, 1, MAX_ARCS)
    if nodes is not None:
        nodes = whole_number("nodes", nodes, 1, MAX_ARCS)
    moves, checked = _reader(chain)
    start, target = checked("start", start), checked("target", target)
    known = _Explored(moves, target, successors)
    column, mass, layers, arcs = np.array([known.number(start)]), np.ones(1), [], 0
    for _ in range(steps if start != target else 0):
        layer, column = _layer(known, column, mass, nodes)
        layers.append(layer)
        mass = (mass @ layer.arcs)[1:]
        if (arcs := arcs + layer.arcs.nnz) > MAX_ARCS:
            raise _too_large(f"{MAX_ARCS:,} arcs")
        if not len(column):
            break
    return PathDiagram(known.states, layers, steps)


class _Explored:
    """Numbers the states as they are met, and asks for the moves of each only once."""

    def __init__(self, moves: Moves, target: Hashable, successors: int | None) -> None:
        self.moves, self.successors = moves, successors
        self.states, self.numbers = [target], {target: _TARGET}
        self.rows: dict[int, tuple[np.ndarray, np.ndarray, float, float]] = {}

    def number(self, state: Hashable) -> int:
        if state not in self.numbers:
            if len(self.states) == MAX_STATES:
                raise _too_large(f"{MAX_STATES:,} states")
            self.numbers[state] = len(self.states)
            self.states.append(state)
        return self.numbers[state]

    def row(self, number: int) -> tuple[np.ndarray, np.ndarray, float, float]:
        """The successors kept, their probabilities, the probability cut, and the total rate."""
        if number not in self.rows:
            state = self.states[number]
            if not isinstance(found := self.moves(state), Mapping):
                raise InputError(f"chain gave {shown(found)}; return {{successor: weight}}")
            weights = real_array("chain's weights", list(found.values()))
            if weights.ndim != 1 or not np.all(np.isfinite(weights) & (weights >= 0)):
                raise InputError(f"chain gave {shown(found)}; use finite weights, 0 or more")
            # A state with no way out stays where it is.
            onward, weights = (list(found), weights) if weights.any() else ([state], np.ones(1))
            is_other = np.array([successor != self.states[_TARGET] for successor in onward])
            order = np.lexsort((-weights, is_other))
            order, total = order[weights[order] > 0], weights.sum()
            kept = order[: self.successors]
            numbers = np.array([self.number(onward[index]) for index in kept])
            cut = weights[order[len(kept) :]].sum() / total
            self.rows[number] = numbers, weights[kept] / total, cut, total
        return self.rows[number]


def _layer(
    known: _Explored, column: np.ndarray, mass: np.ndarray, most: int | None
) -> tuple[Layer, np.ndarray]:
    """The arcs out of `column`, and the next column."""
    onward, chances, cut, rates = zip(*map(known.row, column.tolist()), strict=True)
    origin = np.repeat(np.arange(len(column)), [len(row) for row in onward])
    reached, place = np.unique(np.concatenate([[_TARGET], *onward]), return_inverse=True)
    chance, place = np.concatenate(chances), place[1:]
    inflow = np.bincount(place, mass[origin] * chance, len(reached))
    is_kept = np.ones(len(reached), bool)
    if most is not None:
        is_kept[1 + np.argsort(-inflow[1:], kind="stable")[most:]] = False
    kept = is_kept[place]
    entries = chance[kept], (origin[kept], (np.cumsum(is_kept) - 1)[place[kept]])
    arcs = sparse.csr_array(entries, shape=(len(column), int(is_kept.sum())))
    lost = np.array(cut) + np.bincount(origin[~kept], chance[~kept], len(column))
    return Layer(column, np.array(rates), lost, arcs), reached[is_kept][1:]


def _reader(chain: Any) -> tuple[Moves, StateReader]:
    """The chain as a function, and a check that puts a user's state in the form that it takes."""
    if isinstance(chain, Model) and isinstance(chain, Listable):
        return _model_reader(chain)
    if isinstance(chain, Model):
        raise InputError(f"this {chain.describe()} lists no moves; pass a function or a matrix")
    if callable(chain):
        return chain, _hashable
    matrix = chain if sparse.issparse(chain) else real_array("chain", chain)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"chain has shape {matrix.shape}; give a square matrix or a function")
    rows = sparse.csr_array(matrix, copy=True)
    rows.sum_duplicates()

    def moves(state: int) -> dict[int, float]:
        span = slice(*rows.indptr[state : state + 2])
        return dict(zip(rows.indices[span].tolist(), rows.data[span], strict=True))

    return moves, lambda key, state: whole_number(key, state, 0, rows.shape[0] - 1)


def _model_reader(model: Listable) -> tuple[Moves, StateReader]:
    checked_model(model)
    example = model.state_space().initial if isinstance(model, Simulable) else model.states()[0]
    compiled = jax.jit(event_moves if isinstance(model, HasEvents) else type(model).moves)

    def as_key(state: np.ndarray) -> Hashable:
        return tuple(state.ravel().tolist()) if state.ndim else int(state)

    def moves(state: Hashable) -> dict[Hashable, float]:
        with in_float64():
            moved, rates = compiled(model, jnp.array(state, jnp.int32).reshape(example.shape))
        found: dict[Hashable, float] = {}
        for successor, rate in zip(np.asarray(moved), check_rates("rates", rates), strict=True):
            found[as_key(successor)] = found.get(as_key(successor), 0) + rate
        return found

    def checked(key: str, state: object) -> Hashable:
        values = real_array(key, state)
        if model.state_count() <= MAX_STATES:
            listed = model.states().reshape(-1, example.size)
            is_state = values.size == example.size and (listed == values.ravel()).all(1).any()
        else:
            is_state = values.size == example.size and np.all(values % 1 == 0)
        if not is_state:
            raise InputError(f"{key} is {shown(state)}; use a state, like {shown(as_key(example))}")
        return as_key(values.astype(np.int32).reshape(example.shape))

    return moves, checked


def _hashable(key: str, state: object) -> Hashable:
    try:
        hash(state)
    except TypeError:
        raise InputError(f"{key} is {shown(state)}; use a number, a string or a tuple") from None
    return state


def _too_large(limit: str) -> InputError:
    return InputError(f"the path diagram needs over {limit}; lower steps, successors or nodes")
