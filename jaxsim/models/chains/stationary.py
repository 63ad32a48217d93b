"""The stationary law of a rate matrix, by the method that suits its size and shape."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxsim.core.errors import InputError
from jaxsim.models.chains.rate_matrix import recurrent_classes

Floats = np.ndarray

_DENSE_STATES = 600
_TOLERANCE = 1e-12
_DEEPEST = 10_000


def stationary_law(rates: sparse.csr_array) -> tuple[Floats, str]:
    """The law of an irreducible chain, and the name of the method that found it."""
    count = rates.shape[0]
    if count <= _DENSE_STATES:
        return _eliminate(rates.toarray()), "direct (GTH elimination)"
    # In the chain of jumps every state is left at rate 1, which removes stiffness between states.
    leaving = rates.sum(axis=1)
    inflow = (sparse.diags_array(1 / leaving) @ rates).T.tocsc()
    if _has_little_fill(inflow):
        visits, method = _factorise(inflow), "direct (sparse LU)"
    else:
        visits, method = _iterate(inflow), "iterative (BiCGSTAB with Gauss-Seidel)"
    if not np.abs(inflow @ visits - visits).sum() <= 100 * _TOLERANCE:
        raise InputError("the exact solver did not converge on this chain; use jaxsim sample")
    law = visits / leaving
    return law / law.sum(), method


def long_run_law(rates: sparse.csr_array) -> tuple[Floats, str]:
    """The law that a chain tends to from its first state, which must reach all the others."""
    if csgraph.connected_components(rates, connection="strong")[0] == 1:
        return stationary_law(rates)
    classes, law = recurrent_classes(rates), np.zeros(rates.shape[0])
    if len(classes) == 1:
        law[classes[0]], method = stationary_law(rates[classes[0]][:, classes[0]])
        return law, method
    entries = times_before(rates, np.concatenate(classes), np.zeros(len(law))) @ rates
    for rows in classes:
        own = stationary_law(rates[rows][:, rows])[0] if len(rows) > 1 else 1
        law[rows] = own * entries[rows].sum()
    return (
        law / law.sum(),
        f"over the {len(classes):,} recurrent classes in which its start may end",
    )


def times_before(rates: sparse.csr_array, ends: np.ndarray, leaks: Floats) -> Floats:
    """The mean time in each state, from the first, until the chain reaches one of `ends` or leaves
    by a leak. Each state's leak has its own rate."""
    times = np.zeros(rates.shape[0])
    if 0 in ends:
        return times
    rows = np.setdiff1d(np.arange(len(times)), ends)
    out = sparse.csr_array((rates[rows][:, ends].sum(axis=1) + leaks[rows])[:, None])
    lumped = sparse.hstack([rates[rows][:, rows], out], format="csr")
    lumped.resize((len(rows) + 1,) * 2)
    inflow = -np.eye(1, len(rows) + 1)[0]
    times[rows] = solve_balance(lumped, len(rows), inflow, transposed=False)[:-1].clip(0)
    return times


def solve_balance(rates: sparse.csr_array, held: int, right: Floats, transposed: bool) -> Floats:
    """The weights whose net inflow is `right`, where the state `held` stands apart with a weight of
    `right[held]`. Every state must lead to that one. `transposed` solves the adjoint system."""
    rest, found = np.flatnonzero(np.arange(len(right)) != held), right.copy()
    if not (len(rest) and np.all(np.isfinite(right)) and np.all(np.isfinite(rates.data))):
        return found if not len(rest) else np.full(len(right), np.nan)
    leaving = rates.sum(axis=1)[rest]
    jumps = sparse.eye_array(len(rest)) - sparse.diags_array(1 / leaving) @ rates[rest][:, rest]
    system, known = (jumps, -right[rest] / leaving) if transposed else (jumps.T, -right[rest])
    system = system.tocsc()
    if _has_little_fill(system):
        solution = _lu(system, "MMD_AT_PLUS_A").solve(known)
    else:
        scale = np.abs(known).max() or 1
        solution, failed = linalg.bicgstab(
            system, known / scale, M=_sweep(system), rtol=1e-11, maxiter=5000
        )
        if failed and np.abs(system @ solution - known / scale).max() > 1e-8:
            raise InputError("the exact solver did not converge on this derivative; use samples")
        solution *= scale
    found[rest] = solution if transposed else solution / leaving
    return found


def _has_little_fill(matrix: sparse.csc_array) -> bool:
    """Whether the chain is small, or at most two-dimensional."""
    widest = max(600, np.sqrt(2 * matrix.shape[0]))
    return _least_bandwidth(matrix) <= widest and _bandwidth(matrix) <= widest


def _least_bandwidth(matrix: sparse.csc_array) -> float:
    """A quick bound: in any order, states that are few moves apart are few bands apart."""
    order, parents = csgraph.breadth_first_order(matrix.T, 0)
    state, depth = order[-1], 0
    while state and depth < _DEEPEST:
        state, depth = parents[state], depth + 1
    return 0 if state else (len(order) - 1) / max(2 * depth, 1)


def _sweep(balance: sparse.sparray) -> linalg.LinearOperator:
    """Symmetric Gauss-Seidel."""
    balance = sparse.csc_array(balance)
    columns = np.repeat(np.arange(balance.shape[1], dtype=np.int32), np.diff(balance.indptr))

    def factors(is_kept: np.ndarray) -> linalg.SuperLU:
        starts = np.append(0, np.cumsum(is_kept, dtype=np.int32))[balance.indptr].astype(np.int32)
        part = sparse.csc_array(
            (balance.data[is_kept], balance.indices[is_kept], starts), balance.shape
        )
        # A triangle has no fill, so grouping its columns gains nothing.
        return _lu(part, "NATURAL", panel_size=1)

    lower, upper = factors(balance.indices >= columns), factors(balance.indices <= columns)
    return linalg.LinearOperator(balance.shape, lambda flow: upper.solve(lower.solve(flow)))


def _eliminate(rates: Floats) -> Floats:
    """Grassmann, Taksar and Heyman's elimination. It never subtracts, so tiny entries are exact."""
    for last in range(len(rates) - 1, 0, -1):
        rates[:last, last] /= rates[last, :last].sum()
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    law = np.zeros(len(rates))
    law[0] = 1
    for state in range(1, len(rates)):
        law[state] = law[:state] @ rates[:state, state]
        law /= law.sum()
    return law


def _bandwidth(matrix: sparse.csc_array) -> int:
    """About the size of a cut through the chain, whose square is the fill of a direct solve."""
    place = np.argsort(csgraph.reverse_cuthill_mckee(matrix))
    return int(np.abs(np.repeat(place, np.diff(matrix.indptr)) - place[matrix.indices]).max())


def _lu(matrix: sparse.sparray, ordering: str, **tuning: int) -> linalg.SuperLU:
    # These are M-matrices, which need no pivoting; without it, solutions stay positive.
    # Without `relax=1`, a chain whose moves all go one way can take minutes to factorise.
    options = {"SymmetricMode": True}
    return linalg.splu(
        matrix.tocsc(), ordering, diag_pivot_thresh=0, relax=1, options=options, **tuning
    )


def _factorise(inflow: sparse.csc_array) -> Floats:
    """Inverse iteration. Unlike fixing one state's weight, it cannot overflow."""
    count = inflow.shape[0]
    factors = _lu((1 + 1e-14) * sparse.eye_array(count) - inflow, "MMD_AT_PLUS_A")
    visits = np.full(count, 1 / count)
    for _ in range(40):
        previous, visits = visits, np.abs(factors.solve(visits))
        visits /= visits.sum()
        if np.allclose(visits, previous, rtol=1e-11, atol=1e-290):
            break
    return visits


def _iterate(inflow: sparse.csc_array) -> Floats:
    count = inflow.shape[0]
    balance = sparse.eye_array(count, format="csc") - inflow
    sweep, visits = _sweep(balance), np.full(count, 1 / count)
    for _ in range(30):
        for _ in range(5):  # plain sweeps repair the tiny entries, which Krylov steps get wrong
            visits = np.abs(visits - sweep @ (balance @ visits))
            visits /= visits.sum()
        residual = balance @ visits
        if (size := np.abs(residual).sum()) <= _TOLERANCE:
            break
        wanted = max(1e-8, 0.1 * _TOLERANCE / size)
        step, _ = linalg.bicgstab(balance, residual / size, M=sweep, rtol=wanted, maxiter=150)
        visits = np.abs(visits - size * step)
    return visits / visits.sum()
