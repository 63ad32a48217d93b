"""A bound that keeps, for each queue, the set of its local states that are still possible.

An event moves the set of its own queue, then those of the queues that it may offer a customer to,
and then, upstream, those whose held customers it may release. A step costs about the local states
of a few queues, however many states the network has.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.cftp.bound import Bound
from jaxsim.cftp.driver import Coupling
from jaxsim.cftp.kernel import BlockKernel, Tuning
from jaxsim.cftp.past import Past
from jaxsim.core.arrays import Flag
from jaxsim.core.compiling import materialise
from jaxsim.models.queueing.listed.local_chains import (
    NO_LINK,
    LocalOutcome,
    fitting_chains,
    held_on,
)
from jaxsim.models.queueing.listed.local_readings import local_rates
from jaxsim.models.queueing.spec.description import NetworkSpec
from jaxsim.models.queueing.spec.parts import HOLD
from jaxsim.variates.alias import SLOTS, alias_table
from jaxsim.variates.stream import Stream

_NO_STATE, _WORD = -1, 1 << 32
#: The chance of a way to turn out, and its results.
Way = tuple[float, Sequence[int]]


class _Ways(NamedTuple):
    """For each row and local state, the ways that a step can turn out. One word chooses the way in
    every local state, so that like states do alike."""

    starts: np.ndarray  # [rows, ways - 1, states]: the word before each way's first
    results: np.ndarray  # [rows, ways, results, states]

    @staticmethod
    def of(rows: Sequence[Sequence[Sequence[Way]]], size: int, fields: int) -> "_Ways":
        width = max([1, *(len(ways) for row in rows for ways in row)])
        starts = np.full((max(len(rows), 1), width - 1, size), _WORD - 1, np.uint32)
        results = np.full((len(starts), width, fields, size), _NO_STATE, np.int16)
        for at, row in enumerate(rows):
            for state, ways in enumerate(row):
                total = 0.0
                for way, (chance, found) in enumerate(ways):
                    if way:
                        starts[at, way - 1, state] = min(max(round(total * _WORD), 1), _WORD) - 1
                    results[at, way, :, state] = found
                    total = total + chance
        return _Ways(starts, results)

    def draw(self, row: Array, word: Array) -> Array:
        starts, results = (jnp.asarray(table)[row] for table in self)
        found = results[0]
        for start, later in zip(starts, results[1:], strict=True):
            found = jnp.where((word > start)[None], later, found)
        return materialise(found)


def _ways(outcomes: list[LocalOutcome]) -> list[Way]:
    return [(each.chance, (each.after, each.released)) for each in outcomes]


def _joined(accepted: list[LocalOutcome], refused: list[LocalOutcome]) -> list[Way]:
    """Pairs the outcomes of acceptance and refusal. Only one happens, so any joint law will do."""
    return [(p * q, (*one, *other)) for p, one in _ways(accepted) for q, other in _ways(refused)]


class _Calls(NamedTuple):
    """For each link, masks with a bit for each number of held customers: the numbers with which one
    of them may have been released, and those with which none may have been."""

    released: Array
    kept: Array
    pending: Array


class _Events(Past[None, tuple[Array, Stream]]):
    def __init__(self, rates: Array, valid: Flag) -> None:
        self.table = alias_table(rates)
        self.valid = self.table.valid & valid

    def event(self, stream: Stream, time: Array) -> tuple[Array, Stream]:
        return self.table.draw(stream, time), stream.child(time, SLOTS)


class QueueSets(Bound[Array, tuple[Array, Stream], Array]):
    """The bound is `[queues, local states]` of truth values. `finish` makes a sample from the local
    state of each queue."""

    def __init__(self, spec: NetworkSpec, finish: Callable[[Array], Array]) -> None:
        links, chains = fitting_chains(spec)
        classes = spec.shape[1]
        self.finish = finish
        self.sizes = np.array([len(chain.states) for chain in chains])
        size = self.sizes.max()
        count = max(len(links), 1)
        clocks = sorted({clock for chain in chains for each in chain.actions for clock in each})
        self.rates = np.array([clock.rate(len(spec.places)) for clock in clocks])
        self.queues = np.array([clock.place // classes for clock in clocks], np.int32)
        peaks, rows = [], []
        for clock, queue in zip(clocks, self.queues, strict=True):
            actions = [each.get(clock, []) for each in chains[queue].actions]
            peak = max(sum(action.multiple for action in own) for own in actions)
            peaks.append(peak)
            rows.append([
                [
                    (action.multiple / peak * chance, (action.link, *results))
                    for action in own
                    for chance, results in _joined(action.accepted, action.refused)
                ]
                + [(0, (NO_LINK, state, NO_LINK, state, NO_LINK))]  # otherwise nothing happens
                for state, own in enumerate(actions)
            ])  # fmt: skip
        self.peaks = np.array(peaks, np.float32)
        self.actions = _Ways.of(rows, size, fields=5)

        self.ends = np.zeros((2, count), np.int32)  # the queues of each link
        self.held = np.zeros((2, count, size), np.int32)  # as a bit, in the local states of each
        self.holds = np.zeros(count, bool)
        offers = []
        leaves = []
        for at, link in enumerate(links):
            self.ends[:, at] = np.array(link[:2]) // classes
            self.holds[at] = link.rule == HOLD
            origin, target = (chains[queue] for queue in self.ends[:, at])
            for side, chain in enumerate((origin, target)):
                bits = [1 << held_on(link, state) for state in chain.states]
                self.held[side, at, : len(bits)] = bits
            offers.append([
                [(each.chance, (each.after, accepts)) for each in outcomes]
                for accepts, outcomes in target.offers[at]
            ])  # fmt: skip
            leaves.append(list(map(_ways, origin.leaves.get(at, []))))
        self.offers = _Ways.of(offers, size, fields=2)
        self.leaves = _Ways.of(leaves, size, fields=2)
        into = [np.flatnonzero(self.holds & (self.ends[1] == q)) for q in range(len(chains))]
        self.into = np.full((len(chains), max(map(len, into))), NO_LINK, np.int32)
        for queue, own in enumerate(into):
            self.into[queue, : len(own)] = own

    def widest(self, path: None) -> Array:
        return jnp.asarray(np.arange(self.sizes.max()) < self.sizes[:, None])

    def step(self, bound: Array, event: tuple[Array, Stream]) -> Array:
        clock, stream = event
        queue = jnp.asarray(self.queues)[clock]
        own_word, offer_word = stream.bits(0)
        drawn = self.actions.draw(clock, own_word)
        link, after_accepted, released_accepted, after_refused, released_refused = drawn
        before = bound[queue]
        bound, accepted, refused = self._offer(bound, before, link, offer_word)
        after = _image((accepted, after_accepted), (refused, after_refused))
        bound = _with_row(bound, queue, after)
        if not self.holds.any():
            return bound
        none = jnp.zeros(len(self.holds), jnp.int32)
        calls = _Calls(released=none, kept=none, pending=none > 0)
        calls = self._call(
            calls, queue, True, (accepted, released_accepted), (refused, released_refused)
        )
        release = partial(self._release, stream)
        return lax.while_loop(lambda now: now[1].pending.any(), release, (bound, calls))[0]

    def coalesced(self, bound: Array) -> Array:
        return jnp.all(bound.sum(axis=1) == 1)

    def state(self, bound: Array) -> Array:
        return self.finish(jnp.argmax(bound, axis=1).astype(jnp.int32))

    def _offer(self, bound: Array, own: Array, links: Array, word: Array) -> tuple[Array, ...]:
        """Moves the sets that are offered a customer, one queue at a time. It also gives which of
        its `own` states may be accepted, or offer nobody; and which may be refused."""
        targets = jnp.where(links >= 0, jnp.asarray(self.ends[1])[links], _NO_STATE)

        def along_a_link(now: tuple[Array, ...]) -> tuple[Array, ...]:
            left, reached, accepted, refused = now
            link = jnp.max(jnp.where(left, links, 0))
            target = jnp.asarray(self.ends[1])[link]
            senders = left & (links == link)
            after, accepts = self.offers.draw(link, word)
            there = bound[target] & (after >= 0)
            unmoved = bound[target] & jnp.any(own & (targets != target))
            # A queue that was reached before, along another link, keeps those states too.
            earlier = reached[target] & jnp.any(own & ~left & (targets == target))
            return (
                left & ~senders,
                _with_row(reached, target, _image((there, after)) | unmoved | earlier),
                accepted | senders & jnp.any(there & (accepts == 1)),
                refused | senders & jnp.any(there & (accepts == 0)),
            )

        start: tuple = own & (links >= 0), bound, own & (links < 0), jnp.zeros_like(own)
        return lax.while_loop(lambda now: now[0].any(), along_a_link, start)[1:]

    def _call(
        self, calls: _Calls, queue: Array, always: bool, *ways: tuple[Array, Array]
    ) -> _Calls:
        """Tells the links that hold for a queue how its states, each with any link that it
        released, may have moved. Even with no release, that rules out some numbers held."""
        for link in jnp.asarray(self.into)[queue]:
            held = jnp.asarray(self.held[1])[link]
            released, kept = (
                _union(
                    jnp.stack([mask & ((called == link) == is_it) for mask, called in ways]), held
                )
                for is_it in (True, False)
            )
            here = np.arange(len(self.holds), dtype=np.int32) == link
            news = _Calls(released=released, kept=kept, pending=(released != 0) | always)
            calls = jax.tree.map(lambda new, old, at=here: jnp.where(at, new, old), news, calls)
        return calls

    def _release(self, stream: Stream, now: tuple[Array, _Calls]) -> tuple[Array, _Calls]:
        """Answers the call furthest upstream, so that no link gets a second before its first is."""
        bound, calls = now
        link = jnp.argmax(calls.pending).astype(jnp.int32)
        queue = jnp.asarray(self.ends[0])[link]
        held = jnp.asarray(self.held[0])[link]
        after, called = self.leaves.draw(link, stream.bits(1, queue)[0])
        leaving, staying = (
            bound[queue] & (held & mask[link] != 0) for mask in (calls.released, calls.kept)
        )
        calls = calls._replace(pending=calls.pending & (np.arange(len(self.holds)) != link))
        calls = self._call(calls, queue, False, (leaving, called), (staying, jnp.int16(NO_LINK)))
        return _with_row(bound, queue, staying | _image((leaving, after))), calls


def _with_row(bound: Array, queue: Array, row: Array) -> Array:
    return jnp.where((np.arange(len(bound), dtype=np.int32) == queue)[:, None], row[None], bound)


def _union(mask: Array, bits: Array) -> Array:
    """The union of the marked bits, along every axis."""
    marked = jnp.where(mask, jnp.broadcast_to(bits, mask.shape), 0)
    return materialise(lax.reduce_or(marked, range(marked.ndim)))


def _image(*maps: tuple[Array, Array]) -> Array:
    """The set that marked states move to, gathered as bits in words, since a scatter is slow."""
    after = jnp.concatenate([jnp.where(*each, _NO_STATE) for each in maps]).astype(jnp.int32)
    size = len(maps[0][0])
    after = materialise(after)
    in_word = after[None] >> 5 == np.arange(-(-size // 32), dtype=np.int32)[:, None]
    words = jax.vmap(_union, (0, None))(in_word, 1 << (after & 31))
    return materialise(words[:, None] >> np.arange(32, dtype=np.int32)[None] & 1 > 0).ravel()[:size]


def queue_sets_sampler(
    spec: NetworkSpec, rates: Array, valid: Flag, finish: Callable[[Array], Array]
) -> Coupling:
    """Couples on sets of local states. `rates` is as `flat_rates` gives it."""
    bound = QueueSets(spec, finish)
    past = _Events(local_rates(spec, rates).astype(jnp.float32)[bound.rates] * bound.peaks, valid)
    tuning = Tuning(block=32, samples_per_lane=8, max_horizon=1 << 20, lanes_first=True)
    return Coupling(BlockKernel(past, bound, tuning.with_lanes_up_to(32), fusable=False))
