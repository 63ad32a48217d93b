"""The diagram as a bound, one bit per row: arcs are `[layers, values, words, lanes]`.

An event moves the paths that pass all its guards and leaves the others. One sweep in each direction
finds, for every node, whether a path through it has so far passed them all or has failed one. That
gives the union of the sub-diagrams of paths that stay, however many guards there are.
"""

from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.cftp.bound import Bound
from jaxsim.cftp.kernel import BlockKernel, Tuning
from jaxsim.cftp.table_events import TableEvents
from jaxsim.core.arrays import Values
from jaxsim.models.queueing.counts.closed.states import ClosedStates
from jaxsim.models.queueing.counts.lowering import tables_of
from jaxsim.variates.alias import AliasTable

MAX_WORDS = 1 << 20
_UNROLLED_VALUES = _UNROLLED_LAYERS = 16
_SELECTED_SLIDES = 4


class _Effect(NamedTuple):
    """What one event does in each layer of the diagram."""

    masks: Array  # a bit for each value that passes its guards
    value_shift: Array
    row_shift: Array


#: A layer's arcs, its masks, and the rows that its values add if those differ between layers.
_Layer = tuple[Array, Array, Array | None]


def word_count(states: ClosedStates) -> int:
    """The size of one packed diagram."""
    rows = int(states.totals @ states.strides) + 1
    return len(states.order) * states.cell_count * -(-rows // 32)


def diagram_kernel(table: AliasTable, states: ClosedStates) -> BlockKernel:
    bound = BitDiagram(states)
    tuning = Tuning(block=16, samples_per_lane=16, max_horizon=1 << 20, registers=2)

    # On a GPU each turn of a loop over layers costs several launches, which unrolling merges.
    unroll = jax.default_backend() != "cpu" and len(states.order) <= _UNROLLED_LAYERS

    def apply(arcs: Array, events: Array) -> Array:
        effects = (jnp.moveaxis(jnp.asarray(column)[events], 1, -1) for column in bound.effects)

        def step(arcs: Array, effect: _Effect) -> tuple[Array, None]:
            return bound.move(arcs, effect, unroll), None

        return lax.scan(step, arcs, _Effect(*effects))[0]

    tuning = tuning.for_entries(2 * word_count(states), fewest=64)
    return BlockKernel(TableEvents(table), bound, tuning, apply)


class BitDiagram(Bound[Array, Array, Array]):
    """Perfect sampling with diagrams, for any closed network."""

    steps_all_lanes = True

    def __init__(self, states: ClosedStates) -> None:
        self.states = states
        self.count = len(states.values)
        #: `[layers, classes]`: the rows that one customer adds.
        self.rise = (states.weights @ states.strides)[states.order]

    @cached_property
    def complete(self) -> np.ndarray:
        """The packed complete diagram."""
        return self.pack(np.asarray(self.states.diagram.arcs))

    def pack(self, present: np.ndarray) -> np.ndarray:
        """The packed form of a diagram's arcs."""
        graph = self.states.diagram.graph
        rows = np.zeros((graph.layers, self.count, 32 * (graph.totals[-1] // 32 + 1)), bool)
        rows[self._arc_places()] = present
        return np.packbits(rows, axis=-1, bitorder="little").view(np.uint32)

    def unpack(self, words: Values) -> np.ndarray:
        """The arcs of a packed diagram."""
        rows = np.unpackbits(np.ascontiguousarray(words).view(np.uint8), axis=-1, bitorder="little")
        return rows[self._arc_places()].astype(bool)

    def _arc_places(self) -> tuple[np.ndarray, ...]:
        graph = self.states.diagram.graph
        return graph.layer, graph.value_table[graph.layer, graph.choice], graph.totals[graph.origin]

    @cached_property
    def effects(self) -> tuple[np.ndarray, ...]:
        """The fields of `_Effect`, for every event."""
        states = self.states
        values = self.states.values
        terms, sums = tables_of(states.layout).events[:2]
        layer_of = np.argsort(states.order)
        classes = values.shape[1]
        passes = np.ones((len(terms.place), len(layer_of), -(-self.count // 32) * 32), bool)
        for event, allowed in enumerate(passes[..., : self.count]):
            queue, kind = np.divmod(terms.place[event], classes)
            within = (terms.low[event] <= values[:, kind]) & (values[:, kind] <= terms.high[event])
            np.logical_and.at(allowed, layer_of[queue], within.T)
            queue, kind = np.divmod(sums.places[event], classes)  # each sum is over one queue
            fits = (values[:, kind] * sums.weights[event]).sum(axis=-1) <= sums.most[event]
            np.logical_and.at(allowed, layer_of[queue[:, 0]], fits.T)
        queue, kind = np.divmod(terms.place, classes)
        places = np.arange(len(passes))[:, None], layer_of[queue]
        value_strides = np.cumprod(np.append(1, values[-1][:0:-1] + 1))[::-1]
        value_shift, rows = np.zeros((2, *passes.shape[:2]), np.int32)
        np.add.at(value_shift, places, terms.change * value_strides[kind])
        np.add.at(rows, places, terms.change * self.rise[places[1], kind])
        masks = np.packbits(passes, axis=-1, bitorder="little").view(np.uint32)
        return masks, value_shift, np.cumsum(rows, axis=1, dtype=np.int32) - rows

    def widest(self, path: None) -> Array:
        return jnp.asarray(self.complete)

    def step(self, bound: Array, event: Array) -> Array:
        effect = (jnp.moveaxis(jnp.asarray(column)[event], 0, -1) for column in self.effects)
        return self.move(bound, _Effect(*effect))

    def move(self, arcs: Array, effect: _Effect, unroll: bool = False) -> Array:
        masks, value_shift, row_shift = effect
        value = np.arange(self.count, dtype=np.uint32)

        codes = (self.rise @ self.states.values.T).astype(np.int32)
        layers = arcs, masks, None if np.all(codes == codes[0]) else jnp.asarray(codes)

        def shifted(words: Array, sign: int, own: Array | None) -> Array:
            """Shifts by each value's rows, which are constants unless layers differ in them."""
            return _shift_rows(words, sign * (codes[0] if own is None else own), sign * codes)

        def passing(masks: Array) -> Array:
            word = masks if masks.shape[-2] == 1 else masks[..., value // 32, :]
            bit = (value % 32).reshape(*[1] * (masks.ndim - 2), -1, 1)
            return -((word >> bit) & 1)[..., None, :]

        def forwards(sets: Array, layer: _Layer) -> tuple[Array, Array]:
            arcs = layer[0]
            passes = passing(layer[1])
            clean = arcs & sets[:1] & passes
            failed = arcs & (sets[1:] | ~passes)
            return jnp.stack([_union(shifted(part, 1, layer[2])) for part in (clean, failed)]), sets

        def backwards(
            sets: Array, layer: tuple[_Layer, Array]
        ) -> tuple[Array, tuple[Array, Array]]:
            (arcs, masks, own), before = layer
            clean, failed = (shifted(sets[index][None], -1, own) for index in (0, 1))
            clean = arcs & clean & passing(masks)
            failed = arcs & (failed | ~passing(masks))
            parts = failed | arcs & before[1:], clean & before[:1]
            return jnp.stack([_union(clean), _union(failed)]), parts

        def shift_each(
            moving: Array, shifts: Array, table: np.ndarray, shift: Callable[..., Array]
        ) -> Array:
            result = moving
            for amount in np.setdiff1d(table, 0).tolist():
                chosen = shifts[..., None, None, :] == amount
                result = jnp.where(chosen, shift(moving, amount, amount), result)
            return result

        everything = jnp.full(arcs.shape[2:], 0xFFFFFFFF, jnp.uint32)
        ends = jnp.stack([everything, 0 * everything])
        before = lax.scan(forwards, ends, layers, unroll=unroll)[1]
        _, parts = lax.scan(backwards, ends, (layers, before), reverse=True, unroll=unroll)
        staying, moving = parts
        # A loop of its own keeps XLA from fusing the two shifts into code that it cannot vectorise.
        along_values = partial(shift_each, table=self.effects[1], shift=partial(_slide, axis=-3))
        if unroll:
            moving = along_values(moving, value_shift)
        else:
            moving = lax.map(lambda layer: along_values(*layer), (moving, value_shift))
        return staying | shift_each(moving, row_shift, self.effects[2], _shift_rows)

    def coalesced(self, bound: Array) -> Array:
        return lax.population_count(bound).sum(dtype=jnp.uint32) == len(bound)

    def state(self, bound: Array) -> Array:
        return jnp.asarray(self.states.from_positions(jnp, jnp.argmax(jnp.any(bound != 0, -1), -1)))


def _slide(array: Array, amounts: Values | int, among: Values | int, axis: int = -2) -> Array:
    """Moves entries up `axis` by `amounts`, which are `among` those given, filling with 0."""

    def by(amount: int) -> Array:
        padding = [(0, 0, 0)] * array.ndim
        amount = max(-array.shape[axis], min(amount, array.shape[axis]))
        padding[axis] = (amount, -amount, 0)
        return lax.pad(array, np.uint32(0), padding)

    first, *others = np.unique(among).tolist()
    if len(others) < _SELECTED_SLIDES:  # measured: five times as fast as the gather below
        return reduce(
            lambda rest, each: jnp.where(amounts == each, by(each), rest), others, by(first)
        )
    source = np.arange(array.shape[axis]).reshape(*[1] * (array.ndim - 2), -1, 1) - amounts
    inside = (source >= 0) & (source < array.shape[axis])
    return jnp.where(inside, jnp.take_along_axis(array, source * inside, axis), 0)


def _shift_rows(words: Array, amounts: Values, among: np.ndarray) -> Array:
    """Shifts rows by `amounts`, one per value or one for all. They are `among` those given."""
    shape = np.shape(amounts)
    amounts = (amounts if shape else np.asarray(amounts, np.int32)).reshape(
        *[1] * (words.ndim - 2 - len(shape)), *shape, 1, 1
    )
    if words.shape[-2] == 1:
        sizes = abs(amounts).astype(np.uint32)  # type: ignore[arg-type, attr-defined]
        return words << sizes if np.max(among) > 0 else words >> sizes
    whole = amounts // 32
    part = (amounts % 32).astype(np.uint32)
    wholes = among // 32
    carried = _slide(words, whole + 1, wholes + 1) >> (32 - part)
    return _slide(words, whole, wholes) << part | carried


def _union(sets: Array) -> Array:
    if len(sets) <= _UNROLLED_VALUES:
        return reduce(jnp.bitwise_or, sets)
    return jnp.bitwise_or.reduce(sets, axis=0)
