"""Forward simulation from end to end, on the host or inside a caller's program."""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.core.abilities import epsilon_of
from jaxsim.core.arrays import Flag
from jaxsim.core.callbacks import guarded
from jaxsim.core.derivatives import undifferentiable
from jaxsim.core.errors import InputError
from jaxsim.core.frames import by_label
from jaxsim.core.model import Model, checked_model
from jaxsim.core.parallel import is_transforming
from jaxsim.core.validation import function
from jaxsim.decisions.adding_times import FEW_CUSTOMERS, TimeEstimator
from jaxsim.estimates.summary import checked_confidence
from jaxsim.models.queueing.forms import cheapest_form
from jaxsim.sampling.compiled import checked_options
from jaxsim.simulation.in_one_call import sums_in_one_call
from jaxsim.simulation.paths import Sums, forward_model, observed_shapes, simulable
from jaxsim.simulation.result import Setting, Simulation
from jaxsim.simulation.schedule import Failure
from jaxsim.simulation.setting_up import SimulationRequest, setting_for
from jaxsim.simulation.starts import perfect_starts, repeated
from jaxsim.simulation.stretches import sums_in_stretches
from jaxsim.simulation.summarising import summarise, summarise_failure, summarise_traced
from jaxsim.times.request import Percentiles, TimeRequest, time_request
from jaxsim.variates.stream import root_of, wanted_stream

_STEPS_PER_CUSTOMER = 16
_NO_DERIVATIVE = "time averages have no derivative; use jaxsim.expectation"


def simulate(
    key: Array,
    model: Model,
    steps: int = 1_000_000,
    *,
    method: str | None = None,
    start: object = None,
    replications: int | None = None,
    warm_up: int | None = None,
    within: float | None = None,
    percentile: Percentiles = None,
    confidence: float = 0.95,
    throw: bool = True,
    progress: Callable[[int], object] | None = None,
    stream: int | None = None,
) -> Simulation:
    """The model's metrics as time averages over forward trajectories, each with an interval.

    It works under `jit` and `vmap`, where the key, the model and a starting state may be traced.

    Args:
        key: A JAX key.
        model: One that moves in time, as opposed to a bare law.
        steps: How many events to average over, in all trajectories together.
        method: "ergodic", the default, cuts one trajectory into batches. "replication" runs
            independent ones.
            "regeneration" also runs each on until it is back at its start, which removes the bias.
            A long schedule or slow modulation turns "ergodic" into "replication", with a warning.
        start: "perfect" for perfect samples; "initial" for the model's own state, such as an
            empty network; or a state. The default is perfect where there is a sampler. If that is
            too costly, it is the initial state with a checked warm-up, and `warnings` says so.
        replications: How many trajectories, 64 by default; for "ergodic", batches, 32 by default.
        warm_up: Steps left out at the start of each trajectory. By default none after a perfect
            start or with regeneration, and otherwise a tenth as many as are kept, or for
            replications half as many; or more, for a network that takes longer to fill.
        within, percentile: As for `analyse`. These times come from independent runs of their own,
            whatever the method, and `notes` says how. They cannot be traced.
        confidence: The level of the intervals.
        throw: Whether a run that fails raises, or gives NaN figures and `completed=False`.
        progress: Called with each number of steps done, except under `jit` and `vmap`.
        stream: As for `sample`: by default the newest, but 1 if `method` is named.

    Returns:
        A `Summary` that also has `method`, `start`, `warm_up`, `steps`, `completed` and `warnings`.

    >>> import jax, jaxsim
    >>> chain = jaxsim.markov_chain([[0.5, 0.5], [1.0, 0.0]])
    >>> result = jaxsim.simulate(jax.random.key(0), chain, 100_000, start=0)
    >>> result["probability"].mean.round(1)
    array([0.7, 0.3])
    """
    network = checked_model(model)
    asked = time_request(network, within, percentile)
    if asked.explicit and is_transforming():
        raise InputError(
            "within and percentile run on the host; call simulate outside jit and vmap"
        )
    model = forward_model(model)
    root = root_of(key)
    space = simulable(model).state_space()
    request = SimulationRequest(
        steps=steps,
        method="ergodic" if method is None else method,
        start=start,
        replications=replications,
        warm_up=warm_up,
        stream=wanted_stream(stream, method),
    )
    setting = setting_for(root, model, request, checked_confidence(confidence))
    schedule = setting.schedule
    origin = schedule.origin
    state, epsilon = space.initial, epsilon_of(model)
    progress = (lambda steps: None) if progress is None else function("progress", progress)
    if origin == "given":
        state = space.read(by_label("start", start, network.columns()))

    # A user's function may close over a traced value, so the arguments alone do not tell.
    if is_transforming():
        if origin == "perfect":  # the last chance to check a model that has values
            checked_options(model, None, None)
        model, state = undifferentiable((model, state), _NO_DERIVATIVE)
        setting = setting._replace(has_epsilon=epsilon is not None)
        result = _in_one_call(key, model, state, setting, bool(throw))
        return dataclasses.replace(result, epsilon=epsilon)
    states, coalesced = _starts(key, model, state, setting)
    outcome: Sums | Failure = Failure.COALESCENCE
    try:
        if coalesced:
            outcome = sums_in_stretches(root, model, states, schedule, progress)
    except InputError as error:  # a deadlock, or a queue that keeps growing
        if throw:
            raise
        outcome = Failure.STEP
        setting = setting._replace(bad_step=str(error))
    if isinstance(outcome, Sums):
        result = dataclasses.replace(summarise(model, outcome, setting), epsilon=epsilon)
        return with_followed_times(key, network, result, asked) if asked.explicit else result
    if throw:
        setting.require_success(outcome)
    return summarise_failure(model, observed_shapes(model), setting, outcome)


def with_followed_times(
    key: Array, model: Model, result: Simulation, asked: TimeRequest
) -> Simulation:
    """Adds the times that were asked for, from a number of customers in proportion to the steps."""
    estimator = TimeEstimator(
        key=key, model=cheapest_form(model), asked=asked, confidence=result._setting.confidence
    )
    customers = max(int(result.steps) // _STEPS_PER_CUSTOMER, FEW_CUSTOMERS)
    timed, added = estimator.add_to(result, size=customers, goals=[])
    return dataclasses.replace(timed, notes=(*timed.notes, *added.warnings))


@partial(jax.jit, static_argnums=(3, 4))
def _in_one_call(
    key: Array, model: Model, state: object, setting: Setting, throw: bool
) -> Simulation:
    states, coalesced = _starts(key, model, state, setting)
    sums, finite, regenerated = sums_in_one_call(root_of(key), model, states, setting.schedule)
    sums = undifferentiable(sums, _NO_DERIVATIVE)
    passed = {
        Failure.PARAMETERS: simulable(model).dynamics().parameters_valid(),
        Failure.START: simulable(model).state_space().contains(state),
        Failure.COALESCENCE: coalesced,
        Failure.STEP: finite,
        Failure.REGENERATION: regenerated,
    }
    failed = [jnp.logical_not(flag) for flag in passed.values()]
    failure = jnp.select(failed, [jnp.int32(code) for code in passed])
    result = summarise_traced(model, sums, setting, failure)
    return guarded(result, setting.require_success, failure) if throw else result


def _starts(key: Array, model: Model, state: object, setting: Setting) -> tuple[object, Flag]:
    if setting.schedule.origin == "perfect":
        return perfect_starts(key, model, setting.schedule)
    return repeated(state, setting.schedule.paths), True
