"""Direct samples of a BCMP network: its closed chains, its open customers, then the classes."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxsim.core.arrays import Flag, dot
from jaxsim.core.callbacks import on_host
from jaxsim.core.sampler import Options, Sampler, Samples, Shapes, direct_samples
from jaxsim.models.queueing import layout
from jaxsim.models.queueing.closed.states import ClosedStates
from jaxsim.models.queueing.closed.tilted import TiltedSampler
from jaxsim.models.queueing.figures import Reading
from jaxsim.models.queueing.general.design import Design
from jaxsim.models.queueing.general.loads import flows, top_speeds
from jaxsim.models.queueing.general.product_form import (
    ProductForm,
    product_reading,
    return_chances,
    structure,
)
from jaxsim.variates.stream import Stream, stream_of
from jaxsim.variates.uniform import jax_key

# Beyond the times that the closed chains' trials use.
_OWN_TIME = np.uint32(1 << 31)


class _Laws(NamedTuple):
    closed: Array  # [queues, cells], as logs
    parts: Array  # [queues, closed customers, parts], as logs: see `ProductForm.open_weights`
    loads: Array  # of the open classes: per unit of top speed, or else the Poisson mean
    shares: Array


class ProductSampler(Sampler[tuple[_Laws, object]]):
    """Its plan is worked out on the host, in float64. `finish` is applied to each state."""

    chunk = 1 << 14

    def __init__(
        self,
        design: Design,
        rates: tuple[Array, Array],
        valid: Flag,
        finish: Callable[[Array], object],
    ) -> None:
        self.design, self.rates, self.valid, self.finish = design, rates, valid, finish
        self.structure = structure(design)

    def state_shape(self) -> Shapes:
        return jax.eval_shape(self.finish, jnp.zeros(self.design.state_shape, jnp.int32))

    def plan(self, root: Array, options: Options) -> tuple[_Laws, object]:
        totals, steady, queues = (
            self.structure.totals,
            self.structure.steady_from,
            self.design.shape[0],
        )
        shapes = (
            (queues, np.prod(totals + 1)),
            (queues, totals.sum() + 2, 2 * steady.max() + 1),
            queues,
            self.design.shape,
        )
        like = _Laws(*map(np.zeros, shapes))  # type: ignore[arg-type]

        def laws(arrival_rate: np.ndarray, service_rate: np.ndarray, valid: np.ndarray) -> _Laws:
            if not valid:
                return like
            form, parts = ProductForm(self.design, arrival_rate, service_rate), like.parts - np.inf
            for queue in range(queues):
                weights = special.log_softmax(form.open_weights(queue), axis=1)
                parts[queue, :, : weights.shape[1]] = weights
            loads = form.demands[:, -1] / np.where(steady > 1, top_speeds(self.design), 1)
            return _Laws(np.log(form.independent[0].clip(1e-300)), parts, loads, form.shares)

        found = on_host(laws, like, *lax.stop_gradient(self.rates), self.valid)
        found = jax.tree.map(lambda leaf: leaf.astype(jnp.float32), found)
        return found, self._closed(found).plan(root, options) if len(totals) else None

    def draw(
        self, root: Array, plan: tuple, first: Array, count: Array, rows: int, options: Options
    ) -> Samples:
        drawn = direct_samples(jnp.zeros((rows, self.design.shape[0], 0), jnp.int32), self.valid)
        if len(self.structure.totals):
            drawn = self._closed(plan[0]).draw(root, plan[1], first, count, rows, options)
        streams = stream_of(root, first + jnp.arange(rows, dtype=jnp.uint32))
        counts = jax.vmap(self._counts, (None, 0, 0))(plan[0], streams, drawn.states.clip(0))
        counts = jnp.where(drawn.coalesced[:, None, None], counts, -1)
        return replace(
            drawn, states=jax.vmap(self.finish)(counts.reshape(rows, *self.design.state_shape))
        )

    def _closed(self, laws: _Laws) -> TiltedSampler:
        """For a network with one class for each closed chain."""
        queues, chains = range(self.design.shape[0]), range(len(self.structure.totals))
        plain = layout.Layout(
            tuple(layout.Station(str(queue), None, 1, True) for queue in queues),
            tuple((queue, queue, chain) for queue in queues for chain in chains),
            tuple(map(str, chains)),
            (layout.Group(tuple(queues), tuple(self.structure.totals.tolist())),),
        )
        return TiltedSampler(ClosedStates(plain), laws.closed, self.valid, lambda counts: counts)

    def _counts(self, laws: _Laws, stream: Stream, closed: Array) -> Array:
        keys = [jax_key(stream, _OWN_TIME, slot) for slot in range(4)]
        steady, groups = self.structure.steady_from.astype(np.int32), self.structure.groups
        opened = 0 * (held := closed.sum(axis=1, dtype=jnp.int32))
        if not self.design.closed.all():
            part = jax.random.categorical(keys[0], laws.parts[np.arange(len(held)), held]).astype(
                jnp.int32
            )
            beyond = (part >= steady) & (steady > 1)
            shape = jnp.where(beyond, held + steady - part + 1, 1).astype(jnp.float32)
            mixed = (
                jax.random.gamma(keys[1], shape, dtype=jnp.float32) * laws.loads / (1 - laws.loads)
            )
            more = jax.random.poisson(
                keys[2], jnp.where(steady > 1, mixed * beyond, laws.loads), dtype=jnp.int32
            )
            opened = more + jnp.where(beyond, 2 * steady - part, (part - held) * (steady > 1))
        totals = jnp.column_stack([closed, opened])
        if len(set(groups.tolist())) == len(groups):
            return totals[:, groups]
        members = groups == np.arange(totals.shape[1])[:, None]
        chances = jnp.where(members[None], laws.shares[:, None], 0)
        chances = jnp.where(chances.any(axis=2, keepdims=True), chances, 1 / len(groups))
        split = jax.random.multinomial(
            keys[3], totals.astype(jnp.float32), chances, dtype=jnp.float32
        )
        return split.sum(axis=1).astype(jnp.int32)


def open_flows(design: Design, arrival_rate: Array) -> Array:
    """The customers of open classes who come to each place in a unit of time."""
    entries = np.flatnonzero([bool(place.arrivals) for place in design.places])
    moves = design.moves.multiply(np.tile(~design.closed, design.shape[0])[None]).tocsr()
    visits = [flows(moves, np.eye(1, len(design.places), int(entry))[0]) for entry in entries]
    visits_of_each = np.reshape(visits, (len(entries), len(design.places)))
    coming = dot(arrival_rate.ravel()[entries], jnp.asarray(visits_of_each))
    return jnp.reshape(coming, design.shape)


def state_reading(
    design: Design, arrival_rate: Array, service_rate: Array, state: Array
) -> Reading:
    """A reading with the right mean. Given the counts, every order is equally likely."""
    counts, form = state.reshape(design.shape).astype(float), structure(design)
    lengths = counts.sum(axis=1, keepdims=True)
    servers = np.array([station.servers for station in design.stations], np.int32)
    longest = max(len(station.speeds) for station in design.stations)
    table = jnp.array([np.take(s.speeds, np.arange(longest), mode="clip") for s in design.stations])
    speeds = jnp.take_along_axis(
        table, (lengths.astype(jnp.int32) - 1).clip(0, longest - 1), axis=1
    )
    busy = counts * jnp.minimum(lengths, servers) / jnp.maximum(lengths, 1)
    served = busy * speeds * service_rate
    # Services that take no time keep step with the others of their chain.
    same = form.groups[:, None] == form.groups
    timed = np.sum(form.visits * ~design.instant, axis=0) @ same
    cycles = dot(served.sum(axis=0), jnp.asarray(same / np.where(timed > 0, timed, 1)))
    instant = open_flows(design, arrival_rate) + form.visits.copy() * cycles[None]
    completed = jnp.where(design.instant, instant, served)
    drawn_at_once = 1 / (jnp.maximum(lengths - servers, 0) + 1)
    passing = return_chances(design, "lifo") + return_chances(design, "random") * drawn_at_once
    delayed = served * (lengths > servers) * (1 - passing)
    return product_reading(jnp, design, counts, busy, completed, delayed)
