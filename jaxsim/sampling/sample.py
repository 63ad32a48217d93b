"""Samples that are kept, and their summary."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.abilities import epsilon_of
from jaxsim.core.derivatives import undifferentiable
from jaxsim.core.errors import InputError
from jaxsim.core.metric import Metric
from jaxsim.core.model import Model, checked_model, choose_method
from jaxsim.core.parallel import is_transforming, ordered_map
from jaxsim.core.pytree import is_traced
from jaxsim.core.sampler import Options, Samples
from jaxsim.core.validation import whole_number
from jaxsim.estimates.intervals import Moments
from jaxsim.estimates.summary import Summary, checked_confidence, metric_ranges, tally
from jaxsim.sampling.chunks import Run, joined
from jaxsim.sampling.compiled import MAX_SAMPLES, checked_options, draw_all, guard, sampler_sizes
from jaxsim.sampling.kernels import settled_options
from jaxsim.variates.stream import root_of

MAX_KEPT_BYTES = 1 << 34
_FEW, _LARGE_BOUND_BYTES = 8, 1 << 11


def sample(
    key: Array,
    model: Model,
    n: int,
    *,
    method: str | None = None,
    max_horizon: int | None = None,
    throw: bool = True,
    first: int = 0,
    devices: int | None = None,
    lanes: int | None = None,
    chunk: int | None = None,
    kernel: str = "auto",
    stream: int | None = None,
) -> Samples:
    """Draws `n` independent samples with exactly the stationary law of `model`.

    Sample `i` depends on the model, the method, the stream, the key and `i` alone. The call works
    under `jit` and `vmap`; outside them it uses every core, or every local device.

    Args:
        key: A JAX key.
        model: From `jaxsim.load` or a constructor.
        n: How many samples. Under `jit` it must be static.
        method: One of those that `jaxsim.check` lists; by default the best that fits.
        max_horizon: The most events into the past that a sample may need.
        throw: Whether to raise `CoalescenceError` if a sample needs more, or only to mark it in
            `coalesced`. Under `jit`, raising takes a host callback; with False there is none.
        first: The index of the first sample.
        devices, lanes, chunk: How many local devices to use, how many samples each works on at
            once, and how many it draws in one call. They affect speed alone.
        kernel: `"portable"`, `"fused"`, or `"auto"` for the faster. Both draw the same samples.
        stream: The random stream, 1 or the thriftier 2. By default the newest, but 1 if `method` is
            named. A method that has only the first stays on it, and the result says so.

    Returns:
        `Samples`, whose `states`, `horizon` and `coalesced` have one row per sample.

    >>> import jax, jaxsim
    >>> queue = jaxsim.Queue("desk", capacity=5, arrival_rate=0.8, service_rate=1)
    >>> samples = jaxsim.sample(jax.random.key(0), jaxsim.open_network([queue]), 1000)
    >>> samples.states.shape
    (1000, 1)
    """
    options = settled_options(
        model, checked_options(model, method, max_horizon, lanes, throw, kernel, stream)
    )
    if is_traced(model):
        model = undifferentiable(model, "samples have no derivative; use jaxsim.expectation")
    first, n = checked_range(first, n)
    run = Run(root_of(key), model, _for_few(model, options, n), n, devices, chunk)
    if (size := n * run.row_bytes) > MAX_KEPT_BYTES:
        raise InputError(
            f"n: {n:,} samples take {size / 2**30:,.0f} GiB, over the limit of "
            f"{MAX_KEPT_BYTES >> 30}; use jaxsim.estimate, or draw them in ranges with first"
        )
    if is_transforming():
        samples = draw_all(run.root, model, n, options, first)
        samples = guard(samples, samples) if throw else samples
    else:
        chunks = ordered_map(lambda span: run.draw(*span), run.spans(first, first + n))
        samples = jax.device_put(joined(chunks, n))
    if (epsilon := epsilon_of(model, options.method)) is not None:
        epsilon = jnp.full(n, epsilon, float)
    return dataclasses.replace(samples, stream=options.stream, epsilon=epsilon)


def _for_few(model: Model, options: Options, n: int) -> Options:
    """A few samples of a large model get a lane and a pilot each, as idle ones cost as much."""
    is_large = sampler_sizes(model, options.method).bound_bytes >= _LARGE_BOUND_BYTES
    if not is_large or n > _FEW or options.lanes:
        return options
    lanes = 1 << (n - 1).bit_length()
    return dataclasses.replace(options, lanes=lanes, most_pilots=lanes)


def checked_range(first: int, n: int) -> tuple[int, int]:
    """`first` and `n`, once they are known to lie among the indices of a key."""
    first = whole_number("first", first, 0, MAX_SAMPLES - 1)
    if first + (n := whole_number("n", n, 1, MAX_SAMPLES)) > MAX_SAMPLES:
        asked = f"n is {n:,} and first is {first:,}"
        raise InputError(f"{asked}, but a seed has 2^32 samples; lower one")
    return first, n


def summary(model: Model, samples: Samples, *, confidence: float = 0.95) -> Summary:
    """The model's metrics over `samples`, each with a confidence interval.

    Args:
        model: The model that was sampled.
        samples: From one call to `sample`. All must have coalesced, or the rest would be biased.
        confidence: The level of the intervals.

    Returns:
        A `Summary`, from each metric's name to its `Estimate`.

    >>> import jax, jaxsim
    >>> queue = jaxsim.Queue("desk", capacity=5, arrival_rate=0.8, service_rate=1)
    >>> model = jaxsim.open_network([queue])
    >>> samples = jaxsim.sample(jax.random.key(0), model, 1000)
    >>> jaxsim.summary(model, samples)["queue_length"].mean.round()
    array([2.])
    """
    confidence = checked_confidence(confidence)
    if not isinstance(samples, Samples) or samples.coalesced.ndim != 1:
        raise InputError("samples must be the result of one call to jaxsim.sample")
    if is_traced((model, samples)):
        raise InputError("summary runs on the host; under jit, vmap or grad use expectation")
    row = sampler_sizes(model, choose_method(checked_model(model), None).name).blank_row()
    shapes = [[leaf.shape[1:] for leaf in jax.tree.leaves(tree)] for tree in (row, samples.states)]
    if shapes[0] == shapes[1]:
        total, ranges = tally(model, samples), metric_ranges(model)
        if not any(_out_of_range(total.moments[name], ranges[name]) for name in ranges):
            # By way of its shortest text, or a float32 0.1 would become 0.10000000149.
            epsilon = None if samples.epsilon is None else float(str(np.max(samples.epsilon)))
            found = total.summary(model, confidence)
            return dataclasses.replace(found, stream=samples.stream, epsilon=epsilon)
    raise InputError(f"samples are not states of this {model.describe()}; pass their own model")


def _out_of_range(moments: Moments, metric: Metric) -> bool:
    least, most = moments.least[0], moments.most[0]
    slack = 1e-3 * np.abs(most) + 1e-9
    return bool(np.any((most - slack > metric.high) | (least + slack < metric.low)))
