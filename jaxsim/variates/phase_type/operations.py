"""What the generators share: their count of operations, and a product that cannot underflow."""

import math
from abc import abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsim.core.sampler import Shapes
from jaxsim.variates.stream import Stream
from jaxsim.variates.tabled import Tabled, Tables

#: A form is refused if a draw visits more phases than this on average.
MAX_MEAN_VISITS = 1e6
#: The cap on the loops of one draw.
MAX_VISITS = 1 << 30
# A uniform is at least 2^-33. Times two of them, a product above the floor is a normal float32.
_FLOOR, _SHIFT = 2.0**-50, 2.0**66

Count = Array | float


class Cost(NamedTuple):
    """The work of one draw, or its mean. Choosing a phase counts as one uniform."""

    phases: Any
    uniforms: Any
    logarithms: Any

    def plus(self, phases: Count = 0, uniforms: Count = 0, logarithms: Count = 0) -> "Cost":
        return Cost(self.phases + phases, self.uniforms + uniforms, self.logarithms + logarithms)


def first_choice() -> Cost:
    """The count once the first phase is chosen."""
    return Cost(jnp.int32(0), jnp.int32(1), jnp.int32(0))


class Product(NamedTuple):
    """A product of uniforms, as `value / _SHIFT ** shifts`."""

    value: Array
    shifts: Array

    @staticmethod
    def empty(shape: tuple[int, ...] = ()) -> "Product":
        return Product(jnp.ones(shape, float), jnp.zeros(shape, jnp.int32))

    def times(self, factor: Array) -> "Product":
        """Times one or two more uniforms. It rescales first, so `shifts` needs no new bits."""
        small = self.value < _FLOOR
        return Product(self.value * jnp.where(small, _SHIFT, 1) * factor, self.shifts + small)

    def erlang(self) -> Array:
        """The sum of one exponential of rate 1 for each factor, by a single logarithm."""
        return self.shifts.astype(float) * math.log(_SHIFT) - jnp.log(self.value)


class Generator(Tabled[Tables]):
    """A way to draw from one form of a law. The compiler drops the count where it goes unused."""

    @abstractmethod
    def counted(self, tables: Tables, stream: Stream) -> tuple[Array, Cost]:
        """A draw, and the operations that it took."""

    def one(self, tables: Tables, stream: Stream) -> Array:
        return self.counted(tables, stream)[0]

    def state_shape(self) -> Shapes:
        return jax.ShapeDtypeStruct((), jnp.result_type(float))
