"""Laws of service, patience and interarrival times: from a user's table to a mean and a shape."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph

from jaxsim.core.errors import InputError, shown, unknown
from jaxsim.core.pytree import Constant, is_traced
from jaxsim.core.validation import (
    check_rates,
    mapping,
    positive_number,
    real_array,
    require,
    whole_number,
)
from jaxsim.models.chains.stationary import stationary_law
from jaxsim.models.queueing.spec.phase_laws import MAX_PHASES, phase_law
from jaxsim.models.queueing.spec.traces import read_times

Matrices = tuple[np.ndarray, np.ndarray]


class Law(NamedTuple):
    """A law scaled to a mean of 1, or the law `INSTANT` of no time at all.

    Attributes:
        shape: Half a uniform's range, a lognormal's sigma, a normal's mean over its deviation, or
            the usual shape of the others.
        arrays: For "phases", the initial vector and the generator; for "modulated", the rates of
            moves without and with an arrival; for "values", those.
        first_slot: If its shape is traced, where its numbers begin in `Rates.law`. The arrays then
            have a 1 for each of them: see `law_entries.py`.
    """

    family: str
    shape: float = 0
    arrays: tuple[Constant, ...] = ()
    first_slot: int = -1

    @property
    def is_traced(self) -> bool:
        return self.first_slot >= 0

    def phases(self) -> Matrices | None:
        """The initial vector and the generator, if it is of phase type."""
        if self.family == "phases":
            return self.arrays[0].array, self.arrays[1].array
        if self.family != "gamma" or self.shape % 1 or self.shape > MAX_PHASES:
            return None
        count = int(self.shape)
        return np.eye(count)[0], count * (np.eye(count, k=1) - np.eye(count))

    def arrival_process(self) -> Matrices | None:
        """As a Markov chain: the rates of its moves without an arrival, and with one."""
        if self.family == "modulated":
            return self.arrays[0].array, self.arrays[1].array
        if not (form := self.phases()):
            return None
        initial, generator = form
        return generator, np.outer(exit_rates(generator), initial)

    def second_moment(self) -> float:
        """The mean square, infinite for a heavy tail. For modulated arrivals, that of one gap."""
        shape = self.shape
        first = self.arrays[0].array if self.arrays else np.zeros(0)
        match self.family:
            case "uniform":
                return 1 + shape**2 / 3
            case "gamma":
                return 1 + 1 / shape
            case "lognormal":
                return math.exp(shape**2)
            case "weibull":
                return math.exp(special.gammaln(1 + 2 / shape) - 2 * special.gammaln(1 + 1 / shape))
            case "pareto":
                return (shape - 1) ** 2 / (shape * (shape - 2)) if shape > 2 else math.inf
            case "normal":
                return (1 + shape * positive_mean(shape)) / positive_mean(shape) ** 2
            case "values":
                return float(np.mean(first**2))
            case "phases":
                return 2 * float(
                    first @ np.linalg.matrix_power(self.arrays[1].array, -2).sum(axis=1)
                )
            case "modulated":
                return 2 * float(usual_phases(self) @ np.linalg.inv(-first).sum(axis=1))
        return float(self != INSTANT)


EXPONENTIAL, INSTANT = Law("gamma", 1), Law("instant")
#: The service of a queue that only events take customers from.
ENDLESS = Law("endless")


def exit_rates(generator: np.ndarray) -> np.ndarray:
    """The rate of finishing from each phase, without what rounding leaves."""
    exits = -generator.sum(axis=1)
    return np.where(exits > -1e-12 * np.diag(generator), exits, 0)


def positive_mean(middle: float) -> float:
    """The mean of a normal law of deviation 1 around `middle`, given that it is positive."""
    return float(
        middle + math.exp(-(middle**2) / 2) / math.sqrt(2 * math.pi) / special.ndtr(middle)
    )


def usual_phases(law: Law) -> np.ndarray:
    """The share of time that modulated arrivals spend in each phase."""
    generator = law.arrays[0].array + law.arrays[1].array
    np.fill_diagonal(generator, 0)
    return stationary_law(sparse.csr_array(generator))[0]


def time_law(table: object) -> tuple[Any, Law]:
    """One over the mean, which may be traced, and the law. An instant law's rate is 0."""
    given = dict(mapping("a law", table))
    name = law_name(given.pop("law", "fitted"))
    for keys, build in _LAWS[name].items():
        if set(keys.split()) == given.keys():
            mean, law = build(*(_checked(key, given, name) for key in keys.split()))
            if not is_traced(mean) and mean == 0:
                return 0.0, INSTANT
            return 1 / mean, law
    what = "a table without a law" if name == "fitted" else f"law {shown(name)}"
    raise InputError(f"{what} has the keys {shown(sorted(given))}; {keys_remedy(name, given)}")


def keys_remedy(name: str, given: Collection[str]) -> str:
    """What to write in place of these keys, which do not give the law of this name."""
    if name == "values" and {"file", "values"} <= set(given):
        return "file and values both give the times, so keep one"
    forms = [keys.split() for keys in _LAWS[name]]
    remedy = "give " + ", or ".join(map(" and ".join, forms))
    if any("scv" in form for form in forms) and "scv" not in given:
        remedy += " (scv is the variance over the squared mean, so the square of cv)"
    takers = [
        f'"{other}"'
        for other in _LAWS
        if set(given) in (set(keys.split()) for keys in _LAWS[other])
    ]
    if takers and name == "fitted":
        return f"add law = {' or '.join(takers)}; or {remedy}"
    return remedy


def law_name(written: object) -> str:
    name = str(written).lower().replace("-", "_")
    if name not in _LAWS:
        raise unknown("law", name, [known for known in _LAWS if known != "fitted"])
    return name


def is_law(value: object) -> bool:
    """Whether a value is a single law, as opposed to a table of laws by class."""
    if not (isinstance(value, Mapping) and value):
        return True
    return not all(isinstance(entry, Mapping) for entry in value.values())


def _checked(key: str, given: Mapping[str, Any], name: str) -> Any:
    if is_traced(value := given[key]):
        if key in ("mean", "rate") and "sd" not in given:
            return value
        raise InputError(
            f"{key} is traced, but it fixes the shape of the law {shown(name)}; trace only a mean "
            'beside scv or shape, or use a law such as "coxian" or "hyperexponential"'
        )
    if key in ("mean", "rate", "scv", "shape", "sigma", "sd", "scale", "minimum", "low", "high"):
        may_be_zero = key in ("low", "scv") or (key == "mean" and name in _MAY_TAKE_NO_TIME)
        return positive_number(key, value, or_zero=may_be_zero)
    return value


def _with_phases(form: Any) -> tuple[float, Law]:
    form = form.reachable()
    mean = float(form.initial @ np.linalg.inv(-form.generator).sum(axis=1))
    arrays = (form.initial, form.generator * mean)
    erlang = Law("gamma", len(form.initial))
    if all(map(partial(np.allclose, rtol=1e-12, atol=0), arrays, erlang.phases() or ())):
        return mean, erlang
    return mean, Law("phases", arrays=tuple(map(Constant.of, arrays)))


def _phase_type(initial: object, generator: object) -> tuple[float, Law]:
    return _with_phases(phase_law(initial, generator, stages=None, onward=None))


def _coxian(stages: object, onward: object) -> tuple[float, Law]:
    return _with_phases(phase_law(initial=None, generator=None, stages=stages, onward=onward))


def _mixture(probabilities: object, rates: object) -> tuple[float, Law]:
    chances, speeds = check_rates("probabilities", probabilities), check_rates("rates", rates)
    if chances.ndim != 1 or chances.shape != speeds.shape or abs(chances.sum() - 1) > 1e-6:
        raise InputError("probabilities must sum to 1, with one for each of the rates")
    require("rates", speeds, speeds > 0, "use a number above 0")
    return _phase_type(chances / chances.sum(), -np.diag(speeds))


def rare_chance(scv: Any, sqrt: Callable) -> Any:
    """That of the slower of two exponentials that each give half of the mean."""
    return 1 / (scv + 1) / (1 + sqrt((scv - 1) / (scv + 1)))


def shorter_chance(count: int, scv: Any, sqrt: Callable) -> Any:
    """That of leaving out the last phase of an Erlang law, which raises its scv to this."""
    return (count * scv - sqrt(count * (1 + scv - count * scv))) / (1 + scv)


def _balanced(scv: float) -> Law:
    if scv < 1:
        raise InputError(f"scv is {scv:g}; a hyperexponential law needs 1 or more")
    rare = rare_chance(scv, math.sqrt)
    chances = np.array([1 - rare, rare])
    return EXPONENTIAL if scv == 1 else _mixture(chances, 2 * chances)[1]


def _fitted(scv: float) -> Law:
    """A law with this scv, of phase type wherever possible so that the exact routes stay open."""
    if scv >= 1:
        return _balanced(scv)
    if scv < 1 / MAX_PHASES or math.isclose(1 / scv, round(1 / scv)):
        return _gamma(scv)
    count = math.ceil(1 / scv)
    onward = np.append(np.ones(count - 2), 1 - shorter_chance(count, scv, math.sqrt))
    return _coxian(np.ones(count), onward)[1]


def _gamma(scv: float) -> Law:
    return Law("gamma", float(f"{1 / scv:.12g}")) if scv else Law("deterministic")


def _uniform(low: float, high: float) -> tuple[float, Law]:
    if low > high:
        raise InputError(f"low is {low:g}, above high; swap them")
    return (low + high) / 2, Law("uniform", (high - low) / (high + low))


def _bounded(family: str, shape: float, least: float, most: float) -> Law:
    if not least < shape < most:
        key = "sigma" if family == "lognormal" else "shape"
        raise InputError(f"{key} is {shape:g}; use a value above {least:g} and below {most:g}")
    return Law(family, shape)


def _lognormal(sigma: float) -> Law:
    return _bounded("lognormal", sigma, 0, 5)


def _weibull(shape: float) -> Law:
    return _bounded("weibull", shape, 0.1, math.inf)


def _pareto(shape: float) -> Law:
    return _bounded("pareto", shape, 1, math.inf)


def _values(values: object) -> tuple[float, Law]:
    times = real_array("values", values)
    if times.ndim != 1 or not times.size:
        raise InputError("values must be a list of numbers")
    require("values", times, np.isfinite(times) & (times >= 0), "use a finite time, 0 or more")
    return times.mean(), Law("values", arrays=(Constant.of(times / (times.mean() or 1)),))


def _modulated(rates: object, generator: object) -> tuple[float, Law]:
    arriving = check_rates("rates", rates)
    hidden = real_array("generator", generator)
    arriving = np.diag(arriving) if arriving.ndim == 1 else arriving
    if not (hidden.ndim == 2 and hidden.shape == hidden.shape[::-1] == arriving.shape):
        raise InputError("generator must be square, with a row for each of the rates")
    hidden = check_rates("generator", hidden - np.diag(np.diag(hidden)))
    linked = csgraph.connected_components(hidden + arriving > 0, connection="strong")[0] == 1
    if not (linked and arriving.any() and len(hidden) <= MAX_PHASES):
        raise InputError(
            f"generator must link all its phases, up to {MAX_PHASES}, and some rate be above 0"
        )
    hidden -= np.diag((hidden + arriving).sum(axis=1))

    def scaled(rate: float) -> Law:
        return Law("modulated", arrays=(Constant.of(hidden / rate), Constant.of(arriving / rate)))

    rate = float(usual_phases(scaled(1)) @ arriving.sum(axis=1))
    return 1 / rate, scaled(rate)


_MAY_TAKE_NO_TIME = ("deterministic", "exponential", "fitted")
#: For each law, the sets of keys that may give it, and from their values to a mean and a shape.
_LAWS: dict[str, dict[str, Callable[..., tuple[Any, Law]]]] = {
    "exponential": {
        "mean": lambda mean: (mean, EXPONENTIAL),
        "rate": lambda rate: (1 / rate, EXPONENTIAL),
    },
    "erlang": {
        "mean phases": lambda mean, k: (mean, Law("gamma", whole_number("phases", k, 1, 10**6)))
    },
    "hyperexponential": {
        "probabilities rates": _mixture,
        "mean scv": lambda mean, scv: (mean, _balanced(scv)),
    },
    "coxian": {"stages onward": _coxian},
    "phase_type": {"initial generator": _phase_type},
    "deterministic": {"mean": lambda mean: (mean, Law("deterministic"))},
    "uniform": {"low high": _uniform},
    "gamma": {
        "mean shape": lambda mean, shape: (mean, Law("gamma", shape)),
        "mean scv": lambda mean, scv: (mean, _gamma(scv)),
    },
    "lognormal": {
        "mean scv": lambda mean, scv: (mean, _lognormal(math.sqrt(math.log1p(scv)))),
        "mean sd": lambda mean, sd: (mean, _lognormal(math.sqrt(math.log1p((sd / mean) ** 2)))),
        "mean sigma": lambda mean, sigma: (mean, _lognormal(sigma)),
    },
    "weibull": {
        "mean shape": lambda mean, shape: (mean, _weibull(shape)),
        "scale shape": lambda scale, k: (scale * special.gamma(1 + 1 / k), _weibull(k)),
    },
    "pareto": {
        "mean shape": lambda mean, shape: (mean, _pareto(shape)),
        "minimum shape": lambda least, k: (least * k / (_pareto(k).shape - 1), _pareto(k)),
    },
    "normal": {
        "mean sd": lambda mean, sd: (sd * positive_mean(mean / sd), Law("normal", mean / sd))
    },
    "values": {
        "values": _values,
        "file": lambda file: _values(read_times(file).values),
        "file column": lambda file, column: _values(read_times(file, column).values),
    },
    "modulated": {"rates generator": _modulated},
    "fitted": {"mean scv": lambda mean, scv: (mean, _fitted(scv))},
}
