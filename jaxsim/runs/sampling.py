"""The two ways to ask for samples: keep them, or keep only their summary."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxsim.analysis.drawing import MAX_SAMPLES, checked_options, draw_all, guard
from jaxsim.analysis.summary import Summary, Tally, checked_confidence, tally
from jaxsim.core.compiling import is_staging
from jaxsim.core.derivatives import undifferentiable
from jaxsim.core.errors import InputError
from jaxsim.core.model import Model
from jaxsim.core.pytree import is_traced
from jaxsim.core.sampler import Samples
from jaxsim.core.validation import whole_number
from jaxsim.runs.chunks import Run, joined
from jaxsim.variates.stream import root_of

MAX_KEPT_BYTES = 1 << 34


def sample(
    key: Array,
    model: Model,
    n: int,
    *,
    method: str | None = None,
    max_horizon: int | None = None,
    throw: bool = True,
    start: int = 0,
    lanes: int | None = None,
) -> Samples:
    """Draws `n` independent samples with exactly the stationary law of `model`.

    Sample `i` depends on the model, the method, the key and `i` alone. The call works under `jit`
    and `vmap`; outside them it uses every core.

    Args:
        key: A JAX key.
        model: From `jaxsim.load` or a constructor.
        n: How many samples. Under `jit` it must be static.
        method: One of those that `jaxsim.check` lists; by default the best that fits.
        max_horizon: The most events into the past that a sample may need.
        throw: Whether to raise `CoalescenceError` if a sample needs more, or only to mark it in
            `coalesced`. Under `jit`, raising takes a host callback; with False there is none.
        start: The index of the first sample.
        lanes: How many samples each core or device works on at once. It affects speed alone.

    >>> import jax, jaxsim
    >>> queue = jaxsim.Queue("desk", capacity=5, arrival_rate=0.8, service_rate=1)
    >>> samples = jaxsim.sample(jax.random.key(0), jaxsim.open_network([queue]), 1000)
    >>> samples.states.shape
    (1000, 1)
    """
    options = checked_options(model, method, max_horizon, lanes, throw)
    if is_traced(model):
        model = undifferentiable(model, "samples have no derivative; use jaxsim.expectation")
    run = Run(root_of(key), model, options)
    start, n = checked_range(start, n)
    if (size := n * run.row_bytes) > MAX_KEPT_BYTES:
        raise InputError(
            f"n: {n:,} samples take {size / 2**30:,.0f} GiB, over the limit of "
            f"{MAX_KEPT_BYTES >> 30}; use jaxsim.estimate, or draw them in ranges with start"
        )
    if is_traced((run.root, model)) or is_staging():
        samples = draw_all(run.root, model, n, options, start)
        return guard(samples, samples.coalesced, samples.horizon) if throw else samples
    return joined(run.map(lambda chunk: chunk, start, start + n), n)


def estimate(
    key: Array,
    model: Model,
    n: int,
    *,
    method: str | None = None,
    max_horizon: int | None = None,
    confidence: float = 0.95,
) -> Summary:
    """The model's metrics over the samples that `sample` would draw, in constant memory."""
    run = Run(root_of(key), model, checked_options(model, method, max_horizon))
    confidence = checked_confidence(confidence)
    return tally_range(run, *checked_range(0, n)).summary(model, confidence)


def checked_range(start: int, n: int) -> tuple[int, int]:
    """`start` and `n`, once they are known to lie among the indices of a key."""
    start = whole_number("start", start, 0, MAX_SAMPLES - 1)
    return start, whole_number("n", n, 1, MAX_SAMPLES - start)


def tally_range(
    run: Run, start: int, n: int, on_chunk: Callable[[Samples], Any] = lambda chunk: None
) -> Tally:
    """Tallies `n` samples, passing each chunk to `on_chunk` in order."""
    rows, total = run.chunk_rows(n), Tally()
    for chunk, part in run.map(
        lambda drawn: (drawn, tally(run.model, drawn, rows)), start, start + n
    ):
        on_chunk(chunk)
        total += part
    return total
