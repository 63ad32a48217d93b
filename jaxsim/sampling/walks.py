"""Chooses how a chain runs forwards: by events or by jumps, and on which kernel."""

import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.compiling import kernel
from jaxsim.core.parallel import outside_traces
from jaxsim.core.pytree import is_traced
from jaxsim.models.chains.coupled import EventChain
from jaxsim.models.chains.jumps.model import JumpProcess
from jaxsim.models.chains.walks import WalkOptions
from jaxsim.sampling import kernels
from jaxsim.variates.stream import stream_of

Walking = EventChain | JumpProcess
_TRIAL_EVENTS = 1024


def walk_options(chain: Walking, by_jumps: bool, stream: int) -> WalkOptions:
    """On a GPU the fused kernel must pass a trial, which traced rates cannot take."""
    options = WalkOptions(by_jumps=by_jumps, fused=False, stream=stream)
    if kernels.device_obstacle():
        return options
    if not kernels.needs_trial():
        return options._replace(fused=True)
    if is_traced(chain) or not outside_traces(
        lambda: chain.walk(options._replace(fused=True)).fused
    ):
        return options
    shape = jax.tree.structure(chain), options
    return options._replace(fused=kernels.takes_fused(shape, partial(_compare, chain, options)))


def _compare(chain: Walking, options: WalkOptions) -> kernels.Comparison:
    def timed(fused: bool) -> tuple[np.ndarray, float]:
        trial = partial(_trial, chain, options=options._replace(fused=fused))
        np.asarray(trial())
        started = time.perf_counter()
        return np.asarray(trial()), time.perf_counter() - started

    reference, portable_seconds = timed(fused=False)
    found, fused_seconds = timed(fused=True)
    return kernels.Comparison(
        fault=None if np.array_equal(reference, found) else kernels.DISAGREED,
        portable_seconds=portable_seconds,
        fused_seconds=fused_seconds,
    )


@kernel("options")
def _trial(chain: Walking, *, options: WalkOptions) -> Array:
    lanes = jnp.arange(kernels.TRIAL_SAMPLES, dtype=jnp.uint32)
    state = chain.state_space().initial
    states = jnp.broadcast_to(state, (len(lanes), 1, *state.shape))
    streams = stream_of(jnp.zeros(2, jnp.uint32), lanes)
    return chain.walk(options).leap(states, streams, _TRIAL_EVENTS)
