"""Runs compiled calls side by side, since XLA keeps each small kernel on one CPU core."""

import functools
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

from jaxsim.core.errors import InputError

Task = TypeVar("Task")
Result = TypeVar("Result")


def worker_count() -> int:
    """One thread per core that this process may use; two keep an accelerator fed."""
    if jax.default_backend() != "cpu":
        return 2
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def ordered_map(work: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
    """`map` over threads, in order, holding only a few results at a time."""
    workers = worker_count()
    x64 = jax.config.read("jax_enable_x64")

    def run(task: Task) -> Result:
        with jax.enable_x64(x64):  # a caller's scoped setting is local to the caller's thread
            return work(task)

    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[Result]] = deque()
    try:
        for task in tasks:
            pending.append(pool.submit(run, task))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def outside_traces(work: Callable[[], Result]) -> Result:
    """Runs `work` on concrete values even while a caller's `jit` traces, which is per thread."""
    try:
        return next(ordered_map(lambda _: work(), [None])) if is_transforming() else work()
    except (jax.errors.UnexpectedTracerError, jax.errors.TracerArrayConversionError) as error:
        raise InputError(
            "a function of the model closes over a traced value, so it cannot be checked; pass "
            "that value in rates or parameters, or if it is a constant, make it outside jit"
        ) from error


def is_transforming() -> bool:
    """Whether a caller's `jit`, `vmap` or `grad` is at work, even if no argument shows it."""
    return bool(get_opaque_trace_state() != _untransformed())


def is_staging() -> bool:
    """Whether a caller is building a program, as `jit` does. Under `vmap` and `grad` alone, every
    operation runs at once on values."""
    return isinstance(jax.device_put(0), jax.core.Tracer)


@functools.cache
def _untransformed() -> object:
    return next(ordered_map(lambda _: get_opaque_trace_state(), [None]))
