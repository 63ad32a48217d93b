"""From a JMT file of any kind to one of our tables."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from jaxsim.config.jmt.differences import differences, without_drops
from jaxsim.config.jmt.elements import parse
from jaxsim.config.jmt.jmva import Analytic
from jaxsim.config.jmt.jsim import JsimFile
from jaxsim.config.jmt.measures import measures_of
from jaxsim.config.jmt.tables import Changes
from jaxsim.config.jmt.what_if import what_if_of
from jaxsim.core.errors import InputError, shown

SUFFIXES = ".jsimg", ".jsimw", ".jsim", ".jmva", ".xml"


def jmt_table(data: bytes) -> dict[str, Any]:
    root = parse(data)
    what_if: Callable[[], dict[str, Any]] | None = None
    if root.tag == "model":
        analytic = Analytic(root)
        table = analytic.table(Changes())
        if measures := analytic.measures():
            table["measure"] = measures
            warnings.warn(
                "as in JMVA, several servers are approximated by one fast server and a delay; "
                "the metric `measure` adds the two together",
                stacklevel=4,
            )
        if (element := root.find("whatIf")) is not None and element.get("type"):
            what_if = partial(analytic.what_if, element)
    elif (sim := next(root.iter("sim"), None)) is not None:
        model = JsimFile(sim)
        table = model.table(Changes())
        if measures := measures_of(model, table):
            table["measure"] = without_drops(model, measures)
        if (element := next(root.iter("parametric"), None)) is not None and element.get(
            "enabled"
        ) == "true":
            what_if = partial(what_if_of, model, element)
        for text in differences(model, table):
            warnings.warn(text, stacklevel=4)
    else:
        raise InputError(
            f"its XML is {shown(root.tag)}, not a JSIM or JMVA model; give a file that JMT saved"
        )
    try:
        return table | ({"what_if": what_if()} if what_if else {})
    except InputError as error:  # the base model can still be run
        warnings.warn(f"the what-if analysis is left out: {error}", stacklevel=4)
        return table
