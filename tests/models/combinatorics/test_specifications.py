import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxsim
from jaxsim.models.combinatorics.automaton import automaton
from jaxsim.models.combinatorics.decoding import decode
from jaxsim.models.combinatorics.grammar import read_grammar

BINARY, OTTER = "B = 1 + Z*B*B", "T = Z + MSET_2(T)"


def model(specification, **options):
    return jaxsim.boltzmann(specification, **{"max_size": 100} | options)


def test_published_counts():
    """OEIS A000108 and A001190."""
    assert model(BINARY).counts(11) == [1, 1, 2, 5, 14, 42, 132, 429, 1430, 4862, 16796, 58786]
    assert model(BINARY).counts(200)[-1] == math.comb(400, 200) // 201
    otter = [0, 1, 1, 1, 2, 3, 6, 11, 23, 46, 98, 207, 451, 983, 2179, 4850]
    assert model(OTTER).counts(15) == otter
    assert model(OTTER).singularity() == pytest.approx(0.4026975, abs=5e-8)


def test_closed_forms():
    trees = model(BINARY)
    assert trees.singularity() == 0.25
    assert trees.generating_function(0.2) == pytest.approx((1 - 0.2**0.5) / 0.4, rel=1e-13)
    assert trees.generating_function(0.25) == pytest.approx(2, rel=1e-6)
    assert trees.generating_function(0) == 1
    assert trees.tune(1000) == pytest.approx((1 - 2001.0**-2) / 4, rel=1e-12)
    words = model("W = SEQ(L)\nL = 'a' + \"b\"", mean_size=9)
    assert (words.singularity(), words.singularity("L")) == (0.5, math.inf)
    assert (words.x, words.counts(2, "L")) == (pytest.approx(0.45), [0, 2, 0])
    assert model("A = (1 + Z)^4").tune(3) == pytest.approx(3)
    assert model("A = Z + A^60").singularity() == pytest.approx(59 / 60 * 60 ** (-1 / 59))
    # Partitions into at most 30 parts.
    bags, powers = model("P = MSET30(SEQ(Z))"), 0.9 ** np.arange(1, 31)
    assert bags.generating_function(0.9) == pytest.approx(1 / np.prod(1 - powers))
    assert bags.counts(30)[-1] == jaxsim.partition(30).count()


@pytest.mark.parametrize(
    ("specification", "options", "message"),
    [
        ("A = Z*A", {}, "'A' is ill-founded: it has no finite object"),
        ("A = Z + B; B = B", {}, "'B' is ill-founded"),
        ("A = Z + A", {}, "ill-founded: it has infinitely many"),
        ("A = 1 + A*A", {}, "infinitely many"),
        ("A = SEQ(1 + Z)", {}, "infinitely many"),
        ("A = 1 + Z + MSET2(A)", {}, "infinitely many"),
        ("A = Z + MSET1(A)", {}, "infinitely many"),
        ("Tree = Z + Tre*Tre", {}, "unknown class 'Tre'; did you mean 'Tree'"),
        ("A = Z; A = 1", {}, "defined twice"),
        ("A = MSET(Z)", {}, "MSET needs a number from 1 to 100"),
        ("A = CYC(Z)", {}, "unknown construction 'CYC'"),
        ("A = (Z", {}, r"its end in place of '\)'"),
        ("A = __import__('os')", {}, "unknown construction"),
        ("A = " + "(" * 2000, {}, "nest over 40"),
        ("", {}, "no rule"),
        (None, {}, "write text"),
        (BINARY, {"parameter": 0.2500001}, "past the singularity 0.25;"),
        (OTTER, {"parameter": 0.99999}, "past the singularity 0.4026975"),
        ("A = SEQ(Z)", {"parameter": 1}, "at or past the singularity 1;"),
        (BINARY, {"parameter": 0}, "above 0"),
        (BINARY, {"parameter": 0.1, "mean_size": 3}, "remove one"),
        (BINARY, {"min_size": 101}, "min_size is 101"),
        ("A = Z^5", {"max_size": 4}, "max_size is 4"),
        ("A = Z + Z*Z", {"mean_size": 2}, "more than 1 and under 2"),
    ],
)
def test_refusals(specification, options, message):
    with pytest.raises(jaxsim.InputError, match=message):
        model(specification, **options)


WORDS = [*"AB=Z1+*^()2;'é \n", "A = ", "SEQ(", "MSET2("]


@settings(max_examples=200)
@given(st.lists(st.sampled_from(WORDS), max_size=12))
def test_any_text_gives_a_model_or_a_clean_error(words):
    try:
        assert model("A = " + "".join(words)).x > 0
    except jaxsim.InputError as error:
        assert str(error).startswith(("specification: ", "max_size"))


expressions = st.recursive(
    st.sampled_from(["1", "Z", "Z", "'a'", "A", "B"]),
    lambda inner: (
        st.builds("({} + {})".format, inner, inner)
        | st.builds("({} * {})".format, inner, inner)
        | st.builds("{}({})".format, st.sampled_from(["SEQ", "MSET2", "MSET3"]), inner)
    ),
    max_leaves=4,
)


def all_runs(grammar, machine, size):
    """Every run of the automaton up to a size: its choices, its size and its probability."""
    pending = [((), (0, 1, 0), (), 0, 1.0)]
    while pending:
        bits, state, holes, atoms, chance = pending.pop()
        rare = machine.chances[machine.states[state]]
        for bit, share in enumerate((1 - rare, rare)):
            edge = machine.edges[2 * machine.states[state] + bit]
            opened = sorted([*holes, *[edge.hole] * edge.holes], key=machine.states.get)
            run, reached = (*bits, bit), atoms + edge.atoms
            if not share or reached + sum(grammar.smallest[n] * k for n, k, _ in opened) > size:
                continue
            if opened := [edge.onward] * bool(edge.onward) + opened:
                pending.append((run, opened[0], opened[1:], reached, chance * share))
            else:
                yield run, reached, chance * share


@settings(max_examples=40)
@given(expressions, expressions)
def test_the_automaton_gives_each_object_exactly_its_weight(first, second):
    """This ties together the counts, the oracle, the automaton, the buffer and the decoder."""
    text = f"A = Z + {first}; B = {second} + 'b'"
    try:
        found = model(text, max_size=4)
    except jaxsim.InputError:
        assume(False)
    assume(sum(counts := found.counts(4)) < 60)
    x, grammar = found.x, read_grammar(text)
    machine, total = automaton(grammar, x), found.generating_function(x)
    runs = list(all_runs(grammar, machine, 4))
    assert all(len(bits) <= grammar.most_steps(size) for bits, size, _ in runs)
    width = 32 * math.ceil(grammar.most_steps(4) / 32)
    padded = [(*bits, *[0] * (width - len(bits))) for bits, _, _ in runs]
    codes = np.packbits(padded, axis=1, bitorder="little").view("<u4")
    shares, sizes = {}, {}
    for value, (_, size, chance) in zip(decode(grammar, machine, codes), runs, strict=True):
        shares[value], sizes[value] = shares.get(value, 0) + chance * total / x**size, size
    assert np.bincount(list(sizes.values()), minlength=5).tolist() == counts
    np.testing.assert_allclose(list(shares.values()), 1, rtol=1e-9)
