"""The exceptions that users see, and the wording they share."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_LISTED = 12
X64_REMEDY = 'call jax.config.update("jax_enable_x64", True)'
#: For a run under `jit` that was refused as it began, where the host is not told why.
EPSILON_REMEDIES = f"If epsilon is too fine for float32, leave it out or raise it, or {X64_REMEDY}"


class InputError(ValueError):
    """A model, file or argument that cannot be used. The message names the key and the remedy."""


class NoGradientError(InputError):
    """A derivative was asked for that cannot be estimated."""

    def __str__(self) -> str:
        return f"{self.args[0]}; leave it out of the derivative, or pass gradient=False to sweep"


class BeyondCountsError(InputError):
    """A network that the samplers of queue lengths cannot take, though a general one may."""


class OversightWarning(UserWarning):
    """A model that is valid, but is probably not what its author meant."""


class CoalescenceError(RuntimeError):
    """A sample reached `max_horizon` without coalescing, so the batch would be biased."""


class OpenBoundError(CoalescenceError):
    """A trial showed that a bound will never close. The first argument says why."""

    def __str__(self) -> str:
        return f"no sample will coalesce, as {self.args[0]}; use jaxsim analyse"


class HostLostError(RuntimeError):
    """A process of the run went away before its share was counted."""


@contextmanager
def located(place: object) -> Iterator[None]:
    """Prefixes any `InputError` raised inside with the file or key that it concerns."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place}: {error.args[0]}") from None


def shown(value: object, width: int = 60) -> str:
    """A user's value, quoted and short enough for a one-line message."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among the known ones, with the nearest of them."""
    choices = list(known)
    if nearest := difflib.get_close_matches(str(name)[:100], choices, n=1):
        remedy = f"did you mean {shown(nearest[0])}?"
    elif choices:
        more = ", ..." if len(choices) > _LISTED else ""
        remedy = f"use one of {', '.join(map(shown, choices[:_LISTED]))}{more}"
    else:
        remedy = "remove it"
    return InputError(f"unknown {what} {shown(name)}; {remedy}")
