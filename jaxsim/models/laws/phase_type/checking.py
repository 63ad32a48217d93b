"""From what a user wrote to a valid representation, or to a message that names the row."""

import math
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsim.core.arrays import Values
from jaxsim.core.errors import InputError, unknown
from jaxsim.core.validation import SMALLEST_SHARE, check_rates, real_array, require, sums_to_one
from jaxsim.models.laws.phase_type.blocks import Block, Blocks
from jaxsim.models.laws.phase_type.conversion import MAX_CONVERTED, block_bases, monocyclic
from jaxsim.models.laws.phase_type.representation import Floats, Representation, reached
from jaxsim.variates.phase_type.chain import Chain

MAX_PHASES = 2048
FORMS = ("hyper-erlang", "cf1", "monocyclic")
# Half a unit in the fourth decimal, which is where fitting tools cut their output.
_HALF_DECIMAL = 0.5e-4
_SINGLE_PRECISION = 1e-6
# A row may exceed 0 by this share of its diagonal, as when rates are cut to four digits.
_ROUNDED_SHARE = 1e-3


def _check_shapes(initial: Values, generator: Values) -> None:
    if generator.ndim != 2 or generator.shape[0] != generator.shape[1]:
        raise InputError(f"generator has shape {generator.shape}; give a square matrix")
    if not 1 <= len(generator) <= MAX_PHASES:
        raise InputError(f"generator has {len(generator):,} rows; use from 1 to {MAX_PHASES:,}")
    if initial.shape != (len(generator),):
        raise InputError(
            f"initial has shape {initial.shape}; give {len(generator)} numbers, one for each phase"
        )


def _rounding_error(xp: ModuleType, rows: Values) -> Values:
    """What rounding may have done to each row's sum, if its entries stop at four decimals."""
    is_rounded = xp.all(xp.abs(rows.round(4) - rows) <= 2e-7 * xp.abs(rows), axis=-1)
    return 0.999 * _HALF_DECIMAL * xp.count_nonzero(rows, axis=-1) * is_rounded


def _allowed_excess(xp: ModuleType, generator: Values) -> Values:
    """How far above 0 rounding may have left the sum of each row."""
    return xp.maximum(_rounding_error(xp, generator), -_ROUNDED_SHARE * xp.diag(generator))


def _rounded_from_one(xp: ModuleType, initial: Values) -> Values:
    """Whether the sum differs from 1 by rounding alone. Any sum just above 1 may. A sum below 1
    means a mass at zero, unless every entry stops at four decimals."""
    total = initial.sum()
    return xp.abs(total - 1) < _rounding_error(xp, xp.where(total > 1, initial.round(4), initial))


def from_matrix(initial: object, generator: object) -> Representation:
    """A Markovian representation, with the rounding errors in its sums corrected."""
    initial, generator = _arrays(initial, generator)
    rates = -np.diag(generator)
    moves = generator + np.diag(rates)
    moves[(moves < 0) & (moves > -1e-14 * np.abs(rates)[:, None])] = 0
    require("generator", generator, moves >= 0, "off the diagonal, use a rate of 0 or more")
    remedy = "on the diagonal, use minus the rate of leaving that phase"
    require("generator", generator, (generator < 0) | ~np.eye(len(rates), dtype=bool), remedy)
    check_rates("the size of generator", moves + np.diag(rates))

    excess = moves.sum(axis=1) - rates
    for row in np.flatnonzero(excess > _allowed_excess(np, generator))[:1]:
        raise InputError(
            f"generator[{row}] sums to {excess[row]:.6g}; a row must sum to 0 or less, so set "
            f"generator[{row}][{row}] to {-moves[row].sum():.10g} or below"
        )
    law = Representation(_probabilities(initial), moves - np.diag(rates + excess.clip(0)))
    for row in np.flatnonzero(~reached(moves.T > 0, law.exits > 0))[:1]:
        raise InputError(
            f"generator[{row}] never leads to absorption; make this row, or one that it leads "
            "to, sum to less than 0"
        )
    return law


def from_matrix_exponential(initial: object, generator: object) -> Representation:
    """A Markovian representation of a law whose own may have entries of any sign."""
    law = Representation(*_arrays(initial, generator))
    if not 0 < law.initial.sum() <= 1 + _SINGLE_PRECISION:
        raise InputError(f"initial sums to {law.initial.sum():.10g}; make it sum to 1, or to less")
    if len(law.initial) > MAX_CONVERTED:
        raise InputError(f"generator has over {MAX_CONVERTED} rows, too many to convert; use fewer")
    law = Representation(law.initial / max(1, law.initial.sum()), law.generator).reachable()
    if np.linalg.eigvals(law.generator).real.max() >= 0:
        raise InputError(
            "generator has a mode that never decays; give every eigenvalue a negative real part"
        )
    form = monocyclic(law, block_bases(law))
    if form is None:
        raise InputError(
            "initial and generator: no phase-type form was found; the density must be positive "
            "at every positive time"
        )
    return form.representation()


def from_form(
    form: str, initial: object, rates: object, lengths: object, feedback: object
) -> Representation:
    """A hyper-Erlang, CF-1 or monocyclic law from its parameters."""
    form = str(form).replace("_", "-").replace("cf-1", "cf1")
    if form not in FORMS:
        raise unknown("form", form, FORMS)
    if rates is None:
        raise InputError("rates is missing; give one for each block")
    rates = check_rates("rates", rates)
    if rates.ndim != 1 or not len(rates):
        raise InputError(f"rates has shape {rates.shape}; give a list of numbers")
    require("rates", rates, rates > 0, "use a positive number")

    def per_block(key: str, value: object, default: float, allowed: bool) -> Floats:
        if value is not None and not allowed:
            raise InputError(f"{key} has no meaning in the form {form!r}; remove it")
        values = np.full(len(rates), default) if value is None else real_array(key, value)
        if values.shape != rates.shape:
            raise InputError(f"{key} has shape {values.shape}; give one for each of the rates")
        return values

    lengths = per_block("lengths", lengths, 1.0, form != "cf1")
    feedback = per_block("feedback", feedback, 0.0, form == "monocyclic")
    whole = (lengths >= 1) & (lengths == lengths.round())
    require("lengths", lengths, whole, "use a whole number, 1 or more")
    require("feedback", feedback, (feedback >= 0) & (feedback < 1), "use 0 or more, and under 1")
    if lengths.sum() > MAX_PHASES:
        raise InputError(f"the form has {lengths.sum():g} phases; use at most {MAX_PHASES:,}")

    branches, initial = form == "hyper-erlang", real_array("initial", initial)
    count, each = (len(rates), "branch") if branches else (int(lengths.sum()), "phase")
    if initial.shape != (count,):
        raise InputError(f"initial has shape {initial.shape}; give {count}, one for each {each}")
    initial, sizes = _probabilities(initial), lengths.astype(int)
    if branches:
        initial = np.bincount(np.cumsum(sizes) - sizes, initial, sizes.sum()).astype(float)
    blocks = [Block(*block, not branches) for block in zip(sizes, rates, feedback, strict=True)]
    return Blocks(initial, blocks).representation()


def from_traced(initial: Array, generator: Array) -> tuple[Array, Array]:
    """Corrects the sums of a traced law as `from_matrix` does, and leaves derivatives alone."""
    _check_shapes(initial, generator)
    excess, total = lax.stop_gradient((generator.sum(axis=1), initial.sum()))
    excess = jnp.where((excess > 0) & (excess <= _allowed_excess(jnp, generator)), excess, 0)
    total = jnp.where(_rounded_from_one(jnp, initial), total, 1)
    return initial / total, generator - jnp.diag(excess)


def traced_chain(initial: Values, generator: Values) -> Chain:
    """The form that a traced law is drawn from. An invalid law has a negative entry there."""

    def remainder(rest: Values, scale: Array | int) -> Array:
        """What is left of a sum, unless it is only the sum's rounding."""
        noise = math.sqrt(len(initial)) * jnp.finfo(rest.dtype).eps
        return jnp.where((rest > -1e-6 * scale) & (rest < noise * scale), 0, rest)

    exits = remainder(-generator.sum(axis=1), -jnp.diag(generator))
    moves = jnp.column_stack([generator - jnp.diag(jnp.diag(generator)), exits])
    return Chain(jnp.append(initial, remainder(1 - initial.sum(), 1)), moves, jnp.int32(4))


def is_valid_chain(chain: Chain) -> Array:
    """Whether no rate is negative and every phase leads to absorption."""
    arcs = jnp.asarray(chain.moves) > 0

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[0] | jnp.any(arcs[:, :-1] & carry[0][None], axis=1), carry[0]

    start = arcs[:, -1], jnp.zeros(len(arcs), bool)
    absorbed = lax.while_loop(lambda carry: jnp.any(carry[0] != carry[1]), spread, start)[0]
    return jnp.all(absorbed) & jnp.all(chain.moves >= 0) & jnp.all(chain.entry >= 0)


def _arrays(initial: object, generator: object) -> tuple[Floats, Floats]:
    initial, generator = real_array("initial", initial), real_array("generator", generator)
    _check_shapes(initial, generator)
    for key, values in (("initial", initial), ("generator", generator)):
        require(key, values, np.isfinite(values), "use a finite number")
    return initial, generator


def _probabilities(initial: Floats) -> Floats:
    initial = np.where((initial < 0) & (initial > -1e-14), 0, initial)
    drawable = (initial == 0) | (initial >= SMALLEST_SHARE)
    require("initial", initial, drawable, f"use 0, or a probability from {SMALLEST_SHARE:g} to 1")
    total = initial.sum()
    if sums_to_one(initial.tolist()) or _rounded_from_one(np, initial):
        return initial / total
    if total == 0:
        raise InputError("initial has no positive entry; give it at least one")
    if total > 1:
        raise InputError(
            f"initial sums to {total:.10g}; make it sum to 1, or to less for a mass at zero"
        )
    return initial
