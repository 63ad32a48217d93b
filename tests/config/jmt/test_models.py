"""JMT files must be read as the model that JMT's engine runs, or else be refused."""

import json
import math
import random

import numpy as np
import pytest

import jaxsim
from jaxsim.config.loading import model_table
from tests.config.jmt.parts import region, switch, turns, what_if
from tests.config.jmt.test_reading import matrix, repairman
from tests.config.jmt.writing import (
    ENGINE,
    archive,
    buffer,
    by_class,
    exponential,
    law,
    measure,
    node,
    numbers,
    one_queue,
    open_class,
    router,
    section,
    sim,
    sink,
    source,
    station,
    strategy,
    top,
)
from tests.laws import FOUR_SIGMA, covers

ONE = exponential(1)
BAS = {"size": 1, "rule": "BAS blocking"}


@pytest.fixture
def file(tmp_path):
    def write(text, name="model.jsimg"):
        (tmp_path / name).write_text(text, "latin-1")
        return tmp_path / name

    return write


@pytest.fixture
def load(file, command, tmp_path):
    """It goes by way of `convert`, which must keep the meaning."""

    def converted(text, name="model.jsimg"):
        assert command("convert", file(text, name), tmp_path / "model.toml")[0] == 0
        return jaxsim.load(tmp_path / "model.toml")

    return converted


def simulated(model, precision="3%"):
    return jaxsim.analyse(model, confidence=FOUR_SIGMA, precision=precision)


def chain_law(start, moves):
    """The states that `moves` leads to, as rows, and their stationary law."""
    states, rates = [start], []
    for at, state in enumerate(states):
        for rate, after in moves(state):
            states += [after] * (after not in states)
            rates.append((at, states.index(after), rate))
    generator = np.zeros((len(states),) * 2)
    for origin, target, rate in rates:
        generator[origin, target] += rate
        generator[origin, origin] -= rate
    generator[:, 0] = 1
    return np.array(states), np.linalg.solve(generator.T, np.eye(len(states))[0])


@pytest.mark.parametrize("rate", [0.8, 2])
def test_a_blocked_source_stops_once_one_more_job_waits(rate, load):
    asked = measure("Number of Customers", "Desk"), measure("Throughput", "Desk")
    found = jaxsim.solve(load(one_queue(ONE, *asked, arrivals=exponential(rate), **BAS)))
    chances = rate ** np.arange(4) / np.sum(rate ** np.arange(4))
    np.testing.assert_allclose(found["measure"].mean, [chances @ [0, 1, 2, 2], 1 - chances[0]])


@pytest.mark.slow
def test_each_class_of_a_blocked_source_stops_on_its_own(load):
    def moves(state):
        """The jobs at the desk or blocked before it, and the classes that wait in turn."""
        sent, *line = state
        for kind, rate in (1, 2.0), (2, 0.5):
            if sent < 2:
                yield rate, (sent + 1, 0, 0)
            elif kind not in line:
                yield rate, (2, line[0], kind) if line[0] else (2, kind, 0)
        if sent:
            yield 1, (2, line[1], 0) if line[0] else (sent - 1, 0, 0)

    states, chances = chain_law((0, 0, 0), moves)
    expected = [rate * chances @ np.all(states[:, 1:] != k, 1) for k, rate in ((1, 2), (2, 0.5))]
    arrivals = source("In", {"A": exponential(2), "B": exponential(0.5)})
    parts = *map(open_class, "AB"), arrivals, station("Desk", {"A": ONE, "B": ONE}, **BAS), sink()
    found = simulated(load(sim(*parts, paths=[("In", "Desk", "Out")])))
    assert covers(found["class_throughput.Desk/A"], expected[0])
    assert covers(found["class_throughput.Desk/B"], expected[1])


@pytest.mark.slow
def test_a_blocked_job_frees_its_place_but_not_its_server(load):
    sizes, rates = (2, 1, 1), (3, 2, 1)

    def moves(state):
        """For each station its jobs, then for each whether it waits to hear of one that it sent."""
        if state[0] < sizes[0]:
            yield 1.5, (state[0] + 1, *state[1:])
        for at in range(3):
            jobs, blocked = list(state[:3]), list(state[3:])
            if not jobs[at] or blocked[at]:
                continue
            jobs[at] -= 1
            if at < 2 and jobs[at + 1] >= sizes[at + 1]:
                blocked[at] = 1
            else:
                if at < 2:
                    jobs[at + 1] += 1
                freed = at
                while freed and blocked[freed - 1]:
                    jobs[freed], blocked[freed - 1] = jobs[freed] + 1, 0
                    freed -= 1
            yield rates[at], (*jobs, *blocked)

    states, chances = chain_law((0,) * 6, moves)
    line = [
        station(name, {"A": exponential(rate)}, size=size, rule=rule)
        for name, rate, size, rule in zip(
            "PQR", rates, sizes, ("drop", "BAS blocking", "BAS blocking"), strict=True
        )
    ]
    parts = open_class("A"), source("In", {"A": exponential(1.5)}), *line, sink()
    found = simulated(load(sim(*parts, paths=[("In", *"PQR", "Out")])), "2%")
    assert covers(found["queue_length"], chances @ (states[:, :3] + states[:, 3:]))
    assert covers(found["throughput.R"], chances @ (states[:, 2] > 0))


def test_a_delay_passes_on_one_blocked_job_at_a_time(load):
    asked = measure("Number of Customers", "Fix")
    found = jaxsim.solve(load(repairman(asked, **BAS).replace('customers="2"', 'customers="5"')))
    weights = np.array([math.perm(5, broken) / 2**broken for broken in range(6)])
    assert found["measure"].mean[0] == pytest.approx(weights @ [0, 1, 2, 2, 2, 2] / weights.sum())


def test_a_class_switch_is_never_blocked(file):
    parts = source("In", {"A": exponential(0.5)}), switch("Sw", A="B"), sink()
    desk = station("Desk", {"B": ONE}, **BAS)
    path = file(sim(*map(open_class, "AB"), *parts, desk, paths=[("In", "Sw", "Desk", "Out")]))
    queues = {queue["name"]: queue for queue in model_table(path, {})["queue"]}
    assert queues["Sw"]["servers"] == "inf" and queues["Desk"]["if_full"] == {"B": "wait"}


def two_priorities(*parts, **keys):
    classes, arrivals = (open_class("A"), open_class("B", 1)), exponential(0.35)
    desk = station("Desk", {"A": ONE, "B": ONE}, **keys)
    nodes = source("In", {"A": arrivals, "B": arrivals}), desk, sink()
    return sim(*classes, *nodes, *parts, paths=[("In", "Desk", "Out")])


@pytest.mark.slow
def test_a_region_admits_by_priority(load):
    found = simulated(load(two_priorities(region(1, "Desk"))), "8%")
    cobham = [1 + 0.7 / 0.65 / 0.3, 1 + 0.7 / 0.65]
    assert covers(found["class_system_response_time"], cobham)


@pytest.mark.slow
def test_a_waiting_queue_admits_a_job_before_it_chooses_whom_to_serve(load):
    """So it chooses among two, as a queue of three places that chooses first would."""
    model = load(two_priorities(size=2, rule="waiting queue", put="TailStrategyPriority"))
    dice, line, total, served = random.Random(0), [], np.zeros((20, 2)), None
    for step in range(400_000):  # the chain is uniformised, at the rate 1.7
        if (point := dice.random() * 1.7) < 0.7:
            line.append(int(point < 0.35))
        else:
            served = None
        if served is None and line:
            served = line.pop(line.index(max(line[:2])))
        total[step // 20_000] += line.count(0) + (served == 0), line.count(1) + (served == 1)
    gaps = (total[:, 0] - total[:, 1]) / 20_000 / 0.35
    found = simulated(model)["class_system_response_time"]
    margin = np.hypot(4 * gaps.std(ddof=1) / math.sqrt(20), np.sum(found.high - found.low) / 2)
    assert abs(found.mean[0] - found.mean[1] - gaps.mean()) < margin < gaps.mean() / 2


def two_desks(routing, rate=1):
    desks = station("Fast", {"A": exponential(2)}), station("Slow", {"A": ONE})
    parts = open_class("A"), source("In", {"A": exponential(rate)}, A=routing), *desks, sink()
    return sim(*parts, paths=[("In", "Fast", "Out"), ("In", "Slow", "Out")])


@pytest.mark.parametrize(
    ("weights", "order"), [((6, 6), "FS"), ((5, 4), "FFSFSFSFS"), ((2000, 4000), "SFS")]
)
def test_weighted_round_robin_interleaves_the_turns(weights, order, load):
    spec = load(two_desks(turns(Fast=weights[0], Slow=weights[1]))).spec
    assert "".join(spec.names[to][0] for to, _ in spec.places[0].routes) == order


@pytest.mark.slow
@pytest.mark.parametrize("name", ["FastestService", "ShortestResponseTime"])
def test_routing_by_time_prefers_an_empty_station_and_then_the_last_time(name, load):
    dice, now, last, lines, fast = random.Random(0), 0, [0, 0], ([], []), []
    for _ in range(200_000):
        now += dice.expovariate(1.5)
        for at, line in enumerate(lines):
            while line and line[0][0] <= now:
                last[at] = line.pop(0)[1]
        at = min((0, 1), key=lambda at: (bool(lines[at]), last[at]))
        work = dice.expovariate(2 - at)
        end = (lines[at][-1][0] if lines[at] else now) + work
        lines[at].append((end, work if name == "FastestService" else end - now))
        fast.append((at == 0, (end - now) * (at == 1)))
    batches = 1.5 * np.reshape(fast, (20, -1, 2)).mean(axis=1)
    found = simulated(load(two_desks(strategy(f"{name}RoutingStrategy"), 1.5)))
    for metric, means in zip(("throughput.Fast", "queue_length.Slow"), batches.T, strict=True):
        margin = np.hypot(
            4 * means.std(ddof=1) / math.sqrt(20), found[metric].high - found[metric].mean
        )
        assert abs(found[metric].mean - means.mean()) < margin


def test_the_preload_sets_the_population(load):
    stations = "".join(
        f'<stationPopulations stationName="{name}">'
        f'<classPopulation population="{count}" refClass="A"/></stationPopulations>'
        for name, count in (("Think", 2), ("Fix", 3))
    )
    found = jaxsim.solve(load(repairman(f"<preload>{stations}</preload>")))
    assert found["queue_length"].mean.sum() == pytest.approx(5)


def test_a_what_if_rounds_its_populations_down(file):
    swept = repairman(what_if("Number of customers", 11, 5, Class="A"))
    assert model_table(file(archive(swept)), {})["what_if"]["values"] == [2, 4, 6, 8, 11]


def utilisations(command, path):
    return np.ravel(json.loads(command("sweep", path, "--json")[1])["metrics"]["measure"]["mean"])


def test_a_what_if_sets_the_stated_mean_of_a_normal_law(file, command):
    parts = (
        measure("Utilization", "Desk"),
        what_if("Service times", 0.6, 2, Class="A", Station="Desk"),
    )
    found = utilisations(command, file(archive(one_queue(law("Normal", 0.3, 0.4), *parts))))
    np.testing.assert_allclose(found, [0.228, 0.456], atol=5e-4)


def test_a_what_if_for_all_classes_leaves_a_phase_type_law_alone(file, command):
    services = {"A": exponential(5), "B": law("PhaseTypeDistr", matrix([1]), matrix([-5]))}
    nodes = source("In", dict.fromkeys("AB", exponential(0.5))), station("Desk", services), sink()
    parts = measure("Utilization", "Desk"), what_if("Service times", 200, 2, Station="Desk")
    path = file(archive(sim(*map(open_class, "AB"), *nodes, *parts, paths=[("In", "Desk", "Out")])))
    np.testing.assert_allclose(utilisations(command, path), [0.2, 0.3])


def test_jmva_makes_two_servers_a_fast_one_and_a_delay(file, command):
    visit = (
        '<servicetimes><servicetime customerclass="A">1</servicetime></servicetimes>'
        '<visits><visit customerclass="A">1</visit></visits>'
    )
    model = f"""<model><parameters><classes><closedclass name="A" population="2"/></classes>
    <stations><delaystation name="D">{visit}</delaystation>
    <listation name="Q" servers="2">{visit}</listation></stations></parameters>
    <whatIf className="A" stationName="Q" type="Service Demands" values="1;2"/></model>"""
    with pytest.warns(UserWarning, match="as in JMVA"):
        found = jaxsim.solve(jaxsim.load(path := file(model, "model.jmva")))
        swept = json.loads(command("sweep", path, "--json")[1])["metrics"]["measure"]["mean"]
    assert found["throughput.Q"].mean == pytest.approx(16 / 17)
    # Mean value analysis, with demands of 1/2 and then 1 at the fast server.
    np.testing.assert_allclose(swept, [[18 / 17, 9 / 8], [7 / 5, 7 / 3]])


def assembly(join="NormalJoin", needed=-1):
    """One copy becomes class B, which has no service after the join."""
    fork = section("Fork", top("java.lang.Integer", "jobsPerLink", 1))
    rule = by_class(f"{ENGINE}.JoinStrategy", {"A": strategy(join, *numbers(needed))})
    parts = [
        source("In", {"A": exponential(0.5)}),
        node("Fork", buffer("A"), section("ServiceTunnel"), fork),
        switch("Sw", A="B"),
        station("Left", {"A": ONE}),
        station("Right", {"B": ONE}),
        node("Join", section("Join", rule), section("ServiceTunnel"), router()),
        station("Pack", {"A": law("DeterministicDistr", 0.25)}, kind="Delay"),
        sink(),
    ]
    paths = ("In", "Fork", "Left", "Join", "Pack", "Out"), ("Fork", "Sw", "Right", "Join")
    return sim(*map(open_class, "AB"), *parts, paths=paths)


@pytest.mark.slow
def test_a_job_whose_copies_changed_class_goes_on_in_its_own(load):
    found = simulated(load(assembly("PartialJoin", 2)), "4%")
    assert covers(found["class_throughput.Pack/A"], 0.5)
    assert covers(found["system_response_time"], (12 - 0.5) / 8 * 2 + 0.25)  # Flatto and Hahn


def test_disabled_routing_leaves_out_the_measures_that_count_its_drops(file):
    asked = measure("Utilization", "Desk"), measure("System Throughput", node_type="")
    path = file(one_queue(ONE, *asked, routing={"A": strategy("DisabledRoutingStrategy")}))
    with pytest.warns(UserWarning, match="station 'Desk' drops class 'A'"):
        assert ["sum" in each for each in model_table(path, {})["measure"]] == [True, False]


REFUSED = {
    "'In'.*stops a source": one_queue(ONE, arrivals=law("Erlang", 1, 2), **BAS),
    "'Desk'.*in a region": one_queue(ONE, region(3, "Desk"), **BAS),
    "'Think'.*shares or interrupts": repairman(**BAS).replace('"Delay"', '"PSServer"'),
    "'Join'.*quorum": assembly("PartialJoin", 1),
    "'In'.*1,024 turns": two_desks(turns(Fast=10**9, Slow=1)),
    "'In'.*1 to 1,024 turns": two_desks(turns(Fast=0, Slow=0)),
    "'Fast'.*cannot choose a queue that shares": two_desks(
        strategy("FastestServiceRoutingStrategy")
    ).replace('"Server"', '"PSServer"'),
}


@pytest.mark.parametrize("words", REFUSED)
def test_what_would_be_another_model_is_refused(words, file):
    with pytest.raises(jaxsim.InputError, match=words):
        jaxsim.load(file(REFUSED[words]))


def test_handover_is_refused_where_a_departure_may_make_no_room():
    keys = {"arrival_rate": {"a": 1, "b": 1}, "service_rate": 3, "if_full": "wait"}
    queue = jaxsim.Queue("desk", capacity={"a": 2, "b": 3}, handover=True, **keys)
    with pytest.raises(jaxsim.InputError, match="handover cannot be combined with limits by class"):
        jaxsim.open_network([queue])
