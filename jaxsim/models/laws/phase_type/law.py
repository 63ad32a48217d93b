"""The phase-type model, and its constructor."""

from functools import cached_property, partial
from types import ModuleType
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxsim.core.abilities import Formula
from jaxsim.core.arrays import Values, dot
from jaxsim.core.constants import folded
from jaxsim.core.errors import InputError, unknown
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method, Model, choose_method
from jaxsim.core.pytree import is_traced, pytree
from jaxsim.core.text import counted
from jaxsim.core.validation import real_array, require, whole_number
from jaxsim.models.laws.phase_type import checking
from jaxsim.models.laws.phase_type.conversion import MAX_BLOCK_PHASES, MAX_CONVERTED, MAX_TAIL
from jaxsim.models.laws.phase_type.forms import find_forms, form_cost
from jaxsim.models.laws.phase_type.occupancy import traced_transitions, transitions
from jaxsim.models.laws.phase_type.representation import Representation
from jaxsim.variates.phase_type.chain import NeutsPagano, Play
from jaxsim.variates.phase_type.operations import MAX_MEAN_VISITS, Cost, Generator
from jaxsim.variates.phase_type.series import Stages, StageSeries

_SLOW = f"a draw would visit over {MAX_MEAN_VISITS:,.0f} phases"
_CONVERTED = f"a law of up to {MAX_CONVERTED} phases is converted"
#: For each method, the form that it draws from, and what that form needs.
_METHODS = {
    "cheapest": ("cheapest", _SLOW),
    "play": ("chain", _SLOW),
    "neuts-pagano": ("chain", _SLOW),
    "hyper-erlang": ("hyper-erlang", "the law was not found to be a mixture of Erlangs"),
    "cf1": ("cf1", f"no CF-1 form was found; {_CONVERTED} if its eigenvalues are real"),
    "monocyclic": (
        "monocyclic",
        f"no monocyclic form was found; {_CONVERTED} if {MAX_BLOCK_PHASES} phases and a tail of "
        f"{MAX_TAIL} suffice",
    ),
}


@pytree
class PhaseType(Model):
    """The time until a Markov chain is absorbed.

    Attributes:
        initial: The chance of starting in each phase. What it lacks of 1 is a mass at zero.
        generator: The rates between phases. What a row lacks of 0 is the rate of absorption.
        forms: What the generators draw from.
        source: The `initial` and `generator` that `forms` came from, to detect a later change.
    """

    kind: ClassVar[str] = "phase_type"

    initial: Values
    generator: Values
    forms: dict[str, Any]
    source: tuple[Values, Values]

    def replace(self, **changes: Any) -> "PhaseType":
        """A copy with a new `initial` or `generator`, whose forms are searched for afresh."""
        fields: dict = {"initial": self.initial, "generator": self.generator}
        for name in changes.keys() - fields.keys():
            raise unknown("field", name, fields)
        return phase_type(**fields | changes)

    def __repr__(self) -> str:
        return f"PhaseType(initial={self.initial!r}, generator={self.generator!r})"

    def describe(self) -> str:
        return f"phase-type law of {counted(len(self.initial), 'phase')}"

    def validate(self) -> None:
        if not all(map(np.array_equal, (self.initial, self.generator), self.source)):
            raise InputError("initial or generator changed after the search; use model.replace")
        if "chain" in self.forms:  # a law that was built under a trace has not been checked
            chain = self.forms["chain"]
            for key, rates in (("initial", chain.entry), ("generator", chain.moves)):
                require(key, np.asarray(rates), np.asarray(rates) >= 0, "it must not be negative")

    def methods(self) -> list[Method]:
        def method(name: str, form: str, lack: str) -> Method:
            if form not in self.forms:
                searched = "cheapest" in self.forms or not is_traced(self)
                return Method(name, False, lack if searched else "traced rates allow no search")
            cost = "{:,.2f} phases, {:,.2f} uniforms and {:,.2f} logarithms a draw"
            reason = "its form was found" if is_traced(self) else cost.format(*self._costs[name])
            return Method(name, True, reason, sampler=partial(self._generator, name))

        return [method(name, *needs) for name, needs in _METHODS.items()]

    def _generator(self, method: str) -> Generator:
        form = self.forms[_METHODS[method][0]]
        same = jnp.all(self.initial == self.source[0]) & jnp.all(self.generator == self.source[1])
        if isinstance(form, StageSeries):
            return Stages(form, same, as_published=method == "monocyclic")
        player = NeutsPagano if method == "neuts-pagano" else Play
        return player(form, same & checking.is_valid_chain(form))

    def metrics(self) -> dict[str, Metric]:
        return {"time": Metric(lambda time: time, 0), "time_squared": Metric(jnp.square, 0)}

    def formula(self) -> Formula:
        return "matrix moments", {"time": self.moment(1), "time_squared": self.moment(2)}

    def cost(self, method: str | None = None) -> Cost:
        """The mean `phases`, `uniforms` and `logarithms` of one draw."""
        return self._concrete("cost")._costs[choose_method(self, method).name]

    @cached_property
    def _costs(self) -> dict[str, Cost]:
        fitting = {name: form for name, (form, _) in _METHODS.items() if form in self.forms}
        return {name: form_cost(self.forms[form], name) for name, form in fitting.items()}

    def moment(self, order: int) -> Values | float:
        """The mean of the time to this power. Outside a trace, like `pdf` and `cdf`, in float64."""
        order = whole_number("order", order, 0, 170)
        solve = jnp.linalg.solve if is_traced(self) else np.linalg.solve
        values = np.ones(len(self.initial))
        for power in range(1, order + 1):
            values = power * solve(-self.generator, values)
        return self._if_valid(dot(self.initial, values)) if order else 1.0

    def cdf(self, time: ArrayLike) -> Values:
        """The chance of absorption by `time`, a number or an array."""
        return _clipped(self._occupancy(time)[..., -1], 1)

    def pdf(self, time: ArrayLike) -> Values:
        """The density at `time`, leaving out any mass at zero."""
        return _clipped((self._occupancy(time)[..., :-1] * self._exits()).sum(-1))

    def _occupancy(self, time: ArrayLike) -> Values:
        """The chance of each phase, then of absorption, which is accurate even when small."""
        tracing = is_traced((self, time))
        xp: ModuleType = jnp if tracing else np
        time = jnp.asarray(time, float) if tracing else real_array("time", time)
        rates = xp.pad(xp.column_stack([self.generator, self._exits()]), ((0, 1), (0, 0)))
        start = xp.append(self.initial, _clipped(1 - self.initial.sum()))
        # Nothing is left by then, and a longer time would only overflow.
        longest = 1e3 * xp.linalg.solve(-self.generator, xp.ones(len(start) - 1)).max()
        spans = xp.where(time < 0, 0, xp.minimum(time, longest)).ravel()
        if tracing:
            matrices = jax.vmap(traced_transitions, (None, 0))(rates, spans)
            rows = (start[None, :, None] * matrices).sum(1)
        else:
            rows = np.array([start @ transitions(rates, span) for span in spans])
        rows = xp.where(time[..., None] < 0, 0, rows.reshape(*time.shape, len(start)))
        return self._if_valid(rows)

    def _exits(self) -> Values:
        return -self.generator.sum(axis=1)

    def _if_valid(self, values: Values) -> Values:
        """`values`, or NaN for a traced law that is invalid."""
        if not is_traced(self):
            return values
        chain = self.forms.get("chain") or checking.traced_chain(self.initial, self.generator)
        return jnp.where(checking.is_valid_chain(chain), values, jnp.nan)

    def similar(self, matrix: ArrayLike) -> "PhaseType":
        """The same law as `initial @ B` and `inv(B) @ generator @ B`. Rows of B must sum to 1."""
        law, matrix = self._concrete("similar")._representation(), real_array("matrix", matrix)
        if matrix.shape != law.generator.shape:
            raise InputError(f"matrix has shape {matrix.shape}; give {law.generator.shape}")
        sums = matrix.sum(axis=1)
        require("the sum of matrix", sums, np.abs(sums - 1) < 1e-12, "make each row sum to 1")
        if not np.linalg.cond(matrix) < 1e12:
            raise InputError("matrix is singular; give one that has an inverse")
        try:
            return phase_type(*law.transformed(matrix))
        except InputError as error:
            raise InputError(f"matrix leads to no Markov chain, for there {error}") from None

    def to_cf1(self) -> "PhaseType":
        """The same law as phases in series, with rates that never fall."""
        return self._converted("cf1")

    def to_monocyclic(self) -> "PhaseType":
        """The same law as feedback-Erlang blocks in series, with an Erlang tail if it needs one."""
        return self._converted("monocyclic")

    def to_cheapest(self) -> "PhaseType":
        """The representation that the default method draws from."""
        return self._converted("cheapest")

    def _converted(self, name: str) -> "PhaseType":
        found = find_forms(self._concrete("a conversion")._representation()).representations
        if name not in found:
            raise InputError(_METHODS[name][1])
        return _searched(found[name])

    def _representation(self) -> Representation:
        return Representation(*(np.asarray(part, np.float64) for part in self.source))

    def _concrete(self, what: str) -> Self:
        if is_traced(self):
            raise InputError(f"{what} runs on the host; call it outside jit, vmap and grad")
        self.validate()
        return self


def phase_type(
    initial: ArrayLike,
    generator: ArrayLike | None = None,
    *,
    form: str | None = None,
    rates: ArrayLike | None = None,
    lengths: ArrayLike | None = None,
    feedback: ArrayLike | None = None,
    matrix_exponential: bool = False,
) -> PhaseType:
    """A phase-type law of up to 2,048 phases, from its sub-generator or from a special form.

    The representation that is cheapest to draw from is searched for here, and used by default.
    `initial` and `generator` may be traced, but the chain is then played as it is given.

    Args:
        initial: The chance of each phase, or for a hyper-Erlang form of each branch. What it lacks
            of 1 is a mass at zero.
        generator: The sub-generator. A row sum above 0 from rounding to four decimals is set to 0.
        form: In place of `generator`: "hyper-erlang", "cf1" or "monocyclic".
        rates, lengths, feedback: The form's, with one entry for each branch, phase or block.
        matrix_exponential: Allows entries of any sign, and converts to a Markovian form.

    Returns:
        A model for `jaxsim.sample`, with `moment`, `pdf`, `cdf`, `cost` and conversions.

    >>> import jaxsim
    >>> law = jaxsim.phase_type([0.5, 0.5], form="hyper-erlang", rates=[1, 4], lengths=[1, 2])
    >>> float(law.moment(1))
    0.75
    """
    if (form is None) == (generator is None):
        raise InputError("give generator, or else form with its rates, but not both")
    if form is None and any(part is not None for part in (rates, lengths, feedback)):
        raise InputError("rates, lengths and feedback belong to a form; remove them, or set form")
    if form or matrix_exponential:
        initial, generator = folded((initial, generator))
        rates, lengths, feedback = folded((rates, lengths, feedback))
    if is_traced((initial, generator, rates, lengths, feedback)):
        if form or matrix_exponential:
            raise InputError("a form is built on the host; to trace rates, pass generator")
        source = checking.from_traced(jnp.asarray(initial, float), jnp.asarray(generator, float))
        forms = {"chain": checking.traced_chain(*source)}
        return PhaseType(initial=source[0], generator=source[1], forms=forms, source=source)
    if form is not None:
        return _searched(checking.from_form(form, initial, rates, lengths, feedback))
    read = checking.from_matrix_exponential if matrix_exponential else checking.from_matrix
    return _searched(read(initial, generator))


def _clipped(values: Values, high: float = np.inf) -> Values:
    """Removes rounding outside 0 to `high`. A plain clip would halve the derivative at an end."""
    if not is_traced(values):
        return values.clip(0, high)
    return values + jax.lax.stop_gradient(values.clip(0, high) - values)


def _searched(law: Representation) -> PhaseType:
    initial, generator = (np.array(part) for part in law)
    forms = dict(find_forms(law).forms)
    return PhaseType(initial=initial, generator=generator, forms=forms, source=(law[0], law[1]))
