"""One node of a JSIM model, and its laws. Nothing is read until a customer reaches it."""

from collections.abc import Mapping
from typing import Any
from xml.etree.ElementTree import Element

from jaxsim.config.jmt.elements import (
    by_class,
    is_null,
    kind_of,
    lacking,
    name_of,
    parts,
    text_of,
    value_of,
)
from jaxsim.config.jmt.laws import NO_TIME, Law, law_of
from jaxsim.core.errors import InputError, located, shown

SERVERS = "Server", "PreemptiveServer", "PSServer"
_KNOWN = (
    *SERVERS,
    "Delay",
    "RandomSource",
    "JobSink",
    "Queue",
    "Join",
    "ServiceTunnel",
    "LogTunnel",
    "ClassSwitch",
    "Router",
    "Fork",
)
_FEATURES = dict.fromkeys(("Storage", "Linkage", "Enabling", "Timing", "Firing"), "Petri nets") | {
    "Cache": "caches",
    "Semaphore": "semaphores",
    "PollingServer": "polling",
}
_TOLERANCE = 1e-5
#: A node and a class.
Place = tuple[str, str]


class JmtNode:
    def __init__(self, element: Element, classes: list[str], outputs: list[str]) -> None:
        self.name, self.classes, self.outputs = name_of(element), classes, outputs
        self.sections = {kind_of(section): section for section in element.findall("section")}

    def has(self, *sections: str) -> bool:
        return any(name in self.sections for name in sections)

    def check_known(self) -> None:
        for name in self.sections:
            if name not in _KNOWN:
                polling = "polling" if "Polling" in name else f"section {shown(name)}"
                raise lacking(_FEATURES.get(name, polling))
        if not self.has(*SERVERS, "Delay", "JobSink", "ServiceTunnel", "LogTunnel", "ClassSwitch"):
            raise InputError("it has no service section; save the file again from JMT")

    def arrivals(self) -> dict[str, Law]:
        given = self.by_class("RandomSource", "ServiceStrategy")
        return {kind: law for kind, strategy in given.items() if (law := law_of(strategy, False))}

    def service(self, kind: str) -> Law:
        if not (section := next(filter(self.has, (*SERVERS, "Delay")), None)):
            return dict(NO_TIME)
        strategy = self.by_class(section, "ServiceStrategy").get(kind)
        if strategy is None or not (law := law_of(strategy, True)):
            raise InputError(
                f"class {shown(kind)} comes here, but its service is disabled; give it one, "
                "or route it elsewhere"
            )
        return law

    def switches(self, kind: str) -> dict[str, float]:
        if not self.has("ClassSwitch"):
            return {kind: 1.0}
        row = self.by_class("ClassSwitch", "Object").get(kind)
        cells = {} if row is None else by_class(row, self.classes)
        return chances(
            {other: value_of(cell) for other, cell in cells.items()},
            f"the switches of class {shown(kind)}",
        )

    def parameters(self, section: str, kind: str) -> list[Element]:
        return (
            [each for each in parts(self.sections[section]) if kind_of(each) == kind]
            if self.has(section)
            else []
        )

    def by_class(self, section: str, kind: str) -> dict[str, Element]:
        arrays = [
            each for each in self.parameters(section, kind) if not (is_null(each) or text_of(each))
        ]
        return by_class(arrays[0], self.classes) if arrays else {}


def at_station(name: str) -> Any:
    return located(f"station {shown(name)}")


def chances(shares: Mapping[Any, float], what: str) -> dict[Any, float]:
    if abs((total := sum(shares.values())) - 1) > _TOLERANCE or min(shares.values()) < 0:
        raise InputError(f"{what} sum to {total:g}; make them probabilities that sum to 1")
    return {key: share / total for key, share in shares.items() if share}
