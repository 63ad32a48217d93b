"""JMT's distributions as our tables of laws. Its parameters go by position."""

import math
import re
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from jaxsim.config.jmt.elements import (
    is_null,
    kind_of,
    lacking,
    leaves,
    number,
    parts,
    text_of,
    value_of,
)
from jaxsim.core.errors import InputError, shown
from jaxsim.models.queueing.spec.laws import time_law

Law = dict[str, Any]
NO_TIME = {"law": "deterministic", "mean": 0}
_TIMES, _RATES = (
    ("mean", "low", "high", "minimum", "scale", "sd"),
    ("rate", "rates", "stages", "generator"),
)


def _share(top: float, bottom: float) -> float:
    if bottom <= 0:
        raise InputError(f"a rate is {bottom:g}; put one above 0 there")
    return top / bottom


_FROM_NUMBERS: dict[str, Any] = {
    "Exponential": lambda rate: {"law": "exponential", "rate": rate},
    "Erlang": lambda rate, phases: {
        "law": "erlang",
        "mean": _share(phases, rate),
        "phases": int(phases),
    },
    "HyperExp": lambda p, first, second: {
        "law": "hyperexponential",
        "probabilities": [p, 1 - p],
        "rates": [first, second],
    },
    "CoxianDistr": lambda first, second, stop: {
        "law": "coxian",
        "stages": [first, second],
        "onward": [1 - stop],
    },
    "GammaDistr": lambda shape, scale: {"law": "gamma", "mean": shape * scale, "shape": shape},
    "Pareto": lambda shape, least: {"law": "pareto", "minimum": least, "shape": shape},
    "Weibull": lambda scale, shape: {"law": "weibull", "scale": scale, "shape": shape},
    "Lognormal": lambda mu, sigma: {
        "law": "lognormal",
        "mean": math.exp(min(mu + sigma**2 / 2, 99)),
        "sigma": sigma,
    },
    "Normal": lambda mean, sd: {"law": "normal", "mean": mean, "sd": sd},
    "Uniform": lambda low, high: {"law": "uniform", "low": low, "high": high},
    "DeterministicDistr": lambda time: {"law": "deterministic", "mean": time},
    "MMPP2Distr": lambda first, second, leave, back: {
        "law": "modulated",
        "rates": [first, second],
        "generator": [[-leave, leave], [back, -back]],
    },
}


def law_of(strategy: Element, is_service: bool) -> Law | None:
    """None where a class has none."""
    kind = kind_of(strategy)
    if is_null(strategy) or kind == "DisabledServiceTimeStrategy":
        return None
    if kind == "ZeroServiceTimeStrategy":
        return dict(NO_TIME)
    if kind == "LoadDependentStrategy":
        raise lacking(
            "load-dependent times that are fixed as a service begins",
            "convert the model without them, and set speeds",
        )
    if kind not in ("ServiceTimeStrategy", "Reneging") or len(parts(strategy)) != 2:
        raise lacking("baulking as JMT has it" if kind == "Balking" else f"strategy {shown(kind)}")
    law = _distribution(kind_of(parts(strategy)[0]), parts(parts(strategy)[1]))
    if law["law"] == "modulated" and is_service:
        raise lacking("services that depend on those before (MAP or MMPP2)")
    return law


def _distribution(name: str, given: list[Element]) -> Law:
    if name == "Replayer" and given:
        return {"law": "values", "file": re.split(r"[\\/:]", text_of(given[0]))[-1]}
    if name in ("MAPDistr", "PhaseTypeDistr") and len(given) == 2:
        first, second = (
            [[number(text, name) for text in leaves(row)] for row in parts(matrix)]
            for matrix in given
        )
        if name == "MAPDistr":
            return {"law": "modulated", "rates": second, "generator": first}
        return {
            "law": "phase-type",
            "initial": [entry for row in first for entry in row],
            "generator": second,
        }
    if name not in _FROM_NUMBERS or len(given) != _FROM_NUMBERS[name].__code__.co_argcount:
        raise lacking(f"distribution {shown(name)} with {len(given)} parameters")
    return _FROM_NUMBERS[name](*map(value_of, given))


def mean_of(law: Law) -> float:
    if law["law"] == "values":
        raise lacking("mean for a trace here")
    return 1 / rate if (rate := time_law(law)[0]) else 0.0


def stated_mean(law: Law) -> float:
    """The mean that a what-if analysis sets. A normal law's is that before it is cut off at 0."""
    return law["mean"] if law["law"] == "normal" else mean_of(law)


def stretched(law: Law, factor: float) -> Law:
    """With every time multiplied."""
    if factor == 1:
        return law
    if factor <= 0 or law["law"] == "values":
        raise lacking("what-if analysis that stretches a trace, or makes a time 0")
    scales = dict.fromkeys(_TIMES, factor) | dict.fromkeys(_RATES, 1 / factor)
    return {
        key: (np.array(value) * scales[key]).tolist() if key in scales else value
        for key, value in law.items()
    }
