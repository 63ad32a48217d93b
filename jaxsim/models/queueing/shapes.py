"""Moves numbers from a network's description into its leaves.

Two networks that differ in a routing probability or in the shape of a law then have one structure,
so the derivative in that number is a direction in the leaves.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxsim.core.errors import InputError
from jaxsim.core.model import Model
from jaxsim.core.pytree import is_traced
from jaxsim.models.queueing.forms import general_form
from jaxsim.models.queueing.listed.counting import MAX_STATES, state_estimate
from jaxsim.models.queueing.network import GeneralNetwork
from jaxsim.models.queueing.spec.law_entries import stored_law, table_of
from jaxsim.models.queueing.spec.laws import EXPONENTIAL, Law
from jaxsim.models.queueing.spec.parts import Place


def with_shapes_as_leaves(model: Model, by_class: bool = False) -> Model:
    """The same network, if it has exact derivatives in that form; otherwise the model as it is.
    With `by_class`, no two classes are taken to share a service rate."""
    if is_traced(model):
        raise InputError("a network that is traced cannot change its form; give plain numbers")
    try:
        network = general_form(model)
    except InputError:
        return model
    rates = network.rates(np)
    entries: list[Any] = []
    chances: list[float] = []

    def free_law(law: Law) -> Law:
        if law == EXPONENTIAL or not law.arrival_process():
            return law
        return stored_law(table := table_of(law), table > 0, entries)

    def free_routes(place: Place) -> Place:
        if place.routing != "probabilities" or len(place.routes) < 2:
            return place
        slots = tuple(range(len(chances), len(chances) + len(place.routes)))
        chances.extend(chance for _, chance in place.routes)
        even = tuple((target, 1 / len(slots)) for target, _ in place.routes)
        return place._replace(routes=even, route_slots=slots)

    spec = network.spec.with_values(rates).with_each_law(free_law)
    spec = replace(spec, places=tuple(map(free_routes, spec.places)))
    has_one_class = spec.live.sum(axis=1) <= 1
    freed = replace(
        network,
        spec=spec,
        law_entries=np.array(entries) if entries else None,
        route_probability=np.array(chances) if chances else None,
        one_rate=tuple(has_one_class.tolist()) if by_class else network.one_rate,
        named_rates=(),
    )
    return freed if _has_derivatives(freed) else model


def _has_derivatives(network: GeneralNetwork) -> bool:
    is_small = state_estimate(network.spec) <= MAX_STATES
    return network.has_formula() or is_small or bool(network.tandem_chain())
