"""Every form that a law can be drawn from, found once on the host, and the cost of each."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from jaxsim.models.laws.phase_type.blocks import Blocks, read_blocks, series_cost
from jaxsim.models.laws.phase_type.conversion import MAX_CONVERTED, block_bases, monocyclic
from jaxsim.models.laws.phase_type.representation import Representation
from jaxsim.models.laws.phase_type.search import cheapest_mixture, descended
from jaxsim.variates.phase_type.chain import Chain
from jaxsim.variates.phase_type.operations import MAX_MEAN_VISITS, Cost
from jaxsim.variates.phase_type.series import StageSeries

# Further bases differ from these only in how they group eigenvalues that nearly coincide.
_MIXED_BASES = 2


class Found(NamedTuple):
    """By name: the representations of one law, and the arrays of those that can be drawn from."""

    representations: dict[str, Representation]
    forms: dict[str, Chain | StageSeries]


def find_forms(law: Representation) -> Found:
    """The search can take seconds, so the last few results are kept."""
    return _find(law.initial.tobytes(), law.generator.tobytes())


def form_cost(form: Chain | StageSeries, method: str) -> Cost:
    """The mean operations of one draw."""
    if isinstance(form, StageSeries):
        return series_cost(form, as_published=method == "monocyclic")
    entry, moves = (np.asarray(part, np.float64) for part in form[:2])
    jumps = moves[:, :-1] / moves.sum(axis=1, keepdims=True)
    visits = float(np.linalg.solve(np.eye(len(moves)) - jumps.T, entry[:-1]).sum())
    return Cost(visits, 2 * visits + 1, float(len(moves)) if method == "neuts-pagano" else visits)


@lru_cache(maxsize=4)
def _find(initial: bytes, generator: bytes) -> Found:
    vector = np.frombuffer(initial)
    given = Representation(vector, np.frombuffer(generator).reshape(len(vector), -1))
    with np.errstate(all="ignore"):  # a conversion that overflows fails its check
        named, searched = _named_forms(given)
    representations = {"chain": given} | {name: s.representation() for name, s in named.items()}
    forms: dict[str, Chain | StageSeries] = {"chain": given.chain()}
    forms |= {name: form.series(loops=name == "monocyclic") for name, form in named.items()}

    def rank(candidate: Blocks | Representation) -> tuple[float, float]:
        cost = form_cost(_form(candidate), "cheapest")
        return round(np.log(cost.phases), 6), cost.uniforms + cost.logarithms

    best = min([*named.values(), *searched, given], key=rank)
    representations["cheapest"] = best.representation() if isinstance(best, Blocks) else best
    forms["cheapest"] = _form(best)
    fast = [name for name, form in forms.items() if form_cost(form, name).phases <= MAX_MEAN_VISITS]
    return Found(representations, {name: forms[name] for name in fast})


def _form(candidate: Blocks | Representation) -> Chain | StageSeries:
    return candidate.series() if isinstance(candidate, Blocks) else candidate.chain()


def _named_forms(given: Representation) -> tuple[dict[str, Blocks], list[Blocks | Representation]]:
    """The named forms that exist, and the other candidates for the cheapest."""
    law = given.reachable()
    written = read_blocks(given) or read_blocks(law)
    bases = block_bases(law) if len(law.initial) <= MAX_CONVERTED else []
    solved = [cheapest_mixture(law, basis) for basis in bases[:_MIXED_BASES]]
    mixtures = [found for found in (written, *solved) if found]
    named: dict[str, Blocks] = {}
    for mixture in mixtures:
        inner = mixture.blocks[:-1]
        if not any(b.feedback for b in mixture.blocks) and not any(b.linked for b in inner):
            named.setdefault("hyper-erlang", mixture)

    in_series = written if written and all(block.linked for block in written.blocks) else None
    converted = monocyclic(law, bases)
    for form in (in_series, converted):
        if form and not any(block.feedback for block in form.blocks):
            rates = [block.rate for block in form.blocks]
            if rates == sorted(rates):
                named.setdefault("cf1", form.single_phases())
    if form := in_series or converted:
        named["monocyclic"] = form

    lower = None if law.is_acyclic() else descended(law)
    return named, [found for found in (*mixtures, converted, lower) if found]
