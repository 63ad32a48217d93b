"""Where a model that we run means something a little different in JMT."""

from collections.abc import Iterator
from typing import Any

from jaxsim.config.jmt.jsim import JsimFile

_BY_JOB = "class_system_response_time", "class_residence_time"


def _has_trace(node: object) -> bool:
    if isinstance(node, dict):
        return node.get("law") == "values" or _has_trace(list(node.values()))
    return isinstance(node, list) and any(map(_has_trace, node))


def differences(model: JsimFile, table: dict[str, Any]) -> Iterator[str]:
    if _has_trace(table):
        yield "a trace's times are drawn at random, not in order, so any pattern in them is lost"
    moves = [(place, to) for place, routes in model.routes.items() for to in routes.targets]
    asked = (name for measure in table.get("measure", ()) for name in measure.get("sum", ()))
    if any(place[1] != to[1] for place, to in moves) and any(n.startswith(_BY_JOB) for n in asked):
        yield (
            "classes switch, so a class's residence and system response times are per job of all "
            "the classes that switch into one another; JMT counts the jobs otherwise"
        )
