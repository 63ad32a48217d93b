"""Sequences and secondary structures: reading, counting and listing them, and their neighbours."""

import functools
from collections.abc import Iterator

import numpy as np

from jaxsim.core.errors import InputError, shown

MAX_LENGTH = 1000
#: The most structures that are listed, for exact figures and for tables of moves.
MAX_STRUCTURES = 300_000
#: The fewest unpaired bases in a hairpin.
HAIRPIN = 3
_PAIRS = frozenset({"AU", "UA", "GC", "CG", "GU", "UG"})

Pair = tuple[int, int]


def read_sequence(text: object) -> str:
    """The bases in upper case, with U for T and without white space."""
    letters = _letters("sequence", text, "ACGUTacgut", "use A, C, G and U (or T)")
    if not 1 <= len(letters) <= MAX_LENGTH:
        raise InputError(f"sequence has {len(letters):,} bases; use from 1 to {MAX_LENGTH:,}")
    return letters.upper().replace("T", "U")


def read_structure(key: str, text: object, sequence: str) -> str:
    """A structure in dot-bracket form, once it is known that the sequence can take it."""
    structure = _letters(key, text, ".()", "use only dots and round brackets, with no pseudoknot")
    if len(structure) != len(sequence):
        raise InputError(
            f"{key} has {len(structure):,} positions but the sequence has {len(sequence):,}; "
            "give one for each base"
        )
    opened: list[int] = []
    for j, mark in enumerate(structure):
        if mark == "(":
            opened.append(j)
        elif mark == ")":
            if not opened:
                raise InputError(f"{key} has an unmatched ')' at position {j + 1}; balance it")
            i = opened.pop()
            pair = f"{key} pairs {sequence[i]}{i + 1} with {sequence[j]}{j + 1}"
            if j - i <= HAIRPIN:
                raise InputError(f"{pair}; leave at least {HAIRPIN} unpaired bases in a hairpin")
            if sequence[i] + sequence[j] not in _PAIRS:
                raise InputError(f"{pair}; use only the pairs A-U, G-C and G-U")
    if opened:
        raise InputError(f"{key} has an unmatched '(' at position {opened[-1] + 1}; balance it")
    return structure


def _letters(key: str, text: object, allowed: str, remedy: str) -> str:
    if not isinstance(text, str):
        raise InputError(f"{key} is {shown(text)}; write it as text")
    letters = "".join(text.split())
    if "&" in letters or "+" in letters:
        raise InputError(f"{key} has several strands; give one, as only a single strand can fold")
    for position, letter in enumerate(letters, 1):
        if letter not in allowed:
            raise InputError(f"{key} has {shown(letter)} at position {position}; {remedy}")
    return letters


def neighbours(sequence: str, structure: str) -> Iterator[str]:
    """The structures with one base pair fewer or one more."""
    opened: list[int] = []
    loops: list[list[int]] = [[]]  # the unpaired bases so far in each loop that is still open
    for j, mark in enumerate(structure):
        if mark == "(":
            opened.append(j)
            loops.append([])
        elif mark == ")":
            loops.pop()
            yield _marked(structure, opened.pop(), j, "..")
        else:
            for i in loops[-1]:
                if _can_pair(sequence, i, j):
                    yield _marked(structure, i, j, "()")
            loops[-1].append(j)


def all_structures(sequence: str) -> Iterator[tuple[tuple[Pair, ...], str]]:
    """Every structure, as its pairs in order and in dot-bracket form."""
    places = range(len(sequence))
    possible = [(i, j) for i in places for j in places if _can_pair(sequence, i, j)]

    def extend(pairs: tuple[Pair, ...], structure: str, later: list[Pair]) -> Iterator[tuple]:
        yield pairs, structure
        for index, (i, j) in enumerate(later):
            fitting = [(k, m) for k, m in later[index + 1 :] if k > j or (k > i and m < j)]
            yield from extend((*pairs, (i, j)), _marked(structure, i, j, "()"), fitting)

    return extend((), "." * len(sequence), possible)


@functools.lru_cache(maxsize=64)
def structure_count(sequence: str) -> int | None:
    """The number of structures, or None if it is over `MAX_STRUCTURES`."""
    ways = np.ones((len(sequence) + 1,) * 2)  # [i, j]: for the bases from i to j - 1
    for j in range(len(sequence)):
        mates = np.array([k for k in range(j) if _can_pair(sequence, k, j)], int)
        before = ways[: j + 1, mates] * (np.arange(j + 1)[:, None] <= mates)
        ways[: j + 1, j + 1] = ways[: j + 1, j] + before @ ways[mates + 1, j]
        if ways[0, j + 1] > MAX_STRUCTURES:
            return None
    return int(ways[0, -1])


def _can_pair(sequence: str, i: int, j: int) -> bool:
    return j - i > HAIRPIN and sequence[i] + sequence[j] in _PAIRS


def _marked(structure: str, i: int, j: int, marks: str) -> str:
    return f"{structure[:i]}{marks[0]}{structure[i + 1 : j]}{marks[1]}{structure[j + 1 :]}"
