"""The exact law of a small chain at given times, by uniformisation, and its derivative."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse, special

from jaxsim.core.abilities import ListedMoves
from jaxsim.core.callbacks import on_host
from jaxsim.core.derivatives import undifferentiable
from jaxsim.core.errors import InputError
from jaxsim.models.chains.rate_matrix import matrix_of_moves

#: The moves of all states, times the events until the last time: by default, and if asked for.
USUAL_WORK, MAX_WORK = 1 << 31, 1 << 37
TOO_LONG = "exact: the last time is too many events away; shorten it, or pass exact=False"
# Reverse mode keeps the law after every step of one stretch, and at the start of each other.
_STRETCH_STEPS = 256


def transient_work(rates: sparse.csr_array, duration: float) -> float:
    return (rates.nnz + 2000) * (rates.sum(axis=1).max() * duration + 1)


class _Stretch(NamedTuple):
    chances: np.ndarray  # of each number of steps
    ends_at_time: bool


class _Uniformisation:
    """With `in_steps`, `rates` are a step's chances."""

    def __init__(self, rates: sparse.csr_array, times: np.ndarray, in_steps: bool) -> None:
        leaving = rates.sum(axis=1)
        self.times, self.in_steps = times, in_steps
        # It is never 0, since a derivative needs steps even where nothing moves yet.
        self.rate = 1.0 if in_steps else max(leaving.max(), 1e-3 / max(times[-1], 1e-30))
        self.matrix = rates / self.rate + sparse.diags_array((1 - leaving / self.rate).clip(0))
        self.transposed = self.matrix.T.tocsr()

    def stretches(self, most_steps: float = np.inf) -> Iterator[_Stretch]:
        for gap in np.diff(np.floor(self.times) if self.in_steps else self.times, prepend=0):
            steps = self.rate * gap
            parts = max(1, math.ceil(steps / most_steps))
            ends = np.linspace(0, steps, parts + 1)
            for part, length in enumerate(np.diff(ends.round() if self.in_steps else ends), 1):
                yield _Stretch(self._chances(length), part == parts)

    def _chances(self, steps: float) -> np.ndarray:
        if self.in_steps:
            return np.arange(steps + 1) == steps
        counts = np.arange(steps + 9 * np.sqrt(steps) + 30)
        return np.exp(special.xlogy(counts, steps) - steps - special.gammaln(counts + 1))

    def powers(self, law: np.ndarray, count: int) -> Iterator[np.ndarray]:
        """The law after 0, 1 and more steps."""
        for _ in range(count):
            yield law
            law = self.transposed @ law

    def after(self, law: np.ndarray, chances: np.ndarray) -> np.ndarray:
        powers = zip(chances, self.powers(law, len(chances)), strict=True)
        law = sum((chance * power for chance, power in powers), 0 * law)
        return law / law.sum()

    def laws(self, law: np.ndarray) -> np.ndarray:
        return np.array([law := self.after(law, each.chances) for each in self.stretches()])

    def changes(self, law: np.ndarray, change: sparse.csr_array) -> np.ndarray:
        """How the law at each time changes as the rates change so."""
        inflow = ((change - sparse.diags_array(change.sum(axis=1))) / self.rate).T.tocsr()
        slope, found = 0 * law, []
        for chances, _ in self.stretches():
            power, power_slope, law, slope = law, slope, 0 * law, 0 * law
            for chance in chances:
                law, slope = law + chance * power, slope + chance * power_slope
                power_slope = self.transposed @ power_slope + inflow @ power
                power = self.transposed @ power
            found.append(slope)
        return np.array(found)

    def adjoint(self, law: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`[states, moves]`: the derivative in each rate of the sum of `weights` times the laws."""
        stretches, starts = list(self.stretches(_STRETCH_STEPS)), [law]
        for stretch in stretches[:-1]:
            starts.append(self.after(starts[-1], stretch.chances))
        found, worth, unread = np.zeros(targets.shape), 0 * law, list(weights)
        for (chances, ends_at_time), start in zip(stretches[::-1], starts[::-1], strict=True):
            at_end, worth = worth + (unread.pop() if ends_at_time else 0), 0 * law
            powers = list(self.powers(start, len(chances)))
            for chance, power in zip(chances[::-1], powers[::-1], strict=True):
                found += power[:, None] * (worth[targets] - worth[:, None])
                worth = chance * at_end + self.matrix @ worth
        return found / self.rate


def laws_in_time(
    rates: sparse.csr_array, start: int, times: np.ndarray, in_steps: bool
) -> np.ndarray:
    """`[times, states]`. With `in_steps`, `rates` are a step's chances."""
    return _Uniformisation(rates, times, in_steps).laws(np.eye(1, rates.shape[0], start)[0])


def traced_laws_in_time(
    moves: ListedMoves, first_law: Array, times: np.ndarray, in_steps: bool
) -> Array:
    """The same under `jit`, `vmap` and `grad`, from a law at time 0."""
    targets, like = moves.targets, jnp.zeros((len(times), len(moves.states)))

    def chain(rates: np.ndarray) -> _Uniformisation:
        if not np.all(np.isfinite(rates) & (rates >= 0)):
            raise InputError("a rate is negative or not finite; call outside jit to see which")
        if transient_work(matrix := matrix_of_moves(targets, rates), times[-1]) > MAX_WORK:
            raise InputError(TOO_LONG)
        return _Uniformisation(matrix, times, in_steps)

    def changes(rates: np.ndarray, law: np.ndarray, change: np.ndarray) -> np.ndarray:
        return chain(rates).changes(law, matrix_of_moves(targets, change))

    def adjoint(rates: np.ndarray, law: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return chain(rates).adjoint(law, targets, weights)

    @jax.custom_jvp
    def laws_of(rates: Array, law: Array) -> Array:
        return on_host(lambda rates, law: chain(rates).laws(law), like, rates, law)

    @laws_of.defjvp
    def laws_and_changes(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        problem = "jaxsim.transient has first derivatives only; difference them for a second one"
        rates, law = undifferentiable(primals, problem)
        found = _linear_map(
            lambda change: on_host(changes, like, rates, law, change, throw=False),
            lambda weights: on_host(adjoint, rates, rates, law, weights, throw=False),
            tangents[0],
            like,
        )
        return laws_of(rates, law), found

    return laws_of(moves.rates.astype(float), first_law)


def _linear_map(
    forward: Callable[[Array], Array], backward: Callable[[Array], Array], given: Array, like: Array
) -> Array:
    """`forward(given)`, whose transpose is `backward`. Only a linear solve lets both be named and
    still be batched, so the map poses as one, on vectors long enough for either side."""
    length = max(given.size, like.size)

    def padded(array: Array) -> Array:
        return jnp.pad(array.ravel(), (0, length - array.size))

    def shaped(vector: Array, like: Array) -> Array:
        return vector[: like.size].reshape(like.shape)

    found = lax.custom_linear_solve(
        lambda same: same,
        padded(given),
        solve=lambda _, vector: padded(forward(shaped(vector, given))),
        transpose_solve=lambda _, vector: padded(backward(shaped(vector, like))),
    )
    return shaped(found, like)
