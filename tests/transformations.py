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


def _trace_jacfwd(function):
    """It is spelt out to show its tangents, on which a silent zero would not depend."""

    def jacfwd(x, tangents):
        return jax.vmap(lambda tangent: jax.jvp(function, (x,), (tangent,))[1])(tangents)

    traced = jax.make_jaxpr(jacfwd)(X, np.ones(1))
    assert Dependence().run(traced, [0, 1]) == [1], "the derivative is silently zero"


@functools.cache
def reach(kind, use):
    """How far the transformations go. Forward and reverse mode must agree on that."""
    jax.eval_shape(kind.build, X)  # it must not be the constructor that refuses
    f, xs = jax.jit(use.on(kind)), np.array([X, X])
    if refuses(lambda: f.trace(X)):
        assert refuses(lambda: jax.make_jaxpr(jax.grad(use.on(kind)))(X))
        return Reach.NOTHING
    if kind.rates:
        forward = refuses(lambda: _trace_jacfwd(f))
        reverse = refuses(lambda: jax.make_jaxpr(jax.grad(lambda xs: jax.vmap(f)(xs).sum()))(xs))
        assert forward == reverse
        if not forward:
            return Reach.FIRST if refuses(lambda: _trace_jacfwd(jax.grad(f))) else Reach.SECOND
    jax.make_jaxpr(jax.vmap(f))(xs)
    return Reach.VALUES


def _sentence(text):
    return text[0].upper() + text[1:]


def table():
    rows = [["Model", *(f"`{use.name}`" for use in USES)], ["---"] * (1 + len(USES))]
    alike = {}
    for kind in KINDS:
        alike.setdefault(tuple(reach(kind, use) for use in USES), []).append(kind.name)
    rows += [
        [_sentence("; ".join(names)), *map(_WORDS.get, cells)] for cells, names in alike.items()
    ]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    PAGE.write_text(re.sub(r"(^\|.*\n)+", lambda _: table(), PAGE.read_text(), count=1, flags=re.M))
