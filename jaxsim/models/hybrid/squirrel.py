"""The Squirrel peer-to-peer cache: nodes come and go, and each departure takes its files along."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.cftp.driver import Coupling
from jaxsim.core.errors import InputError
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method, Model
from jaxsim.core.parallel import outside_traces
from jaxsim.core.pytree import is_traced, pytree, static
from jaxsim.core.sampler import Sampler
from jaxsim.core.validation import positive_number, whole_number
from jaxsim.models.box import in_box
from jaxsim.models.hybrid import cache
from jaxsim.models.hybrid.cache_bounds import Envelope, NodesFirst, finest_epsilon, is_sensible
from jaxsim.models.hybrid.forward import CacheDynamics
from jaxsim.models.hybrid.settings import check_precision, check_settings, checked_pair
from jaxsim.variates.alias import alias_table
from jaxsim.variates.direct import Direct
from jaxsim.variates.stream import Stream

MAX_NODES = 1_000_000
_BRACKETS = {"nodes-first": NodesFirst, "envelope": Envelope}

_finest_epsilon = jax.jit(finest_epsilon)


@pytree
class Squirrel(Model):
    """See `squirrel`."""

    kind: ClassVar[str] = "squirrel"
    flow_fields: ClassVar[frozenset[str]] = frozenset({"theta", "request_rate", "alpha", "files"})

    files: Any
    join_rate: Any
    leave_rate: Any
    request_rate: Any
    theta: Any
    alpha: Any
    max_nodes: int = static()
    epsilon: float = static()
    integrator: str = static()

    def describe(self) -> str:
        return f"Squirrel cache of {self.max_nodes:,} nodes"

    def validate(self) -> None:
        for key in ("files", "join_rate", "leave_rate", "request_rate"):
            positive_number(key, getattr(self, key))
        positive_number("theta", self.theta, or_zero=True)
        if not 0.01 <= (alpha := positive_number("alpha", self.alpha)) <= 10:
            raise InputError(f"alpha is {alpha:g}; use a value from 0.01 to 10")

    def validate_sampling(self, method: str) -> None:
        if method in _BRACKETS:
            check_precision(self.epsilon, outside_traces(lambda: float(_finest_epsilon(self))))

    def __post_init__(self) -> None:
        nodes = whole_number("max_nodes", self.max_nodes, 1, MAX_NODES)
        vars(self).update(max_nodes=nodes, epsilon=check_settings(self.epsilon, self.integrator))

    def methods(self) -> list[Method]:
        return [
            Method(
                "nodes-first", True, "the nodes' own path is reversible, so only the fluid couples"
            ),
            Method("envelope", True, "two envelopes enclose the nodes and the fluid together"),
            Method("asymptotic", True, "approximate: the fluid is put at its resting level", True),
        ]

    def sampler(self, method: str) -> Sampler:
        if method in _BRACKETS:
            return Coupling(_BRACKETS[method](self))
        table, model = alias_table(cache.node_weights(self)), jax.tree.map(jnp.asarray, self)

        def one(stream: Stream) -> cache.SquirrelState:
            nodes = table.draw(stream, 0)
            fluid = self.asymptote(nodes)  # nothing narrower than the whole range is guaranteed
            high = jnp.full_like(fluid, self.files)
            return cache.SquirrelState(
                nodes=nodes, fluid=fluid, fluid_low=0 * high, fluid_high=high
            )

        return Direct(one, is_sensible(model))

    def gradient_sampler(self, method: str, directions: Any, pathwise: bool) -> Sampler:
        if method not in _BRACKETS:
            raise InputError(f"method {method!r} has no gradients; use nodes-first or envelope")
        return _BRACKETS[method](self).gradient_sampler(directions, pathwise)

    def metrics(self) -> dict[str, Metric]:
        return {
            "nodes": Metric(lambda state: state.nodes, 0, self.max_nodes),
            "fluid": Metric(lambda state: state.fluid, 0, self.files),
            "hit_probability": Metric(lambda state: cache.hit_probability(self, state.fluid), 0, 1),
        }

    def formula(self) -> tuple[str, dict[str, Any]]:
        if self.alpha != 1:
            raise InputError("alpha: only alpha = 1 has an exact solution; use jaxsim sample")
        fluid = cache.linear_mean_fluid(self)
        nodes = self.max_nodes * self.join_rate / (self.join_rate + self.leave_rate)
        means = {"nodes": nodes, "fluid": fluid, "hit_probability": fluid / self.files}
        return "balance equations for alpha = 1", means

    def dynamics(self) -> CacheDynamics:
        return CacheDynamics(self)

    def checked_start(self, start: Any) -> Any:
        middle = self.max_nodes // 2, self.files / 2
        return checked_pair(
            middle if start is None else start, (0, self.max_nodes), (0, self.files)
        )

    def holds(self, start: Any) -> Any:
        return in_box(start[0], 0, self.max_nodes) & in_box(start[1], 0, self.files)

    def jump_rate(self) -> Any:
        return self.max_nodes * (self.join_rate + self.leave_rate)

    def follow(self, stream: Stream, start: Any, times: Array) -> tuple[Any, Any]:
        return Envelope(self).follow(stream, start, times)

    def asymptote(self, nodes: Any) -> Array:
        """The level at which the fluid would rest if the number of nodes never changed."""
        return cache.asymptote(self, jnp.asarray(nodes))


def squirrel(
    *,
    max_nodes: int,
    files: Any,
    join_rate: Any,
    leave_rate: Any,
    request_rate: Any,
    theta: Any,
    alpha: Any,
    epsilon: float = 1e-3,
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
        epsilon: The widest accepted bracket on `x`.
        integrator: `"odeint"`, or the faster `"rk4"`.
    """
    rates = {"join_rate": join_rate, "leave_rate": leave_rate, "request_rate": request_rate}
    leaves = rates | {"files": files, "theta": theta, "alpha": alpha}
    model = Squirrel(max_nodes=max_nodes, epsilon=epsilon, integrator=integrator, **leaves)
    if not is_traced(model):
        model.validate()
    return model
