"""A model seen through one monotone metric, which can be sampled with early stopping."""

from collections.abc import Callable
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim.cftp.early import early_stopping_kernel
from jaxsim.cftp.kernel import BlockKernel
from jaxsim.core.abilities import ExplainsCost
from jaxsim.core.derivatives import Directions, directional_derivatives
from jaxsim.core.errors import InputError, shown
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method, Model
from jaxsim.core.parallel import outside_traces
from jaxsim.core.pytree import pytree, static
from jaxsim.core.validation import function
from jaxsim.models.chains.box import Box
from jaxsim.models.chains.coupled import CoupledMethod, EventChain, coupled_method

_ENTRIES = 1 << 21
_LONGEST_TRIED = 1000


@pytree
class MonotoneMetricModel(Model):
    """See `monotone_metric`."""

    kind: ClassVar[str] = "monotone_metric"
    integer_kernel: ClassVar[bool] = True

    model: EventChain
    metric: Callable[[Array], Array] = static()
    name: str = static()

    def describe(self) -> str:
        return f"monotone metric of the {self.model.describe()}"

    def validate(self) -> None:
        self.model.validate()

    def with_value(self, parameter: str, value: ArrayLike) -> Self:
        return self.replace(model=self.model.with_value(parameter, value))

    def slowness(self) -> str | None:
        return self.model.slowness() if isinstance(self.model, ExplainsCost) else None

    def default_samples(self) -> int:
        return self.model.default_samples()

    def methods(self) -> list[Method]:
        methods = self.model.methods()
        coupled = [self._stopping(m) for m in methods if isinstance(m, CoupledMethod)]
        return [*coupled] or methods

    def _stopping(self, method: CoupledMethod) -> CoupledMethod:
        def scored(directions: Directions) -> BlockKernel:
            # The score misses a dormant event, and a stopped sample has no state to fire it on.
            inner = Directions(tangents=directions.tangents.model)
            slopes = directional_derivatives(lambda chain: chain.unit_rates(), self.model, inner)
            missed = jnp.any(self.model.dormant_moves()[None] & (slopes != 0), axis=1)
            return early_stopping_kernel(method.scored_kernel(inner), self.metric, missed)

        def kernel() -> BlockKernel:
            return early_stopping_kernel(method.kernel(), self.metric)

        return coupled_method(method.name, (method.fits, method.reason), kernel, scored)

    def metrics(self) -> dict[str, Metric]:
        box = _box(self.model)
        lowest, highest = (self.metric(jnp.asarray(end)) for end in (box.lowest, box.highest))
        if box.unbounded and highest.dtype != bool:
            highest = jnp.full(highest.shape, jnp.inf)
        return {self.name: Metric(lambda value: value, lowest, highest)}

    def columns(self) -> tuple[str, ...]:
        return () if jax.eval_shape(self.metric, _box(self.model).lowest).shape else (self.name,)


def _box(chain: EventChain) -> Box:
    if not isinstance(space := chain.state_space(), Box):
        raise InputError(f"the states of this {chain.describe()} have no lowest and highest one")
    return space


def monotone_metric(
    model: Model, metric: Callable[[Array], Array], name: str = "value"
) -> MonotoneMetricModel:
    """The model whose samples are `metric(state)`, each stopped as soon as that is known.

    For a rare event, such as a queue being full, this is long before the state itself coalesces.

    Args:
        model: An open network, a load-sharing system or an `event_model`.
        metric: A function of the state that never falls when an entry rises. It is tested on
            random states.
        name: What summaries call it.

    Returns:
        A model for `sample`, `estimate` and `expectation`.

    >>> import jaxsim
    >>> desk = jaxsim.open_network([jaxsim.Queue("a", capacity=9, arrival_rate=1, service_rate=2)])
    >>> monotone_metric(desk, lambda state: state[0] == 9, "full").columns()
    ('full',)
    """
    if not isinstance(model, EventChain):
        raise InputError("early stopping needs an open network, load sharing or an event model")
    function("metric", metric)
    lowest, highest = _box(model).lowest, _box(model).highest
    highest = np.minimum(highest, lowest + _LONGEST_TRIED)
    random, trials = np.random.default_rng(0), max(2, min(4096, _ENTRIES // lowest.size))
    place = random.uniform(-0.3, 1.3, (2, trials, *lowest.shape)).clip(0, 1)
    place[:, ::2] **= 4  # short queues too, where capacities are large
    place[1] = np.where(random.random(place[1].shape) < 0.5, place[0], place[1])
    pairs = np.sort(lowest + np.rint(place * (highest - lowest)).astype(np.int32), axis=0)
    values = outside_traces(lambda: np.asarray(jax.jit(jax.vmap(jax.vmap(metric)))(pairs)))
    if (falls := (values[0] > values[1]).reshape(trials, -1).any(axis=1)).any():
        lower, upper = (shown(state.tolist()) for state in pairs[:, np.argmax(falls)])
        raise InputError(
            f"metric is not monotone: it falls from {lower} to {upper}; use sample instead"
        )
    return MonotoneMetricModel(model=model, metric=metric, name=name)
