"""Finds by tracing alone which transformations each function takes on each kind of model.

`python -m tests.transformations` writes the table that it finds into docs/transformations.md.
"""

import enum
import functools
import re
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxsim
from jaxsim.jaxprs.dependence import Dependence
from tests.kinds import KINDS, X
from tests.laws import KEY, ROOT

PAGE = ROOT / "docs" / "transformations.md"
N = 2048


class Use(NamedTuple):
    """`figure(key, model, kind)` calls one function and gives one float from its result. Those
    that are `exact` need no key."""

    name: str
    figure: Callable
    exact: bool = False

    def on(self, kind):
        """The figure as a function of `x` and a key, with the model built inside it."""
        return lambda x, key=KEY: self.figure(key, kind.build(x), kind)


def _first(estimate):
    return jnp.ravel(estimate)[0]


def _checksum(states):
    """It depends on every entry, and on their order."""
    entries = jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(states)])
    return jnp.mean(entries * jnp.linspace(1, 2, len(entries)))


def _sample(key, model, kind):
    return _checksum(jaxsim.sample(key, model, 64, method=kind.method).states)


def _expectation(key, model, kind):
    return _first(jaxsim.expectation(key, model, kind.metric, N, method=kind.method))


def _solve(key, model, kind):
    return _first(jaxsim.solve(model)[kind.metric].mean)


def _simulate(key, model, kind):
    return _first(jaxsim.simulate(key, model, N)[kind.metric].mean)


def _transient(key, model, kind):
    curves = jaxsim.transient(key, model, [2.0], N, exact=kind.exact)
    return _first(curves[kind.metric].value.mean)


def _trajectories(key, model, kind):
    return _checksum(jaxsim.trajectories(key, model, 5.0, points=8).states)


USES = [
    Use("sample", _sample),
    Use("expectation", _expectation),
    Use("solve", _solve, exact=True),
    Use("simulate", _simulate),
    Use("transient", _transient),
    Use("trajectories", _trajectories),
]


class Reach(enum.IntEnum):
    """Each level has all that the one before it has."""

    NOTHING, VALUES, FIRST, SECOND = range(4)


_WORDS = {
    Reach.NOTHING: "",
    Reach.VALUES: "`jit`",
    Reach.FIRST: "`grad`",
    Reach.SECOND: "`hessian`",
}


def refuses(call):
    """Whether it raises an `InputError`, which must give a remedy. Any other error passes on."""
    try:
        call()
    except jaxsim.InputError as error:
        assert "; " in str(error), f"no remedy in: {error}"
        return True
    return False


def _require_dependence(function):
    """A derivative that JAX would make zero without a word does not depend on the tangent."""
    traced = jax.make_jaxpr(lambda x, tangent: jax.jvp(function, (x,), (tangent,))[1])(X, 1.0)
    assert Dependence().run(traced, [0, 1]) == [1], "the derivative is silently zero"


@functools.cache
def reach(kind, use):
    """How far the transformations go. Those of one level must all work, or all be refused."""
    xs, trace = np.array([X, X]), jax.make_jaxpr
    f = jax.jit(use.on(kind))  # so that the rest are transformations of one trace
    levels = [[lambda: trace(f)(X), lambda: trace(jax.vmap(f))(xs)]]
    if kind.rates:
        first = [
            lambda: _require_dependence(f),
            lambda: trace(jax.jacfwd(f))(X),
            lambda: trace(jax.grad(lambda xs: jax.vmap(f)(xs).sum()))(xs),
        ]
        levels += [first, [lambda: _require_dependence(jax.grad(f))]]
    verdicts = [[refuses(call) for call in level] for level in levels]
    refused = [refusal for level in verdicts for refusal in level]
    assert refused == sorted(refused) and all(len(set(level)) == 1 for level in verdicts), verdicts
    return Reach(sum(not level[0] for level in verdicts))


def table():
    rows = [["Model", *(f"`{use.name}`" for use in USES)], ["---"] * (1 + len(USES))]
    alike = {}
    for kind in KINDS:
        alike.setdefault(tuple(reach(kind, use) for use in USES), []).append(kind.name)
    rows += [["; ".join(names), *map(_WORDS.get, cells)] for cells, names in alike.items()]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    PAGE.write_text(re.sub(r"(^\|.*\n)+", lambda _: table(), PAGE.read_text(), count=1, flags=re.M))
