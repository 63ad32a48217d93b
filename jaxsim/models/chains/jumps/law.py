"""Lists and solves a jump process. Counts that have no cap are cut where it matters little."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse import csgraph

from jaxsim.core.abilities import ListedLaw
from jaxsim.core.devices import in_float64
from jaxsim.core.errors import InputError
from jaxsim.core.pytree import Constant
from jaxsim.models.chains.jumps.forward import greatest_counts, growth_message, rates_in
from jaxsim.models.chains.jumps.rules import UNCAPPED, JumpRules
from jaxsim.models.chains.listing import MAX_STATES, ReachedStates, list_reachable
from jaxsim.models.chains.parameters import FrozenParameters
from jaxsim.models.chains.rate_matrix import matrix_of_moves, recurrent_classes
from jaxsim.models.chains.stationary import long_run_law, times_before

#: A cut is moved out until it stops less than this share of the jumps that change its count, and
#: the chance of meeting it on the way to a recurrent class is less too.
NEGLIGIBLE_FLOW = 1e-10
#: The most states that are listed whatever the rates, as traced parameters need.
MAX_TRACED_STATES = 1 << 18
_ENTRIES_AT_ONCE, _CUT_GROWTH = 1 << 18, 1.5
# Past this count, a chance of meeting the cut that no longer falls is one of growing for ever.
_FAR_CUT = 1 << 15


class TooManyStatesError(InputError):
    def __init__(self, message: str = "") -> None:
        super().__init__(
            message
            or f"it reaches too many states to list, over {MAX_STATES:,} at most; lower highest, "
            "or use jaxsim analyse"
        )


class SolvedProcess(NamedTuple):
    law: ListedLaw
    targets: np.ndarray
    caps: Constant


@dataclass(frozen=True)
class _Successors:
    """Without parameters, an event counts even where its rate is 0."""

    rules: JumpRules

    def __call__(self, state: Array, constants: tuple) -> tuple[Array, Array]:
        highest, *parameters = constants
        moved = self.rules.targets(state)
        allowed = jnp.all((moved >= 0) & (moved <= highest[None]), axis=1)
        if parameters:
            allowed &= self.rules.stated_rates(parameters[0], state) > 0
        return moved, allowed


def never_grows(rules: JumpRules) -> bool:
    """Whether it is plain, without running it, that the counts are bounded."""
    if rules.is_capped or not isinstance(rules.changes, Constant):
        return rules.is_capped
    return bool(np.all(rules.changes.array[:, rules.highest.array >= UNCAPPED].sum(axis=1) <= 0))


@lru_cache(maxsize=8)
def fixed_listing(rules: JumpRules) -> ReachedStates | None:
    """What the start could reach at any rates, if that is few enough states."""
    if not never_grows(rules):
        return None
    constants = (rules.highest.array,)
    return list_reachable(_Successors(rules), rules.initial.array, constants, MAX_TRACED_STATES)


def solved(rules: JumpRules, parameters: FrozenParameters) -> SolvedProcess:
    if isinstance(found := _solved_or_refused(rules, parameters), InputError):
        raise found
    return found


@lru_cache(maxsize=4)
def _solved_or_refused(
    rules: JumpRules, parameters: FrozenParameters
) -> SolvedProcess | InputError:
    """A refusal is kept too, since it takes as long to find."""
    try:
        with in_float64():
            return _solve(rules, parameters)
    except InputError as error:
        return error.with_traceback(None)


def first_caps(rules: JumpRules, parameters: FrozenParameters) -> np.ndarray:
    """The user's, and for the other counts a little more than trial runs reached."""
    if never_grows(rules):
        return rules.highest.array
    seen = greatest_counts(rules, parameters)
    return np.minimum(rules.highest.array, seen + seen // 2 + 4).astype(np.int32)


@lru_cache(maxsize=2)
def _listing(
    rules: JumpRules, parameters: FrozenParameters, caps: Constant
) -> ReachedStates | None:
    with in_float64():
        return list_reachable(
            _Successors(rules), rules.initial.array, (caps.array, parameters.values)
        )


@lru_cache(maxsize=64)
def likely_count(rules: JumpRules, parameters: FrozenParameters) -> float:
    """The states within the first caps; infinity if they are too many to list."""
    listing = _listing(rules, parameters, Constant.of(first_caps(rules, parameters)))
    return len(listing.states) if listing else np.inf


def listed_moves(
    rules: JumpRules, parameters: FrozenParameters
) -> tuple[np.ndarray, sparse.csr_array] | None:
    """None unless the counts are plainly bounded, and the states few enough."""
    if not (never_grows(rules) and (listing := _listing(rules, parameters, rules.highest))):
        return None
    rates = _checked_rates(rules, parameters.values, listing.states)
    return listing.states, matrix_of_moves(listing.targets, rates)


def listing_nearby(rules: JumpRules, parameters: FrozenParameters) -> ReachedStates | None:
    """With the states that a parameter would open up on rising from 0, as a derivative needs."""
    raised = jax.tree.map(lambda leaf: np.where(leaf == 0, 1e-30, leaf), parameters.values)
    return _listing(rules, FrozenParameters.of(raised), solved(rules, parameters).caps)


def _solve(rules: JumpRules, parameters: FrozenParameters) -> SolvedProcess:
    caps, earlier = first_caps(rules, parameters), np.inf
    while True:
        if not (listing := _listing(rules, parameters, Constant.of(caps))):
            raise TooManyStatesError
        rates = _checked_rates(rules, parameters.values, listing.states)
        matrix = matrix_of_moves(listing.targets, rates)
        law = ListedLaw(listing.states, *long_run_law(matrix))
        found = SolvedProcess(law, listing.targets, Constant.of(caps))
        if never_grows(rules):
            return found
        losses = _losses(rules, caps, found, rates, matrix)
        if losses is None:
            return found
        greatest = listing.states.max(axis=0)
        if losses.sum() <= NEGLIGIBLE_FLOW:
            share = f"which stops a share of {losses.sum():.0e} of the jumps"
            note = f"truncated at {rules.shown_state(greatest)}, {share}"
            return found._replace(law=law._replace(truncation=note))
        is_tight = losses > NEGLIGIBLE_FLOW / len(caps)
        if losses.sum() > 0.99 * earlier and caps[is_tight].max() > _FAR_CUT:
            raise InputError(growth_message(rules, greatest))
        wider = np.where(is_tight, _CUT_GROWTH * caps + 1, caps)
        caps, earlier = np.minimum(wider, rules.highest.array).astype(np.int32), losses.sum()


def _losses(
    rules: JumpRules,
    caps: np.ndarray,
    found: SolvedProcess,
    rates: np.ndarray,
    matrix: sparse.csr_array,
) -> np.ndarray | None:
    """For each count, the two figures that `NEGLIGIBLE_FLOW` limits, added up. None if the caps
    stop nothing."""
    states, law, targets = found.law.states, np.asarray(found.law.law), found.targets
    stays = targets == np.arange(len(law))[:, None]
    near = np.flatnonzero((stays & (rates > 0)).any(axis=1))
    stopped = _stopped_rates(rules, caps, states[near], rates[near])
    if not stopped.any():
        return None
    losses = law[near] @ stopped
    group = csgraph.connected_components(matrix, connection="strong")[1]
    for count in np.flatnonzero(losses):
        changing = law @ (rates * (states[:, count][targets] != states[:, count, None])).sum(axis=1)
        # A cut can make a recurrent class of its own, which matters only as much as it weighs.
        weight = law[np.isin(group, group[near[stopped[:, count] > 0]])].sum()
        losses[count] *= weight / (changing + losses[count])
    if np.all(law[near] > 0):
        return losses
    leaks = np.bincount(near, stopped.sum(axis=1), len(law))
    times = times_before(matrix, np.concatenate(recurrent_classes(matrix)), leaks)
    return losses + times[near] @ stopped


def _checked_rates(rules: JumpRules, parameters: object, states: np.ndarray) -> np.ndarray:
    piece = min(1 << (len(states) - 1).bit_length(), max(1, _ENTRIES_AT_ONCE // rules.events))
    rates = np.empty((len(states), rules.events))
    for first in range(0, len(states), piece):
        some = states.take(np.arange(first, first + piece), 0, mode="clip")
        rates[first : first + piece] = np.asarray(rates_in(rules, parameters, some))[
            : len(states) - first
        ]
    rules.check_rates(states, rates)
    return rates


def _stopped_rates(
    rules: JumpRules, caps: np.ndarray, states: np.ndarray, rates: np.ndarray
) -> np.ndarray:
    """`[states, counts]`: the rate of the events that would pass each count's cap."""
    if isinstance(rules.changes, Constant):
        moved = states[:, None] + rules.changes.array
    else:
        moved = np.asarray(jax.vmap(rules.targets)(jnp.asarray(states)))
    return np.einsum("se,sec->sc", rates, moved > caps)
