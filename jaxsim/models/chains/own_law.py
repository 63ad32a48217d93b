"""Draws from the law that a model lists for itself."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.derivatives import Directions, ScoredSample, directional_derivatives
from jaxsim.core.errors import NoGradientError
from jaxsim.core.pytree import is_traced
from jaxsim.core.sampler import Options, Sampler, Samples, Shapes, direct_samples
from jaxsim.models.chains.parameters import as_arrays
from jaxsim.variates.alias import AliasTable, alias_table
from jaxsim.variates.stream import stream_of


class _Listed(NamedTuple):
    rows: object  # what a sample is, for each state
    table: AliasTable


class OwnLaw(Sampler[_Listed]):
    plans_on_host = True

    def __init__(self, model: Any, directions: Directions | None = None) -> None:
        self.model, self.law_of, self.directions = model, model.traced_law, directions

    def state_shape(self) -> Shapes:
        state = jax.ShapeDtypeStruct(self.model.state_space().initial.shape, jnp.int32)
        if self.directions is None:
            return state
        return jax.eval_shape(ScoredSample, state, jnp.zeros(self.directions.count))

    def plan(self, root: Array, options: Options) -> _Listed:
        found = self.law_of(self.model)
        law = jnp.asarray(found.law, float)
        table = jax.jit(alias_table)(law.astype(jnp.float32))
        if self.directions is None:
            return _Listed(found.states, table)
        along = partial(directional_derivatives, lambda at: self.law_of(at).law)
        changes = jax.jit(along)(as_arrays(self.model), self.directions)
        # No sample would show a state that has no weight yet, but is gaining some.
        is_missed = ~(
            jnp.abs(jnp.where(law[None] > 0, 0 * changes, changes)).sum()
            <= 1e-6 * jnp.abs(changes).sum()
        )
        if not is_traced(is_missed) and np.any(is_missed):
            raise NoGradientError(
                "samples cannot show a derivative where the chain begins to reach new states, or "
                "has several recurrent classes"
            )
        scores = jnp.where(is_missed, jnp.nan, changes / jnp.where(law > 0, law, 1)[None])
        return _Listed(ScoredSample(found.states, scores.T), table)

    def draw(
        self, root: Array, plan: _Listed, first: Array, count: Array, rows: int, options: Options
    ) -> Samples:
        streams = stream_of(root, first + jnp.arange(rows, dtype=jnp.uint32))
        drawn = jax.vmap(lambda stream: plan.table.draw(stream, 0))(streams)
        return direct_samples(
            jax.tree.map(lambda leaf: jnp.asarray(leaf)[drawn], plan.rows), plan.table.valid
        )
