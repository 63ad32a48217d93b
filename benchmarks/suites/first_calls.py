"""The first call in a process, with no cache, beside the same call in an earlier release."""

import time
from collections.abc import Iterator

import jax

import jaxsim
from benchmarks.measure import RELEASE, WORKLOADS, Figure, in_fresh_process

CALLS = [("sample", "tandem"), ("sample", "squirrel"), ("analyse", "tandem")]


def first_call(call: str, workload: str) -> float:
    jax.config.update("jax_enable_x64", workload == "squirrel")
    model, key = jaxsim.load(WORKLOADS / f"{workload}.toml"), jax.random.key(0)
    started = time.perf_counter()
    if call == "sample":
        jax.block_until_ready(jaxsim.sample(key, model, 1000))
    else:
        jaxsim.analyse(key, model, precision={"queue_length.q5": 0.01})
    return time.perf_counter() - started


def run() -> Iterator[Figure]:
    for case in CALLS:
        pairs = [
            [in_fresh_process(first_call, *case, old=old) for old in (False, True)] for _ in "12"
        ]
        ours, theirs = map(min, zip(*pairs, strict=True))
        name, detail = "{} of {}".format(*case), f"{ours:.1f} and {theirs:.1f} s"
        yield Figure(f"{name}: seconds / {RELEASE}'s", ours / theirs, detail, at_most=0.6)
