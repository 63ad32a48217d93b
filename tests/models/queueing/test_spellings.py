"""How a network is spelt changes neither its figures, nor its routes, nor its gradients."""

import jax
import numpy as np
import pytest

import jaxsim
from jaxsim import Event, Queue
from tests.laws import FOUR_SIGMA, KEY, covers

slow = pytest.mark.slow


def exponential(rate):
    return {"law": "exponential", "mean": 1 / rate}


def tandem(by_law, rate=1.0, count=8, capacity=20):
    def queue(at):
        own = rate if at == 0 else 1.0
        service = {"service": exponential(own)} if by_law else {"service_rate": own}
        routes = {f"q{at + 1}": 1} if at + 1 < count else {}
        return Queue(
            f"q{at}", arrival_rate=0.6 * (at == 0), capacity=capacity, routes=routes, **service
        )

    return jaxsim.open_network(list(map(queue, range(count))))


def desk(events=(), **keys):
    first = Queue("a", **{"capacity": 4, "arrival_rate": 1.1} | keys)
    others = [Queue(name, capacity=2, service_rate=0.7, arrival_rate=0.1) for name in "bc"]
    return jaxsim.open_network([first, *others], events)


SPELLINGS = {
    "an exponential law": lambda: (desk(service_rate=2), desk(service=exponential(2))),
    "patience": lambda: (
        desk([Event("abandon", 0.5, origin="a")], service_rate=1),
        desk(service_rate=1, patience=exponential(0.5)),
    ),
    "phases": lambda: (
        desk([Event("phase_service", origin="a", stages=[3, 3], to="b")]),
        desk(service={"law": "erlang", "mean": 2 / 3, "phases": 2}, routes=["b"]),
    ),
    "speeds": lambda: (
        desk([Event("route", [1, 3, 2], origin="a", to="b")], servers=2),
        desk(service_rate=1, speeds=[1, 1.5, 1], servers=2, routes={"b": 1}),
    ),
    "overflow": lambda: (
        desk([Event("route", 2, origin="a", to=["b", "c"])]),
        desk(service_rate=2, routing="overflow", routes=["b", "c"]),
    ),
    "sharing": lambda: (
        desk(service_rate=2, discipline="random"),
        desk(service_rate=2, discipline="processor-sharing"),
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_two_spellings_get_the_same_answer(name):
    first, second = (jaxsim.analyse(model) for model in SPELLINGS[name]())
    assert first.route == second.route and first.keys() == second.keys()
    for metric in first:
        np.testing.assert_allclose(first[metric].mean, second[metric].mean, rtol=1e-9, atol=1e-12)


def test_two_streams_of_arrivals_add_up():
    erlang = {"law": "erlang", "mean": 1, "phases": 2}

    def length(rate, events):
        queue = Queue("a", capacity=4, servers=2, arrival_rate=rate, service=erlang)
        return jaxsim.solve(jaxsim.open_network([queue], events))["queue_length"].mean

    assert length(0.5, [Event("route", 0.75, to="a")]) == pytest.approx(length(1.25, []))


def test_solve_takes_the_counts_where_nothing_else_can_be_listed():
    events = [Event("route", 1, origin="a", to="b")]
    by_rate, by_law = desk(events, service_rate=2), desk(events, service=exponential(2))
    np.testing.assert_allclose(*(jaxsim.solve(m).probabilities for m in (by_rate, by_law)))


@pytest.mark.parametrize(
    "call",
    [
        lambda: desk(service_rate=1, routing="overflow", routes=[["b"]]),
        lambda: jax.jit(lambda chance: desk(service_rate=1, routes=chance))(0.5),
        lambda: desk([Event("route", 1, to="b", when_full=np.array(["a", "b"]))], service_rate=1),
        lambda: desk(service=exponential(1)).with_value("a.service_rate", [1, 2]),
        lambda: desk(service=exponential(1)).with_value("a.service_rate", "x"),
        lambda: jaxsim.solve(desk(service=exponential(1)).replace(failure_rate=[1.0])),
    ],
)
def test_bad_values_get_a_message(call):
    with pytest.raises(jaxsim.InputError):
        call()


def test_a_spelling_keeps_its_leaves_and_gains_the_other_samplers():
    by_rate, by_law = tandem(False), tandem(True)
    assert hasattr(by_rate, "layout") and len(jax.tree.leaves(by_law)) == 3
    fitting = [{each.name for each in model.methods() if each.fits} for model in (by_rate, by_law)]
    assert fitting[0] < fitting[1] and "queue-sets" in fitting[1]


@slow
def test_a_large_tandem_has_the_same_routes_and_gradients():
    assert jaxsim.check(tandem(True)).route == jaxsim.check(tandem(False)).route

    def slope(by_law):
        def length(rate):
            return jaxsim.expectation(KEY, tandem(by_law, rate), "queue_length.q0", 4000)

        return float(jax.grad(length)(1.0))

    assert slope(True) == pytest.approx(slope(False), rel=1e-4)
    assert slope(True) == pytest.approx(-0.6 / 0.4**2, rel=0.25)


@slow
@pytest.mark.parametrize(("count", "capacity"), [(2, 3), (8, 20), (2, 2000)])
def test_borrowed_samples_have_the_columns_of_their_own_spelling(count, capacity):
    """The three sizes have a listed row, a row for each queue, and nothing further."""
    model, counts = (tandem(by_law, 1.0, count, capacity) for by_law in (True, False))
    drawn, plain = (jaxsim.sample(KEY, each, 3000, method="jump-chain") for each in (model, counts))
    assert drawn.states.shape == (3000, len(model.columns()))
    np.testing.assert_array_equal(drawn.states[:, :count], plain.states)
    found, right = (jaxsim.summary(*each) for each in ((model, drawn), (counts, plain)))
    for metric in "queue_length", "throughput", "utilisation":
        np.testing.assert_allclose(found[metric].mean, right[metric].mean, rtol=1e-5)


@pytest.mark.parametrize(
    "event",
    [
        lambda rate: Event("abandon", rate, origin="a", name="it"),
        lambda rate: Event("batch", rate, to="a", size=2, name="it"),
        lambda rate: Event("phase_service", rate, origin="b", stages=[2, 5], name="it"),
    ],
)
def test_a_named_event_has_its_rate_set_on_any_network(event):
    def build(rate):
        first = Queue(
            "a", capacity=3, arrival_rate=1, service_rate=1, routes={"b": 1}, when_full="hold"
        )
        own = 0 if event(rate).stages else 1
        return jaxsim.open_network([first, Queue("b", capacity=1, service_rate=own)], [event(rate)])

    changed, built, before = (
        jaxsim.solve(model)["queue_length"].mean
        for model in (build(0.5).with_value("it.rate", 2.0), build(2.0), build(0.5))
    )
    np.testing.assert_allclose(changed, built, rtol=1e-12)
    assert not np.allclose(changed, before, rtol=0.01)


def with_rework(chance, kind):
    """After `a`, a customer goes to `b` with that chance."""
    erlang = {"law": "erlang", "mean": 0.5, "phases": 2}
    if kind == "closed":
        queues = [
            Queue("a", service=erlang, discipline="ps", routes={"a": 1 - chance, "b": chance}),
            Queue("b", service_rate=1, routes={"a": 1}),
        ]
        return jaxsim.closed_network(queues, 3)
    keys = {"capacity": 3, "when_full": "hold"} if kind == "listed" else {"discipline": "ps"}
    first = Queue("a", arrival_rate=1, service=erlang, routes={"b": chance}, **keys)
    return jaxsim.open_network([first, Queue("b", service_rate=1, capacity=keys.get("capacity"))])


@slow
@pytest.mark.parametrize("kind", ["listed", "open", "closed"])
def test_routing_probabilities_are_traced_wherever_rates_are(kind, x64):
    def exact(chance):
        return jaxsim.solve(with_rework(chance, kind))["queue_length"].mean[1]

    slope = (exact(0.5001) - exact(0.4999)) / 0.0002
    assert jax.value_and_grad(exact)(0.5) == pytest.approx((exact(0.5), slope), rel=1e-5)
    curve = jaxsim.sweep(
        KEY,
        lambda chance: with_rework(chance, kind),
        "chance",
        [0.5],
        "queue_length.b",
        20_000,
        exact=False,
        confidence=FOUR_SIGMA,
    )
    assert covers(curve.value, exact(0.5)) and covers(curve.gradient, slope)
    assert not covers(curve.gradient, 1.3 * slope)


@slow
def test_the_simulator_takes_traced_routing_probabilities():
    def flow(chance):
        return jaxsim.simulate(KEY, with_rework(chance, "open"), 200_000)["throughput"].mean[1]

    np.testing.assert_allclose(jax.vmap(flow)(np.array([0.2, 0.6])), [0.2, 0.6], rtol=0.03)


@slow
def test_a_chain_that_is_few_enough_to_solve_is_drawn_from_its_law():
    """Its events are too widely linked to eliminate, and it has no bound but all its states."""

    def step(state, event):
        entry, kind, level = event
        change = jax.numpy.where(kind == 0, state[entry] < 43, -1 * (state[entry] > level))
        return state.at[entry].add(change)

    rates = np.zeros((2, 2, 43))
    rates[:, 0, 0], rates[:, 1] = 10, 1
    chain = jaxsim.event_model(step, rates, lowest=[0, 0], highest=43)
    report = jaxsim.check(chain)
    assert (report.states, report.method) == (1936, "solved") and "few enough" in str(report)
    assert covers(jaxsim.estimate(KEY, chain, 4000, confidence=FOUR_SIGMA)["state"], 10)


@slow
def test_sets_of_local_states_take_traced_routing_probabilities():
    def flows(chance):
        model = with_rework(chance, "listed")
        return jaxsim.expectation(KEY, model, "throughput", 20_000, method="queue-sets")

    right = jaxsim.solve(with_rework(0.8, "listed"))["throughput"].mean
    # One state's flow is at most 4, so the standard error is under 0.014.
    np.testing.assert_allclose(jax.jit(flows)(0.8), right, atol=0.056)
