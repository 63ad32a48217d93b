"""Exact first-passage figures of a reversible chain, from its sparse rate matrix."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from jaxsim.core.errors import InputError

_DENSE_STATES = 700
_TOLERANCE = 1e-10
_MOST_ROUNDS, _MOST_ITERATIONS, _MOST_VECTORS = 12, 4000, 60

Solver = Callable[[np.ndarray], np.ndarray]


class Passage:
    """`A` is minus the generator without the target, so that `A^-1 1` holds the mean times.

    Args:
        log_weights: The log of the stationary law, up to a constant.
    """

    def __init__(
        self, rates: sparse.csr_array, log_weights: np.ndarray, start: int, target: int
    ) -> None:
        others = np.delete(np.arange(len(log_weights)), target)
        self.rates, self.start = rates[others][:, others], start - (start > target)
        self.hitting = rates[:, [target]].toarray()[others, 0]
        self.leaving = rates.sum(axis=1)[others]
        self.weights = np.exp(log_weights[others] - log_weights[others].max())

    def means(self) -> tuple[float, float, float]:
        """The mean and the standard deviation of the time, and the mean number of jumps."""
        solve = self._solver(0)
        time = solve(np.ones_like(self.leaving))
        mean, square, jumps = (v[self.start] for v in (time, 2 * solve(time), solve(self.leaving)))
        return float(mean), float(np.sqrt(square - mean**2)), float(jumps)

    def by_step(self, steps: int) -> np.ndarray:
        """`[n]`: the probability of a hit within `n` jumps."""
        hit, law = np.zeros_like(self.leaving), np.zeros(steps + 1)
        for step in range(1, steps + 1):
            hit = (self.rates @ hit + self.hitting) / self.leaving
            law[step] = hit[self.start]
        return law

    def by_time(self, times: np.ndarray) -> np.ndarray:
        """The probability of a hit by each time, to about 1e-8."""
        law, decade = np.empty(len(times)), np.floor(np.log10(times))
        for power in np.unique(decade):
            law[decade == power] = 1 - self._survival(times[decade == power], 3 / 10**power)
        return law.clip(0, 1)

    def _survival(self, times: np.ndarray, shift: float) -> np.ndarray:
        """`exp(-t A) 1` by Arnoldi on `(1 + A / shift)^-1`, for which stiffness does not matter."""
        solve, size = self._solver(shift), np.sqrt(len(self.leaving))
        basis, projected = [np.ones_like(self.leaving) / size], np.zeros((_MOST_VECTORS + 1,) * 2)
        found = [np.full(len(times), np.inf)] * 2
        for k in range(1, _MOST_VECTORS + 1):
            vector = solve(shift * basis[-1])
            for row, earlier in [*enumerate(basis)] * 2:  # twice, to stay orthogonal
                projected[row, k - 1] += (overlap := earlier @ vector)
                vector -= overlap * earlier
            projected[k, k - 1] = length = np.linalg.norm(vector)
            generator = shift * (np.eye(k) - np.linalg.inv(projected[:k, :k]))
            at_start = size * np.array([earlier[self.start] for earlier in basis])
            with np.errstate(all="ignore"):
                found.append(linalg.expm(times[:, None, None] * generator)[..., 0] @ at_start)
                change = np.abs(np.diff(found[-3:], axis=0)).max()
            if change < 3e-9 or length < 1e-13:
                return found[-1]
            basis.append(vector / length)
        raise _too_stiff()

    def _solver(self, shift: float) -> Solver:
        """Solves `(shift + A) x = b`."""
        if len(self.leaving) <= _DENSE_STATES:
            return _eliminated(self.rates.toarray(), self.hitting + shift)
        return lambda given: self._refined(given, shift)

    def _refined(self, given: np.ndarray, shift: float) -> np.ndarray:
        """The inverse has no negative entry, so a residual that is small in every state bounds
        the relative error of the solution in every state."""
        arcs, solution, residual = self.rates.tocoo(), np.zeros_like(given), given.copy()
        allowed = _TOLERANCE * (given if np.all(given > 0) else np.abs(given).max())
        for _ in range(_MOST_ROUNDS):
            step = self._conjugate_gradients(residual, self.leaving + shift)
            # Taking differences first avoids the cancellation in diagonal minus off-diagonal.
            flow = np.bincount(arcs.row, arcs.data * (step[arcs.row] - step[arcs.col]), len(step))
            solution, residual = solution + step, residual - flow - (self.hitting + shift) * step
            if np.all(np.abs(residual) <= allowed):
                return solution
        raise _too_stiff()

    def _conjugate_gradients(self, given: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """By reversibility the chain of jumps is symmetric under these weights."""
        weights, solution = self.weights * diagonal, np.zeros_like(given)
        direction = residual = given / diagonal
        size = first = (weights * residual) @ residual
        for _ in range(_MOST_ITERATIONS):
            image = direction - self.rates @ direction / diagonal
            if not (size > 1e-26 * first and (curvature := (weights * direction) @ image) > 0):
                break
            solution += size / curvature * direction
            residual = residual - size / curvature * image
            size, previous = (weights * residual) @ residual, size
            direction = residual + size / previous * direction
        # That ignores states of negligible weight. They are left quickly, so Jacobi sweeps suffice.
        for _ in range(30):
            solution = (given + self.rates @ solution) / diagonal
        return solution


def _eliminated(rates: np.ndarray, exits: np.ndarray) -> Solver:
    """LU factors found without a subtraction, as in GTH elimination, so stiffness is harmless."""
    for k in range(len(rates)):
        rates[k, k] = -(rates[k, k + 1 :].sum() + exits[k])
        rates[k + 1 :, k] /= -rates[k, k]
        rates[k + 1 :, k + 1 :] += np.outer(rates[k + 1 :, k], rates[k, k + 1 :])
        exits[k + 1 :] += rates[k + 1 :, k] * exits[k]
    factors = -rates, np.arange(len(rates))
    return lambda given: linalg.lu_solve(factors, given)


def _too_stiff() -> InputError:
    return InputError(
        "the exact solver did not converge, as the barriers are too high for float64; "
        "use jaxsim paths or jaxsim sample for bounds"
    )
