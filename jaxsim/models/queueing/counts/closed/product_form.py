"""The product form (Gordon-Newell and BCMP), where nothing blocks or routing is reversible."""

import itertools
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from jaxsim.core.arrays import Flag, Values
from jaxsim.core.derivatives import (
    Directions,
    ScoredSample,
    directional_derivatives,
    frozen,
)
from jaxsim.core.errors import shown
from jaxsim.core.model import Method
from jaxsim.core.pytree import is_traced
from jaxsim.core.sampler import Sampler
from jaxsim.diagrams.sampler import PathSampler
from jaxsim.models.queueing.counts.closed.mean_values import mean_values, suits_mean_values
from jaxsim.models.queueing.counts.closed.reversibility import cycles_of
from jaxsim.models.queueing.counts.closed.states import ClosedStates, closed_states
from jaxsim.models.queueing.counts.closed.tilted import MAX_CELLS, TiltedSampler, tilted
from jaxsim.models.queueing.counts.layout import Layout
from jaxsim.models.queueing.counts.metrics import unblocked_means
from jaxsim.models.queueing.counts.network import CountedNetwork
from jaxsim.models.queueing.counts.traffic import visit_ratios

# Of the log of the ratio between the two ways round a cycle, on the host and in float32.
_EXACT_BALANCE, _ROUNDED_BALANCE = 1e-7, 1e-4
# Stands for the log of 0.
_NEVER = -1e30


def method(network: CountedNetwork) -> Method:
    """The method that samples the product form directly.

    It walks on the diagram wherever it can, since another sampler would change a key's samples.
    """
    layout = network.layout
    states = closed_states(network.layout)

    def sampler(
        finish: Callable[[Array], object] = lambda state: state, valid: Flag = True
    ) -> Sampler:
        if layout.binds.any() or not states.has_diagram:
            valid &= _is_balanced(layout, jnp, jnp.log(network.flow_rates()), _ROUNDED_BALANCE)
            return TiltedSampler(
                states, cell_weights(network), valid & network.parameters_valid(), finish
            )
        graph = states.diagram.graph

        def state(choices: Array) -> object:
            positions = jnp.asarray(graph.value_table)[np.arange(graph.layers), choices]
            return finish(jnp.asarray(states.from_positions(jnp, positions)))

        return PathSampler(graph, log_weights(network), state)

    def stays_reversible(directions: Directions) -> Flag:
        def imbalance(model: CountedNetwork) -> Array:
            logs = jnp.log(frozen(model.flow_rates(), network.dormant_moves()))
            return jnp.asarray(cycles_of(layout).imbalance(jnp, logs))

        if not (layout.binds.any() and cycles_of(layout).count):
            return True
        slopes = directional_derivatives(imbalance, jax.tree.map(jnp.asarray, network), directions)
        return jnp.all(jnp.abs(slopes) <= _ROUNDED_BALANCE / network.flow_rates().min())

    def gradient_sampler(directions: Directions) -> Sampler:
        # The score lacks the constant's derivative, which a covariance does not notice.
        slopes = directional_derivatives(log_demands, network, directions)
        slopes = slopes.reshape(len(slopes), -1)

        def scored(state: Array) -> ScoredSample:
            return ScoredSample(state, jnp.sum(slopes * state.reshape(1, -1), 1))

        return sampler(scored, stays_reversible(directions))

    why_not = _unsampled(network)
    reason = "routing is reversible" if layout.binds.any() else "no capacity can bind"
    reason = why_not or f"{reason}, so the law is a product and needs no coupling"
    return Method(
        name="product-form",
        fits=not why_not,
        reason=reason,
        sampler=sampler,
        gradient_sampler=gradient_sampler,
        follows=stays_reversible,
        direct=True,
    )


def is_certain(network: CountedNetwork) -> bool:
    """False where only the rates can tell whether there is a product form, and they are traced."""
    return not (
        is_traced(network) and network.layout.binds.any() and cycles_of(network.layout).count
    )


def obstacle(layout: Layout, ignore_capacities: bool = False) -> str | None:
    """Why the stationary law has no product form, if it has none."""
    if layout.further:
        return "synchronised moves break the product form"
    for queue, name in enumerate(layout.names):
        if layout.binds[queue] and not ignore_capacities:
            return f"the capacity of queue {shown(name)} can block a customer"
        rule = layout.stations[queue].discipline
        if rule in ("priority", "longest") and np.count_nonzero(layout.visitors[queue]) > 1:
            return f"queue {shown(name)} serves by {rule}"
    return None


def _unsampled(network: CountedNetwork) -> str | None:
    layout = network.layout
    states = closed_states(network.layout)
    if fault := obstacle(layout, ignore_capacities=True):
        return fault
    if blocking := obstacle(layout):
        fault = cycles_of(layout).obstacle
        if not (fault or is_traced(network)):
            with np.errstate(all="ignore"):
                balanced = _is_balanced(layout, np, np.log(network.flow_rates(np)), _EXACT_BALANCE)
            fault = None if balanced else "the routing is not reversible"
        if fault:
            return f"{blocking}, and {fault}"
    elif states.has_diagram:
        return None
    if len(layout.groups) > 1:
        return blocking or "its groups have too many customers"
    if len(layout.names) * states.cell_count > MAX_CELLS:
        return f"its queues can be filled in over {MAX_CELLS:,} ways; use fewer customers"
    return None


def _is_balanced(layout: Layout, xp: ModuleType, log_rates: Values, tolerance: float) -> Flag:
    if not (layout.binds.any() and cycles_of(layout).count):
        return True
    return xp.all(xp.abs(cycles_of(layout).imbalance(xp, log_rates)) <= tolerance)


def log_demands(network: CountedNetwork) -> Array:
    """`[queues, classes]`: visits over service rate, up to a factor per class and group."""
    layout = network.layout
    origin, destination, kind = layout.route_table
    queues, classes = layout.visitors.shape
    rates = frozen(network.flow_rates(), network.dormant_moves())
    routing = jnp.zeros((classes, queues, queues)).at[kind, origin, destination].add(rates)
    return jnp.log(jnp.where(layout.visitors > 0, jax.vmap(visit_ratios)(routing).T, 1))


def cell_weights(network: CountedNetwork) -> Array:
    """`[queues, cells]`: the log of the weight of each way to fill each queue."""
    states = closed_states(network.layout)
    weights = _class_weights if len(network.layout.classes) > 1 else _single_weights
    return jnp.where(states.possible, weights(states, log_demands(network)), -jnp.inf)


def log_weights(network: CountedNetwork) -> Array:
    """`[layers, width]`: the log-weight of each value in the layout's diagram."""
    states = closed_states(network.layout)
    weights = _class_weights if network.layout.classes else _single_weights
    table = weights(states, log_demands(network))
    return table[states.order[:, None], states.diagram.graph.value_table]


def _single_weights(states: ClosedStates, demands: Array) -> Array:
    """The log-weight of each length of each queue, for a single class.

    They are scaled so that the likeliest state weighs 1, and summed outwards from it, since float32
    would lose the differences between the large logarithms of a heavily loaded network.
    """
    layout = states.layout
    count = np.arange(1, len(states.values))
    gains = demands - np.log(np.minimum(count, layout.working_servers[:, None]))
    if layout.binds.any():
        gains = jnp.where(count <= layout.room[:, None], gains, _NEVER)
    for queues, (customers,) in layout.groups:
        members = np.array(queues)
        gains = gains.at[members].add(-jnp.sort(gains[members].ravel())[-customers])
    falling = jnp.cumsum(jnp.minimum(gains, 0), axis=1)
    rising = lax.cumsum(jnp.minimum(-gains, 0), axis=1, reverse=True)
    return jnp.pad(falling, ((0, 0), (1, 0))) + jnp.pad(rising, ((0, 0), (0, 1)))


def _class_weights(states: ClosedStates, demands: Array) -> Array:
    layout = states.layout
    totals = states.values.sum(axis=1)
    count = np.arange(1, totals.max() + 1)
    speeds = np.log(np.minimum(count, np.maximum(layout.working_servers, 1)[:, None]))
    orders = special.gammaln(totals + 1) - special.gammaln(states.values + 1).sum(axis=1)
    fixed = orders - np.pad(np.cumsum(speeds, axis=1), ((0, 0), (1, 0)))[:, totals]
    scaled = demands - demands.max(axis=0, keepdims=True)
    return fixed + jnp.sum(scaled[:, None] * states.values[None], axis=-1)


def has_mean_values(layout: Layout) -> bool:
    """Whether mean value analysis gives its means, if it has a product form."""
    return suits_mean_values(closed_states(layout).totals, layout.working_servers, layout.room)


def exact_means(network: CountedNetwork) -> dict[str, np.ndarray]:
    """The metrics where nothing blocks."""
    layout = network.layout
    states = closed_states(layout)
    if has_mean_values(layout):
        demands = np.exp(np.asarray(log_demands(network), float)) * (layout.visitors > 0)
        found = mean_values(demands, layout.working_servers > 1, states.totals)
        lengths, busy = found.lengths, demands * found.throughputs
        lined_busy = busy * found.delay_chances
    else:
        laws, values = marginals(network), states.values
        lined = values.sum(axis=1) > layout.working_servers[:, None]
        lengths = laws @ values
        busy, lined_busy = np.einsum(
            "akv,vkc->akc", [laws, laws * lined], layout.busy(np, values[:, None])
        )
    origin, _, kind = layout.route_table
    flows, in_line = (each[origin, kind] * network.flow_rates(np) for each in (busy, lined_busy))
    return unblocked_means(layout, lengths=lengths, busy=busy, flows=flows, in_line=in_line)


def marginals(network: CountedNetwork) -> np.ndarray:
    """`[queues, cells]`: each queue's law."""
    layout = network.layout
    states = closed_states(network.layout)
    if len(layout.groups) == 1:
        return _given_the_totals(np.asarray(_independent_laws(network)), states)
    laws = np.zeros((len(layout.names), states.cell_count))  # the gradient of Buzen's constant
    places = states.order[:, None], states.diagram.graph.value_table
    np.add.at(laws, places, np.asarray(_diagram_marginals(network)))
    return laws


@jax.jit
def _diagram_marginals(network: CountedNetwork) -> Array:
    return jax.grad(closed_states(network.layout).diagram.log_constant)(log_weights(network))


@jax.jit
def _independent_laws(network: CountedNetwork) -> Array:
    states = closed_states(network.layout)
    return tilted(states.values, cell_weights(network), states.totals)[0]


def _given_the_totals(laws: np.ndarray, states: ClosedStates) -> np.ndarray:
    joint = laws * laws_of_the_others(laws, states.totals)
    return joint / joint.sum(axis=1, keepdims=True)


def laws_of_the_others(laws: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """For each cell of each queue, the chance that the other queues hold the rest, by Buzen's
    convolution. These laws make the totals likely, so a fast transform is accurate."""
    from scipy import signal  # slow to import

    shape = tuple(totals + 1)
    laws = laws.reshape(-1, *shape)
    nothing = signal.unit_impulse(shape)

    def together(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return signal.convolve(first, second)[tuple(map(slice, shape))]

    before = itertools.accumulate(laws[:-1], together, initial=nothing)
    after = reversed(list(itertools.accumulate(laws[:0:-1], together, initial=nothing)))
    others = np.stack(
        [np.flip(together(*both)).clip(0) for both in zip(before, after, strict=True)]
    )
    return others.reshape(len(laws), -1)
