"""Outputs spare the inputs, and pipes, full disks and Ctrl-C end a command cleanly."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
MODEL = """kind = "open_network"
[[queue]]
name = "desk"
arrival_rate = 0.0005
service = { law = "values", file = "mine.csv" }
"""
TIMES = "Seconds\n200\n31\n1250\n"
SWEEP = ["--param", "desk.arrival_rate", "--metric", "queue_length", "--linear", "1e-4", "2e-4"]


@pytest.fixture
def model(tmp_path):
    (tmp_path / "mine.csv").write_text(TIMES)
    (path := tmp_path / "model.toml").write_text(MODEL)
    return path


def test_the_count_and_the_mean_of_the_times_are_said(command, model):
    code, _, error = command("solve", model)
    assert code == 0 and "read 3 times from" in error
    assert "lines 2 to 4, with a mean of 493.667" in error


@pytest.mark.parametrize(
    "arguments",
    [
        *([name, "--csv"] for name in ("analyse", "check", "solve", "simulate", "paths", "sample")),
        ["sample", "--out"],
        ["sweep", *SWEEP, "--out"],
        ["transient", "--until", "1", "--csv"],
        ["optimise", "--vary", "desk.servers=1..2", "--csv"],
    ],
    ids=" ".join,
)
def test_no_command_writes_over_a_file_of_times(command, model, arguments):
    code, _, error = command(
        arguments[0], model, *arguments[1:], times := model.parent / "mine.csv"
    )
    assert code == 2 and "would replace the file of times" in error and "note" not in error
    assert times.read_text() == TIMES


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_links_and_spellings_do_not_hide_an_input(command, model, link, monkeypatch):
    monkeypatch.chdir(model.parent)
    link(model, "link.png")
    spelt = f"../{model.parent.name}/link.png"
    assert "would replace the model file" in command("solve", model, "--plot", spelt)[2]
    assert model.read_text() == MODEL


def test_two_outputs_do_not_share_a_file(command, model):
    out = model.parent / "out.csv"
    assert "the other output" in command("sample", model, "--out", out, "--csv", out)[2]


def test_convert_spares_its_source_even_when_forced(command, tmp_path):
    source = tmp_path / "model.jmva"
    source.write_text(
        text := '<model><parameters><classes><openclass name="a" rate="1"/></classes><stations>'
        '<listation name="q"><servicetimes><servicetime customerclass="a">0.5</servicetime>'
        '</servicetimes><visits><visit customerclass="a">1</visit></visits></listation>'
        "</stations></parameters></model>"
    )
    (link := tmp_path / "link.toml").symlink_to(source)
    assert "would replace the model file" in command("convert", source, link, "--force")[2]
    assert source.read_text() == text


def run(*arguments, **streams):
    command = [sys.executable, "-m", "jaxsim", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, text=True, timeout=120, **streams)


@pytest.mark.slow
def test_a_closed_pipe_loses_nothing(model):
    reading, writing = os.pipe()
    os.close(reading)
    done = run("solve", model, "--csv", model.parent / "out.csv", stdout=writing, stderr=writing)
    os.close(writing)
    assert done.returncode == 0 and "utilisation" in (model.parent / "out.csv").read_text()


@pytest.mark.parametrize(
    "arguments", [["check"], ["solve"], ["solve", "--json"], ["sweep", *SWEEP, "--points", "1"]]
)
def test_files_are_written_before_anything_is_printed(command, model, arguments, monkeypatch):
    out, was_there = model.parent / "out.csv", []
    monkeypatch.setattr(sys.stdout, "write", lambda text: text and was_there.append(out.exists()))
    assert command(arguments[0], model, *arguments[1:], "--csv", out)[0] == 0
    assert was_there and all(was_there)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no device that is always full")
def test_a_full_disk_gives_a_message():
    with open("/dev/full", "w") as full:
        done = run("--version", stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 2 and done.stderr.count("\n") == 1
    assert "cannot write to standard output" in done.stderr


INTERRUPTED = """
import gc, hashlib, os, pathlib, signal, sys, threading
from jaxsim.cli.main import main

def interrupt(*_):
    os.kill(os.getpid(), signal.SIGINT)

def in_a_collection():
    gc.callbacks.append(interrupt)
    gc.collect()

def in_a_compiled_call():
    threading.Timer(0.05, interrupt).start()
    hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)  # it would take many minutes

def in_a_write():
    from jaxsim.core.files import atomic_write
    with atomic_write(pathlib.Path(folder, "out.csv")):
        interrupt()

def again_and_again():
    while True:
        interrupt()

class AtFirstImport:
    def find_spec(self, name, *_):
        if name == "typer":
            globals()[moment]()

_, moment, folder = sys.argv
sys.meta_path.insert(0, AtFirstImport())
main()
"""


@pytest.mark.parametrize(
    "moment",
    ["interrupt", "in_a_collection", "in_a_compiled_call", "in_a_write", "again_and_again"],
)
def test_one_interrupt_ends_the_command_wherever_it_is(moment, tmp_path):
    command = [sys.executable, "-c", INTERRUPTED, moment, tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (130, "interrupted; nothing was kept\n")
    assert not list(tmp_path.iterdir())
