"""The compiled calls that every run is made of, and the rule that a failure is never hidden."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.callbacks import guarded
from jaxsim.core.compiling import is_staging, kernel
from jaxsim.core.devices import lane_count
from jaxsim.core.errors import CoalescenceError, InputError, shown
from jaxsim.core.model import Model, choose_method
from jaxsim.core.pytree import is_traced
from jaxsim.core.sampler import Options, Samples, direct_samples, no_states
from jaxsim.core.validation import whole_number

MAX_SAMPLES = 1 << 32
MAX_HORIZON = 1 << 30


def checked_model(model: Any) -> Model:
    """`model`, once it is known to be one and, unless it is traced, to be valid."""
    if not isinstance(model, Model):
        raise InputError(f"model is {shown(model)}; pass one from jaxsim.load or a constructor")
    if not is_traced(model):
        model.validate()
    return model


def checked_options(
    model: Model,
    method: str | None,
    max_horizon: int | None,
    lanes: int | None = None,
    stop_on_failure: bool = True,
) -> Options:
    """The options of a run, from a user's arguments."""
    if max_horizon is not None:
        max_horizon = whole_number("max_horizon", max_horizon, 1, MAX_HORIZON)
    if lanes is not None:
        lanes = whole_number("lanes", lanes, 1, 1 << 24)
    name = choose_method(checked_model(model), method).name
    if not is_traced(model):
        model.validate_sampling(name)
    if lanes is None and (device := jax.local_devices()[0]).platform != "cpu":
        sizes = sampler_sizes(model, name)
        lanes = lane_count(device, sizes.lanes, sizes.lane_bytes) if sizes.lanes else None
    return Options(name, max_horizon, lanes, stop_on_failure)


class Sizes(NamedTuple):
    """What is known of a sampler without running anything."""

    chunk: int
    pilots: int
    lanes: int
    lane_bytes: int
    row: Any  # the shapes of one row of states


def sampler_sizes(model: Model, method: str) -> Sizes:
    """Raises if the model has no such sampler."""
    numbers, row = _sampler_sizes.eval_shape(model, method=method)
    chunk, pilots, lanes, lane_bytes = numbers.shape[1:]
    return Sizes(chunk, pilots, lanes, lane_bytes, row)


@partial(jax.jit, static_argnames="method")
def _sampler_sizes(model: Model, method: str) -> tuple[Array, Any]:
    """The numbers leave as the shape of an empty array, since JAX caches a trace's shapes."""
    sampler = model.sampler(method)
    numbers = jnp.zeros((0, sampler.chunk, sampler.pilots, *sampler.lane_sizes()))
    return numbers, no_states(sampler.state_shape(), 1)


def plan_run(root: Array, model: Model, rows: int, options: Options) -> Any:
    """What a sampler works out once. A pilot shares its compilation with later draws of `rows`."""
    if not (pilots := sampler_sizes(model, options.method).pilots):
        return _plan(root, model, options=options)
    zero, span = np.int32(0), (np.uint32(0), np.int32(pilots))
    pilot = draw_rows(root, model, zero, *span, rows=rows, options=options)
    return np.asarray(_plan_from_pilot(model, pilot, options=options))


@kernel("options")
def _plan(root: Array, model: Model, *, options: Options) -> Any:
    return model.sampler(options.method).plan(root, options)


@kernel("options", brief=True)
def _plan_from_pilot(model: Model, pilot: Samples, *, options: Options) -> Any:
    return model.sampler(options.method).plan_from_pilot(pilot, options)


@kernel("rows", "options")
def draw_rows(
    root: Array, model: Model, plan: Any, first: Array, count: Array, *, rows: int, options: Options
) -> Samples:
    """Samples `first` to `first + count - 1`, in the first `count` of `rows` rows."""
    return model.sampler(options.method).draw(root, plan, first, count, rows, options)


def draw_all(root: Array, model: Model, n: int, options: Options, start: int = 0) -> Samples:
    """`n` samples in one piece, whether or not a caller is tracing."""
    pilots = sampler_sizes(model, options.method).pilots
    rows, first = max(n, pilots), np.uint32(start)
    if pilots and (is_traced((root, model)) or is_staging()):
        samples = _pilot_then_draw(root, model, first, n, rows, options)
    else:
        plan = plan_run(root, model, rows, options)
        samples = draw_rows(root, model, plan, first, np.int32(n), rows=rows, options=options)
    return samples if rows == n else jax.tree.map(lambda leaf: leaf[:n], samples)


@partial(jax.jit, static_argnums=(3, 4, 5))
def _pilot_then_draw(
    root: Array, model: Model, first: Array, n: int, rows: int, options: Options
) -> Samples:
    """Two turns of one loop, so that the caller's program holds the kernel once."""
    sampler = model.sampler(options.method)

    def turn(real: Array, earlier: Samples) -> Samples:
        plan = jnp.where(real, sampler.plan_from_pilot(earlier, options), 0)
        span = jnp.where(real, first, 0), jnp.where(real, n, sampler.pilots).astype(jnp.int32)
        return sampler.draw(root, plan, *span, rows, options)

    return lax.fori_loop(0, 2, turn, direct_samples(no_states(sampler.state_shape(), rows), False))


def require_coalesced(coalesced: Any, horizon: Any) -> None:
    """Raises unless every sample was obtained."""
    if np.all(coalesced):
        return
    if np.any(np.asarray(horizon) < 0):
        raise CoalescenceError(
            "the fluid could not be integrated: its drift is not finite somewhere, or is too stiff "
            "for the step limit; check the drift, raise epsilon, or supply a closed-form flow"
        )
    reached = int(np.max(np.where(coalesced, 0, horizon)))
    if reached == 0:
        raise InputError(
            "nothing was sampled: a parameter is negative, not finite, out of range or too fine "
            "for the precision; call outside jit and vmap to see which"
        )
    raise CoalescenceError(
        f"a sample had not coalesced after {reached:,} events, and leaving it out would bias the "
        "rest; raise max_horizon (--max-horizon). A chain with a deadlock or several recurrent "
        "classes never coalesces, and jaxsim solve finds those"
    )


def guard(result: Any, coalesced: Array, horizon: Array) -> Any:
    """`result`, after `require_coalesced`. Under `jit` that takes one call back to the host."""
    if not is_traced(coalesced):
        return guarded(result, require_coalesced, coalesced, horizon)
    worst = jnp.where(horizon.min() < 0, -1, jnp.max(jnp.where(coalesced, 0, horizon)))
    return guarded(result, require_coalesced, jnp.all(coalesced), worst)
