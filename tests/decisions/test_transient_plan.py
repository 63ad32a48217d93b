import numpy as np
import pytest

import jaxsim
from jaxsim.decisions import transient_plan
from jaxsim.decisions.transient_plan import AFFORDABLE_WORK, plan_trajectories
from tests.laws import KEY

TIMES = np.linspace(0, 10, 11)


def servers(count):
    service = {"law": "lognormal", "mean": 1, "scv": 1}
    queue = jaxsim.Queue("agents", servers=count, arrival_rate=0.95 * count, service=service)
    return jaxsim.open_network([queue]).simulator()


def test_a_small_model_keeps_the_usual_number_and_says_nothing(recwarn):
    assert plan_trajectories(servers(5), np.zeros(1), TIMES, None).total == 10_000
    assert not recwarn


def test_a_large_model_gets_as_many_as_are_affordable():
    model = servers(1000)
    with pytest.warns(UserWarning, match="the usual 10,000 would take") as caught:
        plan = plan_trajectories(model, np.zeros(1), 10 * TIMES, None)
    assert f"running {plan.total:,} trajectories" in str(caught[0].message)
    assert 0.9 * AFFORDABLE_WORK < plan.total * plan.work <= AFFORDABLE_WORK
    arrivals_and_services = 2 * 950 * 100
    assert plan.work == pytest.approx(arrivals_and_services * model.dynamics().step_work, rel=0.1)


def test_a_long_run_that_was_asked_for_is_forecast_and_kept():
    with pytest.warns(UserWarning, match=r"10,000,000 trajectories will take about \d+ (hour|day)"):
        assert plan_trajectories(servers(1000), np.zeros(1), TIMES, 10**7).total == 10**7


@pytest.mark.slow
def test_the_chosen_number_is_run_with_progress_and_gives_the_figures_of_that_number(monkeypatch):
    desk = jaxsim.open_network([jaxsim.Queue("a", capacity=9, arrival_rate=1, service_rate=1)])
    named = jaxsim.transient(KEY, desk, [5], 32, exact=False)["queue_length"]
    monkeypatch.setattr(transient_plan, "AFFORDABLE_WORK", 1)
    monkeypatch.setattr(transient_plan, "_BATCH_WORK", 1)
    said = []
    with pytest.warns(UserWarning, match="running 32 trajectories"):
        chosen = jaxsim.transient(KEY, desk, [5], exact=False, progress=said.append)["queue_length"]
    assert chosen.count == 32
    np.testing.assert_allclose(chosen.value.mean, named.value.mean)
    assert [text.split(" of ")[0] for text in said] == ["0", "8", "16", "24", "32"]
