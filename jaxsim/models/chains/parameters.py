"""What a user's own chains share: parameters that are reached by name, and metrics."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsim.core.derivatives import refuse_derivatives_in_closures
from jaxsim.core.errors import InputError, shown, unknown
from jaxsim.core.metric import Metric, user_metric
from jaxsim.core.model import Model
from jaxsim.core.pytree import is_traced
from jaxsim.core.validation import function, real_array, require

NamedFunctions = tuple[tuple[str, Callable[[Array], Array]], ...]


class ParameterisedModel(Model):
    """Its leaves are those of `parameters`. One is named by its path, such as "rates.decay"."""

    parameters: Any
    reported: NamedFunctions

    def validate(self) -> None:
        for name, leaf in named_parameters(self.parameters).items():
            values = real_array(name, leaf)
            require(name, values, np.isfinite(values), "use a finite number")

    def replace(self, **changes: object) -> Self:
        """A parameter's name may stand beside those of the fields."""
        model = self
        for name, value in changes.items():
            if name == "parameters":
                model = dataclasses.replace(model, parameters=checked_parameters(value))  # type: ignore[type-var]
            else:
                model = model.with_value(name, value)  # type: ignore[arg-type]
        return model

    def with_value(self, parameter: str, value: ArrayLike) -> Self:
        """With a parameter changed, or one entry of it, as in "couplings.0.1"."""
        leaves = named_parameters(self.parameters)
        fitting = [name for name in leaves if f"{parameter}.".startswith(f"{name}.")]
        if not fitting:
            raise unknown("parameter", parameter, leaves)
        name = max(fitting, key=len)
        shape, parts = np.shape(leaves[name]), parameter[len(name) :].split(".")[1:]
        index = tuple(int(part) for part in parts if part.isdecimal())
        if (
            len(index) != len(parts)
            or len(index) > len(shape)
            or any(map(int.__ge__, index, shape))
        ):
            raise InputError(f"parameter is {shown(parameter)}, but {name} has the shape {shape}")
        new = value if is_traced(value) else real_array(parameter, value)
        if np.ndim(new) and np.shape(new) != shape[len(index) :]:
            raise InputError(f"{parameter} must keep the shape {shape[len(index) :]}")
        if is_traced((new, leaves[name])):
            leaves[name] = jnp.asarray(leaves[name], float).at[index].set(new)
        else:
            leaves[name] = np.array(leaves[name], float)
            leaves[name][index] = new
        changed = jax.tree.unflatten(jax.tree.structure(self.parameters), leaves.values())
        return dataclasses.replace(self, parameters=changed)  # type: ignore[type-var]

    def _with_user_metrics(self, own: dict[str, Metric], state: np.ndarray) -> dict[str, Metric]:
        """The user's come first, and win where a name is the same."""
        given = {name: user_metric(value, state) for name, value in self.reported}
        return given | {name: metric for name, metric in own.items() if name not in given}


def named_parameters(parameters: object) -> dict[str, Any]:
    """A lone number or array is named "parameters"."""
    return {
        jax.tree_util.keystr(path, simple=True, separator=".") or "parameters": leaf
        for path, leaf in jax.tree.leaves_with_path(parameters)
    }


def checked_parameters(parameters: object) -> Any:
    """With every leaf an array of floats."""
    leaves = (
        jnp.asarray(leaf, float) if is_traced(leaf) else real_array(name, leaf)
        for name, leaf in named_parameters(parameters).items()
    )
    return jax.tree.unflatten(jax.tree.structure(parameters), leaves)


@dataclasses.dataclass(frozen=True)
class FrozenParameters:
    """Concrete parameters as a key, under which to keep what was worked out from them."""

    key: Hashable
    values: Any = dataclasses.field(compare=False)

    @staticmethod
    def of(parameters: object) -> "FrozenParameters":
        values = jax.tree.map(lambda leaf: np.array(leaf, np.float64), parameters)
        leaves, structure = jax.tree.flatten(values)
        return FrozenParameters((structure, *((a.shape, a.tobytes()) for a in leaves)), values)


def as_arrays(parameters: object) -> Any:
    """As a user's function gets them, so that it can index one with a traced number."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), parameters)


def check_log_weight(log_weight: Callable | None, state: np.ndarray, parameters: object) -> None:
    if log_weight is None:
        return
    if jax.eval_shape(function("log_weight", log_weight), state, parameters).shape:
        raise InputError("log_weight must return one number; sum it over the entries")
    refuse_derivatives_in_closures(log_weight, state, parameters)
