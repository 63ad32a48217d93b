"""Standard output and error that cannot stop a command, whoever closes or fills them."""

import os
from collections.abc import Callable
from typing import TextIO


class GuardedStream:
    """Stands in for a stream. After a failure, which it keeps, it discards what is written."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream or open(os.devnull, "w")  # noqa: SIM115
        self._stream.reconfigure(errors="backslashreplace")  # type: ignore[attr-defined]
        self.failure: OSError | None = None

    def write(self, text: str) -> int:
        self._attempt(lambda: self._stream.write(text))
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def __getattr__(self, name: str) -> object:
        return getattr(self._stream, name)

    def _attempt(self, action: Callable[[], object]) -> None:
        try:
            action()
        except OSError as error:
            self.failure = self.failure or error
            # Python flushes the stream again as it ends.
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
