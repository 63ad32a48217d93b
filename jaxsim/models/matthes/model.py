"""A user's own discrete-event model, with general lifetimes and state-dependent speeds."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxsim.core.arrays import Values
from jaxsim.core.dynamics import State
from jaxsim.core.errors import InputError, located, shown, unknown
from jaxsim.core.metric import Metric, named_functions, user_metric
from jaxsim.core.model import Model
from jaxsim.core.pytree import is_traced, pytree, static
from jaxsim.core.state_space import StateSpace
from jaxsim.core.text import counted
from jaxsim.core.validation import check_rates
from jaxsim.models.laws.discrete import Discrete
from jaxsim.models.laws.phase_type.law import PhaseType
from jaxsim.models.matthes.scheme import Lifetime, Scheme

MAX_SOURCES = 64


@pytree
class Matthes(Model):
    """Sources that fire when their clocks run out, each making the state jump."""

    kind: ClassVar[str] = "matthes"

    lifetimes: Sequence[Lifetime]
    speeds: Partial
    jump: Partial
    active: Partial | None
    initial: Any
    reported: tuple[tuple[str, Callable[..., Array]], ...] = static()

    def replace(self, **changes: Any) -> "Matthes":
        """A copy with some of the arguments of `matthes` changed."""
        names = "lifetimes", "speeds", "jump", "initial", "active"
        arguments = {name: getattr(self, name) for name in names}
        arguments["metrics"] = dict(self.reported)
        for name in changes.keys() - arguments.keys():
            raise unknown("field", name, arguments)
        return matthes(**arguments | changes)

    def describe(self) -> str:
        return f"Matthes scheme of {counted(len(self.lifetimes), 'source')}"

    def validate(self) -> None:
        for source, law in enumerate(self.lifetimes):
            key = f"lifetimes[{source}]"
            if isinstance(law, Discrete | PhaseType):
                with located(key):
                    law.validate()
            elif isinstance(law, Model):
                raise InputError(f"{key} is a {law.describe()}; use a phase_type or a discrete law")
            elif not callable(law) and (check_rates(key, law).ndim or law == 0):
                raise InputError(f"{key} is {shown(law)}; a rate must be one positive number")

    def metrics(self) -> dict[str, Metric]:
        if self.reported:
            return {name: user_metric(value, self.initial) for name, value in self.reported}
        return {
            jax.tree_util.keystr(path, simple=True, separator=".") or "state": Metric(
                lambda state, index=index: jax.tree.leaves(state)[index]  # type: ignore[misc]
            )
            for index, (path, _) in enumerate(jax.tree.leaves_with_path(self.initial))
        }

    def state_space(self) -> StateSpace:
        return StateSpace(self.initial)

    def dynamics(self) -> Scheme:
        def active(state: object) -> Array:
            # A speed that makes no sense counts as active, so that it is noticed.
            return jnp.asarray((self.active or self.speeds)(state)) != 0

        return Scheme(self.lifetimes, active, self.speeds, self.jump)


def matthes(
    lifetimes: Sequence[Lifetime],
    speeds: Callable[[State], object],
    jump: Callable[[State, Array, Array], State],
    *,
    initial: State,
    active: Callable[[State], object] | None = None,
    metrics: Mapping[str, Callable[[State], Array]] | None = None,
) -> Matthes:
    """A discrete-event model for `jaxsim.simulate`, with up to 64 sources of events.

    A source draws a lifetime on becoming active and after firing, and uses it up at its speed.
    Values bound with `jax.tree_util.Partial` are leaves, so changing them does not recompile.

    Args:
        lifetimes: For each source: a rate, for an exponential lifetime; a `phase_type` or a
            `discrete` law; or a function from a JAX key to a number.
        speeds: `speeds(state)` gives one speed for each source.
        jump: `jump(state, source, key)` gives the state after that source fires.
        initial: A state: an array, or a dict or a tuple of arrays.
        active: `active(state)` says which sources keep their clocks; by default, those that have
            a speed. An active source with none is paused.
        metrics: Name to function of the state. By default, the state itself.

    Returns:
        A model to simulate forwards. It has no exact sampler.

    >>> import jaxsim
    >>> queue = jaxsim.matthes(
    ...     [0.5, lambda key: 1.0],  # Poisson arrivals, and services of one unit of time
    ...     speeds=lambda waiting: [1, waiting > 0],
    ...     jump=lambda waiting, source, key: waiting + 1 - 2 * source,
    ...     initial=0,
    ... )
    >>> queue.describe()
    'Matthes scheme of 2 sources'
    """
    if isinstance(lifetimes, np.ndarray | jax.Array) and lifetimes.ndim == 1:
        lifetimes = list(lifetimes[: MAX_SOURCES + 1])
    if not (isinstance(lifetimes, list | tuple) and 1 <= len(lifetimes) <= MAX_SOURCES):
        raise InputError(f"lifetimes is {shown(lifetimes)}; give a list of 1 to {MAX_SOURCES} laws")
    model = Matthes(
        lifetimes=[_function("lifetimes", law) if callable(law) else law for law in lifetimes],
        speeds=_function("speeds", speeds),
        jump=_function("jump", jump),
        active=None if active is None else _function("active", active),
        initial=jax.tree.map(_entry, initial, is_leaf=lambda node: isinstance(node, list)),
        reported=named_functions(metrics),
    )
    if not is_traced(model):
        model.validate()
    _check_shapes(model)
    return model


def _function(key: str, function: object) -> Partial:
    if not callable(function):
        raise InputError(f"{key} is {shown(function)}; give a function")
    return function if isinstance(function, Partial) else Partial(function)


def _entry(value: object) -> Values:
    if is_traced(value):
        return jnp.asarray(value)
    values = np.asarray(value)
    if values.dtype.kind not in "biuf":
        raise InputError(f"initial holds {shown(value)}; use numbers")
    return values.astype(np.int32) if values.dtype.kind in "iu" else values


def _check_shapes(model: Matthes) -> None:
    key, count = jax.random.key(0), len(model.lifetimes)

    def shape(function: Callable, argument: object) -> tuple[int, ...]:
        return jax.eval_shape(lambda value: jnp.asarray(function(value)), argument).shape

    for name, function in (("speeds", model.speeds), ("active", model.active)):
        if function and shape(function, model.initial) != (count,):
            raise InputError(f"{name} must return {count} values, one for each of the lifetimes")
    for source, law in enumerate(model.lifetimes):
        if callable(law) and shape(law, key):
            raise InputError(f"lifetimes[{source}] must return one number")

    def layout(state: object) -> object:
        return jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype.kind == "f"), state)

    if layout(jax.eval_shape(model.jump, model.initial, np.int32(0), key)) != layout(model.initial):
        raise InputError("jump must return a state with the shapes and the types of initial")
