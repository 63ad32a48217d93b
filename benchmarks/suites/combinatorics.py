"""Partitions beside Sage, and binary trees beside usainboltz, from the extra `benchmark`."""

import warnings
from collections.abc import Iterator

import jax

import jaxsim
from benchmarks.measure import Figure, sampling_rate, seconds


def sage_rate(n: int = 100) -> float:
    from sage.all__sagemath_combinat import Partitions

    partitions = Partitions(1000)
    return n / seconds(lambda: len([partitions.random_element() for _ in range(n)]))


def usainboltz_rate(n: int = 500) -> float:
    from usainboltz import Atom, Epsilon, Generator, Grammar, RuleName

    tree = RuleName("B")
    with warnings.catch_warnings(action="ignore"):  # its tuner doubts its own accuracy
        generator = Generator(Grammar({tree: Epsilon() + Atom() * tree * tree}), singular=True)
    return n / seconds(lambda: sum(bool(generator.sample((900, 1100))) for _ in range(n)))


def decoded_rate(model: jaxsim.Model, n: int) -> float:
    return n / seconds(lambda: len(model.decode(jaxsim.sample(jax.random.key(0), model, n))), 2)


def run() -> Iterator[Figure]:
    trees = jaxsim.boltzmann("B = 1 + Z*B*B", min_size=900, max_size=1100)
    for name, model, n, peer, rate, target in (
        ("partitions of 1,000", jaxsim.partition(1000), 1 << 15, "Sage", sage_rate, 100),
        ("binary trees, 900 to 1,100", trees, 1 << 13, "usainboltz", usainboltz_rate, 4),
    ):
        theirs = rate()
        for form, ours, at_least in (
            ("", sampling_rate(model, n), target),
            (", decoded", decoded_rate(model, n // 2), None),
        ):
            detail = f"{ours:,.0f} and {theirs:,.0f} a second"
            yield Figure(f"{name}{form} / {peer}", ours / theirs, detail, at_least=at_least)
