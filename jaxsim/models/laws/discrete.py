"""A law on the indices 0, 1, 2, ..., given by weights."""

from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxsim.core.abilities import Formula
from jaxsim.core.arrays import Values, dot
from jaxsim.core.errors import InputError, unknown
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method, Model
from jaxsim.core.pytree import is_traced, pytree
from jaxsim.core.sampler import Shapes
from jaxsim.core.text import counted
from jaxsim.core.validation import check_weights, real_array, require
from jaxsim.variates.alias import MAX_OUTCOMES, alias_levels
from jaxsim.variates.discrete import (
    MAX_STEPS,
    Alias,
    DiscreteTable,
    discrete_table,
    huffman_comparisons,
    linear_comparisons,
)
from jaxsim.variates.stream import Stream, stream_of
from jaxsim.variates.tabled import Tabled, in_tiles
from jaxsim.variates.tabulation import tabulation_cost

METHODS = ("alias", "tabulation", "binary", "huffman", "linear", "rejection")
_ALIAS_TILE = 1 << 13
_REPORTED_OUTCOMES = 256
# Beyond this, `check` bounds the Huffman tree's cost by the entropy and does not build it.
_COSTED_OUTCOMES = 1 << 16
_SMALLEST_WEIGHT, _LARGEST_WEIGHT = 1e-37, 1e37


class _Indices(Tabled[DiscreteTable]):
    chunk = 1 << 18

    def __init__(self, method: str, weights: Values) -> None:
        self.method, self.weights = method, weights

    def tables(self) -> tuple[DiscreteTable, Array]:
        return discrete_table(self.method, self.weights)

    def one(self, tables: DiscreteTable, stream: Stream) -> Array:
        return tables.draw(stream)[0]

    def many(self, tables: DiscreteTable, root: Array, indices: Array) -> Array:
        if not isinstance(tables, Alias):
            return super().many(tables, root, indices)
        # A draw needs so few bits that all share one stream, which halves the work of the cipher.
        draw = partial(tables.table.draw_many, stream_of(root, 0), packed=tables.packed)
        return in_tiles(draw, indices, _ALIAS_TILE)

    def state_shape(self) -> Shapes:
        return jax.ShapeDtypeStruct((), jnp.int32)


@pytree
class Discrete(Model):
    """Index `i` has probability `weights[i] / sum(weights)`."""

    kind: ClassVar[str] = "discrete"

    weights: Values

    def replace(self, **changes: object) -> Self:
        if "weights" in changes:
            changes["weights"] = discrete(changes["weights"]).weights
        return Model.replace(self, **changes)

    def describe(self) -> str:
        return f"discrete law of {counted(len(self.weights), 'outcome')}"

    def validate(self) -> None:
        weights = check_weights("weights", self.weights)
        require("weights", weights, _fit_float32(weights), "build the law with jaxsim.discrete")

    def probabilities(self) -> Values:
        """The weights over their sum."""
        weights = self.weights if is_traced(self) else np.asarray(self.weights, np.float64)
        return weights / weights.sum()

    def cost(self, method: str) -> float:
        """The mean comparisons of one draw; for rejection, trials; for tabulation, look-ups."""
        if is_traced(self):
            raise InputError("cost runs on the host; call it outside jit, vmap and grad")
        law = np.asarray(self.probabilities())
        costs = {
            "alias": lambda: alias_levels(len(law)),
            "tabulation": lambda: tabulation_cost(law)[1],
            "binary": lambda: max(1, (len(law) - 1).bit_length()),
            "huffman": lambda: huffman_comparisons(law),
            "linear": lambda: linear_comparisons(law),
            "rejection": lambda: len(law) * law.max(),
        }
        if method not in costs:
            raise unknown("method", method, costs)
        return float(costs[method]())

    def methods(self) -> list[Method]:
        checked = [Method(name, True, "the weights are checked as it runs") for name in METHODS]
        return [
            replace(method, sampler=partial(_Indices, method.name, self.weights))
            for method in (checked if is_traced(self) else self._costed_methods)
        ]

    @cached_property
    def _costed_methods(self) -> list[Method]:
        law = np.asarray(self.probabilities())

        def costed(name: str, unit: str) -> Method:
            cost = self.cost(name)
            limit = f", over the limit of {MAX_STEPS:,}; use alias" * (cost > MAX_STEPS)
            return Method(name, not limit, f"{cost:,.4g} {unit}{'s' * (cost != 1)} a draw{limit}")

        if len(law) <= _COSTED_OUTCOMES:
            huffman = costed("huffman", "comparison")
        else:
            most = special.entr(law).sum() / np.log(2) + 1
            huffman = Method("huffman", True, f"under {most:.4g} comparisons a draw")
        cells, reads = tabulation_cost(law)
        table = f"{reads:.4g} look-up{'s' * (round(reads, 3) != 1)} in {counted(cells, 'cell')}"
        return [
            costed("alias", "comparison"),
            Method("tabulation", True, table + " and a table of fractions" * (reads > 1)),
            costed("binary", "comparison"),
            huffman,
            costed("linear", "comparison"),
            costed("rejection", "trial"),
        ]

    def metrics(self) -> dict[str, Metric]:
        count = len(self.weights)
        metrics = {"index": Metric(lambda state: state, 0, count - 1)}
        if count <= _REPORTED_OUTCOMES:
            metrics["probability"] = Metric(lambda state: state == np.arange(count), 0, 1)
        return metrics

    def formula(self) -> Formula:
        means = {"index": self.moment(1), "probability": self.probabilities()}
        return "normalised weights", {name: means[name] for name in self.metrics()}

    def moment(self, order: int) -> Values:
        """The mean of the index to this power."""
        return dot(self.probabilities(), np.arange(len(self.weights), dtype=float) ** order)


def discrete(weights: object) -> Discrete:
    """The law of an index from 0, drawn in proportion to its weight.

    Args:
        weights: Up to 2^26 numbers of any common scale. They may be traced.

    Returns:
        A model for `jaxsim.sample`, which can also serve as a lifetime in `jaxsim.matthes`.

    >>> import jaxsim
    >>> jaxsim.discrete([0, 1, 3]).probabilities().tolist()
    [0.0, 0.25, 0.75]
    """
    values = jnp.asarray(weights, float) if is_traced(weights) else real_array("weights", weights)
    if values.ndim != 1 or not 1 <= len(values) <= MAX_OUTCOMES:
        raise InputError(
            f"weights has shape {values.shape}; give a list of 1 to {MAX_OUTCOMES:,} numbers"
        )
    if is_traced(values):
        return Discrete(weights=values)
    weights = check_weights("weights", values)
    # The copy keeps later changes to the caller's array out. A power of two rescales exactly.
    shift = 0 if np.all(_fit_float32(weights)) else -np.frexp(weights.max())[1]
    return Discrete(weights=np.ldexp(weights, shift))


def _fit_float32(weights: np.ndarray) -> np.ndarray:
    return (weights == 0) | ((weights >= _SMALLEST_WEIGHT) & (weights <= _LARGEST_WEIGHT))
