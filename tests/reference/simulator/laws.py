"""Laws of times. Each becomes a function that draws one time, and its mean."""

import math
from collections import namedtuple
from pathlib import Path
from statistics import NormalDist, fmean

import numpy as np

from .keys import check_keys

Law = namedtuple("Law", "draw mean")
NEVER = Law(lambda: math.inf, math.inf)


def is_law(table):
    return "law" in table or "mean" in table


def read_law(table, rng):
    name = table.get("law", "fitted")
    if name not in LAWS:
        raise ValueError(f"unknown law: {name}")
    build, known = LAWS[name]
    check_keys(table, f"law {known}", f"the {name} law")
    return build(rng, **{key: value for key, value in table.items() if key != "law"})


def exponential(rng, mean=None, rate=None):
    rate = 1 / mean if rate is None else rate
    return Law(lambda: rng.expovariate(rate), 1 / rate) if rate else NEVER


def deterministic(rng, mean):
    return Law(lambda: mean, mean)


def erlang(rng, mean, phases):
    return gamma(rng, mean, shape=phases)


def gamma(rng, mean, shape=None, scv=None):
    shape = shape or 1 / scv
    return Law(lambda: rng.gammavariate(shape, mean / shape), mean)


def hyperexponential(rng, probabilities=None, rates=None, mean=None, scv=None):
    if rates is None:
        # Two moments leave one freedom. The usual choice gives each branch half of the mean.
        first = (1 + math.sqrt((scv - 1) / (scv + 1))) / 2
        probabilities = [first, 1 - first]
        rates = [2 * chance / mean for chance in probabilities]
    mean = sum(chance / rate for chance, rate in zip(probabilities, rates, strict=True))
    return Law(lambda: rng.expovariate(rng.choices(rates, probabilities)[0]), mean)


def coxian(rng, stages, onward=None):
    onward = [1.0] * (len(stages) - 1) if onward is None else onward
    generator = np.diag([-float(rate) for rate in stages])
    for stage, chance in enumerate(onward):
        generator[stage, stage + 1] = stages[stage] * chance
    return phase_type(rng, generator.tolist())


def phase_type(rng, generator, initial=None):
    size = len(generator)
    initial = initial or [1.0] + [0.0] * (size - 1)
    # The phase numbered `size` is the end.
    phases = range(size + 1)
    starts = [*initial, max(0.0, 1 - sum(initial))]
    moves = [[max(0.0, rate) for rate in [*row, -sum(row)]] for row in generator]

    def draw():
        time = 0.0
        phase = rng.choices(phases, starts)[0]
        while phase < size:
            time += rng.expovariate(-generator[phase][phase])
            phase = rng.choices(phases, moves[phase])[0]
        return time

    return Law(draw, float(np.dot(initial, np.linalg.solve(generator, -np.ones(size)))))


def uniform(rng, low, high):
    return Law(lambda: rng.uniform(low, high), (low + high) / 2)


def lognormal(rng, mean, scv=None, sd=None, sigma=None):
    if sigma is None:
        sigma = math.sqrt(math.log1p((sd / mean) ** 2 if scv is None else scv))
    centre = math.log(mean) - sigma**2 / 2
    return Law(lambda: rng.lognormvariate(centre, sigma), mean)


def weibull(rng, shape, mean=None, scale=None):
    mean_per_scale = math.gamma(1 + 1 / shape)
    scale = scale or mean / mean_per_scale
    return Law(lambda: rng.weibullvariate(scale, shape), scale * mean_per_scale)


def pareto(rng, shape, mean=None, minimum=None):
    minimum = minimum or mean * (shape - 1) / shape
    mean = minimum * shape / (shape - 1) if shape > 1 else math.inf
    return Law(lambda: minimum * rng.paretovariate(shape), mean)


def normal(rng, mean, sd):
    def draw():
        while (time := rng.gauss(mean, sd)) <= 0:
            pass
        return time

    standard = NormalDist()
    return Law(draw, mean + sd * standard.pdf(mean / sd) / standard.cdf(mean / sd))


def listed_values(rng, values=None, file=None):
    """A table does not know its folder, so `file` is read from the working directory."""
    values = values or [float(line) for line in Path(file).read_text().split()]
    return Law(lambda: rng.choice(values), fmean(values))


def modulated(rng, rates, generator=None):
    """The phase lasts from one draw to the next, so each stream needs a law of its own."""
    size = len(rates)
    arriving = rates if isinstance(rates[0], list) else np.diag(rates).tolist()
    silent = np.maximum(generator or np.zeros((size, size)), 0.0).tolist()
    moves = [silent[phase] + arriving[phase] for phase in range(size)]
    phase = 0

    def draw():
        nonlocal phase
        time, arrived = 0.0, False
        while not arrived:
            time += rng.expovariate(sum(moves[phase]))
            arrived, phase = divmod(rng.choices(range(2 * size), moves[phase])[0], size)
        return time

    # Only the means of services are ever used.
    return Law(draw, math.nan)


def fitted(rng, mean, scv=1.0):
    """The manual names no family, so only figures that rest on two moments are comparable."""
    if scv >= 1:
        return hyperexponential(rng, mean=mean, scv=scv)
    # A mixture of Erlang laws of one rate, with `phases` phases or one fewer.
    phases = math.ceil(1 / scv)
    root = math.sqrt(max(0.0, phases * (1 + scv) - phases**2 * scv))
    fewer = (phases * scv - root) / (1 + scv)
    scale = mean / (phases - fewer)
    return Law(lambda: rng.gammavariate(phases - (rng.random() < fewer), scale), mean)


LAWS = {
    "exponential": (exponential, "mean rate"),
    "deterministic": (deterministic, "mean"),
    "erlang": (erlang, "mean phases"),
    "hyperexponential": (hyperexponential, "probabilities rates mean scv"),
    "coxian": (coxian, "stages onward"),
    "phase-type": (phase_type, "initial generator"),
    "uniform": (uniform, "low high"),
    "gamma": (gamma, "mean shape scv"),
    "lognormal": (lognormal, "mean scv sd sigma"),
    "weibull": (weibull, "shape mean scale"),
    "pareto": (pareto, "shape mean minimum"),
    "normal": (normal, "mean sd"),
    "values": (listed_values, "values file"),
    "modulated": (modulated, "rates generator"),
    "fitted": (fitted, "mean scv"),
}
