"""The fused block kernel. Each thread keeps one lane's bound in registers, and draws and applies
all the events of a run of blocks.

In memory a bound has its lanes last, so that neighbouring threads read neighbouring words.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.typing import DTypeLike

from jaxsim.cftp.bound import Enclosure, Event
from jaxsim.cftp.fused import threads
from jaxsim.cftp.fused.scalars import ScalarEvaluator, ScalarTable, scalars_of, shaped_like
from jaxsim.cftp.fused.threads import Memory
from jaxsim.cftp.kernel import BlockKernel, only_lane
from jaxsim.cftp.past import Trail
from jaxsim.core.arrays import Tree
from jaxsim.variates.stream import Stream

Scalars = list[Array]
#: A function from the scalars of its arguments to those of its results.
ScalarFunction = Callable[[Scalars], Scalars]


class _OneLane:
    """A function traced for a single lane. The arrays that it closes over become `constants`."""

    def __init__(self, function: Callable[..., object], *arguments: object) -> None:
        traced, self.result = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self.jaxpr, self.constants = traced.jaxpr, traced.consts

    def in_thread(self, memories: Sequence[Memory]) -> ScalarFunction:
        """The function on scalars, given the memory that holds each constant."""
        constants = list(map(_constant, memories, self.constants))
        shapes = [variable.aval for variable in self.jaxpr.invars]
        evaluate = ScalarEvaluator(threads.bind).run
        return lambda scalars: scalars_of(
            *evaluate(self.jaxpr, constants, shaped_like(scalars, shapes))
        )


def _constant(memory: Memory, like: Array) -> ScalarTable:
    """It is read where it is used, since holding every constant takes too many registers."""
    return ScalarTable(lambda position: memory.load(position, like.dtype), like.shape)


@dataclass(frozen=True)
class _Lane:
    """One thread's view of arrays with an axis of lanes: the last, or for a trail the second."""

    index: Array
    count: int
    is_trail: bool = False

    @property
    def trail(self) -> "_Lane":
        return _Lane(self.index, self.count, is_trail=True)

    def load(self, memories: Sequence[Memory], shapes: object, row: Array | int = 0) -> Scalars:
        """The lane's entries of each array, in a `row` of any leading axis."""
        return [m.load(at, dtype) for m, at, dtype in self._places(memories, shapes, row)]

    def store(
        self, memories: Sequence[Memory], shapes: object, scalars: Scalars, row: Array | int = 0
    ) -> None:
        for (memory, at, _), scalar in zip(
            self._places(memories, shapes, row), scalars, strict=True
        ):
            memory.store(at, scalar)

    def _places(
        self, memories: Sequence[Memory], shapes: object, row: Array | int
    ) -> list[tuple[Memory, Array, np.dtype]]:
        def position(size: int, entry: int) -> Array:
            if self.is_trail:
                return (row * self.count + self.index) * size + entry
            return (row * size + entry) * self.count + self.index

        return [
            (memory, position(leaf.size, entry), leaf.dtype)
            for memory, leaf in zip(memories, jax.tree.leaves(shapes), strict=True)
            for entry in range(leaf.size)
        ]


def _launch(
    program: Callable[..., None],
    lanes: int,
    functions: Sequence[_OneLane],
    read: Sequence[object],
    written: Tree,
    scratch: Sequence[jax.ShapeDtypeStruct] = (),
) -> Tree:
    """Runs `program(lane, *functions, *read, written, scratch)`, in which each tree of arrays has
    become a list of memories, and returns what was written."""
    trees = [*(function.constants for function in functions), *read, written]
    ends = np.cumsum([0, *(len(jax.tree.leaves(tree)) for tree in trees), len(scratch)])

    def thread(index: Array, every: list[Memory]) -> None:
        memories = [every[first:stop] for first, stop in itertools.pairwise(ends)]
        on_scalars = map(_OneLane.in_thread, functions, memories)
        program(_Lane(index, lanes), *on_scalars, *memories[len(functions) :])

    @sequential_vmap
    def run(*leaves: Array) -> list[Array]:
        flat = [leaf.ravel().astype(_stored(leaf.dtype)) for leaf in leaves]
        return threads.launch(thread, lanes, flat[: ends[-3]], flat[ends[-3] :], scratch)

    olds, structure = jax.tree.flatten(written)
    news = run(*map(jnp.asarray, jax.tree.leaves(trees)))
    return jax.tree.unflatten(
        structure,
        [new.reshape(old.shape).astype(old.dtype) for new, old in zip(news, olds, strict=True)],
    )


def _stored(dtype: DTypeLike) -> DTypeLike:
    return np.int32 if dtype == np.bool_ else dtype


_WORD, _TIME = jax.ShapeDtypeStruct((), np.uint32), jax.ShapeDtypeStruct((), np.int32)
_STREAM = _WORD, _WORD


@dataclass(frozen=True)
class FusedKernel(BlockKernel[Enclosure, Event]):
    """It has the fields of the portable kernel that it must equal, and runs the same functions."""

    def extend(self, trail: Trail, streams: Stream, blocks: Array, size: int) -> Trail:
        if trail.marks is None:
            return trail
        step_back, path = self._step_back()
        width = sum(leaf.size for leaf in jax.tree.leaves(path))

        def program(
            lane: _Lane,
            back: ScalarFunction,
            stream: list[Memory],
            span: list[Memory],
            marks: list[Memory],
            _: object,
        ) -> None:
            key, (known, wanted) = lane.load(stream, _STREAM), lane.load(span, (_TIME, _TIME))

            def grow(block: Array, now: Scalars) -> Scalars:
                first = block * size
                now = lax.fori_loop(
                    first, first + size, lambda time, now: back([*key, time, *now])[:width], now
                )
                lane.trail.store(marks, path, now, block + 1)
                return now

            lax.fori_loop(known, wanted, grow, lane.trail.load(marks, path, known))

        read = [streams, (trail.known, blocks)]
        marks = _launch(program, len(blocks), [step_back], read, trail.marks)
        return Trail(marks, jnp.maximum(trail.known, blocks))

    def run(
        self,
        bounds: Enclosure,
        streams: Stream,
        trail: Trail,
        oldest: Array,
        count: Array,
        size: int,
    ) -> Enclosure:
        bound, span = jax.eval_shape(only_lane, bounds), (oldest, jnp.full_like(oldest, count))
        if trail.marks is not None:
            return self._run_on_path(bounds, bound, streams, trail, span, size)

        def step(stream: Stream, time: Array, bound: Enclosure) -> Enclosure:
            return self._step(bound, self.past.event(stream, time))

        def program(
            lane: _Lane,
            step: ScalarFunction,
            stream: list[Memory],
            span: list[Memory],
            state: list[Memory],
            _: object,
        ) -> None:
            key, (oldest, count) = lane.load(stream, _STREAM), lane.load(span, (_TIME, _TIME))
            first, stop = (oldest + 1) * size - 1, (oldest + 1 - count) * size

            def apply(carry: tuple[Array, Scalars]) -> tuple[Array, Scalars]:
                return carry[0] - 1, step([*key, carry[0], *carry[1]])

            end = lax.while_loop(
                lambda carry: carry[0] >= stop, apply, (first, lane.load(state, bound))
            )
            lane.store(state, bound, end[1])

        one_step = _OneLane(step, Stream(*_STREAM), _TIME, bound)  # type: ignore[arg-type]
        return _launch(program, len(oldest), [one_step], [streams, span], bounds)

    def _run_on_path(
        self,
        bounds: Enclosure,
        bound: Enclosure,
        streams: Stream,
        trail: Trail,
        span: tuple[Array, Array],
        size: int,
    ) -> Enclosure:
        """Events are drawn newest first and applied oldest first, so a block waits in memory."""
        step_back, path = self._step_back()
        event, lanes = step_back.result[1], len(span[0])
        width = sum(leaf.size for leaf in jax.tree.leaves(path))

        def program(
            lane: _Lane, back: ScalarFunction, step: ScalarFunction, *memories: list[Memory]
        ) -> None:
            stream, span, marks, state, events = memories
            key, (oldest, count) = lane.load(stream, _STREAM), lane.load(span, (_TIME, _TIME))

            def run_block(done: Array, now: Scalars) -> Scalars:
                block = jnp.maximum(oldest - done, 0)

                def draw(place: Array, after: Scalars) -> Scalars:
                    found = back([*key, block * size + place, *after])
                    lane.store(events, event, found[width:], size - 1 - place)
                    return found[:width]

                def apply(place: Array, now: Scalars) -> Scalars:
                    return step([*now, *lane.load(events, event, place)])

                lax.fori_loop(
                    np.int32(0), np.int32(size), draw, lane.trail.load(marks, path, block)
                )
                return lax.fori_loop(np.int32(0), np.int32(size), apply, now)

            lane.store(
                state, bound, lax.fori_loop(np.int32(0), count, run_block, lane.load(state, bound))
            )

        functions = [step_back, _OneLane(self._step, bound, event)]
        room = [
            jax.ShapeDtypeStruct((size * leaf.size * lanes,), _stored(leaf.dtype))
            for leaf in jax.tree.leaves(event)
        ]
        return _launch(program, lanes, functions, [streams, span, trail.marks], bounds, room)

    def _step(self, bound: Enclosure, event: Event) -> Enclosure:
        return only_lane(self.apply_one(jax.tree.map(lambda leaf: leaf[..., None], bound), event))

    def _step_back(self) -> tuple[_OneLane, object]:
        """That function for one lane, and the shapes of a path's state."""
        stream = Stream(*_STREAM)  # type: ignore[arg-type]
        path = jax.eval_shape(self.past.path_at_zero, stream)
        return _OneLane(self.past.step_back, stream, _TIME, path), path
