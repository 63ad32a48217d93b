"""The Squirrel peer-to-peer cache: nodes come and go, and each departure takes its files along."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsim.cftp.kernel import BlockKernel
from jaxsim.core.abilities import Formula
from jaxsim.core.callbacks import guarded
from jaxsim.core.errors import InputError
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method
from jaxsim.core.parallel import is_staging
from jaxsim.core.pytree import is_traced, pytree
from jaxsim.core.validation import check_precision, positive_number, require_single, whole_number
from jaxsim.models.chains.coupled import coupled_method
from jaxsim.models.hybrid import cache, cache_bounds
from jaxsim.models.hybrid.bracket import with_scores
from jaxsim.models.hybrid.forward import CacheDynamics
from jaxsim.models.hybrid.settings import FluidModel
from jaxsim.models.hybrid.state import HybridSpace, HybridState
from jaxsim.variates.alias import alias_table
from jaxsim.variates.direct import Direct
from jaxsim.variates.stream import Stream

MAX_NODES = 1_000_000
_finest_epsilon = jax.jit(cache.finest_epsilon)


@pytree
class Squirrel(FluidModel, cache.Cache):
    """See `squirrel`."""

    kind: ClassVar[str] = "squirrel"
    flow_fields: ClassVar[frozenset[str]] = frozenset({"theta", "request_rate", "alpha", "files"})

    def describe(self) -> str:
        return f"Squirrel cache of {self.max_nodes:,} nodes"

    def validate(self) -> None:
        for key in ("files", "join_rate", "leave_rate", "request_rate"):
            positive_number(key, getattr(self, key))
        positive_number("theta", self.theta, or_zero=True)
        if not cache.LEAST_ALPHA <= (alpha := positive_number("alpha", self.alpha)) <= 10:
            raise InputError(f"alpha is {alpha:g}; use a value from 0.01 to 10")

    def __post_init__(self) -> None:
        FluidModel.__post_init__(self)
        require_single(vars(self))
        vars(self).update(max_nodes=whole_number("max_nodes", self.max_nodes, 1, MAX_NODES))

    def bracket_width(self) -> Array | float:
        return self.epsilon

    def check_bracket_width(self) -> None:
        if (epsilon := self.given_epsilon) is None:
            return
        if not is_traced(self):
            check_precision(epsilon, cache.finest_epsilon(self))
        elif is_staging():  # the sampler checks the values, once there are any
            check_precision(epsilon, cache.finest_at_best(self))
        else:
            finest = _finest_epsilon(jax.lax.stop_gradient(self))
            guarded(None, partial(check_precision, epsilon), finest)

    def methods(self) -> list[Method]:
        def exact(name: str, reason: str, kernel: Callable[..., BlockKernel]) -> Method:
            return coupled_method(
                name,
                (True, reason),
                lambda: kernel(self),
                lambda directions: with_scores(kernel(self, directions), directions),
            )

        reversible = "the nodes' own path is reversible, so only the fluid couples"
        together = "two envelopes enclose the nodes and the fluid together"
        resting = "approximate: the fluid is put at its resting level"
        return [
            exact("nodes-first", reversible, cache_bounds.nodes_first_kernel),
            exact("envelope", together, cache_bounds.envelope_kernel),
            Method("asymptotic", True, resting, approximate=True, sampler=self._resting_sampler),
        ]

    def _resting_sampler(self) -> Direct:
        table = alias_table(cache.node_weights(self))

        def one(stream: Stream) -> HybridState:
            fluid = self.asymptote(nodes := table.draw(stream, 0))
            high = jnp.full_like(fluid, self.files)  # nothing narrower is guaranteed
            return HybridState.of("nodes", nodes, fluid, 0 * high, high)

        return Direct(one, cache_bounds.parameters_valid(jax.tree.map(jnp.asarray, self)))

    def metrics(self) -> dict[str, Metric]:
        return {
            "nodes": Metric(lambda state: state.nodes, 0, self.max_nodes),
            "fluid": Metric(lambda state: state.fluid, 0, self.files),
            "hit_probability": Metric(lambda state: cache.hit_probability(self, state.fluid), 0, 1),
        }

    def formula(self) -> Formula:
        if self.alpha != 1:
            raise InputError("alpha: only alpha = 1 has an exact solution; use jaxsim sample")
        fluid = cache.linear_mean_fluid(self)
        nodes = self.max_nodes * self.join_rate / (self.join_rate + self.leave_rate)
        means = {"nodes": nodes, "fluid": fluid, "hit_probability": fluid / self.files}
        return "balance equations for alpha = 1", means

    def dynamics(self) -> CacheDynamics:
        return CacheDynamics(self)

    def state_space(self) -> HybridSpace:
        return HybridSpace("nodes", (0, self.max_nodes), (0, self.files))

    def jump_rate(self) -> Array | float:
        return cache_bounds.jump_rate(self)

    def trace_envelopes(
        self, stream: Stream, start: HybridState | None, times: Array
    ) -> tuple[HybridState, tuple[HybridState, HybridState]]:
        middle = HybridState.of("nodes", jnp.int32(self.max_nodes // 2), self.files / 2)
        bracket = cache_bounds.Envelopes(self)
        return bracket.trace(cache_bounds.RankedJumps(bracket), stream, start or middle, times)

    def asymptote(self, nodes: ArrayLike) -> Array:
        """The level at which the fluid would rest if the number of nodes never changed."""
        return cache.asymptote(self, jnp.asarray(nodes))


def squirrel(
    *,
    max_nodes: int,
    files: Array | float,
    join_rate: Array | float,
    leave_rate: Array | float,
    request_rate: Array | float,
    theta: Array | float,
    alpha: Array | float,
    epsilon: float | None = None,
    integrator: str = "odeint",
) -> Squirrel:
    """The cache of Gaujal, Perronnin and Bertin (2006). With `N` nodes online, its `x` files follow

        dx/dt = request_rate N (1 - (x / files)^alpha) - theta x

    and a departure takes `x / N` of them.

    Args:
        max_nodes: The nodes that exist.
        files: The files that exist.
        join_rate, leave_rate: Per absent and per present node.
        request_rate: Per present node.
        theta: One over the time to live.
        alpha: The hit probability is `(x / files)^alpha`.
        epsilon: The widest accepted bracket on `x`. By default it is 0.001, or the first power of
            ten that the precision can deliver at these parameters.
        integrator: `"odeint"` or `"rk4"`.

    Returns:
        The model. A state has the fields `nodes`, `fluid`, `fluid_low` and `fluid_high`.

    >>> rates = {"join_rate": 1, "leave_rate": 1, "request_rate": 1, "theta": 0.1}
    >>> squirrel(max_nodes=3, files=100, alpha=1, **rates).describe()
    'Squirrel cache of 3 nodes'
    """
    rates = {"join_rate": join_rate, "leave_rate": leave_rate, "request_rate": request_rate}
    leaves = rates | {"files": files, "theta": theta, "alpha": alpha}
    model = Squirrel(max_nodes=max_nodes, given_epsilon=epsilon, integrator=integrator, **leaves)
    if not is_traced(model):
        model.validate()
    return model
