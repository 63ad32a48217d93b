"""The diagram as a bound, one bit per row: arcs are `[layers, values, words, lanes]`.

An event moves the paths that pass all its guards and leaves the others. One sweep in each direction
finds, for every node, whether a path through it has so far passed them all or has failed one. That
gives the union of the sub-diagrams of paths that stay, however many guards there are.
"""

from functools import cached_property, partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.cftp.bounds import EventBound
from jaxsim.models.closed_network.layout import Layout
from jaxsim.variates.alias import AliasTable

MAX_WORDS = 1 << 20
_UNROLLED_VALUES = 16
_SELECTED_SLIDES = 4


def word_count(layout: Layout) -> int:
    """The size of one packed diagram."""
    rows = int(layout.diagram.graph.totals[-1]) + 1
    return len(layout.names) * len(layout.values) * -(-rows // 32)


class BitDiagram(EventBound):
    """Perfect sampling with diagrams, for any closed network."""

    block = 16
    turns = 16
    max_horizon = 1 << 20

    def __init__(self, table: AliasTable, layout: Layout) -> None:
        super().__init__(table)
        self.layout, self.count = layout, len(layout.values)
        #: `[layers, classes]`: the rows that one customer adds.
        self.rise = (layout.weights @ layout.strides)[layout.order]
        self.size_for(2 * word_count(layout), fewest=64)

    @cached_property
    def complete(self) -> np.ndarray:
        """The packed complete diagram."""
        return self.pack(np.asarray(self.layout.diagram.arcs))

    def pack(self, present: np.ndarray) -> np.ndarray:
        """The packed form of a diagram's arcs."""
        graph = self.layout.diagram.graph
        rows = np.zeros((graph.layers, self.count, 32 * (graph.totals[-1] // 32 + 1)), bool)
        rows[self._arc_places()] = present
        return np.packbits(rows, axis=-1, bitorder="little").view(np.uint32)

    def unpack(self, words: Any) -> np.ndarray:
        """The arcs of a packed diagram."""
        rows = np.unpackbits(np.ascontiguousarray(words).view(np.uint8), axis=-1, bitorder="little")
        return rows[self._arc_places()].astype(bool)

    def _arc_places(self) -> tuple[np.ndarray, ...]:
        graph = self.layout.diagram.graph
        return graph.layer, graph.value_table[graph.layer, graph.choice], graph.totals[graph.origin]

    @cached_property
    def tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By event and layer: a bit for each value that passes, and how values and rows shift."""
        layout, events = self.layout, self.layout.events
        layer, count = np.argsort(layout.order)[events.queue], len(events.kind)
        passes = np.ones((count, len(layout.names), -(-self.count // 32) * 32), bool)
        for event in range(count):
            allowed = layout.allows(np, layout.values[:, None].repeat(layer.shape[1], 1), event)
            np.logical_and.at(passes[event, :, : self.count], layer[event], allowed.T)
        change = np.zeros((count, len(layout.names)), np.int32)
        np.add.at(change, (np.arange(count)[:, None], layer), events.change)
        value_strides = np.cumprod(np.append(1, layout.values[-1][:0:-1] + 1))[::-1]
        value_shift = change * value_strides[events.kind, None]
        rows = change * self.rise.T[events.kind]
        row_shift = np.cumsum(rows, axis=1) - rows
        masks = np.packbits(passes, axis=-1, bitorder="little").view(np.uint32)
        return masks, value_shift.astype(np.int32), row_shift.astype(np.int32)

    def widest(self, path: None) -> Array:
        return jnp.asarray(self.complete)

    def advance(self, bounds: Array, events: Array) -> Array:
        rows = tuple(jnp.moveaxis(jnp.asarray(table)[events], 1, -1) for table in self.tables)
        return lax.scan(lambda arcs, event: (self._step(arcs, *event), None), bounds, rows)[0]

    def _step(self, arcs: Array, masks: Array, value_shift: Array, row_shift: Array) -> Array:
        value = np.arange(self.count, dtype=np.uint32)

        codes = (self.rise @ self.layout.values.T).astype(np.int32)
        layers = arcs, masks, None if np.all(codes == codes[0]) else jnp.asarray(codes)

        def shifted(words: Array, sign: int, own: Any) -> Array:
            """By each value's rows, which are constants unless they differ between layers."""
            return _shift_rows(words, sign * (codes[0] if own is None else own), sign * codes)

        def passing(masks: Array) -> Array:
            word = masks if masks.shape[-2] == 1 else masks[..., value // 32, :]
            bit = (value % 32).reshape(*[1] * (masks.ndim - 2), -1, 1)
            return -((word >> bit) & 1)[..., None, :]

        def forwards(sets: Array, layer: Any) -> tuple[Array, Array]:
            arcs, passes = layer[0], passing(layer[1])
            clean, failed = arcs & sets[:1] & passes, arcs & (sets[1:] | ~passes)
            return jnp.stack([_union(shifted(part, 1, layer[2])) for part in (clean, failed)]), sets

        def backwards(sets: Array, layer: Any) -> tuple[Array, tuple[Array, Array]]:
            (arcs, masks, own), before = layer
            clean, failed = (shifted(sets[index][None], -1, own) for index in (0, 1))
            clean, failed = arcs & clean & passing(masks), arcs & (failed | ~passing(masks))
            parts = failed | arcs & before[1:], clean & before[:1]
            return jnp.stack([_union(clean), _union(failed)]), parts

        def shift_each(moving: Array, shifts: Array, table: np.ndarray, shift: Any) -> Array:
            result = moving
            for amount in np.setdiff1d(table, 0).tolist():
                chosen = shifts[..., None, None, :] == amount
                result = jnp.where(chosen, shift(moving, amount, amount), result)
            return result

        everything = jnp.full(arcs.shape[2:], 0xFFFFFFFF, jnp.uint32)
        ends = jnp.stack([everything, 0 * everything])
        before = lax.scan(forwards, ends, layers)[1]
        staying, moving = lax.scan(backwards, ends, (layers, before), reverse=True)[1]
        # A loop of its own keeps XLA from fusing the two shifts into code that it cannot vectorise.
        along_values = partial(shift_each, table=self.tables[1], shift=partial(_slide, axis=-3))
        moving = lax.map(lambda layer: along_values(*layer), (moving, value_shift))
        return staying | shift_each(moving, row_shift, self.tables[2], _shift_rows)

    def coalesced(self, bound: Array) -> Array:
        return lax.population_count(bound).sum(dtype=jnp.uint32) == len(bound)

    def state(self, bound: Array) -> Array:
        return self.layout.state_of(jnp, jnp.argmax(jnp.any(bound != 0, axis=-1), axis=-1))


def _slide(array: Array, amounts: Any, among: Any, axis: int = -2) -> Array:
    """Moves entries up `axis` by `amounts`, which are `among` those given, filling with 0."""

    def by(amount: int) -> Array:
        padding = [(0, 0, 0)] * array.ndim
        amount = max(-array.shape[axis], min(amount, array.shape[axis]))
        padding[axis] = (amount, -amount, 0)
        return lax.pad(array, np.uint32(0), padding)

    first, *others = np.unique(among).tolist()
    if len(others) < _SELECTED_SLIDES:  # measured: five times as fast as the gather below
        return reduce(
            lambda rest, amount: jnp.where(amounts == amount, by(amount), rest), others, by(first)
        )
    source = np.arange(array.shape[axis]).reshape(*[1] * (array.ndim - 2), -1, 1) - amounts
    inside = (source >= 0) & (source < array.shape[axis])
    return jnp.where(inside, jnp.take_along_axis(array, source * inside, axis), 0)


def _shift_rows(words: Array, amounts: Any, among: Any) -> Array:
    """Shifts rows by `amounts`, one per value or one for all. They are `among` those given."""
    shape = np.shape(amounts)
    amounts = (amounts if shape else np.int32(amounts)).reshape(
        *[1] * (words.ndim - 2 - len(shape)), *shape, 1, 1
    )
    if words.shape[-2] == 1:
        sizes = abs(amounts).astype(np.uint32)
        return words << sizes if np.max(among) > 0 else words >> sizes
    whole, part, wholes = (
        amounts // 32,
        (amounts % 32).astype(np.uint32),
        np.floor_divide(among, 32),
    )
    return _slide(words, whole, wholes) << part | _slide(words, whole + 1, wholes + 1) >> (
        32 - part
    )


def _union(sets: Array) -> Array:
    if len(sets) <= _UNROLLED_VALUES:
        return reduce(jnp.bitwise_or, sets)
    return jnp.bitwise_or.reduce(sets, axis=0)
