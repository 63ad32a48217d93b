"""Large networks take routes whose cost grows no faster than they do."""

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import linalg

import jaxsim
from jaxsim import Queue
from jaxsim.core.errors import InputError
from jaxsim.diagrams import graph
from jaxsim.models.queueing import leaves
from jaxsim.models.queueing.counts.closed import mean_values, states
from jaxsim.models.queueing.forms import general_form
from jaxsim.models.queueing.formulas.product_samples import open_flows
from jaxsim.models.queueing.listed import listing
from jaxsim.models.queueing.spec import loads
from jaxsim.models.queueing.spec.parts import Station


def line(count, arrival_rate=0.5, everywhere=False, classes=(), **keys):
    queues = [
        Queue(
            f"q{at}",
            service_rate=1,
            arrival_rate=arrival_rate if everywhere or not at else 0,
            routes={f"q{at + 1}": 1} if at + 1 < count else {},
            **keys,
        )
        for at in range(count)
    ]
    return jaxsim.open_network(queues, classes=classes)


def ring(customers, count=4):
    queues = [
        Queue(f"q{at}", service_rate=1, discipline="ps", routes={f"q{(at + 1) % count}": 1})
        for at in range(count)
    ]
    return jaxsim.closed_network(queues, customers)


def test_check_goes_over_the_queues_only_a_few_times(monkeypatch):
    calls, is_traced = [], leaves.is_traced
    monkeypatch.setattr(Station, "__hash__", lambda self: calls.append(1) or tuple.__hash__(self))
    monkeypatch.setattr(
        leaves, "is_traced", lambda tree: calls.extend(jax.tree.leaves(tree)) or is_traced(tree)
    )
    model = line(300, {"a": 0.2, "b": 0.3}, classes=["a", "b"])
    assert "product form" in jaxsim.check(model).route
    assert len(calls) < 30 * 300


@pytest.mark.slow
def test_only_a_product_form_may_have_over_4096_places():
    classes = list("abcdefgh")
    arrivals = dict.fromkeys(classes, 0.0625)
    model = line(520, arrivals, classes=classes)
    np.testing.assert_allclose(jaxsim.analyse(model)["system_length"].mean, 520)
    with pytest.raises(InputError, match="4,096, the limit to simulate"):
        model.simulator()
    with pytest.raises(InputError, match=r"4,096, the limit without a product form.*can be full"):
        line(520, arrivals, classes=classes, capacity=3)


def test_a_large_unstable_network_is_told_so():
    with pytest.raises(InputError, match="'q0' has load 2"):
        line(513, arrival_rate=2)


@pytest.mark.parametrize("kept", [0.7, 0.9999])
def test_the_flows_of_many_random_routes_need_no_factors(monkeypatch, kept):
    size, random = 5000, np.random.default_rng(0)
    # Every column sums to `kept` too, so flows that are nearly even have arrivals above 0.
    targets = np.concatenate([random.permutation(size) for _ in range(4)])
    moves = sparse.csr_array((np.full(4 * size, kept / 4), (np.arange(4 * size) % size, targets)))
    flows = random.uniform(1, 1 + (1 - kept), size)
    monkeypatch.delattr(linalg, "spsolve")
    np.testing.assert_allclose(loads.flows(moves, flows - moves.T @ flows), flows, rtol=1e-8)


def test_flows_from_many_entries_have_their_derivative_without_a_table():
    model = line(300, 0.001, everywhere=True, classes=["a"])

    def flows(arrival):
        return open_flows(model.spec, model.rates()._replace(arrival=arrival)).ravel()

    arrival, counts = model.rates().arrival, np.arange(1, 301)
    np.testing.assert_allclose(jax.jit(flows)(arrival), 0.001 * counts, rtol=1e-5)
    slopes = jax.grad(lambda arrival: flows(arrival).sum())(arrival)
    np.testing.assert_allclose(slopes.ravel(), counts[::-1], rtol=1e-5)
    assert max(map(np.size, jax.make_jaxpr(flows)(arrival).consts), default=0) < 1000


@pytest.mark.parametrize("customers", [5000, pytest.param(8000, marks=pytest.mark.slow)])
def test_a_formula_builds_no_diagram(monkeypatch, customers):
    monkeypatch.delattr(states.Diagram, "complete")
    model = ring({"c0": customers})
    assert "drawn directly" in repr(jaxsim.check(model))
    np.testing.assert_allclose(jaxsim.analyse(model)["queue_length"].mean, customers / 4)


@pytest.mark.parametrize("customers", [9, {"a": 3, "b": 4}])
def test_a_diagram_is_foreseen_exactly_where_it_can_be_built(monkeypatch, customers):
    layout, outcomes = ring(customers).layout, set()
    for most in range(40, 360):
        monkeypatch.setattr(graph, "MAX_ARCS", most)
        monkeypatch.setattr(states, "MAX_ARCS", most)
        try:
            is_built = bool(states.ClosedStates(layout).diagram.graph)
        except InputError:
            is_built = False
        assert states.ClosedStates(layout).has_diagram == is_built
        outcomes.add(is_built)
    assert outcomes == {True, False}


@pytest.mark.slow
@pytest.mark.parametrize("form", [lambda model: model, general_form])
def test_mean_value_analysis_agrees_with_convolution(monkeypatch, form):
    to_cpu = {"cpu": 1}
    queues = [
        Queue("think", service_rate={"a": 0.2, "b": 0.5}, discipline="delay", routes=to_cpu),
        Queue(
            "cpu",
            service_rate={"a": 3, "b": 7},
            discipline="ps",
            routes={"a": {"think": 0.5, "disk": 0.5}, "b": {"think": 0.2, "disk": 0.8}},
        ),
        Queue("disk", service_rate=4, discipline="fifo", routes={"cpu": 0.9, "disk": 0.1}),
    ]
    model = form(jaxsim.closed_network(queues, {"a": 5, "b": 3}))
    with jax.enable_x64(True):
        first, expected = model.formula()
        monkeypatch.setattr(mean_values, "_FEWEST_SPLITS", 0)
        second, found = model.formula()
    assert "mean value" in second and first != second and found.keys() == expected.keys()
    for name, figures in expected.items():
        np.testing.assert_allclose(found[name], figures, rtol=1e-8, atol=1e-12, err_msg=name)


def test_two_large_classes_have_a_formula_and_are_not_listed(monkeypatch):
    monkeypatch.delattr(listing, "_search")
    model = ring({"a": 3000, "b": 2900}, count=2)
    assert not jaxsim.check(model).method
    found = jaxsim.analyse(model)
    assert found.route == "exact: product form (mean value analysis)"
    # The total at each of two like queues is uniform on 0 to 5,900.
    np.testing.assert_allclose(found["utilisation"].mean.reshape(2, -1).sum(axis=1), 5900 / 5901)
