"""Reads a specification such as `B = 1 + Z*B*B` into a list of constructions."""

import re
from typing import NamedTuple

from jaxsim.core.errors import InputError, shown, unknown

MAX_LENGTH = 10_000
MAX_NODES = 300
MAX_REPEATS = 100
_MAX_DEPTH = 40

_TOKEN = re.compile(r"""[A-Za-z_]\w*|\d+|'[^'\n]*'|"[^"\n]*"|[\r\n]|\S""", re.ASCII)
_NAME = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_MULTISET = re.compile(r"MSET_?(\d*)", re.IGNORECASE | re.ASCII)
_ENDS = (";", "\n", "\r", "")


class Node(NamedTuple):
    """One construction, whose children are positions in the list of nodes.

    A `sequence` of A is the union of the empty object and the product of A with the sequence.
    """

    kind: str  # empty, atom, union, sequence, product or multiset
    children: tuple[int, ...] = ()
    label: str = ""  # of an atom
    cardinality: int = 0  # of a multiset


def parse(text: str) -> tuple[list[Node], list[str], dict[str, int]]:
    """The nodes, the rule of each, and the node of each name. Node 0 is the first rule's."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"it has over {MAX_LENGTH:,} characters; make it shorter")
    return _Parser(_TOKEN.findall(text)).rules()


class _Parser:
    def __init__(self, tokens: list[str]) -> None:
        self.tokens = ["", *reversed(tokens)]
        self.nodes: list[Node] = []
        self.owners: list[str] = []
        self.names: dict[str, int] = {}
        self.rule = ""

    def rules(self) -> tuple[list[Node], list[str], dict[str, int]]:
        defined: list[str] = []
        while self.tokens[-1]:
            if self.accept(*_ENDS):
                continue
            self.rule = name = self.tokens[-1]
            if not _NAME.fullmatch(name) or _is_reserved(name):
                raise self.expected("the name of a class, other than Z, SEQ and MSET")
            if name in defined:
                raise InputError(f"{shown(name)} is defined twice; join the two rules with +")
            place = self.named(self.tokens.pop())
            defined.append(name)
            self.require("=")
            self.define(place, self.union(0))
            if self.tokens[-1] not in _ENDS:
                raise self.expected("+, * or the end of the rule")
        if not defined:
            raise InputError("it has no rule; write one like 'B = 1 + Z*B*B'")
        for name in self.names:
            if name not in defined:
                raise unknown("class", name, [*defined, "Z"])
        return self.nodes, self.owners, self.names

    def define(self, place: int, body: int) -> None:
        """The name takes over the body's node, so that naming a class costs no step."""
        self.nodes[place] = Node("union", (body,))
        is_own = body == len(self.nodes) - 1 and body not in self.names.values()
        if is_own and self.nodes[body].kind != "sequence":
            self.nodes[place] = self.nodes.pop()
            self.owners.pop()

    def union(self, depth: int) -> int:
        if depth > _MAX_DEPTH:
            raise InputError(f"brackets nest over {_MAX_DEPTH} deep; name some of the classes")
        terms = [self.product(depth)]
        while self.accept("+"):
            terms.append(self.product(depth))
        return terms[0] if len(terms) == 1 else self.add(Node("union", tuple(terms)))

    def product(self, depth: int) -> int:
        factors: list[int] = []
        while not factors or self.accept("*"):
            factor = self.factor(depth)
            factors += [factor] * (_repeats("^", self.tokens.pop()) if self.accept("^") else 1)
            if len(factors) > MAX_REPEATS:
                raise InputError(f"a product has over {MAX_REPEATS} factors; name a part of it")
        return factors[0] if len(factors) == 1 else self.add(Node("product", tuple(factors)))

    def factor(self, depth: int) -> int:
        token = self.tokens[-1]
        if token == "(":
            return self.bracketed(depth)
        if self.accept("1"):
            return self.add(Node("empty"))
        if token == "Z" or (len(token) > 1 and token[0] in "'\""):
            self.tokens.pop()
            return self.add(Node("atom", label=token[1:-1] if len(token) > 1 else token))
        if not _NAME.fullmatch(token):
            raise self.expected("1, Z, a quoted atom, a class, SEQ(...) or MSET2(...)")
        self.tokens.pop()
        if match := _MULTISET.fullmatch(token):
            cardinality = _repeats("MSET", match[1])
            return self.add(Node("multiset", (self.bracketed(depth),), cardinality=cardinality))
        if token.upper() == "SEQ":
            item, empty = self.bracketed(depth), self.add(Node("empty"))
            longer = self.add(Node("product", (item, len(self.nodes) + 1)))
            return self.add(Node("sequence", (empty, longer)))
        if self.tokens[-1] == "(":
            raise unknown("construction", token, ["SEQ", "MSET2"])
        return self.named(token)

    def bracketed(self, depth: int) -> int:
        self.require("(")
        inside = self.union(depth + 1)
        self.require(")")
        return inside

    def named(self, name: str) -> int:
        if name not in self.names:
            self.names[name] = self.add(Node("union"))
            self.owners[-1] = name
        return self.names[name]

    def add(self, node: Node) -> int:
        if len(self.nodes) == MAX_NODES:
            raise InputError(f"it has over {MAX_NODES} constructions; make it smaller")
        self.nodes.append(node)
        self.owners.append(self.rule)
        return len(self.nodes) - 1

    def accept(self, *wanted: str) -> bool:
        if found := self.tokens[-1] in wanted:
            self.tokens.pop()
        return found

    def require(self, wanted: str) -> None:
        if not self.accept(wanted):
            raise self.expected(repr(wanted))

    def expected(self, wanted: str) -> InputError:
        found = "its end" if self.tokens[-1] in _ENDS else shown(self.tokens[-1])
        return InputError(f"the rule for {shown(self.rule)} has {found} in place of {wanted}")


def _is_reserved(name: str) -> bool:
    return name == "Z" or name.upper() == "SEQ" or bool(_MULTISET.fullmatch(name))


def _repeats(after: str, digits: str) -> int:
    if not (re.fullmatch(r"[0-9]{1,3}", digits) and 1 <= int(digits) <= MAX_REPEATS):
        raise InputError(f"{after} needs a number from 1 to {MAX_REPEATS}, as in {after}2")
    return int(digits)
