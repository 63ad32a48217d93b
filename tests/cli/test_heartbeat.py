import queue
import sys
import threading

import pytest

from jaxsim.cli import app, display


def test_every_stage_of_a_command_writes_lines_at_one_pace(monkeypatch):
    lines, waits, wait = queue.Queue(), set(), threading.Event.wait

    def short_wait(event, seconds=None):
        waits.add(seconds)
        return wait(event, seconds and 0.001)

    def until_a_line_has(text):
        while text not in lines.get(timeout=60):
            pass

    def command(arguments):
        until_a_line_has("working: after")
        with display.progress_bar("sampling", 10):
            until_a_line_has("sampling: 0 of 10")
        until_a_line_has("working: after")
        return 0

    monkeypatch.setattr(threading.Event, "wait", short_wait)
    monkeypatch.setattr(display, "print", lambda line, **_: lines.put(line), raising=False)
    monkeypatch.setattr(app, "run_command", command)
    monkeypatch.setattr(sys, "argv", ["jaxsim"])
    # The entry point would change these for the whole process.
    monkeypatch.setattr(app.gc, "freeze", lambda: None)
    for module, name in (sys, "stdout"), (sys, "stderr"), (app.warnings, "showwarning"):
        monkeypatch.setattr(module, name, getattr(module, name))
    with pytest.raises(SystemExit):
        app.run_process()
    assert waits - {None} == {10}
