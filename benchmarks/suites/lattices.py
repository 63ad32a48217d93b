"""A user's own lattice models, beside C written for each."""

import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsim
from benchmarks.measure import Figure, baseline_rate, in_fresh_process, sampling_rate

SIDE, BETA, HEXAGON = 64, 0.3, 20
DOWN = np.zeros((SIDE, SIDE), int)


def two_colour_sweep(spins: Array, uniforms: Array, beta: Array) -> Array:
    colour = np.indices(spins.shape).sum(axis=0) % 2
    chance_up = jax.nn.sigmoid(2 * beta * jnp.arange(-4, 5, 2))
    for now in (0, 1):
        up = sum(jnp.roll(spins, shift, axis) for shift in (-1, 1) for axis in (0, 1))
        spins = jnp.where(colour == now, uniforms < chance_up[up], spins)
    return spins


def by_sweeps() -> jaxsim.Model:
    return jaxsim.recurrence(
        two_colour_sweep, noise=DOWN.shape, lowest=DOWN, highest=1, parameters=BETA
    )


def one_site(spins: Array, event: tuple[Array, ...]) -> Array:
    row, column, level = event
    up = spins[row - 1, column] + spins[(row + 1) % SIDE, column]
    up += spins[row, column - 1] + spins[row, (column + 1) % SIDE]
    return spins.at[row, column].set(up >= level)


def by_sites() -> jaxsim.Model:
    chance_up = jax.nn.sigmoid(2 * BETA * jnp.arange(-4, 5, 2))
    rates = np.broadcast_to(np.diff(chance_up, prepend=0, append=1), (SIDE, SIDE, 6))
    return jaxsim.event_model(one_site, rates, lowest=DOWN, highest=1, monotone=True)


def one_cube(heights: Array, event: tuple[Array, ...]) -> Array:
    (i, j, adds), side = event, HEXAGON
    top = jnp.minimum(
        jnp.where(i > 0, heights[i - 1, j], side), jnp.where(j > 0, heights[i, j - 1], side)
    )
    floor = jnp.maximum(
        jnp.where(i < side - 1, heights[(i + 1) % side, j], 0),
        jnp.where(j < side - 1, heights[i, (j + 1) % side], 0),
    )
    here = heights[i, j]
    return heights.at[i, j].set(
        jnp.where(adds == 1, jnp.minimum(here + 1, top), jnp.maximum(here - 1, floor))
    )


def seconds_for_a_tiling() -> float:
    started, empty = time.perf_counter(), np.zeros((HEXAGON, HEXAGON), int)
    box = jaxsim.event_model(
        one_cube, np.ones((*empty.shape, 2)), lowest=empty, highest=HEXAGON, monotone=True
    )
    jax.block_until_ready(jaxsim.sample(jax.random.key(0), box, 1))
    return time.perf_counter() - started


def run() -> Iterator[Figure]:
    for name, model, n, baseline, target in (
        ("sweeps", by_sweeps(), 1024, "ising", 1.5),
        ("single sites", by_sites(), 256, "ising_single_site", 1 / 3),
    ):
        ours, theirs = sampling_rate(model, n, 2), baseline_rate(baseline, n // 2)
        detail = f"{ours:,.0f} and {theirs:,.0f} a second"
        yield Figure(f"Ising 64 by 64, {name}: rate / C", ours / theirs, detail, at_least=target)
    yield Figure(
        "seconds for one tiling of side 20, with compilation",
        in_fresh_process(seconds_for_a_tiling),
        at_most=5,
    )
