import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsim
from jaxsim.config.loading import build
from jaxsim.config.overrides import parse_setting
from jaxsim.config.reading import read_table
from jaxsim.core.abilities import Simulable
from jaxsim.simulation.paths import forward_model
from tests.laws import CONFIGS

TEXT = """kind = "open_network"
[[queue]]
name = "café"
capacity = 3
arrival_rate = 0.5
service_rate = 1.0
routes = { "back room" = 0.5 }
[[queue]]
name = "back room"
capacity = 2
service_rate = 2.0
"""
EXAMPLES = sorted(CONFIGS.glob("*.toml"))


@pytest.fixture
def load(tmp_path):
    def call(text, encoding="utf-8", **overrides):
        (tmp_path / "model.toml").write_bytes(text.encode(encoding))
        return jaxsim.load(tmp_path / "model.toml", overrides)

    return call


def same(first, second):
    (leaves, shape), (others, other_shape) = map(jax.tree.flatten, (first, second))
    return shape == other_shape and all(map(np.array_equal, leaves, others))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_examples_load_and_can_be_run(path):
    model = jaxsim.load(path)
    if path.stem in ("channel", "priority_service", "production_line"):  # general laws
        assert jaxsim.check(model).method is None and isinstance(forward_model(model), Simulable)
    else:
        assert jaxsim.check(model).method


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.0", "-1.0", "queue 'café': service_rate is -1; use a finite number"),
        ("1.0", "nan", "service_rate is nan"),
        ("1.0", "inf", "service_rate is inf"),
        ("1.0", "true", "service_rate is True; write a number"),
        ("1.0", '"1,5"', "comma is ambiguous"),
        ("1.0", "1,5", "line 6.*with a point"),
        ("service_rate = 1.0", "", "queue 'café': service_rate is missing"),
        ("= 0.5 }", '= 0.6, "café" = 0.5 }', "routes sum to 1.1"),
        ("= 0.5 }", "= -0.5 }", "routes.back room is -0.5"),
        ('{ "back room"', '{ "back rom"', "unknown queue 'back rom'; did you mean 'back room'"),
        ("capacity = 3", "capasity = 3", "unknown key 'capasity'; did you mean 'capacity'"),
        ("capacity = 3", "capacity = 2.5", "capacity is 2.5; write a whole number"),
        ("capacity = 3", "capacity = 0", "capacity is 0"),
        ("capacity = 3", "capacity = 1e12", "from 1 to 1,000,000"),
        ("capacity = 3", "capacity = 3\nservers = 0", 'servers is 0.*"inf"'),
        ("capacity = 3", 'capacity = 3\nwhen_full = "blok"', "did you mean 'block'"),
        ('name = "back room"', 'name = "café"', "duplicate queue name 'café'"),
        ("open_network", "open_netwrk", "did you mean 'open_network'"),
        ('kind = "open_network"', "", "kind is missing"),
        ("[[queue]]", "[[queue]", "broken TOML.*line 2"),
    ],
)
def test_mistakes_name_the_file_the_key_and_the_remedy(load, old, new, message):
    with pytest.raises(jaxsim.InputError, match=f"model.toml: .*{message}"):
        load(TEXT.replace(old, new, 1))


@pytest.mark.parametrize(
    ("routes", "leaves"),
    [
        ([0.333, 0.333, 0.334], 0),
        ([0.3333333] * 3, 0),
        ([0.3333334] * 3, 0),
        ([0.1, 0.2, 0.7], 0),
        ([0.9999999, 0, 0], 1e-7),
    ],
)
def test_routes_that_sum_to_one_up_to_rounding(routes, leaves):
    queues = [
        jaxsim.Queue(name, capacity=1, service_rate=1, routes=dict(zip("abc", routes, strict=True)))
        for name in "abc"
    ]
    probability = jaxsim.open_network(queues).route_probability.reshape(3, -1)[0]
    assert probability.sum() == pytest.approx(1, abs=1e-15)
    assert probability[3:].sum() == pytest.approx(leaves, rel=1e-6, abs=0)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_any_usual_encoding_gives_the_same_model(load, encoding):
    assert same(load(TEXT.replace("\n", "\r\n"), encoding), load(TEXT))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("capacity", "Capacity"),
        ("open_network", "Open_Network"),
        ("[[queue]]", "[[QUEUE]]"),
        ('{ "back room"', '{ "Back Room"'),
        ("2.0", '"2.0"'),
        ("= 3", '= "3"'),
        ("é", "e\u0301"),
    ],
)
def test_other_spellings_give_the_same_model(load, old, new):
    assert same(load(TEXT.replace(old, new)), load(TEXT))


def test_overrides(load):
    wanted = load(TEXT.replace("capacity = 3", "capacity = 2"))
    for setting in (
        "café.capacity=2",
        "queue.café.capacity = 2",
        "queue.0.capacity=2",
        "*.capacity=2",
    ):
        assert same(load(TEXT, **dict([parse_setting(setting)])), wanted)
    with pytest.raises(jaxsim.InputError, match="did you mean 'café'"):
        load(TEXT, **{"cafe.capacity": 2})


def test_an_oversized_file_is_refused(load):
    with pytest.raises(jaxsim.InputError, match="limit of 8 MiB"):
        load(TEXT + "#" * (1 << 23))


scalars = st.integers(-3, 9) | st.integers() | st.floats() | st.booleans() | st.text(max_size=4)
values = st.recursive(
    scalars | st.dates(),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=5,
)


@settings(max_examples=400)
@given(st.sampled_from(EXAMPLES), st.data())
def test_any_value_gives_a_model_or_a_clean_error(path, data):
    node = table = read_table(path)
    while True:
        slot = data.draw(
            st.sampled_from(list(node if isinstance(node, dict) else range(len(node))))
        )
        if not (
            isinstance(node[slot], dict | list) and node[slot] and data.draw(st.integers(0, 4))
        ):
            break
        node = node[slot]
    node[slot] = data.draw(values)
    try:
        assert isinstance(build(table), jaxsim.Model)
    except jaxsim.InputError as error:
        assert len(str(error)) < 600


@settings(max_examples=200)
@given(st.sampled_from(EXAMPLES), st.integers(0, 900), st.integers(0, 20), st.binary(max_size=4))
def test_any_bytes_give_a_model_or_a_clean_error(tmp_path, path, start, cut, junk):
    data = path.read_bytes()
    (tmp_path / "damaged.toml").write_bytes(data[:start] + junk + data[start + cut :])
    try:
        assert isinstance(jaxsim.load(tmp_path / "damaged.toml"), jaxsim.Model)
    except jaxsim.InputError as error:
        assert "damaged.toml: " in str(error)
