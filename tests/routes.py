"""Compares every route that claims to fit a network with the reference simulator."""

import tempfile
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxsim
from jaxsim.decisions.routes import QUICK_SOLVE, first_fitting
from jaxsim.decisions.routes import exact_routes as planned_exactly
from jaxsim.exact.solve import any_formula
from jaxsim.models.queueing.forms import cheapest_form, general_form
from jaxsim.simulation.starts import repeated
from jaxsim.simulation.stretches import Runner
from jaxsim.simulation.to_precision import Measurement
from jaxsim.simulation.warming import replications_for
from jaxsim.times.estimated import add_logged, logged_steps
from jaxsim.times.observed import Observed
from jaxsim.times.request import time_request
from jaxsim.variates.stream import root_of
from tests.laws import KEY
from tests.reference.random_files import load
from tests.reference.simulator import simulate

#: Some hundred thousand figures are compared, and the reference's errors come from 40 batches.
STANDARD_ERRORS, FIVE_SIGMA = 6, 1 - 6e-7
#: A figure that is so many errors from a short run of the reference is compared with a long one.
SUSPECT_ERRORS = 3.5
EVENTS, SAMPLES, STEPS = 60_000, 2048, 1 << 20
WITHIN, PERCENTILE = 0.73, 80
TIMES = {"within": WITHIN, "percentile": PERCENTILE}
# A standard error is trusted from so many occurrences. With fewer, a figure must only be near.
ENOUGH_HITS, NEAR = 100, 0.03
# For fixed times, whose averages have no noise but do depend on where a run is cut.
ROUNDING = 2e-3


class Comparison(NamedTuple):
    """`skipped` says why there was nothing to compare, if so."""

    routes: tuple[str, ...] = ()
    disagreements: tuple[str, ...] = ()
    skipped: str = ""


def exact_routes(model):
    if first_fitting(planned_exactly(model, QUICK_SOLVE)):
        yield "solve", partial(jaxsim.solve, model, **TIMES)
    if any_formula(model) and model.state_count() <= 5000:
        yield "formula", partial(jaxsim.analyse, model)
    if (counts := cheapest_form(model)) is not model:
        for name, route in exact_routes(counts):
            yield f"{name} as counts", route


def sampling_routes(model):
    # Customers are tagged in samples of counts. Other times come from the simulator.
    times = {} if hasattr(model, "spec") else TIMES
    for method in (each.name for each in model.methods() if each.fits):
        options = {"method": method, "confidence": FIVE_SIGMA, "max_horizon": 1 << 13}
        yield method, partial(jaxsim.estimate, KEY, model, SAMPLES, **options, **times)
        times = {}


def forward_routes(model):
    options = {"method": "replication", "confidence": FIVE_SIGMA, "warm_up": 4096}
    if not hasattr(model, "spec"):
        yield "forward", partial(jaxsim.simulate, KEY, model, STEPS, start="initial", **options)
    elif chain := model.tandem_chain():
        yield "tandem", partial(jaxsim.simulate, KEY, chain, STEPS, **options)
    with suppress(jaxsim.InputError):
        yield "simulator", partial(simulated, general_form(model))


def simulated(network):
    """Means and times from the same short runs, so that the simulator compiles once."""
    model = network.simulator(timed=True)
    schedule = replace(replications_for(model, np.inf), count=32)  # so few compile sooner
    asked = time_request(network, **TIMES)
    runner = Runner(root_of(KEY), model, repeated(model.initial, schedule.paths), schedule)
    runner.advance(2048, lambda run: ())
    measured, observed = Measurement(runner), Observed(model.report, asked)
    while measured.length < 4096:
        measured.add(logged_steps(runner))
        add_logged(observed, runner)
    return observed.times(FIVE_SIGMA).estimates | measured.estimates(FIVE_SIGMA)


ALL_ROUTES = exact_routes, sampling_routes, forward_routes


def compare(table, kinds=ALL_ROUTES, reference=None):
    """`reference(events)` may give stored runs of the reference simulator."""
    reference = cache(reference or partial(reference_run, table))
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        try:
            model = load(table, Path(folder))
        except jaxsim.InputError as error:
            return Comparison(skipped=f"refused: {error}")
        routes = [each for kind in kinds for each in kind(model)]
        if not routes:
            return Comparison(skipped="no such route fits")
        if reference(EVENTS).grew or reference(EVENTS).deadlocked:
            return Comparison(skipped="it has no steady state")
        ran, found = [], []
        for name, route in routes:
            try:
                result = route()
            except jaxsim.CoalescenceError:
                continue
            except jaxsim.InputError as error:
                found.append(f"{name}: refused: {error}")
                continue
            ran.append(name)
            # A true error shows the more clearly in a longer run, and bad luck does not.
            if any(differences(result, reference(EVENTS), SUSPECT_ERRORS)):
                found += [f"{name}: {text}" for text in differences(result, reference(8 * EVENTS))]
    return Comparison(tuple(ran), tuple(found))


def reference_run(table, events):
    return simulate(table, events, seed=events, within=WITHIN)


def differences(result, run, errors=STANDARD_ERRORS):
    for name, estimate in result.items():
        if name.endswith(f"_p{PERCENTILE}"):
            yield from percentile_differences(name, estimate, run, errors)
        elif name in run.figures:
            yield from mean_differences(name, estimate, run, errors)


def mean_differences(name, estimate, run, errors):
    mean, error, hits = run.figures[name]
    by_class = "class_" * name.startswith("class_")
    counted = "system_throughput" if mean.ndim == bool(by_class) else "queue_length"
    customers = np.broadcast_to(run.figures[by_class + counted][2], mean.shape)
    mean, error, hits, customers = (each.T for each in (mean, error, hits, customers))
    allowed = errors * error + ROUNDING * np.abs(mean) + 1e-5
    allowed = allowed + NEAR * (1 + np.abs(mean)) * (hits < ENOUGH_HITS)
    found, low, high = (np.reshape(each, mean.shape) for each in vars(estimate).values())
    wrong = (low > mean + allowed) | (high < mean - allowed)
    for at in map(tuple, np.argwhere(wrong & (customers >= ENOUGH_HITS))):
        yield f"{name}{list(map(int, at))} is {found[at]:.5g}, not {mean[at]:.5g} ± {error[at]:.2g}"


def percentile_differences(name, estimate, run, errors):
    """Enough of the reference's times are below the upper limit, and few enough below the lower."""
    if name.startswith("class_"):
        return
    time, level = name.rpartition("_p")[0], PERCENTILE / 100
    for at, (found, low, high) in enumerate(
        zip(*map(np.ravel, vars(estimate).values()), strict=True)
    ):
        queue = None if time.startswith("system") else at
        counted = run.figures["system_throughput" if queue is None else "queue_length"][2]
        if np.isnan(found) or np.ravel(counted)[at] < 10 * ENOUGH_HITS:
            continue
        above, error, _ = run.share_within(time, queue, high * (1 + ROUNDING) + 1e-6)
        below, other_error, _ = run.share_within(time, queue, low * (1 - ROUNDING) - 1e-6)
        allowed = errors * max(error, other_error) + ROUNDING
        if above < level - allowed or below > level + allowed:
            yield f"{name}[{at}] is {found:.5g}, which has {below:.3f} to {above:.3f} below it"
