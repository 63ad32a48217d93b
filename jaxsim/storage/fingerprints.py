"""A digest of models that is the same in every process, so that a folder knows its own."""

import dataclasses
import hashlib
from collections.abc import Mapping, Set
from enum import Enum
from types import CodeType, FunctionType

import jax
import numpy as np
from jax.tree_util import PyTreeDef


class Fingerprint:
    """Of the leaves and the structure of a pytree.

    Attributes:
        is_complete: False if it holds a function, whose results may depend on more than its code.
    """

    def __init__(self, tree: object) -> None:
        self.is_complete = True
        self._known: dict[PyTreeDef, str] = {}
        self.digest = self._of(jax.tree.flatten(tree))

    def _of(self, value: object) -> str:
        if isinstance(value, PyTreeDef):  # the points of a sweep share a few
            if value not in self._known:
                self._known[value] = self._of((value.node_data(), value.children()))
            return self._known[value]
        return hashlib.sha256(repr(self._parts(value)).encode()).hexdigest()[:32]

    def _parts(self, value: object) -> object:
        if value is None or isinstance(value, str | bytes | int | float | Enum):
            return value
        if isinstance(value, type):
            return value.__name__
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return value.shape, value.dtype.name, hashlib.sha256(value.tobytes()).hexdigest()
        if isinstance(value, list | tuple):
            return [self._of(item) for item in value]
        if isinstance(value, Mapping):
            return [self._of(item) for item in value.items()]
        if isinstance(value, Set):
            return sorted(self._of(item) for item in value)
        if dataclasses.is_dataclass(value):
            compared = [field.name for field in dataclasses.fields(value) if field.compare]
            return type(value).__name__, [self._of(getattr(value, name)) for name in compared]
        self.is_complete = False
        if isinstance(value, FunctionType):
            return self._of(value.__code__)
        if isinstance(value, CodeType):
            return self._of((value.co_code, value.co_consts, value.co_names))
        return type(value).__name__
