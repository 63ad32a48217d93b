import json
import os
import subprocess
import sys
import zipfile

import pytest

from tests.laws import CONFIGS, ROOT

pytestmark = pytest.mark.slow


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("jaxsim_cftp-*.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path / "site")
    assert (tmp_path / "site/jaxsim/config/examples/tandem.toml").exists()

    def jaxsim(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        command = [sys.executable, "-m", "jaxsim", *arguments]
        return subprocess.check_output(command, cwd=tmp_path, env=environment)

    jaxsim("examples")
    assert sorted(os.listdir(tmp_path / "configs")) == sorted(os.listdir(CONFIGS))
    assert json.loads(jaxsim("check", "configs/tandem.toml", "--json"))["method"] == "monotone"
