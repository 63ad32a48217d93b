"""The shape of a model file's tables, and plain words for what is wrong with one."""

import re
import typing
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Tag,
    ValidationError,
    model_validator,
)

from jaxsim.core.errors import InputError, shown, unknown
from jaxsim.core.model import Model


def fold(word: Any) -> Any:
    """A key or a keyword in its usual spelling, whatever its letter case."""
    return re.sub(r"[\s-]+", "_", word.strip().lower()) if isinstance(word, str) else word


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("write a number")
    if isinstance(value, str):
        if re.fullmatch(r"\s*[-+]?[\d.]*,[\d.,]+\s*", value):
            raise ValueError("a comma is ambiguous: write decimals with a point, as in 0.5")
        try:
            return float(value.replace("\u2212", "-"))
        except ValueError:
            raise ValueError("write a number") from None
    return value


def _name(value: Any) -> Any:
    if isinstance(value, int) and not isinstance(value, bool):
        return str(value)
    return value.strip() if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(_number)]
Count = Annotated[int, BeforeValidator(_number)]
Name = Annotated[str, BeforeValidator(_name)]
Keyword = Annotated[str, BeforeValidator(fold)]


def either(plain: Any, table: Any, container: type = dict) -> Any:
    """A plain value, or a table or list, with only the error that applies to it."""
    tagged = Annotated[plain, Tag("<plain>")] | Annotated[table, Tag("<table>")]
    return Annotated[
        tagged, Discriminator(lambda v: "<table>" if isinstance(v, container) else "<plain>")
    ]


_REMEDIES = {
    "float": "write a number",
    "int": "write a whole number",
    "finite": "write a whole number",
    "bool": "write true or false",
    "string": "write text in quotes",
    "list": "write a list in square brackets, or [[tables]] with two brackets",
    "dict": "write a table, such as { name = 0.5 }",
    "model": "write a table of keys and values",
}


class Schema(BaseModel):
    """A table of a model file. Keys may be in any letter case."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        table = fold_keys(table)
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in table:
            if key not in known:
                raise unknown("key", key, known)
        return table

    @classmethod
    def parse(cls, table: dict[str, Any]) -> Self:
        """The validated table, or an `InputError` for the first thing wrong with it."""
        try:
            return cls.model_validate(table)
        except ValidationError as error:
            raise InputError(_explain(error.errors()[0], table)) from None


class ModelFile(Schema):
    """The top table of a file of one kind."""

    kind: Keyword

    def build(self) -> Model:
        """The model. Its constructor checks what the values mean."""
        raise NotImplementedError


def fold_keys(table: dict[str, Any]) -> dict[str, Any]:
    """The table with its keys in their usual spelling."""
    folded: dict[str, Any] = {}
    for key, value in table.items():
        if fold(key) in folded:
            raise InputError(f"key {shown(fold(key))} is given twice; remove one")
        folded[fold(key)] = value
    return folded


def _explain(error: typing.Mapping[str, Any], table: Any) -> str:
    """Names the place as the file does: `queue 'web': routes.db`, or `transition[1][0]`."""
    place, key = "", ""
    for part in error["loc"]:
        if part in ("<plain>", "<table>"):
            continue
        if isinstance(table, dict):
            key += f".{part}" if key else str(part)
            table = next(
                (value for name, value in table.items() if part in (name, fold(name))), None
            )
        elif isinstance(table, list) and isinstance(part, int):
            table = table[part]
            if isinstance(table, dict):
                name = next(
                    (value for label, value in table.items() if fold(label) == "name"), None
                )
                place, key = f"{place}{key} {shown(name) if name else part + 1}: ", ""
            else:
                key += f"[{part}]"
    if error["type"] == "missing":
        return f"{place}{key} is missing; add it"
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        return f"{place}{key + ': ' if key else ''}{cause}"
    remedy = cause or _REMEDIES.get(error["type"].partition("_")[0], error["msg"].lower())
    return f"{place}{key} is {shown(error['input'])}; {remedy}"
