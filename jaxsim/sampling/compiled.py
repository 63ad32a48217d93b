"""The compiled calls that every run is made of, and the rule that a failure is never hidden."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsim.core.abilities import Bracketed
from jaxsim.core.batching import one_model_at_a_time
from jaxsim.core.callbacks import guarded
from jaxsim.core.compiling import kernel
from jaxsim.core.derivatives import Directions
from jaxsim.core.devices import lane_count
from jaxsim.core.errors import unknown
from jaxsim.core.model import Model, build_sampler, checked_model, choose_method
from jaxsim.core.parallel import is_transforming, outside_traces
from jaxsim.core.pytree import is_traced
from jaxsim.core.sampler import (
    LaneSizes,
    Options,
    Samples,
    direct_samples,
    no_states,
    require_coalesced,
)
from jaxsim.core.validation import whole_number
from jaxsim.variates.stream import wanted_stream

Result = TypeVar("Result")
MAX_SAMPLES = 1 << 32
MAX_HORIZON = 1 << 30
_FEW_WORDS_BYTES = 56
KERNELS = ("auto", "portable", "fused")


def checked_options(
    model: Model,
    method: str | None,
    max_horizon: int | None,
    lanes: int | None = None,
    stop_on_failure: bool = True,
    kernel: str = "auto",
    stream: int | None = None,
) -> Options:
    """The options of a run, from a user's arguments. `settled_options` completes them."""
    if kernel not in KERNELS:
        raise unknown("kernel", kernel, KERNELS)
    if max_horizon is not None:
        max_horizon = whole_number("max_horizon", max_horizon, 1, MAX_HORIZON)
    if lanes is not None:
        lanes = whole_number("lanes", lanes, 1, 1 << 24)
    chosen = choose_method(checked_model(model), method)
    if chosen.validate and not is_traced(model):
        chosen.validate()
    if isinstance(model, Bracketed) and not chosen.approximate:
        model.check_bracket_width()
    if lanes is None and (device := jax.local_devices()[0]).platform != "cpu":
        sizes = sampler_sizes(model, chosen.name)
        lanes = lane_count(device, sizes.lanes, sizes.lane_bytes) if sizes.lanes else None
    return Options(
        chosen.name, max_horizon, lanes, stop_on_failure, kernel, wanted_stream(stream, method)
    )


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["state"],
    meta_fields=[
        "chunk",
        "pilots",
        "fusable",
        "newest_stream",
        "plans_on_host",
        *LaneSizes._fields,
    ],
)
@dataclass(frozen=True)
class Sizes:
    """What is known of a sampler without running anything."""

    chunk: int
    pilots: int
    fusable: bool
    newest_stream: int
    plans_on_host: bool
    lanes: int
    lane_bytes: int
    bound_bytes: int
    block: int
    max_horizon: int
    step_work: int
    state: Any  # the shapes and types of one state

    @property
    def event_work(self) -> int:
        """Of one event in one lane. In a large bound, an event usually touches a few entries, and
        one that is not kept in a few words costs much more for being indexed."""
        usual = (8 if self.bound_bytes <= _FEW_WORDS_BYTES else 56) + min(
            self.bound_bytes, 1024
        ) // 4
        return self.step_work or usual

    def blank_row(self) -> Any:
        """One row of states, all zero, on the host."""
        return jax.tree.map(lambda leaf: np.zeros((1, *leaf.shape), leaf.dtype), self.state)


def sampler_sizes(model: Model, method: str, directions: Directions | None = None) -> Sizes:
    """Raises if the model has no such sampler. JAX keeps the trace for later calls."""
    return _sampler_sizes.eval_shape(model, directions, method=method)


@partial(jax.jit, static_argnames="method")
def _sampler_sizes(model: Model, directions: Directions | None, method: str) -> Sizes:
    sampler = build_sampler(model, method, directions)
    state = jax.tree.map(jnp.zeros_like, sampler.state_shape())
    return Sizes(
        chunk=sampler.chunk,
        pilots=sampler.pilots,
        fusable=sampler.is_fusable(),
        newest_stream=sampler.newest_stream,
        plans_on_host=sampler.plans_on_host,
        state=state,
        **sampler.lane_sizes()._asdict(),
    )


def plan_run(
    root: Array, model: Model, rows: int, options: Options, directions: Directions | None = None
) -> object:
    """What a sampler works out once. A pilot shares its compilation with later draws of `rows`."""
    sizes = sampler_sizes(model, options.method, directions)
    if sizes.plans_on_host and not is_traced((model, directions)):
        return outside_traces(
            lambda: build_sampler(model, options.method, directions).plan(root, options)
        )
    if not (pilots := sizes.pilots):
        return _plan(root, model, directions, options=options)
    span = np.uint32(0), np.int32(pilots)
    pilot = draw_rows(root, model, directions, np.int32(0), *span, rows=rows, options=options)
    return plan_from_pilot(model, directions, pilot, options)


def plan_from_pilot(
    model: Model, directions: Directions | None, pilot: Samples, options: Options
) -> np.ndarray:
    return np.asarray(_plan_from_pilot(model, directions, pilot, options=options))


@kernel("options")
def _plan(root: Array, model: Model, directions: Directions | None, *, options: Options) -> object:
    return build_sampler(model, options.method, directions).plan(root, options)


@kernel("options", brief=True)
def _plan_from_pilot(
    model: Model, directions: Directions | None, pilot: Samples, *, options: Options
) -> Array:
    return build_sampler(model, options.method, directions).plan_from_pilot(pilot, options)


@kernel("rows", "options")
def draw_rows(
    root: Array,
    model: Model,
    directions: Directions | None,
    plan: object,
    first: ArrayLike,
    count: ArrayLike,
    *,
    rows: int,
    options: Options,
) -> Samples:
    """Samples `first` to `first + count - 1`, in the first `count` of `rows` rows."""
    sampler = build_sampler(model, options.method, directions)
    return sampler.draw(root, plan, jnp.asarray(first), jnp.asarray(count), rows, options)


def draw_all(
    root: Array,
    model: Model,
    n: int,
    options: Options,
    start: int = 0,
    directions: Directions | None = None,
) -> Samples:
    """`n` samples in one piece, whether or not a caller is tracing."""
    pilots = sampler_sizes(model, options.method, directions).pilots
    rows, first = max(n, pilots), np.uint32(start)
    if pilots and is_transforming():
        samples = _pilot_then_draw(root, model, directions, first, n, rows, options)
    else:
        plan, count = plan_run(root, model, rows, options, directions), np.int32(n)
        samples = draw_rows(root, model, directions, plan, first, count, rows=rows, options=options)
    samples = replace(samples, stream=options.stream)
    return samples if rows == n else jax.tree.map(lambda leaf: leaf[:n], samples)


@partial(jax.jit, static_argnums=(4, 5, 6))
def _pilot_then_draw(
    root: Array,
    model: Model,
    directions: Directions | None,
    first: Array,
    n: int,
    rows: int,
    options: Options,
) -> Samples:
    """Two turns of one loop, so that the caller's program holds the kernel once."""

    @one_model_at_a_time
    def draw(model: Model, directions: Directions | None, root: Array, first: Array) -> Samples:
        sampler = build_sampler(model, options.method, directions)

        def turn(real: Array, earlier: Samples) -> Samples:
            plan = jnp.where(real, sampler.plan_from_pilot(earlier, options), 0)
            span = jnp.where(real, first, 0), jnp.where(real, n, sampler.pilots).astype(jnp.int32)
            return sampler.draw(root, plan, *span, rows, options)

        blank = direct_samples(no_states(sampler.state_shape(), rows), False)
        return lax.fori_loop(0, 2, turn, blank)

    return draw(model, directions, root, first)


def guard(result: Result, samples: Samples) -> Result:
    """`result`, after `require_coalesced`. Under `jit` that takes one call back to the host."""
    coalesced, horizon = samples.coalesced, samples.horizon
    if not is_traced(coalesced):
        return guarded(result, require_coalesced, coalesced, horizon)
    worst = jnp.where(horizon.min() < 0, horizon.min(), jnp.max(jnp.where(coalesced, 0, horizon)))
    return guarded(result, require_coalesced, jnp.all(coalesced), worst)
