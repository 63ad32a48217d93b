"""Chooses between the portable kernel and the fused one.

A CPU takes the fused kernel wherever there is one, since the tests run that very code. A GPU's is
first tried on the user's own device.
"""

import re
import threading
import time
import warnings
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import jax
import numpy as np
from jax import Array

from jaxsim.core.derivatives import Directions
from jaxsim.core.model import Model
from jaxsim.core.parallel import outside_traces
from jaxsim.core.pytree import is_traced
from jaxsim.core.sampler import Options, Samples
from jaxsim.jaxprs.emitter.targets import host_obstacle
from jaxsim.sampling.compiled import checked_options, draw_rows, plan_run, sampler_sizes

TRIAL_SAMPLES = 2048
_OLDEST_CARD = (7, 5)
DISAGREED = "it drew other samples; please report the output of jaxsim doctor"
_ROOT = cast(Array, np.zeros(2, np.uint32))  # a device array would start JAX at import
_comparisons: dict[Hashable, "Comparison"] = {}
_comparing = threading.Lock()


@dataclass(frozen=True)
class Comparison:
    """`fault` is why the fused kernel must not be used, if there is a reason."""

    fault: str | None
    portable_seconds: float = np.nan
    fused_seconds: float = np.nan


def device_obstacle() -> str | None:
    """Why the default device cannot run fused kernels, if it cannot."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return host_obstacle()
    capability = re.fullmatch(r"(\d+)\.(\d+)", str(getattr(device, "compute_capability", "")))
    if capability and tuple(map(int, capability.groups())) >= _OLDEST_CARD:
        return None
    return f"it needs a CPU, or an NVIDIA GPU from the T4 on, not {device.device_kind}"


def needs_trial() -> bool:
    return jax.default_backend() != "cpu"


def settled_options(
    model: Model, options: Options, directions: Directions | None = None
) -> Options:
    """The options with the stream and the kernel that will run.

    On a GPU each shape of model is tried, and warned of, once. Traced rates cannot be tried. They
    get the verdict on the same shape of model if there is one, and otherwise the portable kernel,
    unless the fused one was asked for and compiles.
    """
    sizes = sampler_sizes(model, options.method, directions)
    options = replace(options, stream=min(options.stream, sizes.newest_stream))
    portable, forced = replace(options, kernel="portable"), options.kernel == "fused"
    if options.kernel == "portable":
        return portable
    obstacle = device_obstacle()
    if not (obstacle or sizes.fusable):
        obstacle = f"method {options.method!r} has none for this model"
    if obstacle and not forced:
        return portable
    if not (obstacle or needs_trial()):
        return replace(options, kernel="fused")
    traced, x64 = is_traced((model, directions)), jax.config.read("jax_enable_x64")
    shape: Hashable = (
        jax.tree.structure((model, directions)),
        options.method,
        options.stream,
        x64,
        directions and directions.count,
    )
    trial = partial(_compiles if traced else compare_kernels, model, options, directions)
    if traced and shape not in _comparisons:
        if not forced:
            return portable
        shape = shape, "traced"
    fused = takes_fused(shape, (lambda: Comparison(obstacle)) if obstacle else trial, forced)
    return replace(options, kernel="fused") if fused else portable


def takes_fused(shape: Hashable, trial: Callable[[], Comparison], forced: bool = False) -> bool:
    """Whether the fused kernel passed its trial, which is run once for each `shape` of model."""
    with _comparing:
        if not (known := shape in _comparisons):
            _comparisons[shape] = outside_traces(lambda: _or_failure(trial))
    found = _comparisons[shape]
    slower = not (forced or found.fused_seconds < found.portable_seconds)
    fault = found.fault or ("it was no faster on a trial" if slower else None)
    if fault and not known:
        warnings.warn(f"using the portable kernel, not the fused one: {fault}", stacklevel=4)
    return not fault


def compare_kernels(
    model: Model, options: Options, directions: Directions | None = None
) -> Comparison:
    """Draws the same small batch with both kernels, and times each once it is compiled."""
    portable = replace(options, kernel="portable", lanes=TRIAL_SAMPLES, stop_on_failure=False)

    def timed(plan: object, kernel: str) -> tuple[Samples, float]:
        def draw(count: int) -> Samples:
            span, chosen = (np.uint32(0), np.int32(count)), replace(portable, kernel=kernel)
            drawn = draw_rows(
                _ROOT, model, directions, plan, *span, rows=TRIAL_SAMPLES, options=chosen
            )
            return jax.device_get(drawn)

        draw(0)
        started = time.perf_counter()
        return draw(TRIAL_SAMPLES), time.perf_counter() - started

    plan = plan_run(_ROOT, model, TRIAL_SAMPLES, portable, directions)
    reference, reference_seconds = timed(plan, "portable")

    def fused() -> Comparison:
        samples, seconds = timed(plan, "fused")
        return Comparison(disagreement(reference, samples), reference_seconds, seconds)

    return _or_failure(fused)


def disagreement(reference: Samples, samples: Samples) -> str | None:
    """Whole numbers must be equal. A fluid is rounded differently by each kernel, so its bracket
    may close one doubling sooner or later in a rare sample, which is then left out."""
    if not np.any(reference.coalesced):
        return "no sample of the trial coalesced, so there was nothing to compare"
    pairs = list(zip(*map(jax.tree.leaves, (reference.states, samples.states)), strict=True))
    alike = (reference.horizon == samples.horizon) & (reference.coalesced == samples.coalesced)
    rounded = any(ours.dtype.kind == "f" for ours, _ in pairs)
    same = np.mean(alike) >= (0.99 if rounded else 1)
    for ours, theirs in pairs:
        if ours.dtype.kind == "f":
            scale = np.max(np.abs(ours), initial=0, where=np.isfinite(ours))
            same &= np.allclose(theirs[alike], ours[alike], 0, 1e-4 * scale, equal_nan=True)
        else:
            both = reference.coalesced & samples.coalesced
            same &= np.array_equal(theirs[both], ours[both])
    return None if same else DISAGREED


def _compiles(model: Model, options: Options, directions: Directions | None) -> Comparison:
    """Asks for no samples, from a model whose rates are all 0."""
    model, directions = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), (model, directions))
    numbers = np.int32(1), np.uint32(0), np.int32(0)
    jax.device_get(
        draw_rows(_ROOT, model, directions, *numbers, rows=TRIAL_SAMPLES, options=options)
    )
    return Comparison(None)


def _or_failure(trial: Callable[[], Comparison]) -> Comparison:
    try:
        return trial()
    except Exception as error:  # XLA's call of PTX is not public, and may fail in any way
        first_line = str(error).strip().partition("\n")[0][:200]
        return Comparison(f"it failed to compile or run ({type(error).__name__}: {first_line})")


def default_options(model: Model, stream: int | None = None) -> Options:
    """Those of `sample` when it is given none."""
    return settled_options(model, checked_options(model, None, None, stream=stream))
