"""The what-if analysis of a JSIM model. It stores its last value, and starts at the model's."""

import math
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from jaxsim.config.jmt.elements import lacking, number, whole
from jaxsim.config.jmt.jsim import JsimFile
from jaxsim.config.jmt.laws import Law, stated_mean
from jaxsim.config.jmt.tables import MAX_STEPS, Changes, population_changes, what_if_table
from jaxsim.core.errors import InputError, shown


def what_if_of(model: JsimFile, parametric: Element) -> dict[str, Any]:
    fields = {
        each.get("name", ""): each.get("value", "").strip() for each in parametric.findall("field")
    }
    sort = fields.get("Type", "").lower()
    kind = fields.get("Class") if fields.get("Is single class", "true") == "true" else None

    def values(first: float) -> list[float]:
        first = number(fields["From"], "From") if "From" in fields else first
        steps = np.clip(whole(fields.get("Steps"), "Steps"), 0, MAX_STEPS + 1)
        return [
            float(f"{value:.14g}")
            for value in np.linspace(first, number(fields.get("To"), "To"), steps)
        ]

    if sort == "arrival rates":
        means = _changed_means({name: law for (_, name), law in model.arrivals.items()}, kind)
        rates = {name: 1 / mean for name, mean in means.items()}
        base = rates[kind] if kind else 100
        title = f"arrival rate of {kind}" if kind else "arrival rates, %"
        return what_if_table(
            title,
            values(base),
            lambda x: Changes(gaps=dict.fromkeys(rates, base / x if x else 0)),
            model.table,
        )
    if sort == "service times":
        station = fields.get("Station", "")
        laws = {name: model.nodes[station].service(name) for name in model.kinds_at(station)}
        times = _changed_means(laws, kind)
        base = times[kind] if kind else 100
        title = f"service time of {kind} at {station}" if kind else f"service times at {station}, %"
        return what_if_table(
            title,
            values(base),
            lambda x: Changes(times={(station, name): x / base for name in times}),
            model.table,
        )
    customers = {name: count for name, count in model.customers.items() if name in model.kinds}
    if sort == "population mix":
        changes, total = population_changes(customers, kind, True), sum(customers.values())
        shares = sorted({round(value * total) / total for value in values(1 / total)})
        return what_if_table(f"share of {kind}", shares, changes, model.table)
    if sort == "number of customers":
        changes, total = population_changes(customers, kind, False), sum(customers.values())
        unit = 1 if kind else total // math.gcd(*customers.values())
        steps = values(customers[kind] if kind else total)
        counts = [unit * math.floor(value / unit + 1e-9) for value in steps]
        return what_if_table(
            f"customers of {kind}" if kind else "customers",
            list(dict.fromkeys(counts)),
            changes,
            model.table,
        )
    raise lacking(
        f"what-if analysis of type {shown(fields.get('Type'))}", "give --param and a range"
    )


def _changed_means(laws: dict[str, Law], kind: str | None) -> dict[str, float]:
    """Of the one class; or of all, which change by a percentage, but for laws given by matrices."""
    means = {
        name: mean
        for name, law in laws.items()
        if (name == kind or (not kind and "generator" not in law))
        and (mean := stated_mean(law)) > 0
    }
    if not means:
        raise InputError("it names a class or a station that has no such time; correct it in JMT")
    return means
