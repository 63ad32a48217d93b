"""The folding of one RNA strand, a base pair at a time, from a start to a target."""

import functools
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxsim.core.abilities import Formula
from jaxsim.core.errors import InputError, unknown
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method, Model
from jaxsim.core.pytree import pytree, static
from jaxsim.core.sampler import Sampler
from jaxsim.core.validation import check_rates, require, whole_number
from jaxsim.diagrams.chain_paths import path_diagram
from jaxsim.diagrams.graph import MAX_LAYERS
from jaxsim.diagrams.hitting import PathDiagram
from jaxsim.models.rna.gillespie import Gillespie, Trajectory
from jaxsim.models.rna.jumps import OnDemand, Tabulated
from jaxsim.models.rna.landscape import RT, RULES, Landscape, listed, vienna
from jaxsim.models.rna.passage import Passage
from jaxsim.models.rna.structures import (
    MAX_STRUCTURES,
    read_sequence,
    read_structure,
    structure_count,
)

MAX_TIMES = 200


class HittingLaw(NamedTuple):
    """The exact law of the first passage.

    Attributes:
        mean, deviation: Of the time.
        jumps: Their mean number.
        by_time: The probability of a hit by each of the model's `times`.
        by_step: `[n]` is the probability of a hit within `n` jumps.
    """

    mean: float
    deviation: float
    jumps: float
    by_time: np.ndarray
    by_step: np.ndarray


@pytree
class Folding(Model):
    """A sample is one trajectory's first passage, as a `Trajectory`."""

    kind: ClassVar[str] = "rna"

    sequence: str = static()
    start: str = static()
    target: str = static()
    rates: str = static()
    times: tuple[float, ...] = static()

    def replace(self, **changes: object) -> "Folding":
        """Goes through the constructor, so that nothing unchecked can reach ViennaRNA."""
        return rna(**vars(Model.replace(self, **changes)))

    def describe(self) -> str:
        return f"RNA of {len(self.sequence):,} bases with {self.rates.capitalize()} rates"

    def validate(self) -> None:
        rna(**vars(self))

    def default_samples(self) -> int:
        return super().default_samples() if structure_count(self.sequence) else 100

    def methods(self) -> list[Method]:
        count = structure_count(self.sequence)
        reason = f"it has over {MAX_STRUCTURES:,} structures, too many to list"
        if count:
            reason = f"trajectories on a table of the moves of all {count:,} structures"
        on_host = "trajectories on the host, which finds moves as they arise"

        def method(name: str, fits: bool, why: str, jumps: type[Tabulated | OnDemand]) -> Method:
            def sampler() -> Sampler:
                return Gillespie(jumps(self.sequence, self.rates, self.target), self.start)

            return Method(name, fits, why, sampler=sampler, validate=vienna)

        return [
            method("table", bool(count), reason, Tabulated),
            method("on-demand", True, on_host, OnDemand),
        ]

    def metrics(self) -> dict[str, Metric]:
        most = 0 if self.start == self.target else math.inf

        def at_least(observed: Callable[[Trajectory], Array]) -> Metric:
            def value(end: Trajectory) -> Array:
                return jnp.where(end.censored, jnp.nan, observed(end))

            return Metric(value, 0, most, censored=(observed, value))

        def surely(end: Trajectory) -> Array:
            return end.hitting_time <= jnp.array(self.times)

        def possibly(end: Trajectory) -> Array:
            return end.elapsed <= jnp.array(self.times)

        def hit_by(end: Trajectory) -> Array:
            return jnp.where(surely(end) == possibly(end), surely(end), jnp.nan)

        metrics = {
            "hitting_time": at_least(lambda end: end.elapsed),
            "jumps": at_least(lambda end: end.jumps),
            "censored": Metric(lambda end: end.censored, 0, 1),
        }
        if self.times:
            labels = tuple(f"{time:g}" for time in self.times)
            metrics["hit_by"] = Metric(hit_by, 0, 1, labels=labels, censored=(surely, possibly))
        return metrics

    def formula(self) -> Formula:
        law = self.hitting_law()
        means = {"hitting_time": law.mean, "jumps": law.jumps, "censored": 0}
        name = f"first passage among {structure_count(self.sequence):,} structures"
        return name, {**means, "hit_by": law.by_time}

    def energy(self, structure: str) -> float:
        """A structure's free energy in kcal/mol."""
        checked = read_structure("structure", structure, self.sequence)
        return Landscape(self.sequence, self.rates).energy(checked)

    def moves(self, structure: str) -> dict[str, float]:
        """The rate from a structure to each of its neighbours."""
        checked = read_structure("structure", structure, self.sequence)
        return Landscape(self.sequence, self.rates).moves(checked)

    def hitting_law(self, steps: int = 0) -> HittingLaw:
        """The exact law, at the model's `times` and for up to `steps` jumps."""
        steps = whole_number("steps", steps, 0, MAX_LAYERS)
        if self.start == self.target:
            return HittingLaw(0.0, 0.0, 0.0, np.ones(len(self.times)), np.ones(steps + 1))
        if structure_count(self.sequence) is None:
            raise InputError(
                f"sequence has over {MAX_STRUCTURES:,} structures, too many for exact figures; use "
                "jaxsim paths (model.path_diagram) for bounds, or jaxsim sample"
            )
        passage, means = _solved(self.sequence, self.rates, self.start, self.target)
        return HittingLaw(*means, passage.by_time(np.array(self.times)), passage.by_step(steps))

    def path_diagram(
        self, steps: int, *, successors: int | None = None, nodes: int | None = None
    ) -> PathDiagram:
        """The folding paths of up to `steps` jumps, pruned as in `jaxsim.path_diagram`."""
        moves = Landscape(self.sequence, self.rates).moves
        ends = self.start, self.target
        return path_diagram(moves, *ends, steps, successors=successors, nodes=nodes)


@functools.lru_cache(maxsize=2)
def _solved(
    sequence: str, rule: str, start: str, target: str
) -> tuple[Passage, tuple[float, float, float]]:
    chain = listed(sequence, rule)
    passage = Passage(chain.rates, -chain.energies / RT, chain.number[start], chain.number[target])
    return passage, passage.means()


def rna(
    sequence: str, start: str, target: str, *, rates: str = "metropolis", times: ArrayLike = ()
) -> Folding:
    """The time that a strand takes to fold from `start` to `target`. It needs ViennaRNA.

    Args:
        sequence: Up to 1,000 bases. Lower case and T for U are accepted.
        start, target: Structures in dot-bracket form.
        rates: `"metropolis"`, `min(1, exp(-dE / RT))`, or `"kawasaki"`, `exp(-dE / 2RT)`.
        times: When to report the probability of having hit the target, as the metric `hit_by`.

    Returns:
        A model for `jaxsim.sample`, with `energy`, `moves`, `hitting_law` and `path_diagram`.

    >>> import jaxsim
    >>> hairpin = jaxsim.rna("gggaaaccc", ".........", "(((...)))")
    >>> hairpin.energy(hairpin.target)
    -1.2
    """
    sequence = read_sequence(sequence)
    if not isinstance(rates, str) or rates not in RULES:
        raise unknown("rates", rates, RULES)
    times = np.atleast_1d(check_rates("times", times))
    if times.ndim > 1 or len(times) > MAX_TIMES:
        raise InputError(f"times must be a list of up to {MAX_TIMES} numbers")
    require("times", times, times > 0, "use a number above 0")
    return Folding(
        sequence=sequence,
        start=read_structure("start", start, sequence),
        target=read_structure("target", target, sequence),
        rates=rates,
        times=tuple(times.tolist()),
    )
