"""Small random chains in each of a user's three forms, each beside its matrix in plain NumPy."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import linalg

import jaxsim

KINDS = "recurrence", "jump_process", "event_model"
TOP = 5


class RandomChain(NamedTuple):
    """On 0 to TOP, with three parameters. `generator` is a step's matrix less 1 if `in_steps`."""

    parameters: np.ndarray
    model: Callable
    generator: Callable
    coupling: str
    in_steps: bool = False

    def stationary_mean(self, parameters):
        balance = self.generator(parameters)
        balance[:, 0] = 1
        return linalg.solve(balance.T, np.eye(TOP + 1)[0]) @ np.arange(TOP + 1)

    def mean_at(self, time, parameters):
        generator = self.generator(parameters)
        if self.in_steps:
            laws = np.linalg.matrix_power(generator + np.eye(TOP + 1), int(time))
        else:
            laws = linalg.expm(generator * time)
        return laws[0] @ np.arange(TOP + 1)


def difference(function, point, step=1e-6):
    shifts = step * np.eye(len(point))
    return np.array([function(point + each) - function(point - each) for each in shifts]) / step / 2


def generator_of(moves):
    """`moves(state, parameters)` gives pairs of a next state, which may be outside, and a rate."""

    def generator(parameters):
        matrix = np.zeros((TOP + 1, TOP + 1))
        for state in range(TOP + 1):
            for target, rate in moves(state, parameters):
                if 0 <= target <= TOP:
                    matrix[state, target] += rate
                    matrix[state, state] -= rate
        return matrix

    return generator


def random_chain(kind, seed):
    random = np.random.default_rng(seed)
    parameters, table = random.uniform(0.5, 1.2, 3), random.uniform(0.5, 1, TOP + 1)
    return {"recurrence": _steps, "jump_process": _jumps, "event_model": _events}[kind](
        parameters, table
    )


def _steps(parameters, table):
    """One uniform meets two thresholds, and the other passes through a logarithm."""

    def step(state, uniforms, given):
        rises = uniforms[0] * 3 < given[0] * jnp.asarray(table)[state]
        falls = 1 - uniforms[0] < given[1] / 4
        is_reset = -jnp.log(uniforms[1]) / given[2] > 3
        return jnp.where(is_reset, 0, jnp.clip(state + rises - falls, 0, TOP))

    def moves(state, given):
        reset = np.exp(-3 * given[2])
        rise, fall = given[0] * table[state] / 3, given[1] / 4
        return [(0, reset), (state + 1, (1 - reset) * rise), (state - 1, (1 - reset) * fall)]

    def model(given):
        return jaxsim.recurrence(step, noise=2, lowest=0, highest=TOP, parameters=given)

    return RandomChain(parameters, model, generator_of(moves), "all-states", in_steps=True)


def _jumps(parameters, table):
    def rates(state, given):
        count = state[0]
        return [given[0] * table[0] * 3 / (1 + 0.1 * count), given[1] ** 2 * count, given[2] / 3]

    def moves(state, given):
        return zip([state + 1, state - 1, state + 2], rates([state], given), strict=True)

    def model(given):
        return jaxsim.jump_process(rates, [1, -1, 2], initial=[0], highest=TOP, parameters=given)

    return RandomChain(parameters, model, generator_of(moves), "envelope")


def _events(parameters, table):
    def rates(given):
        return [given[0] * table[0], given[1] * given[0] + 0.3, given[2] / 5]

    def step(state, event):
        return jnp.where(event == 2, TOP, jnp.clip(state + 1 - 2 * event, 0, TOP))

    def moves(state, given):
        return zip([state + 1, state - 1, TOP], rates(given), strict=True)

    def model(given):
        return jaxsim.event_model(
            step, rates, lowest=0, highest=TOP, parameters=given, monotone=True
        )

    return RandomChain(parameters, model, generator_of(moves), "monotone")
