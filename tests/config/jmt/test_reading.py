"""JMT files against formulas, and what must be refused."""

import json
import math

import numpy as np
import pytest

import jaxsim
from jaxsim.config.jmt.elements import MAX_DEPTH
from tests.config.jmt.writing import (
    ENGINE,
    archive,
    buffer,
    by_class,
    chances,
    closed_class,
    exponential,
    law,
    measure,
    node,
    numbers,
    one_queue,
    open_class,
    parameter,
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

JMVA = """<model><parameters><classes>
<closedclass name="Users" population="4"/><openclass name="Batch" rate="0.2"/></classes><stations>
<delaystation name="Think"><servicetimes>
<servicetime customerclass="Users">5</servicetime>
</servicetimes>
<visits><visit customerclass="Users">0.5</visit>
<visit customerclass="Batch">0</visit>
</visits></delaystation>
<listation name="Disk" servers="1"><servicetimes>
<servicetime customerclass="Users">0.3</servicetime>
<servicetime customerclass="Batch">2</servicetime></servicetimes>
<visits><visit customerclass="Users">3</visit>
<visit customerclass="Batch">0.75</visit>
</visits></listation>
</stations></parameters><whatIf className="Users" type="Customer Numbers" values="1;4"/></model>"""


@pytest.fixture
def file(tmp_path):
    def write(text, name="model.jsimg", encoding="latin-1"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


def matrix(*rows):
    return parameter(
        "java.lang.Object",
        "m",
        *(parameter("java.lang.Object", "vector", *numbers(*row)) for row in rows),
    )


@pytest.mark.parametrize(
    ("service", "mean", "square"),
    [
        (exponential(2), 0.5, 0.5),
        (law("Erlang", 6, 3), 0.5, 1 / 3),
        (law("HyperExp", 0.25, 1, 4), 0.4375, 0.59375),
        (law("CoxianDistr", 2, 4, 0.75), 0.5625, 0.59375),
        (law("GammaDistr", 2, 0.3), 0.6, 0.54),
        (law("Pareto", 3, 0.4), 0.6, 0.48),
        (law("Weibull", 0.8, 2), 0.4 * math.sqrt(math.pi), 0.64),
        (law("Lognormal", -1, 0.5), math.exp(-0.875), math.exp(-1.5)),
        (law("Uniform", 0.2, 1), 0.6, 0.36 + 0.64 / 12),
        (law("DeterministicDistr", 1.5), 1.5, 2.25),
        (law("PhaseTypeDistr", matrix([1, 0]), matrix([-4, 4], [0, -4])), 0.5, 0.375),
    ],
    ids=range(11),
)
def test_each_law_gives_the_wait_of_pollaczek_and_khinchine(service, mean, square, file):
    found = jaxsim.analyse(
        jaxsim.load(file(archive(one_queue(service, measure("Queue Time", "Desk", "A")))))
    )
    assert found.rung == "exact"
    assert found["measure.Desk/A: Queue Time"].mean == pytest.approx(
        0.5 * square / 2 / (1 - 0.5 * mean)
    )


def test_a_full_queue_drops_and_a_region_does_the_same(file):
    asked = (
        measure("Drop Rate", "Desk"),
        measure("System Drop Rate", node_type=""),
        measure("System Power", node_type=""),
    )
    region = """<blockingRegion name="R"><regionNode nodeName="Desk"/>
<globalConstraint maxJobs="2"/>
    <dropRules dropThisClass="true" jobClass="A"/></blockingRegion>"""
    for text, at_the_desk in (
        (one_queue(exponential(1), *asked, size=2), 0.5 / 7),
        (one_queue(exponential(1), *asked, region), 0),
    ):
        found = jaxsim.solve(jaxsim.load(file(text, "bare.xml")))["measure"].mean
        np.testing.assert_allclose(found, [at_the_desk, 0.5 / 7, (3 / 7) ** 2 / (4 / 7)])


def test_a_larger_priority_is_served_first(file):
    services = dict.fromkeys("AB", exponential(1))
    nodes = (
        source("In", dict.fromkeys("AB", exponential(0.25))),
        station("Desk", services, put="TailStrategyPriority"),
        sink(),
    )
    found = jaxsim.solve(
        jaxsim.load(
            file(sim(open_class("A"), open_class("B", 5), *nodes, paths=[("In", "Desk", "Out")]))
        )
    )
    np.testing.assert_allclose(found["class_waiting_time"].mean, [[0.5 / 0.75 / 0.5, 0.5 / 0.75]])


def test_switches_routers_and_unreachable_parts(file):
    def row(*cells):
        return parameter(
            "java.lang.Float",
            "row",
            *(f"<refClass>{k}</refClass>{numbers(p)[0]}" for k, p in zip("AB", cells, strict=True)),
        )

    switch = node(
        "Switch",
        buffer("AB"),
        section("ClassSwitch", by_class("java.lang.Object", {"A": row(0.6, 0.4), "B": row(0, 1)})),
        router(A=chances(Out=1), B=chances(Back=0.5, Out=0.5)),
    )
    unused = law("StudentT", "VAL0")
    parts = [
        *map(open_class, "ABC"),
        source("In", {"A": exponential(1), "B": strategy("ServiceTimeStrategy", "null")}),
        station("Front", {"A": exponential(2), "C": unused}),
        switch,
        station("Back", {"A": unused, "B": exponential(1)}),
        node("Place", section("Storage")),
        sink(),
    ]
    found = jaxsim.solve(
        jaxsim.load(
            file(sim(*parts, paths=[("In", "Front", "Switch", "Back", "Out"), ("Switch", "Out")]))
        )
    )
    assert found.labels["queue_length"] == ("Front", "Switch", "Back")
    np.testing.assert_allclose(found["queue_length"].mean, [1, 0, 0.25], atol=1e-12)


def repairman(*parts, **keys):
    nodes = (
        station("Think", {"A": exponential(1)}, kind="Delay"),
        station("Fix", {"A": exponential(2)}, **keys),
    )
    return sim(closed_class("A", 2, "Think"), *nodes, *parts, paths=[("Think", "Fix", "Think")])


def test_those_who_wait_for_room_count_as_at_the_station_and_bas_holds(file):
    asked = (
        measure("Number of Customers", "Fix", "A"),
        measure("System Throughput", kind="A", node_type=""),
    )
    for text in (
        repairman(*asked),
        repairman(*asked, size=1, rule="waiting queue"),
        repairman(*asked, size=1, rule="BAS blocking"),
    ):
        found = jaxsim.solve(jaxsim.load(file(text)))
        assert found["measure"].mean[1] == pytest.approx(1.2)
        assert found["measure"].mean[0] == pytest.approx(0.8)
        assert found["queue_length.Fix"].mean == pytest.approx(
            0.6 if "BAS" in text or "waiting q" in text else 0.8
        )
    with pytest.raises(jaxsim.InputError, match="station 'Fix': it drops jobs of the closed class"):
        jaxsim.load(file(repairman(size=1)))


@pytest.mark.slow
def test_a_fork_of_two_has_the_response_time_of_flatto_and_hahn(file):
    fork = section(
        "Fork",
        top("java.lang.Integer", "jobsPerLink", 1),
        top("java.lang.Integer", "block", -1),
        top("java.lang.Boolean", "isSimplifiedFork", "true"),
    )
    parts = [
        source("In", {"A": exponential(0.5)}),
        node("Fork", buffer("A"), section("ServiceTunnel"), fork),
        *(station(name, {"A": exponential(1)}) for name in ("Left", "Right")),
        node("Join", section("Join"), section("ServiceTunnel"), router()),
        sink(),
        measure("Fork Join Response Time", "Fork", "A"),
    ]
    path = file(
        sim(
            open_class("A"),
            *parts,
            paths=[("In", "Fork", "Left", "Join", "Out"), ("Fork", "Right", "Join")],
        )
    )
    found = jaxsim.analyse(jaxsim.load(path), confidence=FOUR_SIGMA, precision="4%")["measure"]
    assert covers(found, (12 - 0.5) / 8 * 2) and not covers(found, 2.5)


def test_jmva_and_its_what_if_agree_with_mean_value_analysis(file, command):
    length, rates = 0, []
    for count in range(1, 5):  # the open class slows the disk by its load of 0.3
        time = 0.9 / 0.7 * (1 + length)
        rates.append(count / (time + 2.5))
        length = rates[-1] * time
    found = jaxsim.solve(jaxsim.load(path := file(JMVA, "model.jmva")))
    assert found["class_residence_time.Disk/Users"].mean == pytest.approx(time)
    assert found["class_residence_time.Disk/Batch"].mean == pytest.approx(1.5 / 0.7 * (1 + length))
    swept = json.loads(command("sweep", path, "--json")[1])
    assert swept["points"] == [1, 4] and swept["exact"]
    np.testing.assert_allclose(
        swept["metrics"]["class_system_throughput"]["mean"], [[rates[0], 0.2], [rates[3], 0.2]]
    )


def test_set_sweep_and_convert_keep_names_as_text(file, command, tmp_path):
    name = '+Café "[b]1/2.5"\\'
    fields = {
        "Type": "Arrival rates",
        "Class": "A",
        "Is single class": "true",
        "Steps": 3,
        "To": 1.5,
    }
    what_if = (
        '<parametric enabled="true">'
        + "".join(f'<field name="{k}" value="{v}"/>' for k, v in fields.items())
        + "</parametric>"
    )
    path = file(
        archive(one_queue(law("Erlang", 4, 2), measure("Utilization", name), what_if, name=name))
    )
    converted = tmp_path / "model.toml"
    assert command("convert", path, converted)[0] == 0
    assert command("convert", path, converted)[0] == 2 and converted.read_text().startswith(
        "# Converted"
    )
    for each in path, converted:
        swept = json.loads(command("sweep", each, "--json")[1])
        np.testing.assert_allclose(swept["metrics"]["measure"]["mean"], [[0.25], [0.5], [0.75]])
        _, out, _ = command(
            "analyse", each, "--set", f"{name}.arrival_rate=0.2", "--csv", tmp_path / "out.csv"
        )
        assert f"{name}: Utilization" in out and "'+Café" in (tmp_path / "out.csv").read_text()
        assert jaxsim.solve(jaxsim.load(each, {f"{name}.service.mean": 1}))["utilisation"][
            name
        ].mean == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("declared", "saved"),
    [
        ("ISO-8859-1", "latin-1"),
        ("UTF-8", "utf-8"),
        ("ISO-8859-1", "utf-16"),
        ("ISO-8859-1", "utf-8"),
        ("ISO-8859-1", "utf-8-sig"),
        ("Shift_JIS", "shift_jis"),
        (None, "utf-8"),
        (None, "latin-1"),
    ],
)
def test_encodings(declared, saved, file):
    name, text = (
        "窓口" if saved == "shift_jis" else "Café",
        lambda name: one_queue(exponential(1), name=name),
    )
    path = file(archive(text(name), declared) if declared else text(name), encoding=saved)
    assert jaxsim.solve(jaxsim.load(path)).labels["throughput"] == (name,)


def test_a_trace_is_looked_for_beside_the_model_only(file, tmp_path, command):
    (tmp_path / "far").mkdir()
    (trace := tmp_path / "far" / "times.txt").write_text("9\n")
    path = file(one_queue(law("Replayer", parameter("java.lang.String", "fileName", trace))))
    with pytest.warns(UserWarning, match="at random"):
        with pytest.raises(jaxsim.InputError, match=r"times\.txt"):
            jaxsim.load(path)
        (tmp_path / "times.txt").write_text("0.5\n1.5\n")
        code = command("convert", path, converted := tmp_path / "far" / "model.toml")[0]
    assert code == 0
    assert jaxsim.solve(jaxsim.load(converted))["utilisation.Desk"].mean == pytest.approx(0.5)


def test_reneging_is_patience(file):
    patience = by_class(f"{ENGINE}.Impatience", {"A": law("Exponential", 1, strategy="Reneging")})
    found = jaxsim.solve(
        jaxsim.load(
            file(one_queue(exponential(1), measure("Reneging Rate", "Desk"), size=2, more=patience))
        )
    )
    assert found["measure"].mean[0] == pytest.approx(0.125 / 1.625)


ONE = exponential(1)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (one_queue(ONE, kind="Cache"), "station 'Desk': jaxsim has no caches"),
        (one_queue(ONE, kind="Timing"), "station 'Desk': jaxsim has no Petri nets"),
        (one_queue(ONE, size=3, rule="retrial"), "station 'Desk': jaxsim has no retrials"),
        (one_queue(ONE, put="SRPTStrategy"), "station 'Desk'.*SRPTStrategy"),
        (one_queue(ONE, routing={"A": strategy("NewStrategy")}), "station 'Desk'.*NewStrategy"),
        (
            one_queue(ONE, extra=top("java.lang.Double", "setUpTime", 3)),
            "station 'Desk'.*setUpTime",
        ),
        (
            one_queue(ONE, more=by_class("Impatience", {"A": strategy("Balking")})),
            "station 'Desk'.*baulking",
        ),
        (one_queue(strategy("LoadDependentStrategy")), "station 'Desk'.*load-dependent"),
        (one_queue(exponential("VAL07")), "station 'Desk'.*'VAL07', which is a placeholder"),
        (one_queue(exponential("0,5")), "point for decimals"),
        (one_queue(law("StudentT", 3)), "distribution 'StudentT'"),
        (one_queue(law("MMPP2Distr", 1, 2, 1, 1)), "depend on those before"),
        (one_queue(exponential(0.4)), "queue 'Desk' has load 1.25"),
        (one_queue(ONE).replace('target="Out"', 'target="Gone"'), "'Gone', which is no station"),
        (one_queue(ONE)[:-9], "broken XML"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><sim>&b;</sim>', "DOCTYPE"),
        ("<a>" * (MAX_DEPTH + 1), "levels deep"),
        ("<html/>", "not a JSIM or JMVA model"),
        ("<sim/>", "no customers"),
        ("", "broken XML"),
    ],
    ids=lambda value: value[-24:] if "<" not in value else "",
)
def test_what_would_be_misread_is_refused(text, words, file):
    with pytest.raises(jaxsim.InputError, match=f"model.jsimg: .*{words}"):
        jaxsim.load(file(text))
