"""Samples of a listed network with their scores: the derivatives of the log of the solved law."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.derivatives import Directions, directional_derivatives
from jaxsim.core.model import Method
from jaxsim.models.chains.adjoint import Structure, traced_law
from jaxsim.models.chains.solved import Solved
from jaxsim.models.queueing.listed.listing import Listing

# The share of a law's change that may be rounding.
_ROUNDING = 1e-6


def with_scores(
    solved: Method, listed: Listing, rates_of: Callable[..., Array], network: object
) -> Method:
    """The method `solved`, with gradients. `rates_of` gives the flat rates of a network."""

    def law(at: object) -> Array:
        rows = np.arange(len(listed.states))
        rates = listed.moves.of(jnp.asarray(rows), rates_of(at))[1]
        return traced_law(rates, Structure(listed.states, listed.moves.position))

    def scores(directions: Directions) -> Array:
        chances, changes = law(network)[None], directional_derivatives(law, network, directions)
        # No sample would show a state that has no weight yet, but is gaining some.
        missed = jnp.where(chances > 0, 0, abs(changes)).sum(axis=1, keepdims=True)
        is_seen = missed <= _ROUNDING * abs(changes).sum(axis=1, keepdims=True)
        return jnp.where(is_seen, changes / jnp.where(chances > 0, chances, 1), jnp.nan).T

    def gradient_sampler(directions: Directions) -> Solved:
        plain = cast(Callable[[], Solved], solved.sampler)()
        return Solved(plain.states, lambda: plain.solve()._replace(scores=scores(directions)))

    return replace(solved, gradient_sampler=gradient_sampler)
