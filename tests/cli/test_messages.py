"""Slips in files and flags get a message that names their own remedy, and odd names work."""

import json
import re
import warnings
from pathlib import Path

import pytest

import jaxsim
from jaxsim.config.overrides import parse_settings
from jaxsim.core.errors import OversightWarning
from jaxsim.estimates.plots import fonts
from jaxsim.estimates.plots.figures import blank_figure, save_figure

STAFFING = Path(__file__).parents[2] / "configs" / "staffing.toml"


@pytest.fixture
def desk(tmp_path):
    def write(keys, name="desk"):
        text = f'kind = "open_network"\n[[queue]]\nname = "{name}"\n{keys}\n'
        (path := tmp_path / "model.toml").write_text(text, "utf-8")
        return path

    return write


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('service = { law = "lognormal", mean = 1, cv = 1 }', "'cv'.*scv.*the square of cv"),
        ('service = { law = "uniform", min = 1, max = 2 }', "'min'; give low and high$"),
        ('service = { law = "deterministic", value = 1 }', "'value'; give mean$"),
        ('service = { file = "t.csv" }', 'add law = "values"'),
        ("service = { low = 1, high = 2 }", 'add law = "uniform"'),
        ('service = { law = "triangular", low = 1, mode = 1.5 }', "unknown law 'triangular'"),
        ('service = { law = "values", file = "t.csv", values = [1, 2] }', "both .*keep one"),
        ("service = 0.9", 'service is 0.9; .*such as { law = "exponential", mean = 5 }'),
        ("service_rate = 2\npatience = 5", "patience is 5; .*such as { law"),
        ("service_rate = 2\nbreakdown = 5", "such as { up"),
        ("service_rate = 2\nperiod = 8", "'period' here; it belongs at the top"),
        ("service_rate = 2\ncustomers = { batch = 3 }", "'customers' here; it belongs at the top"),
        ("service_rate = 2\n[[region]]\nservers = 2", r"belongs under \[\[queue\]\]"),
        ("service_rate = 2\njoining = [100, 50]", "joining is .*probabilities(?!.*speeds)"),
        ("service_rate = 2\nspeeds = [1, 0]", "speeds is (?!.*joining)"),
    ],
)
def test_a_slip_in_a_file_names_its_remedy(desk, keys, message):
    with pytest.raises(jaxsim.InputError, match=message):
        jaxsim.load(desk(f"arrival_rate = 0.1\n{keys}"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--cost", "agents.server=25"], "did you mean 'agents.servers'"),
        (["--cost", "agents.servers=$25"], "write a plain number"),
        (["--within", "20", "--require", "service_level>=0,8"], "write a plain number"),
        (["--vary", "agents.servers=1..3", "--minimise", "waiting_time"], "--vary names .* twice"),
        (["--cost", "agents.servers=1", "--cost", "agents.servers=2"], "--cost names .* twice"),
    ],
)
def test_a_slip_in_a_flag_names_its_remedy(command, flags, message):
    code, _, error = command("optimise", STAFFING, "--vary", "agents.servers=20..24", *flags)
    assert code == 2 and re.search(message, error), error


def test_a_start_of_the_wrong_length_says_what_its_numbers_are(command, desk):
    model = desk(
        'arrival_rate = { a = 0.1, b = 0.1 }\nservice_rate = 2\nroutes = ["next"]\n'
        '[[queue]]\nname = "next"\nservice_rate = 2'
    )
    error = command("transient", model, "--until", 1, "--start", "[1,1]")[2]
    assert "give 4 (the customers of each class at the first queue" in error


def test_a_name_with_an_equals_sign_works_in_flags(command, desk):
    model = desk("arrival_rate = 1\nservice_rate = 2\ncapacity = 2", "a=b")
    flags = "--set", "a=b.servers=2", "--precision", "queue_length.a=b=1%", "--json"
    found = json.loads(command("analyse", model, *flags)[1])["metrics"]["queue_length"]
    assert found["mean"] == pytest.approx([(1 / 2 + 2 / 8) / (1 + 1 / 2 + 1 / 8)])
    flags = "--vary", "a=b.servers=1..2", "--cost", "a=b.servers=3", "--require", "queue_length<1"
    assert json.loads(command("optimise", model, *flags, "--json")[1])["design"] == {
        "a=b.servers": 1
    }


def test_an_equals_sign_outside_a_name_ends_the_key():
    settings = ["a=b.name=x.y=z", "c.routes.a=b=0.5", "c.routes={ d = 1 }", "c.name=a=b"]
    assert parse_settings(settings, {"queue": [{"name": "a=b"}]}) == {
        "a=b.name": "x.y=z",
        "c.routes.a=b": 0.5,
        "c.routes": {"d": 1},
        "c.name": "a=b",
    }


def two_stages(first, second, **more):
    routes = {first: {"doctor": 1.0}, "routine": {f"doctor/{second}": 0.5}}
    arriving = {first: 0.3, "routine": 0.4}
    triage = jaxsim.Queue("triage", arrival_rate=arriving, service_rate=2, routes=routes)
    return jaxsim.open_network([triage, jaxsim.Queue("doctor", service_rate=1)], **more)


def test_a_class_that_is_nearly_another_gets_a_warning():
    with pytest.warns(OversightWarning, match="'urgnet' is named only once.* nearly 'urgent'"):
        two_stages("urgent", "urgnet")
    with warnings.catch_warnings(action="error"):
        two_stages("urgent", "urgnet", classes=["urgent", "routine", "urgnet"])
        for pair in [("class1", "class2"), ("part_a", "part_b"), ("urgent", "nonurgent")]:
            two_stages(*pair)


def test_a_picture_falls_back_on_a_font_that_has_the_letters(tmp_path):
    figure = blank_figure(2, 1, "\u210a")  # not in the usual font, but Matplotlib brings one
    assert fonts.add_fonts(figure) == ""
    with warnings.catch_warnings(action="error", category=UserWarning):
        figure.savefig(tmp_path / "a.png")


def test_letters_that_no_font_has_get_a_warning(tmp_path, monkeypatch):
    monkeypatch.setattr(fonts, "_installed_fonts", list)
    with pytest.warns(UserWarning, match="no installed font has the letters '客服中心'"):
        save_figure(blank_figure(2, 1, "客服 中心"), tmp_path / "a.png")
