"""Where a model that we run means something a little different in JMT."""

from collections.abc import Iterator
from typing import Any

from jaxsim.config.jmt.jsim import JsimFile
from jaxsim.config.jmt.nodes import Place
from jaxsim.config.jmt.routing import drops
from jaxsim.core.errors import shown

_OF_LEAVING = "system", "sink", "drop", "residence"


def without_drops(model: JsimFile, measures: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Jobs that disabled routing drops leave our model as if they had finished. So the measures
    that could tell the two apart keep only their names."""
    if not _dropping(model):
        return measures
    sinks = tuple(
        name + mark for name, node in model.nodes.items() if node.has("JobSink") for mark in ":/"
    )

    def differs(name: str) -> bool:
        sort = name.rpartition(": ")[2].lower()
        return name.startswith(sinks) or any(word in sort for word in _OF_LEAVING)

    left_out = {"left_out": "JMT drops the jobs whose routing is disabled"}
    return [{"name": m["name"]} | left_out if differs(m["name"]) else m for m in measures]


def _dropping(model: JsimFile) -> list[Place]:
    leaving = (
        (name, other) for name, kind in model.routes for other in model.nodes[name].switches(kind)
    )
    return [(name, kind) for name, kind in dict.fromkeys(leaving) if drops(model.nodes[name], kind)]


def _has_trace(node: object) -> bool:
    if isinstance(node, dict):
        return node.get("law") == "values" or _has_trace(list(node.values()))
    return isinstance(node, list) and any(map(_has_trace, node))


def differences(model: JsimFile, table: dict[str, Any]) -> Iterator[str]:
    if _has_trace(table):
        yield "a trace's times are drawn at random, not in order, so any pattern in them is lost"
    for name, kind in _dropping(model):
        yield (
            f"station {shown(name)} drops class {shown(kind)}, whose routing is disabled; the "
            "measures of drops, sinks, residence and the whole system are left out"
        )
