"""The function whose mean is differentiated, in a form that compiled kernels can be keyed on."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr
from jax.tree_util import PyTreeDef

from jaxsim.core.derivatives import refuse_derivatives_in_closures
from jaxsim.core.errors import InputError, shown
from jaxsim.core.metric import Metric, Observable, metric_entry, series_of, user_metric
from jaxsim.core.model import Model


@dataclasses.dataclass(frozen=True)
class Series:
    """A metric's name and its model's structure, or else a user's function as a jaxpr. The arrays
    that it depends on are its `constants`, so that they can be differentiated too."""

    name: str | None = None
    structure: PyTreeDef | None = None
    jaxpr: Jaxpr | None = None

    @staticmethod
    def of(model: Model, metric: str | Observable, state: object) -> tuple["Series", list[Array]]:
        """The series and its constants."""
        if callable(metric):
            traced = jax.make_jaxpr(metric)(state)
            return Series(jaxpr=traced.jaxpr), list(traced.consts)
        jax.eval_shape(lambda model: resolve_metric(model, metric, state).low, model)
        leaves, structure = jax.tree.flatten(model)
        series, constants = Series(metric, structure), [jnp.asarray(leaf, float) for leaf in leaves]
        refuse_derivatives_in_closures(series, constants, state)
        return series, constants

    def __call__(self, constants: list[Array], state: object) -> Array:
        """The value, stacked on its denominator if it has one."""
        if self.name and self.structure:
            model = jax.tree.unflatten(self.structure, constants)
            return series_of(resolve_metric(model, self.name, None))(state)
        assert self.jaxpr
        values = jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves(state))
        return jnp.asarray(values[0] if len(values) == 1 else values, float)[None]


@partial(jax.jit, static_argnums=0)
def series_values(series: Series, constants: list[Array], states: object) -> Array:
    """`[states, series, ...]`."""
    return jax.vmap(partial(series, constants))(states)


def resolve_metric(model: Model, metric: str | Observable, state: object) -> Metric:
    """The metric that a name or a function stands for."""
    if callable(metric):
        return user_metric(metric, state)
    if not isinstance(metric, str):
        raise InputError(f"metric is {shown(metric)}; pass a name or a function of the state")
    metrics = model.metrics()
    name, entry = metric_entry(metrics, metric)
    if entry is None:
        return metrics[name]
    whole = metrics[name]

    def part(value: Observable) -> Observable:
        return lambda state: value(state).ravel()[entry]

    ranged = jax.tree.map(lambda end: jnp.ravel(jnp.asarray(end))[entry % jnp.size(end)], whole)
    return dataclasses.replace(
        ranged, value=part(whole.value), per=whole.per and part(whole.per), labels=()
    )
