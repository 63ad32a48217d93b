"""From what a user wrote to a valid representation, or to a message that names the row."""

from typing import Any

import numpy as np

from jaxsim.core.errors import InputError, unknown
from jaxsim.core.validation import SMALLEST_SHARE, check_rates, real_array, require, sums_to_one
from jaxsim.models.laws.phase_type.blocks import Block, Blocks
from jaxsim.models.laws.phase_type.conversion import MAX_CONVERTED, block_bases, monocyclic
from jaxsim.models.laws.phase_type.representation import Floats, Representation, reached

MAX_PHASES = 2048
FORMS = ("hyper-erlang", "cf1", "monocyclic")
# Half a unit in the fourth decimal, which is where fitting tools cut their output.
_PRINTED = 0.5e-4
_SINGLE_PRECISION = 1e-6
# A row may exceed 0 by this share of its diagonal, as when rates are cut to four digits.
_ROUNDED_SHARE = 1e-3


def check_shapes(initial: Any, generator: Any) -> None:
    if generator.ndim != 2 or generator.shape[0] != generator.shape[1]:
        raise InputError(f"generator has shape {generator.shape}; give a square matrix")
    if not 1 <= len(generator) <= MAX_PHASES:
        raise InputError(f"generator has {len(generator):,} rows; use from 1 to {MAX_PHASES:,}")
    if initial.shape != (len(generator),):
        raise InputError(
            f"initial has shape {initial.shape}; give {len(generator)} numbers, one for each phase"
        )


def printing_error(xp: Any, rows: Any) -> Any:
    """What rounding may have done to each row's sum, if its entries stop at four decimals."""
    printed = xp.all(xp.abs(rows.round(4) - rows) <= 2e-7 * xp.abs(rows), axis=-1)
    return 0.999 * _PRINTED * xp.count_nonzero(rows, axis=-1) * printed


def allowed_excess(xp: Any, generator: Any) -> Any:
    """How far above 0 rounding may have left the sum of each row."""
    return xp.maximum(printing_error(xp, generator), -_ROUNDED_SHARE * xp.diag(generator))


def rounded_from_one(xp: Any, initial: Any) -> Any:
    """Whether rounding explains what a vector's sum misses of 1. A sum above 1 always can be
    rounding. One below is a mass at zero, unless every entry stops at four decimals."""
    total = initial.sum()
    return xp.abs(total - 1) < printing_error(xp, xp.where(total > 1, initial.round(4), initial))


def from_matrix(initial: Any, generator: Any) -> Representation:
    """A Markovian representation, with what rounding did to its sums undone."""
    initial, generator = _arrays(initial, generator)
    rates = -np.diag(generator)
    moves = generator + np.diag(rates)
    moves[(moves < 0) & (moves > -1e-14 * np.abs(rates)[:, None])] = 0
    require("generator", generator, moves >= 0, "off the diagonal, use a rate of 0 or more")
    remedy = "on the diagonal, use minus the rate of leaving that phase"
    require("generator", generator, (generator < 0) | ~np.eye(len(rates), dtype=bool), remedy)
    check_rates("the size of generator", moves + np.diag(rates))

    excess = moves.sum(axis=1) - rates
    for row in np.flatnonzero(excess > allowed_excess(np, generator))[:1]:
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


def from_matrix_exponential(initial: Any, generator: Any) -> Representation:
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


def from_form(form: Any, initial: Any, rates: Any, lengths: Any, feedback: Any) -> Representation:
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

    def per_block(key: str, value: Any, default: float, allowed: bool) -> Floats:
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
        initial = np.bincount(np.cumsum(sizes) - sizes, initial, sizes.sum())
    blocks = [Block(*block, not branches) for block in zip(sizes, rates, feedback, strict=True)]
    return Blocks(initial, blocks).representation()


def _arrays(initial: Any, generator: Any) -> tuple[Floats, Floats]:
    initial, generator = real_array("initial", initial), real_array("generator", generator)
    check_shapes(initial, generator)
    for key, values in (("initial", initial), ("generator", generator)):
        require(key, values, np.isfinite(values), "use a finite number")
    return initial, generator


def _probabilities(initial: Floats) -> Floats:
    initial = np.where((initial < 0) & (initial > -1e-14), 0, initial)
    drawable = (initial == 0) | (initial >= SMALLEST_SHARE)
    require("initial", initial, drawable, f"use 0, or a probability from {SMALLEST_SHARE:g} to 1")
    total = initial.sum()
    if sums_to_one(initial.tolist()) or rounded_from_one(np, initial):
        return initial / total
    if total == 0:
        raise InputError("initial has no positive entry; give it at least one")
    if total > 1:
        raise InputError(
            f"initial sums to {total:.10g}; make it sum to 1, or to less for a mass at zero"
        )
    return initial
