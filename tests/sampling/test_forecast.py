import time

import pytest

import jaxsim
from jaxsim.cli import display
from jaxsim.sampling import forecast
from tests.laws import CONFIGS, KEY, WORKLOADS


def test_check_forecasts_the_horizon_of_a_sample():
    model = jaxsim.load(CONFIGS / "tandem.toml")
    report, horizon = jaxsim.check(model), jaxsim.sample(KEY, model, 512).horizon.mean()
    assert report.forecast.complete and horizon / 3 < report.forecast.horizon < 3 * horizon
    assert "A sample takes about" in str(report)
    assert jaxsim.check(jaxsim.load(CONFIGS / "jackson.toml")).forecast is None


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_long_run_is_announced_before_it_begins_with_its_cause(monkeypatch):
    monkeypatch.setattr(forecast, "LONG_SECONDS", 0)
    model = jaxsim.load(WORKLOADS / "three_tier.toml")
    with pytest.raises(UserWarning, match=r"rates are far apart.*cache.*capacity.*analyse"):
        jaxsim.sample(KEY, model, 10**6, method="monotone")


def test_piped_progress_writes_a_line_now_and_then(monkeypatch, capsys):
    monkeypatch.setattr(display, "LINE_SECONDS", 0.01)
    written = ""
    with display.progress_bar("sampling", 10) as progress:
        progress.advance(3)
        progress.say("horizon 4,096")
        for _ in range(1000):
            time.sleep(0.01)
            if "horizon" in (written := written + capsys.readouterr().err):
                break
    assert "3 of 10 done" in written and "horizon 4,096" in written
