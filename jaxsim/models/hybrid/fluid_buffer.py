"""A buffer fed by on/off sources and drained at a constant rate (Anick, Mitra and Sondhi 1982)."""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsim.core.validation import positive_number, whole_number
from jaxsim.models.hybrid.general import HybridModel, hybrid_model

MAX_SOURCES = 10_000


def _drift(active: Array, level: Array, parameters: Any) -> Array:
    return active * parameters["peak_rate"] - parameters["drain_rate"]


def _flow(active: Array, level: Array, duration: Array, parameters: Any) -> Array:
    return level + _drift(active, level, parameters) * duration


@cache
def _switch(sources: int) -> Any:
    """The first events turn on the k-th idle source, if there is one; the rest turn one off."""

    def jump(active: Array, level: Array, event: Array, parameters: Any) -> tuple[Array, Array]:
        stops, rank = jnp.divmod(event, sources)
        change = jnp.where(stops, -1 * (active > rank), sources - active > rank)
        return active + change, level

    return jump


def fluid_buffer(
    sources: int,
    on_rate: float,
    off_rate: float,
    peak_rate: float,
    drain_rate: float,
    capacity: float,
    epsilon: float | None = None,
) -> HybridModel:
    """The mode is the number of active sources, and the fluid is the buffer's content."""
    sources = whole_number("sources", sources, 1, MAX_SOURCES)
    rates = [positive_number("on_rate", on_rate), positive_number("off_rate", off_rate)]
    return hybrid_model(
        _drift,
        _switch(sources),
        np.repeat(rates, sources),
        modes=(0, sources),
        fluids=(0, positive_number("capacity", capacity)),
        parameters={
            "peak_rate": positive_number("peak_rate", peak_rate),
            "drain_rate": positive_number("drain_rate", drain_rate),
        },
        monotone=True,
        flow=_flow,
        epsilon=epsilon,
    )
