"""Every pair of features either agrees with the reference simulator, or is refused by name.

Compiling a network for each pair would take hours, so those that the simulator supports are
compared a dozen at a time, in networks that between them hold every pair.
"""

import random
import tempfile
from collections import namedtuple
from dataclasses import replace
from functools import cache
from itertools import combinations
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxsim
from jaxsim.models.queueing.forms import general_form
from jaxsim.models.queueing.lowerings import LOWERINGS
from jaxsim.models.queueing.spec.features import Feature, features_of
from jaxsim.models.queueing.spec.parts import Station
from tests.reference.feature_networks import FEATURES, CannotBeWrittenError, network_with
from tests.reference.random_files import load
from tests.routes import compare, exact_routes, forward_routes

pytestmark = pytest.mark.filterwarnings("ignore::jaxsim.core.errors.OversightWarning")
COMMON = [name for name, feature in FEATURES.items() if not feature.restricted]


@cache
def covering_sets(size=12):
    """Each takes, in turn, the feature that makes the most pairs not yet in any set."""
    left, dice, sets = {frozenset(pair) for pair in combinations(COMMON, 2)}, random.Random(0), []
    while left:
        chosen = min(map(sorted, left))
        while len(chosen) < size:
            others = [name for name in dice.sample(COMMON, len(COMMON)) if name not in chosen]
            chosen.append(max(others, key=lambda a: sum({a, b} in left for b in chosen)))
        left -= {frozenset(pair) for pair in combinations(chosen, 2)}
        sets.append(chosen)
    return sets


def outcomes(pairs, folder):
    """For each pair that a file can hold, its table, and any refusal."""
    for pair in pairs:
        try:
            load(table := network_with(pair), folder)
            yield pair, table, None
        except CannotBeWrittenError:
            continue
        except jaxsim.InputError as error:
            yield pair, table, str(error)


def test_the_pairs_are_of_all_the_features_that_a_file_should_use():
    others = {"TRACED_ROUTES", "TRACED_LAWS", "SECOND_SERVICE", "FURTHER_ARRIVALS"}
    # tests/config/jmt/test_models.py compares these with chains and simulations of their own.
    others |= {"HANDOVER", "REGION_RANKS", "FASTEST_SERVICE", "SHORTEST_STAY"}
    assert set(Feature.__members__) - set(FEATURES) == others


@given(st.lists(st.sampled_from(COMMON), min_size=1, max_size=3), st.integers(0, 9), st.booleans())
def test_only_lowerings_that_read_events_accept_them(names, seed, second_stream):
    table = network_with([*names, "OPEN"], seed)
    if second_stream:
        table["event"] = table.get("event", []) + [{"type": "route", "rate": 0.01, "to": "a"}] * 2
    with tempfile.TemporaryDirectory() as folder:
        spec = general_form(load(table, Path(folder))).spec
    accepting = {lowering.name for lowering in LOWERINGS if not lowering.refusal(spec)}
    assert not spec.events or accepting <= {"Open counts", "Listed states", "Simulator"}


def test_nine_pairs_in_ten_run_and_the_rest_are_refused_by_name(tmp_path):
    found = list(outcomes(combinations(FEATURES, 2), tmp_path))
    refused = [(pair, message) for pair, _, message in found if message]
    assert len(refused) <= 0.1 * len(found)
    for pair, message in refused:
        assert all(Feature[name] in message for name in pair), (pair, message)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(len(covering_sets())))
def test_features_that_meet_agree_with_the_reference(number):
    found = compare(network_with(covering_sets()[number], seed=number), [forward_routes])
    assert found.routes and not found.disagreements


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(set(FEATURES) - set(COMMON)))
def test_features_of_counts_alone_agree_with_the_reference(name, tmp_path):
    pairs = [(name, other) for other in FEATURES if other != name]
    tables = [table for _, table, refusal in outcomes(pairs, tmp_path) if not refusal]
    assert tables
    for table in tables:
        found = compare(table, [exact_routes])
        assert found.routes and not found.disagreements, table


def test_every_lowering_refuses_a_feature_that_it_has_not_heard_of():
    queue = jaxsim.Queue("a", arrival_rate=1, service={"law": "exponential", "mean": 0.5})
    plain = jaxsim.open_network([queue])
    defaults = [*Station._field_defaults.values(), None]
    extended = namedtuple("Station", [*Station._fields, "vacations"], defaults=defaults)
    spec = replace(plain.spec, stations=(extended(*plain.spec.stations[0], vacations=3),))
    assert features_of(spec)["vacations"] == "queue 'a'"
    assert all("vacations" in lowering.unsupported(spec) for lowering in LOWERINGS)

    model = replace(plain, spec=spec)
    assert not (model.has_formula() or model.as_counts or model.tandem_chain())
    assert not any(method.fits for method in model.methods())
    with pytest.raises(jaxsim.InputError, match="queue 'a' has vacations"):
        jaxsim.analyse(model)
