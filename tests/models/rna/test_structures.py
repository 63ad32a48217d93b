import itertools
import subprocess
import sys

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsim
from jaxsim.models.rna.landscape import listed
from jaxsim.models.rna.structures import structure_count
from tests.laws import CONFIGS, ROOT

GOOD = {"sequence": "GGGAAACCC", "start": ".........", "target": "(((...)))"}


def is_valid(sequence, structure):
    try:
        return bool(jaxsim.rna(sequence, structure, structure))
    except jaxsim.InputError:
        return False


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"target": "(((...))."}, r"target has an unmatched '\(' at position 1"),
        ({"start": ")........"}, r"start has an unmatched '\)' at position 1"),
        ({"start": "...."}, "start has 4 positions but the sequence has 9"),
        ({"target": "(....)..."}, "pairs G1 with A6; use only the pairs"),
        ({"sequence": "GGGACCCCC", "target": "(((..)))."}, "at least 3 unpaired"),
        ({"sequence": "GGGA&ACCC"}, "several strands"),
        ({"target": "(((.+.)))"}, "several strands"),
        ({"target": "[[[...]]]"}, "no pseudoknot"),
        ({"sequence": "GGGANACCC"}, "'N' at position 5"),
        ({"sequence": ""}, "from 1 to 1,000"),
        ({"sequence": "A" * 1001}, "from 1 to 1,000"),
        ({"sequence": 5}, "write it as text"),
        ({"rates": "metropolys"}, "did you mean 'metropolis'"),
        ({"times": [1, 0]}, r"times\[1\] is 0"),
    ],
)
def test_mistakes_get_a_clear_error(change, message):
    with pytest.raises(jaxsim.InputError, match=message):
        jaxsim.rna(**GOOD | change)
    with pytest.raises(jaxsim.InputError, match=message):
        jaxsim.rna(**GOOD).replace(**change)


def test_lower_case_and_t_are_accepted():
    assert jaxsim.rna(**GOOD | {"sequence": "ggg tTu\nccc"}).sequence == "GGGUUUCCC"


@settings(max_examples=300)
@given(
    st.sampled_from(["GGGAAACCC", "GUGUAAAUGC"]) | st.text("ACGUtn&", max_size=10),
    st.text("(.)", min_size=9, max_size=10)
    | st.from_regex(r"[(.]{3}\.{3,4}[.)]{3}", fullmatch=True)
    | st.text(max_size=10),
)
def test_any_text_gives_a_clean_error_or_a_model_with_an_energy(sequence, structure):
    try:
        model = jaxsim.rna(sequence, structure, structure)
    except jaxsim.InputError as error:
        assert str(error).startswith(("sequence", "start"))
    else:
        assert abs(model.energy(structure)) < 100


@settings(max_examples=15)
@given(st.text("GCU", min_size=5, max_size=7).map("G{}C".format))
def test_listing_counting_and_moves_agree_with_brute_force(sequence):
    marks = map("".join, itertools.product("(.)", repeat=len(sequence)))
    balanced = (text for text in marks if text.count("(") == text.count(")"))
    every = {structure for structure in balanced if is_valid(sequence, structure)}
    chain, model = listed(sequence, "metropolis"), jaxsim.rna(sequence, *["." * len(sequence)] * 2)
    assert set(chain.number) == every
    assert structure_count(sequence) == len(every)
    for structure, row in zip(chain.number, chain.rates.toarray(), strict=True):
        rates = {other: rate for other, rate in zip(chain.number, row, strict=True) if rate}
        assert model.moves(structure) == pytest.approx(rates)


def test_without_viennarna_every_command_says_what_to_install(monkeypatch, command):
    monkeypatch.setitem(sys.modules, "RNA", None)
    arguments = CONFIGS / "hairpin.toml", "--set", "sequence=GGGCAAAAGCCC"
    for name in ("check", "sample", "solve", "paths"):
        code, _, error = command(name, *arguments)
        assert code == 2
        assert "pip install ViennaRNA" in error
        assert "install jaxsim" not in error  # that name is another project's on PyPI


ISOLATION = """
import sys, RNA, jaxsim
sequence, folded = "GGGUGCUUCGGCGCCCAAGGGAAAACUC", "((((((....))))))..(((....)))"
turner = RNA.fold_compound(sequence).eval_structure(folded)
exec(sys.argv[1])

def users_view():
    details = RNA.md()
    energy = RNA.fold_compound(sequence).eval_structure(folded)
    return energy, RNA.last_parameter_file(), details.salt, details.noGU, details.helical_rise

before = users_view()
assert before[0] != turner
assert abs(jaxsim.rna(sequence, folded, folded).energy(folded) - turner) < 1e-4
assert users_view() == before
"""


@pytest.mark.parametrize(
    "change",
    [
        "RNA.cvar.salt = 0.05; RNA.cvar.special_hp = 0; RNA.cvar.noGU = 1",
        "RNA.params_load_DNA_Mathews2004()",
    ],
)
@pytest.mark.slow
def test_viennarnas_global_settings_are_neither_used_nor_changed(change):
    subprocess.run([sys.executable, "-c", ISOLATION, change], check=True, cwd=ROOT)
