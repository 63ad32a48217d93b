"""Derivatives in the rates, routes and laws of networks, against a plain chain and formulas."""

import json
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsim
from jaxsim import Queue
from jaxsim.core.derivatives import directional_derivatives
from jaxsim.core.model import choose_method
from jaxsim.gradients.intervals import linearised
from tests.laws import FOUR_SIGMA, KEY, covers
from tests.reference.general_chain import GeneralChain
from tests.reference.phase_line import line_slope
from tests.reference.random_files import file_text

slow = pytest.mark.slow
#: Each makes a law from three numbers between 0.3 and 0.7.
LAWS = [
    lambda a, b, c: {"law": "hyperexponential", "probabilities": [a, 1 - a], "rates": [b, 4 * c]},
    lambda a, b, c: {"law": "coxian", "stages": [3 * a, 4 * b], "onward": [c]},
    lambda a, b, c: {"law": "hyperexponential", "mean": a + b, "scv": 5 * c},
    lambda a, b, c: {"law": "phase-type", "initial": [a, 1 - a], "generator": [[-1, c], [b, -2]]},
    lambda a, b, c: {"law": "erlang", "mean": a + b * c, "phases": 2},
]  # fmt: skip
NUMBERS = 17


def random_line(seed):
    """Its queues as a function of many numbers, and values for those."""

    def queues(x):
        def law(at):
            return LAWS[(seed + 2 * at) % len(LAWS)](*x[3 * at : 3 * at + 3])

        first = {"name": "a", "capacity": 2, "service": law(0), "when_full": "hold"}
        first |= {"routes": {"b": x[15]}, "patience": {"law": "exponential", "mean": 4 * x[16]}}
        last = {"name": "b", "capacity": 1, "service": law(1)}
        if seed % 3 == 0:
            first["arrivals"] = law(2)
        elif seed % 3 == 1:
            first["arrival_rate"] = 2 * x[6]
            last["breakdown"] = {"up": law(3), "repair": law(4)}
        else:
            generator = [[-x[6], x[6]], [x[7], -x[7]]]
            first["arrivals"] = {"law": "modulated", "rates": [x[8], 2], "generator": generator}
        return [first, last]

    return queues, np.random.default_rng(seed).uniform(0.3, 0.7, NUMBERS)


def random_tandem(seed):
    rng = random.Random(seed)
    sizes, names = [rng.choice([1, 2]) for _ in "abc"], "abc"

    def queues(x):
        found = []
        for at, name in enumerate(names):
            series = {"law": "coxian", "stages": [3 * x[at], 5 * x[3 + at]], "onward": [1]}
            law = series if (seed + at) % 3 else {"law": "erlang", "mean": 2 * x[at], "phases": 2}
            onward = {"routes": {names[at + 1]: 1}, "when_full": "hold"} if at < 2 else {}
            found.append({"name": name, "capacity": sizes[at], "service": law} | onward)
        return [found[0] | {"capacity": 3, "arrival_rate": x[6]}, *found[1:]]

    return queues, np.random.default_rng(seed).uniform(0.3, 0.7, NUMBERS)


def network(queues):
    return jaxsim.open_network([Queue(**queue) for queue in queues])


def figures(model):
    """As `PhaseLine.means` gives them."""
    solution = jaxsim.solve(model)
    return jnp.append(solution["queue_length"].mean, solution["throughput"].mean[-1])


def along_a_line(queues, point):
    """The queues as a function of one number, which is 0 at the point and moves all the others."""
    direction = np.resize([1, -0.5, 0.7], NUMBERS)
    return lambda shift: queues(point + shift * direction)


def sampled_slope(build, metric, n, **options):
    options |= {"exact": False, "confidence": FOUR_SIGMA}
    return jaxsim.sweep(KEY, build, "shift", [0.0], metric, n, **options).gradient


def with_bias(monkeypatch, module, queues_at):
    """Makes the module's scores too large. The last queue is renamed, so that no compiled sampler
    is shared with an honest one."""

    def biased(*arguments):
        return 1.5 * directional_derivatives(*arguments)

    def renamed(shift):
        *rest, before, last = queues_at(shift)
        routes = {"end": before["routes"][last["name"]]}
        return network([*rest, before | {"routes": routes}, last | {"name": "end"}])

    monkeypatch.setattr(f"jaxsim.models.queueing.{module}.directional_derivatives", biased)
    return renamed


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in (1, 2))])
def test_solve_has_the_plain_chains_derivative_in_every_number(seed, x64):
    queues, point = random_line(seed)
    found = jax.jit(jax.jacrev(lambda x: figures(network(queues(x)))))(point)
    right = [line_slope(lambda at, s=step: queues(point + at * s), 0) for step in np.eye(NUMBERS)]
    assert np.count_nonzero(abs(found).max(axis=0) > 1e-4) >= 10
    np.testing.assert_allclose(found.T, right, atol=1e-7)


@slow
def test_traced_laws_work_under_vmap_and_jacfwd_in_float32():
    queues_at = along_a_line(*random_line(3))
    shifts = np.array([-0.1, 0.1, 1])
    found = jax.jit(jax.vmap(jax.jacfwd(lambda x: figures(network(queues_at(x))))))(shifts)
    np.testing.assert_allclose(found[:2], [line_slope(queues_at, x) for x in shifts[:2]], atol=1e-4)
    assert np.isnan(found[2]).all()  # some probabilities are above 1


@slow
@pytest.mark.parametrize("is_biased", [False, True])
def test_scores_of_listed_samples_cover_the_derivative_and_biased_ones_do_not(
    is_biased, monkeypatch
):
    monkeypatch.setattr("jaxsim.models.chains.solved.MAX_WORK", 0)  # solved on the host
    queues_at = along_a_line(*random_line(4))
    build = with_bias(monkeypatch, "listed.scores", queues_at) if is_biased else None
    found = sampled_slope(build or (lambda x: network(queues_at(x))), "queue_length", 40_000)
    assert covers(found, line_slope(queues_at, 0)[:-1]) != is_biased


@slow
@pytest.mark.parametrize("is_biased", [False, True])
def test_scores_of_a_tandem_cover_the_derivative_and_biased_ones_do_not(is_biased, monkeypatch):
    queues_at = along_a_line(*random_tandem(0))
    build = with_bias(monkeypatch, "methods", queues_at) if is_biased else None
    build = build or (lambda x: network(queues_at(x)))
    found = sampled_slope(build, "queue_length", 100_000, method="zones")
    assert covers(found, line_slope(queues_at, 0)[:-1]) != is_biased


@slow
def test_forced_occurrences_in_a_tandem_cover_the_derivative_of_a_flow():
    queues_at = along_a_line(*random_tandem(1))
    found = sampled_slope(lambda x: network(queues_at(x)).tandem_chain(), "throughput.c", 40_000)
    right = line_slope(queues_at, 0)[-1]
    assert covers(found, right) and not covers(found, 1.2 * right)


def long_line(stage):
    """Its buffers are so large that the first queue is an M/G/1."""
    first = {"law": "coxian", "stages": [stage, 4.0], "onward": [1]}
    rest = {"service_rate": 3.0}
    return jaxsim.open_network([
        Queue(
            f"m{at}",
            capacity=20,
            routes=[f"m{at + 1}"] if at < 3 else {},
            when_full="hold",
            **(rest if at else {"arrival_rate": 0.6, "service": first}),
        )
        for at in range(4)
    ])  # fmt: skip


def pollaczek_khinchine(rate, mean, scv):
    load = rate * mean
    return load + load**2 * (1 + scv) / (2 * (1 - load))


@slow
def test_a_line_too_large_to_list_has_gradients_in_a_stage():
    def length(stage):
        mean = 1 / stage + 1 / 4
        return pollaczek_khinchine(0.6, mean, (1 / stage**2 + 1 / 16) / mean**2)

    model, right, n = long_line(2.0), jax.grad(length)(2.0), 2000
    assert model.listing_obstacle()
    asked = "m0.service.stages.0", [2.0], "queue_length.m0", n
    swept = jaxsim.sweep(KEY, model, *asked, confidence=FOUR_SIGMA)
    assert covers(swept.gradient, right) and not covers(swept.gradient, 1.3 * right)
    assert not swept.warmed_up
    slope = jax.grad(lambda x: jaxsim.expectation(KEY, long_line(x), "queue_length.m0", n))(2.0)
    assert abs(slope - right) < (swept.gradient.high - swept.gradient.low) / 2


FILE = [
    {"name": "a", "capacity": 3, "arrival_rate": 0.8, "routes": {"b": 0.6}, "when_full": "hold"}
    | {"service": {"mean": 0.9, "scv": 0.4}},
    {"name": "b", "capacity": 1, "service": LAWS[0](0.4, 0.5, 0.6)},
]


@slow
@pytest.mark.parametrize(
    ("key", "value", "change"),
    [
        ("a.service.scv", 0.45, lambda a, b, x: [a | {"service": {"mean": 0.9, "scv": x}}, b]),
        ("a.routes.b", 0.7, lambda a, b, x: [a | {"routes": {"b": x}}, b]),
        ("b.service.rates.0", 0.8, lambda a, b, x: [a, b | {"service": LAWS[0](0.4, x, 0.6)}]),
    ],
)
def test_a_sweep_takes_a_number_of_a_law_or_a_route_by_name(
    key, value, change, command, tmp_path, x64
):
    right = line_slope(lambda x: change(*FILE, x), value)[:-1]
    (path := tmp_path / "line.toml").write_text(file_text({"kind": "open_network", "queue": FILE}))
    asked = "--param", key, "--linear", value, value, "--points", 1, "--metric", "queue_length"
    code, output, _ = command("sweep", path, *asked, "--json")
    assert code == 0 and json.loads(output)["exact"]
    slopes = json.loads(output)["gradients"]["queue_length"]["mean"]
    np.testing.assert_allclose(slopes[0], right, atol=1e-7)
    swept = jaxsim.sweep(KEY, jaxsim.load(path), key, [value], "queue_length", 100)
    np.testing.assert_allclose(swept.gradient.mean[0], right, atol=1e-7)


def two_classes(rate):
    """A ring that has a product form only where the rate is 1."""
    rates, routes = {"x": rate, "y": 1.0}, {"routes": {"b": 1}}
    first = Queue("a", service_rate=rates, discipline="fifo", **routes)
    last = Queue("b", service_rate={"x": 1.0, "y": 2.0}, routes={"a": 1})
    return [first, last], {"x": 2, "y": 1}


@slow
def test_the_rate_of_one_class_in_a_line_is_not_differentiated_by_the_product_form(x64):
    def plain(rate):
        def queue(name, discipline, to, *rates):
            laws = {k: {"mean": 1 / r, "phases": 1} for k, r in zip("xy", rates, strict=True)}
            keys = {"discipline": discipline, "service": laws, "servers": 1, "capacity": 9}
            return {"name": name, "routes": {kind: {to: 1} for kind in "xy"}} | keys

        queues = [queue("a", "fifo", "b", rate, 1), queue("b", "processor-sharing", "a", 1, 2)]
        table = {"queue": queues, "classes": ["x", "y"], "customers": {"x": 2, "y": 1}}
        return GeneralChain(table).solve()[1]["class_queue_length"][0].sum()

    right = (plain(1 + 1e-5) - plain(1 - 1e-5)) / 2e-5
    general = jaxsim.closed_network(*two_classes(1.0), classes=["x", "y"])
    assert general.has_formula()

    def traced(rate):
        return jaxsim.closed_network(*two_classes(rate))

    for given in general, traced, lambda rate: traced(float(rate)):  # the last is like a file
        swept = jaxsim.sweep(KEY, given, "a.service_rate.x", [1.0], "queue_length.a", 100)
        assert swept.gradient.mean == pytest.approx(right, rel=1e-6)


def desk(**keys):
    return jaxsim.open_network([Queue("desk", arrival_rate=0.5, **keys)])


def test_a_formula_has_derivatives_in_a_law(x64):
    def length(scv):
        model = desk(service={"law": "hyperexponential", "mean": 1.2, "scv": scv})
        return jaxsim.solve(model)["queue_length"].mean[0]

    right = jax.grad(pollaczek_khinchine, 2)(0.5, 1.2, 3.0)
    np.testing.assert_allclose(jax.jit(jax.grad(length))(3.0), right, rtol=1e-6)


def test_a_network_that_left_its_trace_is_simulated_with_its_own_law(x64):
    def build(scv):
        return desk(capacity=3, service={"law": "hyperexponential", "mean": 1.2, "scv": scv})

    model = jax.jit(build)(3.0)
    (ours,), (theirs,) = (each.simulator().features.services for each in (model, build(3.0)))
    for one, other in zip(ours.phases(), theirs.phases(), strict=True):
        np.testing.assert_allclose(one, other)
    with pytest.raises(jaxsim.InputError, match="no longer have a mean of 1"):
        jaxsim.solve(model.replace(law_entries=model.law_entries * np.array([2, 2, 1, 1])))


def shared_desk(rate):
    law = {"law": "hyperexponential", "probabilities": [0.5, 0.5], "rates": [rate, 1.0]}
    return desk(service=law, discipline="processor-sharing")


def ring(rate):
    queues = [Queue("desk", service_rate=rate, routes={"b": 1})]
    return jaxsim.closed_network([*queues, Queue("b", service_rate=1, routes={"desk": 1})], 2)


@pytest.mark.parametrize("build", [lambda rate: desk(service_rate=rate), ring, shared_desk])
def test_a_product_form_is_the_default_for_gradients(build):
    model, directions = linearised(build, 1.5, build(1.5))
    assert choose_method(model, None, directions).name == "product-form"


@slow
def test_a_product_form_has_gradients_in_a_law():
    found = sampled_slope(lambda x: shared_desk(1.5 + x), "queue_length.desk", 40_000)
    right = jax.grad(lambda rate: (1 + rate) / (3 * rate - 1))(1.5)
    assert covers(found, right) and not covers(found, 1.3 * right)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda x: {"mean": 1, "scv": x}, 'number of phases .* "hyperexponential"'),
        (lambda x: {"law": "erlang", "mean": 1, "phases": x}, "phases is traced"),
        (lambda x: {"law": "gamma", "mean": 1, "scv": x}, "scv is traced.* trace only a mean"),
        (lambda x: {"law": "lognormal", "mean": x, "sd": 1}, "mean is traced"),
        (lambda x: {"law": "coxian", "stages": [x, 1], "onward": []}, "onward one number shorter"),
        (lambda x: {"law": "coxian", "stages": [x, "a"], "onward": [1]}, "stages .* a number"),
        (lambda x: {"law": "deterministic", "mean": x}, "cannot be solved with traced rates"),
    ],
)
def test_what_has_no_derivative_is_refused(law, message):
    with pytest.raises(jaxsim.InputError, match=message):
        jax.jit(jax.grad(lambda x: figures(desk(capacity=2, service=law(x)))[0]))(2.0)


def test_other_refusals_name_their_remedy():
    with pytest.raises(jaxsim.InputError, match="number of phases"):
        jax.jvp(lambda x: desk(service={"mean": 1, "scv": x}), (0.5,), (1.0,))
    with pytest.raises(jaxsim.InputError, match="trace only its mean"):
        jax.jit(lambda x: jaxsim.simulate(KEY, shared_desk(x), 1024))(1.5)
    with pytest.raises(jaxsim.InputError, match="service: unknown entry 'svc'"):
        network(FILE).with_value("a.service.svc", 2)
