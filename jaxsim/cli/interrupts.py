"""Ends the process on Ctrl-C or SIGTERM, wherever it is.

`KeyboardInterrupt` would not do: a garbage collector's callback swallows it, and it is not raised
until a compiled call returns. This module loads before anything else, so it imports very little.
"""

import _thread
import os
import signal
import sys

INTERRUPTED = 130
#: The run folder of the command in progress, if it has begun one.
run_folders: list[object] = []
#: The files that it has finished.
written_files: list[object] = []

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_ending = _thread.allocate_lock()
_CLEAR_LINE_AND_SHOW_CURSOR = "\r\x1b[2K\x1b[?25h"


def end_on_signals() -> None:
    """Also where they were ignored, as a script's background job inherits no SIGINT."""
    for request in _SIGNALS:
        signal.signal(request, _handle)
    if os.name == "posix":
        reading, writing = os.pipe()
        os.set_blocking(writing, False)
        signal.set_wakeup_fd(writing, warn_on_full_buffer=False)
        _thread.start_new_thread(_watch, (reading,))


def _handle(*_: object) -> None:
    for request in _SIGNALS:  # a second call in this thread would wait for the first for ever
        signal.signal(request, lambda *_: None)
    _end()


def _watch(pipe: int) -> None:
    """Python runs a handler only in the main thread, which may be busy in compiled code."""
    while numbers := os.read(pipe, 1):
        if numbers[0] in _SIGNALS:
            _end()


def _end() -> None:
    """The main thread may hold the lock of any import or stream, so this uses neither."""
    _ending.acquire()
    try:
        try:
            os.write(2, _message().encode(errors="backslashreplace"))
        finally:
            _call_if_loaded("jaxsim.core.files", "discard_partial_files")
            _call_if_loaded("jaxsim.sampling.hosts", "let_others_stop")
            _call_if_loaded("jaxsim.core.files", "discard_partial_files")
    finally:
        os._exit(INTERRUPTED)


def _message() -> str:
    if run_folders:
        kept = f"{run_folders[0]} keeps what was drawn, and the same command resumes"
    elif written_files:
        kept = f"kept {' and '.join(map(str, written_files))}"
    else:
        kept = "nothing was kept"
    kept = "".join(char if char.isprintable() else "?" for char in kept)
    may_show_bar = os.isatty(2) and os.environ.get("TERM") != "dumb"
    return f"{_CLEAR_LINE_AND_SHOW_CURSOR if may_show_bar else ''}interrupted; {kept}\n"


def _call_if_loaded(module: str, name: str) -> None:
    if function := getattr(sys.modules.get(module), name, None):
        function()
