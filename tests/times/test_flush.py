"""The event that CONTRIBUTING.md adds, which removes many customers at once."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxsim
from jaxsim import Event, Queue
from jaxsim.models.queueing.counts import events, table
from jaxsim.models.queueing.spec import events as spec_events
from jaxsim.models.queueing.spec import features
from tests.reference.stationary import stationary_law

ARRIVALS, FLUSHES, CAPACITY = 2.0, 0.3, 5


@pytest.fixture(autouse=True)
def _with_flush(monkeypatch):
    usual = events.EventCompiler._endings

    def endings(self, event):
        if event.type != "flush":
            return usual(self, event)
        terms = (table.Term(q, table.REMOVED, -self.capacity[q]) for q in event.target_queues)
        return [(tuple(terms), 1.0)]

    monkeypatch.setitem(spec_events._KEYS, "flush", {"type", "rate", "to"})
    monkeypatch.setitem(features._EVENT_TYPES, "flush", features.Feature.TRANSFERS)
    monkeypatch.setattr(events.EventCompiler, "_endings", endings)


def test_a_stay_ends_with_its_service_or_with_a_flush():
    rates = ARRIVALS * np.eye(CAPACITY + 1, k=1) + np.eye(CAPACITY + 1, k=-1)
    rates[1:, 0] += FLUSHES
    ahead = stationary_law(rates)[:-1]

    def staying(time):
        unserved = stats.gamma.sf(time, np.arange(1, CAPACITY + 1))
        return np.exp(-FLUSHES * time) * np.average(unserved, weights=ahead)

    queue = Queue("a", capacity=CAPACITY, arrival_rate=ARRIVALS, service_rate=1)
    model = jaxsim.open_network([queue], [Event("flush", FLUSHES, to="a")])
    right = optimize.brentq(lambda time: staying(time) - 0.1, 0, 50)
    found = jaxsim.solve(model, percentile=90)["response_time_p90"].mean
    assert found == pytest.approx(right, rel=1e-5)


def test_the_next_customer_starts_in_the_first_phase():
    queue = Queue("a", capacity=CAPACITY, arrival_rate=ARRIVALS)
    further = [Event("flush", FLUSHES, to="a"), Event("phase_service", origin="a", stages=[2, 2])]
    found = jaxsim.solve(jaxsim.open_network([queue], further))
    chances = dict(zip(map(tuple, found.states.tolist()), found.probabilities, strict=True))
    assert chances[0, 0] > 0 and not chances.get((0, 1))
