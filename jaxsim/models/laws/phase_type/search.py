"""The search for a representation whose draws visit the fewest phases.

Two families are searched. A *route* crosses some of the blocks of the monocyclic basis, each from
any of its phases. Its law is linear in that basis and so is its cost, so the cheapest mixture of
routes is a linear programme. For real eigenvalues that covers every acyclic representation on
them. The second search descends from the given matrix by elementary similarity transformations.
"""

import itertools
import math

import numpy as np

from jaxsim.models.laws.phase_type.blocks import Block, Blocks, block_generator
from jaxsim.models.laws.phase_type.conversion import without_rounding
from jaxsim.models.laws.phase_type.representation import Floats, Representation

#: With more routes than this, only those that cross consecutive phases are tried.
MAX_ROUTES = 4096
#: The most phases that each search takes on.
MAX_MIXED, MAX_DESCENDED = 64, 12
_STEPS = np.outer([1, -1], 0.9 * 0.5 ** np.arange(14)).ravel()
_ROUNDS = 100


def cheapest_mixture(law: Representation, basis: Blocks) -> Blocks | None:
    """The cheapest mixture of routes that has this law, if there is one."""
    from scipy import optimize  # slow to import, and needed nowhere else

    blocks = list(basis.blocks)
    if len(basis.initial) > MAX_MIXED:
        return None
    routes = _routes(blocks)
    laws = _route_laws(blocks, routes)
    visits = [sum(b.visits(c) for b, c in zip(blocks, route, strict=True) if c) for route in routes]
    # Each equation is scaled by its target, so that a rare phase is matched as well as the rest.
    scale = np.maximum(np.abs(basis.initial), 1e-6)
    system, target = (laws / scale).T, basis.initial / scale
    if not np.all(np.isfinite(system)):
        return None
    solved = optimize.linprog(visits, A_eq=system, b_eq=target, method="highs-ds")
    if not solved.success:
        return None
    used = np.flatnonzero(solved.x > 0)
    weights = np.linalg.lstsq(system[:, used], target)[0]  # the solver stops at seven digits
    initial, chosen = [], []
    for route, weight in zip(routes[used], weights, strict=True):
        if weight > 1e-15:
            linked = _route_blocks(blocks, route)
            entered = np.arange(sum(block.length for block in linked)) == linked[0].skipped
            initial += list(weight * entered)
            chosen += linked
    mixture = Blocks(without_rounding(np.array(initial), law.initial.sum()), chosen)
    return mixture if law.agrees_with(mixture.representation()) else None


def descended(law: Representation) -> Representation | None:
    """Repeats whichever elementary transformation stays Markovian and saves the most visits."""
    size = len(law.initial)
    if not 2 <= size <= MAX_DESCENDED:
        return None
    unit = np.eye(size)
    pairs = itertools.permutations(range(size), 2)
    shifts = np.array([np.outer(unit[i], unit[j] - unit[i]) for i, j in pairs])[:, None]
    forward, backward = (
        (unit + shifts * steps[:, None, None]).reshape(-1, size, size)
        for steps in (_STEPS, -_STEPS / (1 - _STEPS))
    )
    best = law
    for _ in range(_ROUNDS):
        initial, generator = best.initial @ forward, backward @ best.generator @ forward
        valid = np.all(initial >= 0, axis=1) & np.all(backward @ best.exits >= 0, axis=1)
        valid &= np.all((generator >= 0) | (unit > 0), axis=(1, 2))
        stays = np.linalg.solve(best.generator.T, best.initial) @ forward
        visits = np.where(valid, np.einsum("ki,kii->k", stays, generator), np.inf)
        if not visits.min() < best.visits() * (1 - 1e-4):
            break
        best = Representation(initial[visits.argmin()], generator[visits.argmin()])
    return best if best is not law and law.agrees_with(best) else None


def _routes(blocks: list[Block]) -> np.ndarray:
    """For each route, how many phases of each block it crosses before any loop."""
    lengths = np.array([block.length for block in blocks])
    if math.prod(block.length + 1 for block in blocks) <= MAX_ROUTES:
        return np.array(list(itertools.product(*(range(n + 1) for n in lengths)))[1:])
    ends = np.cumsum(lengths)
    spans = [(first, last) for last in ends for first in range(last)]
    return np.array([np.clip(ends - first, 0, lengths) * (ends <= last) for first, last in spans])


def _route_laws(blocks: list[Block], routes: np.ndarray) -> Floats:
    """Each route's initial vector in the basis. Times `I + G / rate`, a law loses such a phase."""
    generator = block_generator(blocks)
    laws = np.zeros((len(routes), len(generator)))
    laws[:, 0] = 1
    for (length, rate, feedback, *_), crossed in zip(blocks, routes.T, strict=True):
        step, whole = np.eye(len(generator)) + generator / rate, laws.copy()
        for removed in range(length):
            shorter = crossed < length - removed
            laws[shorter] = laws[shorter] @ step
        skipped = crossed == 0
        laws[skipped] = (laws[skipped] - feedback * whole[skipped]) / (1 - feedback)
    return laws


def _route_blocks(blocks: list[Block], route: np.ndarray) -> list[Block]:
    """A route as linked blocks. One without feedback is cut down to the phases crossed."""
    linked = []
    for block, crossed in zip(blocks, route.tolist(), strict=True):
        if crossed:
            length = block.length if block.feedback else crossed
            linked.append(block._replace(length=length, skipped=length - crossed))
    return [*linked[:-1], linked[-1]._replace(linked=False)]
