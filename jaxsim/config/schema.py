"""The shape of a model file's tables, and plain words for what is wrong with one."""

import difflib
import inspect
import re
from collections.abc import Callable, Iterable
from typing import Annotated, Any, ClassVar, Self, TypeVar, get_args

import pydantic
from pydantic import BeforeValidator, Discriminator, Tag

from jaxsim.config.reading import AmbiguousFloat, AmbiguousText, TomlTable
from jaxsim.core.errors import InputError, shown, unknown
from jaxsim.core.model import Model

T = TypeVar("T")


def fold(word: T) -> T | str:
    """A key or a keyword in its usual spelling, whatever its letter case."""
    return re.sub(r"[\s-]+", "_", word.strip().lower()) if isinstance(word, str) else word


def _number(value: object) -> object:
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


def _count(value: object) -> object:
    if isinstance(value, AmbiguousFloat | AmbiguousText):
        small = int(float(value))
        raise ValueError(f"{small}.000 is ambiguous as a count: write {small}, or {small}000")
    return _number(value)


def _name(value: object) -> object:
    if isinstance(value, int) and not isinstance(value, bool):
        return str(value)
    return value.strip() if isinstance(value, str) else value


Number = Annotated[float, BeforeValidator(_number)]
Count = Annotated[int, BeforeValidator(_count)]
Name = Annotated[str, BeforeValidator(_name)]
Keyword = Annotated[str, BeforeValidator(fold)]


def either(plain: Any, table: Any, container: Any = dict) -> object:
    """A plain value, or a table or list, with only the error that applies to it. `container` is
    the type of the second form, or a test for it."""
    is_table = (
        container if inspect.isfunction(container) else lambda value: isinstance(value, container)
    )
    tagged = Annotated[plain, Tag("<plain>")] | Annotated[table, Tag("<table>")]
    tag_of = Discriminator(lambda value: "<table>" if is_table(value) else "<plain>")
    return Annotated[tagged, tag_of]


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


class UnknownKeyError(InputError):
    """The second argument is the key, which may belong in another table."""

    def __str__(self) -> str:
        return str(self.args[0])


class Schema(pydantic.BaseModel):
    """A table of a model file. Keys may be in any letter case."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, defer_build=True)
    #: Shown to whoever writes a plain value in place of the table.
    example: ClassVar[str] = ""

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: object) -> object:
        if not isinstance(table, dict):
            if cls.example and not isinstance(table, cls):
                raise ValueError(f"write a table, such as {cls.example}")
            return table
        table = fold_keys(table)
        for key in table:
            if key not in cls.model_fields:
                raise cls.unknown_key(key, table)
        return table

    @classmethod
    def unknown_key(cls, key: str, table: TomlTable) -> InputError:
        """The error for a key of `table` that is none of the fields."""
        _refuse_a_time_for_a_rate(key, cls.model_fields)
        error = unknown("key", key, cls.model_fields)
        is_misspelt = difflib.get_close_matches(key[:100], cls.model_fields, cutoff=0.85)
        return error if is_misspelt else UnknownKeyError(str(error), key)

    @classmethod
    def parse(cls, table: TomlTable) -> Self:
        """The validated table, or an `InputError` for the first thing wrong with it."""
        try:
            return cls.model_validate(table)
        except pydantic.ValidationError as error:
            raise InputError(_explain(error, table, cls)) from None

    def given(self) -> dict[str, Any]:
        """The values as keyword arguments. A key that is None takes the constructor's default."""
        return {key: value for key, value in self if value is not None and key != "kind"}


class ModelFile(Schema):
    """The top table of a file of one kind. Its keys are its constructor's arguments."""

    constructor: ClassVar[Callable[..., Model]]
    kind: Keyword

    def build(self) -> Model:
        """The model. Its constructor checks what the values mean."""
        return type(self).constructor(**self.given())


def _refuse_a_time_for_a_rate(key: str, known: Iterable[str]) -> None:
    """Its nearest key is the rate, and a plain rename would change the model."""
    if subject := re.sub("^(mean|avg|average)_|inter_?|_(time|mean|duration|interval)s?$", "", key):
        rate = "rate" if subject in ("time", "mean", "duration") else f"{subject}_rate"
        if rate in known and (subject != key or rate == "rate"):
            raise InputError(
                f"unknown key {shown(key)}; give {rate} = 1 / time, "
                "so that a time of 0.5 is a rate of 2"
            )


def fold_keys(table: TomlTable) -> TomlTable:
    """The table with its keys in their usual spelling."""
    folded: TomlTable = {}
    for key, value in table.items():
        if fold(key) in folded:
            raise InputError(f"key {shown(fold(key))} is given twice; remove one")
        folded[fold(key)] = value
    return folded


def _home_of(key: str, top: type[Schema], table: TomlTable) -> str | None:
    """Where a key belongs, if it is one that the top lacks, or one of a list of tables there."""
    if key in top.model_fields:
        is_given = _value_at(table, key) is not None
        return None if is_given else "at the top of the file, above the first line in brackets"
    for name, field in top.model_fields.items():
        for entry in get_args(field.annotation):
            if key in getattr(entry, "model_fields", ()):
                brackets = f"[[{name}]]" if field.annotation == list[entry] else f"[{name}]"  # type: ignore[valid-type]
                return f"under {brackets}"
    return None


def _explain(errors: pydantic.ValidationError, whole: TomlTable, top: type[Schema]) -> str:
    """Names the place as the file does: `queue 'web': routes.db`, or `transition[1][0]`."""
    table: object = whole
    error, place, key = errors.errors()[0], "", ""
    for part in error["loc"]:
        if part in ("<plain>", "<table>"):
            continue
        if isinstance(table, dict):
            key += f".{part}" if key else str(part)
            table = _value_at(table, part)
        elif isinstance(table, list) and isinstance(part, int):
            table = table[part]
            if isinstance(table, dict):
                name = _value_at(table, "name")
                place, key = f"{place}{key} {shown(name) if name else part + 1}: ", ""
            else:
                key += f"[{part}]"
    if error["type"] == "missing":
        return f"{place}{key} is missing; add it"
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, UnknownKeyError) and (home := _home_of(cause.args[1], top, whole)):
        cause = InputError(f"unknown key {shown(cause.args[1])} here; it belongs {home}")
    if isinstance(cause, InputError):
        return f"{place}{key + ': ' if key else ''}{cause}"
    remedy = cause or _REMEDIES.get(error["type"].partition("_")[0], error["msg"].lower())
    return f"{place}{key} is {shown(error['input'])}; {remedy}"


def _value_at(table: TomlTable, key: str | int) -> object:
    return next((value for name, value in table.items() if key in (name, fold(name))), None)
