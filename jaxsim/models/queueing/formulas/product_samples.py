"""Direct samples of a BCMP network: its closed chains, its open customers, then the classes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse, special

from jaxsim.core.arrays import Flag, dot
from jaxsim.core.callbacks import on_host
from jaxsim.core.sampler import Options, Sampler, Samples, Shapes, direct_samples
from jaxsim.models.queueing.counts import layout
from jaxsim.models.queueing.counts.closed.states import ClosedStates
from jaxsim.models.queueing.counts.closed.tilted import TiltedSampler
from jaxsim.models.queueing.figures import QueueTotals
from jaxsim.models.queueing.formulas.product_form import ProductForm, product_reading
from jaxsim.models.queueing.formulas.product_structure import Routing, first_places, structure
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.loads import flows, top_speeds
from jaxsim.models.queueing.spec.parts import Group, Rates
from jaxsim.variates.stream import Stream, stream_of
from jaxsim.variates.uniform import jax_key

# Beyond the times that the closed chains' trials use.
_OWN_TIME = np.uint32(1 << 31)
# The largest table of visits, from each place of entry to every place.
_MOST_TABULATED = 1 << 16


class _QueueLaws(NamedTuple):
    closed: Array  # [queues, cells], as logs
    parts: Array  # [queues, closed customers, parts], as logs: see `ProductForm.open_weights`
    loads: Array  # of the open classes: per unit of top speed, or else the Poisson mean
    shares: Array


class ProductSampler(Sampler[tuple[_QueueLaws, object]]):
    """Its plan is worked out on the host, in float64. `finish` is applied to each state."""

    chunk = 1 << 14

    def __init__(
        self,
        spec: NetworkSpec,
        rates: Rates,
        valid: Flag,
        finish: Callable[[Array], object],
    ) -> None:
        self.spec, self.rates, self.valid, self.finish = spec, rates, valid, finish
        self.structure = structure(spec)

    def state_shape(self) -> Shapes:
        return jax.eval_shape(self.finish, jnp.zeros(self.spec.state_shape, jnp.int32))

    def plan(self, root: Array, options: Options) -> tuple[_QueueLaws, object]:
        totals, steady, queues = (
            self.structure.totals,
            self.structure.steady_from,
            self.spec.shape[0],
        )
        shapes = (
            (queues, np.prod(totals + 1)),
            (queues, totals.sum() + 2, 2 * steady.max() + 1),
            queues,
            self.spec.shape,
        )
        like = _QueueLaws(*map(np.zeros, shapes))  # type: ignore[arg-type]

        def laws(
            arrival_rate: np.ndarray, service_rate: np.ndarray, route: np.ndarray, valid: np.ndarray
        ) -> _QueueLaws:
            if not valid:
                return like
            form = ProductForm(self.spec.with_routes(route), arrival_rate, service_rate)
            parts = like.parts - np.inf
            for queue in range(queues):
                weights = special.log_softmax(form.open_weights(queue), axis=1)
                parts[queue, :, : weights.shape[1]] = weights
            loads = form.demands[:, -1] / np.where(steady > 1, top_speeds(self.spec), 1)
            return _QueueLaws(np.log(form.independent[0].clip(1e-300)), parts, loads, form.shares)

        rates = lax.stop_gradient(self.rates)
        found = on_host(laws, like, rates.arrival, rates.service, rates.route, self.valid)
        found = jax.tree.map(lambda leaf: leaf.astype(jnp.float32), found)
        return found, self._closed(found).plan(root, options) if len(totals) else None

    def draw(
        self, root: Array, plan: tuple, first: Array, count: Array, rows: int, options: Options
    ) -> Samples:
        drawn = direct_samples(jnp.zeros((rows, self.spec.shape[0], 0), jnp.int32), self.valid)
        if len(self.structure.totals):
            drawn = self._closed(plan[0]).draw(root, plan[1], first, count, rows, options)
        streams = stream_of(root, first + jnp.arange(rows, dtype=jnp.uint32))
        counts = jax.vmap(self._counts, (None, 0, 0))(plan[0], streams, drawn.states.clip(0))
        counts = jnp.where(drawn.coalesced[:, None, None], counts, -1)
        return replace(
            drawn, states=jax.vmap(self.finish)(counts.reshape(rows, *self.spec.state_shape))
        )

    def _closed(self, laws: _QueueLaws) -> TiltedSampler:
        """For a network with one class for each closed chain."""
        queues, chains = range(self.spec.shape[0]), range(len(self.structure.totals))
        plain = layout.Layout(
            tuple(
                layout.CountedQueue(str(queue), capacity=None, servers=1, blocks=True)
                for queue in queues
            ),
            tuple((queue, queue, chain) for queue in queues for chain in chains),
            tuple(map(str, chains)),
            (Group(tuple(queues), tuple(self.structure.totals.tolist())),),
        )
        return TiltedSampler(ClosedStates(plain), laws.closed, self.valid, lambda counts: counts)

    def _counts(self, laws: _QueueLaws, stream: Stream, closed: Array) -> Array:
        keys = [jax_key(stream, _OWN_TIME, slot) for slot in range(4)]
        steady, groups = self.structure.steady_from.astype(np.int32), self.structure.groups
        opened = 0 * (held := closed.sum(axis=1, dtype=jnp.int32))
        if not self.spec.closed.all():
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


def _route_matrix(spec: NetworkSpec, traced_chances: Array) -> Array:
    """`[places, places + 1]`: the chance of each route, with that of leaving last."""
    fixed, slots = np.zeros((len(spec.places), len(spec.places) + 1)), []
    for origin, place in enumerate(spec.places):
        for at, (target, chance) in enumerate(place.routes):
            if place.route_slots:
                slots.append((origin, target, place.route_slots[at]))
            else:
                fixed[origin, target] = chance
    origins, targets, positions = np.array(slots, np.int32).T
    return (
        jnp.asarray(fixed, traced_chances.dtype).at[origins, targets].set(traced_chances[positions])
    )


def _balanced_flows(moves: Array, coming: Array) -> Array:
    solved = jnp.linalg.solve(jnp.eye(len(moves), dtype=moves.dtype) - moves.T, coming.ravel())
    return solved.reshape(coming.shape)


def _sparse_flows(moves: sparse.csr_array, arrivals: Array) -> Array:
    """`flows` for arrivals that may be traced. It is solved on the host, as is its derivative."""
    links = moves.tocoo()

    def balance(coming: Array) -> Array:
        return coming.at[links.col].add(-coming[links.row] * links.data.astype(coming.dtype))

    def solve(matrix: sparse.csr_array, _: object, given: Array) -> Array:
        return on_host(partial(flows, matrix), given, given, throw=False).astype(given.dtype)

    forwards, backwards = partial(solve, moves), partial(solve, moves.T.tocsr())
    return lax.custom_linear_solve(balance, jnp.asarray(arrivals), forwards, backwards)


def routing_of(spec: NetworkSpec, rates: Rates) -> Routing:
    """With the chances in `rates` for any routes that are traced."""
    if not spec.has_traced_routes:
        return Routing.of(spec)
    matrix, form = _route_matrix(spec, rates.route), structure(spec)
    first = first_places(spec, form.groups, len(form.totals))
    is_passed = np.tile(spec.closed, len(spec.names)) & (first.ravel() == 0)
    visits = _balanced_flows(
        jnp.where(is_passed[None], matrix[:, :-1], 0), jnp.asarray(first, matrix.dtype)
    )
    of_chain = jnp.where(form.groups[:, None] == form.groups, visits.sum(axis=0)[None], 0).sum(1)
    queues = np.arange(len(spec.names))
    return Routing(
        closed_visits=visits / jnp.where(of_chain > 0, of_chain, 1)[None],
        returns=matrix[:, :-1].reshape(*spec.shape, *spec.shape)[queues, :, queues],
        exits=matrix[:, -1].reshape(spec.shape),
    )


def open_flows(spec: NetworkSpec, rates: Rates) -> Array:
    """The customers of open classes who come to each place in a unit of time."""
    if spec.has_traced_routes:
        is_open = np.tile(~spec.closed, len(spec.names))
        moves = jnp.where(is_open[None], _route_matrix(spec, rates.route)[:, :-1], 0)
        return _balanced_flows(moves, rates.arrival)
    entries = np.flatnonzero([bool(place.arrivals) for place in spec.places])
    moves = spec.moves.multiply(np.tile(~spec.closed, spec.shape[0])[None]).tocsr()
    if len(entries) * len(spec.places) > _MOST_TABULATED:
        return _sparse_flows(moves, rates.arrival.ravel()).reshape(spec.shape)
    visits = [flows(moves, np.eye(1, len(spec.places), int(entry))[0]) for entry in entries]
    visits_of_each = np.reshape(visits, (len(entries), len(spec.places)))
    coming = dot(rates.arrival.ravel()[entries], jnp.asarray(visits_of_each))
    return jnp.reshape(coming, spec.shape)


def log_demands(spec: NetworkSpec, rates: Rates) -> Array:
    """For each place, what one more customer adds to the log of a state's weight, but for terms
    that no rate changes."""
    visits = open_flows(spec, rates) + routing_of(spec, rates).closed_visits
    visits, service = (jnp.where(each > 0, each, 1) for each in (visits, rates.service))
    return (jnp.log(visits) - jnp.log(service)).ravel()


def state_reading(spec: NetworkSpec, rates: Rates, state: Array) -> QueueTotals:
    """A reading with the right mean. Given the counts, every order is equally likely."""
    counts, form = state.reshape(spec.shape).astype(float), structure(spec)
    lengths = counts.sum(axis=1, keepdims=True)
    servers = np.array([station.servers for station in spec.stations], np.int32)
    longest = max(len(station.speeds) for station in spec.stations)
    table = jnp.array([np.take(s.speeds, np.arange(longest), mode="clip") for s in spec.stations])
    speeds = jnp.take_along_axis(
        table, (lengths.astype(jnp.int32) - 1).clip(0, longest - 1), axis=1
    )
    busy = counts * jnp.minimum(lengths, servers) / jnp.maximum(lengths, 1)
    served, routing = busy * speeds * rates.service, routing_of(spec, rates)
    # Services that take no time keep step with the others of their chain.
    same = form.groups[:, None] == form.groups
    timed = jnp.where(spec.instant, 0, routing.closed_visits).sum(axis=0)
    timed, total = (jnp.where(same, each[None], 0).sum(axis=1) for each in (timed, served.sum(0)))
    cycles = total / jnp.where(timed > 0, timed, 1)
    completed = served
    if spec.instant.any():
        instant = open_flows(spec, rates) + routing.closed_visits * cycles[None]
        completed = jnp.where(spec.instant, instant, served)
    drawn_at_once = 1 / (jnp.maximum(lengths - servers, 0) + 1)
    passing = (
        routing.return_chances(spec, "lifo")
        + routing.return_chances(spec, "random") * drawn_at_once
    )
    delayed = served * (lengths > servers) * (1 - passing)
    return product_reading(jnp, spec, routing, counts, busy, completed, delayed)
