"""The Boltzmann law on a combinatorial class, within a window of sizes."""

import functools
import math
from typing import ClassVar

import numpy as np

from jaxsim.core.abilities import Formula
from jaxsim.core.errors import InputError, unknown
from jaxsim.core.metric import Metric
from jaxsim.core.model import Method, Model
from jaxsim.core.pytree import pytree, static
from jaxsim.core.sampler import Sampler, Samples
from jaxsim.core.validation import positive_number, whole_number
from jaxsim.models.combinatorics import oracle
from jaxsim.models.combinatorics.automaton import automaton
from jaxsim.models.combinatorics.decoding import decode
from jaxsim.models.combinatorics.grammar import MAX_SIZE, Grammar, read_grammar
from jaxsim.models.combinatorics.rejection import WORD, Encoded, SizeRejection
from jaxsim.models.combinatorics.series import products, series

MAX_CHOICES = 1 << 27
#: Atoms made, rejected ones included, for each sample.
MAX_WORK = 3e7
_MOST_COUNTED, _COUNTING_WORK = 3000, 2e8
_MOST_SUMMED, _SUMMING_WORK = 30_000, 5e5


@pytree
class Boltzmann(Model):
    """An object of size n has weight `x^n`, if n is from `min_size` to `max_size`."""

    kind: ClassVar[str] = "boltzmann"

    specification: str = static()
    min_size: int = static()
    max_size: int = static()
    parameter: float | None = static()
    mean_size: float | None = static()

    @property
    def _grammar(self) -> Grammar:
        return read_grammar(self.specification)

    @property
    def x(self) -> float:
        """The parameter in use: as given, or tuned to `mean_size` or to the window's middle."""
        if self.parameter is not None:
            return self.parameter
        if self.mean_size is not None:
            return self.tune(self.mean_size)
        smallest, largest = self._grammar.smallest[0], self._grammar.largest[0]
        if smallest == largest:
            return 1.0
        middle = (max(self.min_size, smallest) + min(self.max_size, largest)) / 2
        return oracle.tune(self._grammar, min(max(middle, smallest + 0.25), largest - 0.25))

    def replace(self, **changes: object) -> "Boltzmann":
        """Every field is structure, so the copy is built and checked anew."""
        return boltzmann(**vars(Model.replace(self, **changes)))

    def describe(self) -> str:
        name = next(iter(self._grammar.names))[:40]
        return f"Boltzmann law on {name}, sizes {self.min_size:,} to {self.max_size:,}"

    def validate(self) -> None:
        smallest, largest = self._grammar.smallest[0], self._grammar.largest[0]
        whole_number("max_size", self.max_size, smallest, MAX_SIZE)
        whole_number("min_size", self.min_size, 0, int(min(self.max_size, largest)))
        if self.parameter is not None and self.mean_size is not None:
            raise InputError("parameter and mean_size each fix the other; remove one")
        if self.parameter is not None:
            self._oracle("parameter", self.parameter, 0)
        if self.mean_size is not None:
            self._checked_mean(self.mean_size)

    def _check_acceptance(self) -> None:
        if (law := self._size_law()) is None:
            return
        accepted = law[self.min_size :].sum()
        atoms = 1 + law @ np.arange(len(law)) + (1 - law.sum()) * self.max_size
        if not atoms <= accepted * MAX_WORK:
            raise InputError(
                f"an attempt has a size from min_size to max_size with probability {accepted:.2g}, "
                "which is too rare; widen the window, or leave the parameter to be tuned"
            )

    def methods(self) -> list[Method]:
        reason, check = "free Boltzmann draws, until one is in the window", self._check_acceptance
        return [Method("rejection", True, reason, sampler=self._sampler, validate=check)]

    def _sampler(self) -> Sampler:
        self._oracle("parameter", self.x, 0)
        if (choices := self._grammar.most_steps(self.max_size)) > MAX_CHOICES:
            raise InputError(f"one object can take over {MAX_CHOICES:,} choices; lower max_size")
        machine = automaton(self._grammar, self.x)
        return SizeRejection(machine, self.min_size, self.max_size, math.ceil(choices / WORD))

    def metrics(self) -> dict[str, Metric]:
        return {
            "size": Metric(lambda state: state.size, self.min_size, self.max_size),
            "too_small": Metric(lambda state: state.too_small, 0, math.inf if self.min_size else 0),
            "too_large": Metric(lambda state: state.too_large, 0),
        }

    def formula(self) -> Formula:
        if (law := self._size_law()) is None:
            raise InputError("max_size is too large to sum the series; lower it, or use sample")
        if not (accepted := law[self.min_size :].sum()) > 0:
            raise InputError("no object from min_size to max_size has weight; widen the window")
        return "sums of the series", {
            "size": (law * np.arange(len(law)))[self.min_size :].sum() / accepted,
            "too_small": law[: self.min_size].sum() / accepted,
            "too_large": max(0, 1 - law.sum()) / accepted,
        }

    def counts(self, size: int, name: str | None = None) -> list[int]:
        """How many objects have each size from 0 to `size`, in the first class or in `name`."""
        grammar, node = self._grammar, self._node(name)
        most = min(_MOST_COUNTED, int(math.sqrt(_COUNTING_WORK / (1 + products(grammar)))))
        size = whole_number("size", size, 0, most)
        counts = series(grammar, max(1, size + 1 - grammar.smallest[node]))[node].tolist()
        return ([0] * grammar.smallest[node] + counts)[: size + 1]

    def generating_function(self, x: float, name: str | None = None) -> float:
        """The sum of `x^size` over all the objects, whatever the window."""
        node, x = self._node(name), positive_number("x", x, or_zero=True)
        value = self._oracle("x", x, node).value(node).real
        with np.errstate(over="ignore"):
            return float(value * np.float64(x) ** self._grammar.smallest[node])

    def expected_size(self, x: float) -> float:
        """The mean size at `x`, whatever the window."""
        return self._oracle("x", x, 0).mean_size()

    def singularity(self, name: str | None = None) -> float:
        """The radius of convergence of the generating function; infinite for a finite class."""
        return oracle.singularity(self._grammar, self._node(name))

    def tune(self, mean_size: float) -> float:
        """The parameter at which `expected_size` is `mean_size`."""
        x = oracle.tune(self._grammar, wanted := self._checked_mean(mean_size))
        if not math.isclose(reached := self.expected_size(x), wanted, rel_tol=0.02):
            raise InputError(
                f"mean_size is {wanted:g}, but no parameter gives over {reached:.4g}; lower it"
            )
        return x

    def decode(self, samples: Samples) -> list[object]:
        """The objects: None for 1, a string for an atom, and a tuple for a product, a sequence or
        a multiset. Where alternatives could look alike, each is `(its position, its value)`."""
        states = getattr(samples, "states", None)
        if not isinstance(states, Encoded) or states.code.ndim != 2:
            raise InputError("samples must be the result of jaxsim.sample on this model")
        if not np.all(samples.coalesced):
            raise InputError("some samples reached max_horizon without an object; raise it")
        return decode(self._grammar, automaton(self._grammar, self.x), np.asarray(states.code))

    def _node(self, name: str | None) -> int:
        if name is not None and name not in self._grammar.names:
            raise unknown("class", name, self._grammar.names)
        return 0 if name is None else self._grammar.names[name]

    def _oracle(self, key: str, x: float, node: int) -> oracle.Oracle:
        x = positive_number(key, x, or_zero=key == "x")
        if found := oracle.evaluate(self._grammar, x, node):
            return found
        if x < (radius := oracle.singularity(self._grammar, node)) * (1 - 1e-12):
            raise InputError(f"{key} is {x:g}, where the generating function overflows; lower it")
        raise InputError(
            f"{key} is {x:.12g}, at or past the singularity {radius:.12g}; use a smaller value"
        )

    def _checked_mean(self, mean_size: float) -> float:
        mean_size = positive_number("mean_size", mean_size)
        smallest, largest = self._grammar.smallest[0], min(self._grammar.largest[0], MAX_SIZE + 1)
        if not smallest < mean_size < largest:
            raise InputError(
                f"mean_size is {mean_size:g}; use more than {smallest:,} and under {largest:,.0f}"
            )
        return mean_size

    def _size_law(self) -> np.ndarray | None:
        """The chance that an attempt has each size up to `max_size`, if that is quick to find."""
        grammar = self._grammar
        orders = int(min(self.max_size, grammar.largest[0])) + 1 - grammar.smallest[0]
        work = orders * (len(grammar.nodes) + products(grammar))
        if orders > _MOST_SUMMED or work > _SUMMING_WORK:
            return None
        total = self._oracle("parameter", self.x, 0).value(0).real
        law = np.r_[np.zeros(grammar.smallest[0]), _terms(grammar, orders, self.x) / total]
        return law if np.isfinite(law).all() else None


@functools.lru_cache(maxsize=16)
def _terms(grammar: Grammar, orders: int, x: float) -> np.ndarray:
    return series(grammar, orders, x)[0]


def boltzmann(
    specification: str,
    *,
    max_size: int,
    min_size: int = 0,
    parameter: float | None = None,
    mean_size: float | None = None,
) -> Boltzmann:
    """A Boltzmann sampler: objects of one size are equally likely, and size n has weight `x^n`.

    Args:
        specification: Rules such as `"T = Z + MSET2(T)"`. The first names the class to draw from.
        max_size, min_size: The window. An attempt that ends outside it is counted and rejected.
        parameter: The value of `x`, up to the singularity.
        mean_size: Tunes `x` so that an attempt has this mean size. With neither, `x` is tuned to
            the middle of the window.

    Returns:
        A model for `jaxsim.sample`. Its `decode` turns samples into nested tuples.

    >>> import jaxsim
    >>> trees = jaxsim.boltzmann("B = 1 + Z*B*B", max_size=50)
    >>> trees.counts(5), trees.singularity()
    ([1, 1, 2, 5, 14, 42], 0.25)
    """
    model = Boltzmann(
        specification=specification,
        min_size=whole_number("min_size", min_size, 0, MAX_SIZE),
        max_size=whole_number("max_size", max_size, 0, MAX_SIZE),
        parameter=None if parameter is None else positive_number("parameter", parameter),
        mean_size=None if mean_size is None else positive_number("mean_size", mean_size),
    )
    model.validate()
    return model
