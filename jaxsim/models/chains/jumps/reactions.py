"""Reactions with mass action, from their equations, as a jump process."""

import dataclasses
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsim.core.errors import InputError, located, shown, unknown
from jaxsim.core.pytree import pytree
from jaxsim.core.text import counted
from jaxsim.core.validation import positive_number
from jaxsim.models.chains.jumps.building import jump_process
from jaxsim.models.chains.jumps.model import JumpProcess

_NOTHING = ("", "0", "∅")
_MOST_MOLECULES = 1000


class Reaction(NamedTuple):
    equation: str
    rate: float
    name: str | None = None


@dataclass(frozen=True)
class _MassAction:
    """Two files with the same equations give equal functions, and so share their compiled code.

    Attributes:
        taken: For each reaction, the position and the number of each species that it takes.
    """

    names: tuple[str, ...]
    taken: tuple[tuple[tuple[int, int], ...], ...]

    def __call__(self, state: Array, constants: Mapping[str, Array]) -> list[Array]:
        counts, rates = state.astype(float), []
        for name, reactants in zip(self.names, self.taken, strict=True):
            rate = constants[name]
            for species, number in reactants:
                for earlier in range(number):  # the ways to choose so many of them
                    rate = rate * (jnp.maximum(counts[species] - earlier, 0) / (earlier + 1))
            rates.append(rate)
        return rates


@pytree
class Reactions(JumpProcess):
    """Its parameters are the reactions' rates, by their names or else their positions from 0."""

    kind: ClassVar[str] = "reactions"

    def with_value(self, parameter: str, value: ArrayLike) -> Self:
        """A rate may also be named as in the file: "binding.rate", or "reaction.binding.rate"."""
        if parameter not in self.parameters and parameter.endswith(".rate"):
            parameter = parameter.removesuffix(".rate").removeprefix("reaction.")
        return JumpProcess.with_value(self, parameter, value)

    def describe(self) -> str:
        events = counted(self.rules.events, "reaction")
        return f"network of {events} among {len(self.rules.names):,} species"


def reactions(
    initial: Mapping[str, int],
    reaction: Sequence[Reaction],
    highest: Mapping[str, int] | None = None,
) -> Reactions:
    if not (initial and reaction):
        raise InputError(
            "give initial, with a count for each species, and at least one [[reaction]]"
        )
    species = list(initial)
    names = [each.name or str(position) for position, each in enumerate(reaction)]
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(f"two reactions are named {shown(name)}; rename one")
    constants, taken, changes = {}, [], []
    for position, (name, each) in enumerate(zip(names, reaction, strict=True), 1):
        with located(f"reaction {shown(each.name) if each.name else position}"):
            constants[name] = positive_number("rate", each.rate, or_zero=True)
            left, right = _sides(each.equation, species)
        taken.append(tuple((species.index(kind), number) for kind, number in left.items()))
        changes.append([right[kind] - left[kind] for kind in species])
    rates = _MassAction(tuple(names), tuple(taken))
    plain = jump_process(rates, changes, initial=initial, parameters=constants, highest=highest)
    rules = dataclasses.replace(plain.rules, event_names=tuple(each.equation for each in reaction))
    return Reactions(parameters=plain.parameters, rules=rules, reported=(), state_metric="count")


def _sides(equation: str, species: list[str]) -> list[Counter[str]]:
    if re.search("<[-=]+>?|[⇌↔⇄]", equation):
        raise InputError(f"equation is {shown(equation)}; write each direction as its own reaction")
    sides = re.split("-+>|→", equation)
    if len(sides) != 2:
        raise InputError(
            f'equation is {shown(equation)}; write it with one arrow, as in "2 P -> D"'
        )
    return [_molecules(side.strip(), species) for side in sides]


def _molecules(side: str, species: list[str]) -> Counter[str]:
    found: Counter[str] = Counter()
    if side in _NOTHING and side not in species:
        return found
    # A plus sign may end a name, as in "H+ + OH-".
    for term in map(
        str.strip, re.split(r"\s\+\s" if any("+" in each for each in species) else r"\+", side)
    ):
        number, name = "1", term
        if term not in species and (counted_term := re.fullmatch(r"(\d{1,9})\s*\*?\s*(.+)", term)):
            number, name = counted_term.groups()
        if name not in species:
            problem = unknown("species", name, species).args[0]
            raise InputError(f"equation: {problem} (each species needs a count in initial)")
        found[name] += int(number)
    if max(found.values()) > _MOST_MOLECULES:
        raise InputError(f"equation has over {_MOST_MOLECULES:,} of one species; use fewer")
    return found
