"""From the bytes of an XML file to its elements, safely; and JMT's way of nesting parameters."""

import codecs
import math
import re
from collections.abc import Iterator
from contextlib import suppress
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from jaxsim.core.errors import InputError, shown
from jaxsim.core.files import decode

MAX_BYTES, MAX_DEPTH, MAX_ELEMENTS = 1 << 25, 64, 1 << 20
_DECLARED = re.compile(rb"\s*<\?xml[^>]*?encoding\s*=\s*[\"']([\w.:-]+)[\"']")


class _ElementBuilder(ElementTree.TreeBuilder):
    depth = count = 0

    def start(self, tag: str, attributes: dict[str, str], /) -> Element:
        self.depth, self.count = self.depth + 1, self.count + 1
        if self.depth > MAX_DEPTH or self.count > MAX_ELEMENTS:
            raise InputError(
                f"its XML is over {MAX_DEPTH} levels deep, or has over {MAX_ELEMENTS:,} elements; "
                "save it again from JMT"
            )
        return super().start(tag.rpartition("}")[2], attributes)

    def end(self, tag: str, /) -> Element:
        self.depth -= 1
        return super().end(tag.rpartition("}")[2])


def parse(data: bytes) -> Element:
    """Entities and outside references can only be declared in a DOCTYPE, which JMT never writes."""
    text = _text(data).lstrip().rstrip("\x1a")
    if re.search("<!(DOCTYPE|ENTITY)", text, re.IGNORECASE):
        raise InputError(
            "its XML has a DOCTYPE, which could expand entities or read other files; remove it"
        )
    try:
        return ElementTree.XML(text, ElementTree.XMLParser(target=_ElementBuilder()))
    except ElementTree.ParseError as error:
        raise InputError(f"broken XML: {error}; save it again from JMT") from None


def _text(data: bytes) -> str:
    """A byte-order mark comes before the declaration, which an editor does not update."""
    if not (declared := _DECLARED.match(data)):
        return decode(data)
    try:
        name = codecs.lookup(declared[1].decode()).name
        text = data.decode(name)
        if name in ("iso8859-1", "cp1252"):
            with suppress(UnicodeError):  # accents in those are next to never valid UTF-8
                text = data.decode()
    except LookupError:
        raise InputError(
            f"its encoding {shown(declared[1].decode())} is unknown; save it in UTF-8"
        ) from None
    except UnicodeError:
        return decode(data)
    return text if text.lstrip().startswith("<?xml") else decode(data)


def lacking(
    feature: str, remedy: str = "remove it in JMT, or simulate the model there"
) -> InputError:
    return InputError(f"jaxsim has no {feature}; {remedy}")


def name_of(element: Element, attribute: str = "name") -> str:
    if not (name := element.get(attribute, "").strip()):
        raise InputError(f"<{element.tag}> has no {attribute}; save the file again from JMT")
    return name


def kind_of(parameter: Element) -> str:
    """The Java class of a parameter or a section, without its package."""
    return (parameter.get("classPath") or parameter.get("className") or "").rpartition(".")[2]


def parts(parameter: Element) -> list[Element]:
    return [child for child in parameter if child.tag in ("parameter", "subParameter")]


def text_of(parameter: Element) -> str:
    return (parameter.findtext("value") or "").strip()


def is_null(parameter: Element) -> bool:
    return text_of(parameter) == "null"


def leaves(parameter: Element) -> Iterator[str]:
    return ((value.text or "").strip() for value in parameter.iter("value"))


def number(text: str | None, what: str) -> float:
    try:
        if math.isfinite(value := float(text or "")) and "_" not in (text or ""):
            return value
    except ValueError:
        pass
    raise InputError(
        f"{what} is {shown(text or '')}, which is a placeholder or no number; put one there, "
        "with a point for decimals"
    )


def whole(text: str | None, what: str) -> int:
    if (value := number(text, what)) % 1:
        raise InputError(f"{what} is {shown(text)}; put a whole number there")
    return int(value)


def value_of(parameter: Element) -> float:
    return number(text_of(parameter), parameter.get("name", "a value"))


def by_class(parameter: Element, classes: list[str]) -> dict[str, Element]:
    """One or several `refClass` elements come before their value. With none, the order decides."""
    if parameter.find("refClass") is None:
        if len(parts(parameter)) not in (0, len(classes)):
            raise lacking("servers of several types")
        return dict(zip(classes, parts(parameter), strict=False))
    found, waiting = dict[str, Element](), list[str]()
    for child in parameter:
        if child.tag == "refClass":
            waiting.append((child.text or "").strip())
        elif child.tag == "subParameter":
            found |= dict.fromkeys(waiting, child)
            waiting = []
    return found
