"""What derivatives and grids of parameters cost, and how often their intervals hold the truth."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import numpy as np
from jax import Array

import jaxsim
from benchmarks.measure import CONFIGS, Figure, seconds
from tests.gradients.random_chains import KINDS, difference, random_chain
from tests.models.chains.own_chains import bond, ising, ising_weight

KEY = jax.random.key(0)
CHAINS, RUNS = 4, 150


def ising_slope() -> Figure:
    lattice = ising((8, 8), 0.3, log_weight=ising_weight)
    slope = partial(jaxsim.sweep, KEY, lattice, "parameters", [0.3], bond, 16_000)
    found = slope().gradient
    half_width = float(found.high[0] - found.low[0]) / 2
    needed = seconds(slope) * max(1, half_width / 0.05) ** 2
    detail = f"{found.mean[0]:.3f} +- {half_width:.3f}"
    return Figure("Ising 8 by 8: seconds for d bond / d beta to 0.05", needed, detail, at_most=2)


def mapped_grid() -> Figure:
    cache = jaxsim.load(CONFIGS / "squirrel.toml")

    @jax.jit
    def hit(theta: Array, alpha: Array) -> Array:
        model = cache.replace(theta=theta, alpha=alpha)
        return jaxsim.expectation(KEY, model, "hit_probability", 200)

    thetas, alphas = np.logspace(-4, -1, 4), np.linspace(0.2, 1, 4)
    mapped = jax.jit(jax.vmap(jax.vmap(hit, (None, 0)), (0, None)))
    looped = seconds(lambda: [hit(theta, alpha) for theta in thetas for alpha in alphas])
    ratio = seconds(lambda: mapped(thetas, alphas)) / looped
    return Figure("Squirrel, 4 by 4: time of vmap / a loop", ratio, f"{looped:.2f} s", at_most=1.05)


def steady_slopes(kind: str, seed: int) -> tuple[Callable, float]:
    chain = random_chain(kind, seed)
    model, point = chain.model(chain.parameters), chain.parameters[:1]

    def slope(key: Array) -> jaxsim.Estimate:
        asked = "parameters.0", point, "state", 2000
        return jaxsim.sweep(key, model, *asked, method=chain.coupling).gradient

    return slope, difference(chain.stationary_mean, chain.parameters)[0]


def slopes_in_time(kind: str, seed: int) -> tuple[Callable, float]:
    chain = random_chain(kind, seed)
    model = chain.model(chain.parameters)

    def slope(key: Array) -> jaxsim.Estimate:
        curves = jaxsim.transient(key, model, [4], 4000, exact=False, gradient="parameters.0")
        return curves["state"].gradient["parameters.0"]

    return slope, difference(partial(chain.mean_at, 4), chain.parameters)[0]


def coverage(title: str, case: Callable[[str, int], tuple[Callable, float]], kind: str) -> Figure:
    hits = []
    for seed in range(CHAINS):
        slope, truth = case(kind, seed)
        found = map(slope, jax.random.split(jax.random.key(seed), RUNS))
        hits += [each.low.item() <= truth <= each.high.item() for each in found]
    detail = f"{RUNS} runs on each of {CHAINS} random chains"
    return Figure(f"{kind}, {title}: % covered", 100 * np.mean(hits), detail, 93, 97)


def run() -> Iterator[Figure]:
    yield ising_slope()
    yield mapped_grid()
    for kind in KINDS:
        yield coverage("steady state", steady_slopes, kind)
        yield coverage("at a time", slopes_in_time, kind)
