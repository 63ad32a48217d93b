"""Chains as users write them, and a plain solver to compare with."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

import jaxsim


def plain_law(states, moves):
    """`moves(state)` gives pairs of a next state and a rate."""
    rows = {state: row for row, state in enumerate(states)}
    generator = np.zeros((len(rows), len(rows)))
    for state, row in rows.items():
        for target, rate in moves(state):
            if target in rows:
                generator[row, rows[target]] += rate
                generator[row, row] -= rate
    generator[:, 0] = 1
    return linalg.solve(generator.T, np.eye(len(rows))[0])


def two_colour_sweep(spins, uniforms, beta):
    colour = np.indices(spins.shape).sum(axis=0) % 2
    chance_up = jax.nn.sigmoid(2 * beta * jnp.arange(-4, 5, 2))
    for now in (0, 1):
        up = sum(jnp.roll(spins, shift, axis) for shift in (-1, 1) for axis in (0, 1))
        spins = jnp.where(colour == now, uniforms < chance_up[up], spins)
    return spins


def heat_bath(spins, event):
    row, column, level = event
    rows, columns = spins.shape
    up = spins[row - 1, column] + spins[(row + 1) % rows, column]
    up += spins[row, column - 1] + spins[row, (column + 1) % columns]
    return spins.at[row, column].set(up >= level)


def bond(spins):
    signs = 2.0 * spins - 1
    return (signs * jnp.roll(signs, 1, 0) + signs * jnp.roll(signs, 1, 1)).mean() / 2


def ising_weight(spins, beta):
    return beta * 2 * spins.size * bond(spins)


def ising(shape, beta, **options):
    down = np.zeros(shape, int)
    return jaxsim.recurrence(
        two_colour_sweep,
        noise=shape,
        lowest=down,
        highest=1,
        parameters=beta,
        metrics={"bond": bond},
        **options,
    )


def ising_law(shape, beta):
    states = np.array(list(itertools.product((0, 1), repeat=np.prod(shape)))).reshape(-1, *shape)
    signs = 2 * states - 1
    energy = sum((signs * np.roll(signs, 1, axis)).sum(axis=(1, 2)) for axis in (1, 2))
    return states, np.exp(beta * energy) / np.exp(beta * energy).sum()


def queue_step(length, uniform, load):
    arrives = uniform < load / (1 + load)
    return jnp.where(arrives, length + (length < 99), length - (length > 0))


def queue(load):
    return jaxsim.recurrence(queue_step, noise=(), lowest=0, highest=99, parameters=load)


def gene_rates(state, rate):
    mrna, protein = state
    made = rate["made"] / (1 + (protein / 20) ** 2)
    return [made, mrna, rate["translated"] * mrna, rate["decay"] * protein]


GENE_CHANGES = [[1, 0], [-1, 0], [0, 1], [0, -1]]


def gene(highest=(15, 120), **changes):
    rates = {"made": 10.0, "translated": 2.0, "decay": 0.4} | changes
    start = {"mRNA": 0, "protein": 0}
    return jaxsim.jump_process(
        gene_rates, GENE_CHANGES, initial=start, parameters=rates, highest=highest
    )


def birth_and_death(state, rate):
    return [rate["birth"], rate["death"] * state[0]]


def immigration(birth=3.0, death=0.5, highest=None):
    rates = {"birth": birth, "death": death}
    return jaxsim.jump_process(
        birth_and_death, [1, -1], initial=[0], parameters=rates, highest=highest
    )
