"""Reads a phase-type law from the keys that give it."""

import numpy as np

from jaxsim.core.errors import InputError
from jaxsim.core.pytree import is_traced
from jaxsim.core.validation import check_rates, real_array, require
from jaxsim.models.laws.phase_type.checking import from_matrix
from jaxsim.models.laws.phase_type.representation import Representation

MAX_PHASES = 64


def phase_law(initial: object, generator: object, stages: object, onward: object) -> Representation:
    """The law that an event's keys give: a Coxian one, or any other by its matrix."""
    if is_traced((initial, generator, stages, onward)):
        raise InputError("its phases are traced; give them as the queue's service law instead")
    coxian = stages is not None
    if coxian == (generator is not None) or (initial if coxian else onward) is not None:
        raise InputError("give either stages and onward (a Coxian law), or generator and initial")
    if coxian:
        rates = np.ravel(check_rates("stages", stages))
        going_on = np.ones(len(rates))[1:] if onward is None else check_rates("onward", onward)
        if not 1 <= len(rates) <= MAX_PHASES or going_on.shape != (len(rates) - 1,):
            raise InputError(
                f"stages must hold 1 to {MAX_PHASES} rates, and onward one number fewer"
            )
        require("stages", rates, rates > 0, "use a number above 0")
        require("onward", going_on, going_on <= 1, "use a probability")
        generator = np.diag(rates[:-1] * going_on, 1) - np.diag(rates)
    matrix = real_array("generator", generator)
    if matrix.ndim != 2 or not 1 <= len(matrix) == matrix.shape[1] <= MAX_PHASES:
        raise InputError(f"generator must be a square matrix of 1 to {MAX_PHASES} rows")
    law = from_matrix(np.eye(len(matrix))[0] if initial is None else initial, matrix)
    if law.initial.sum() < 1 - 1e-12:
        raise InputError("initial must sum to 1, since a service cannot take no time")
    return law
