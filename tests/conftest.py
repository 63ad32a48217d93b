import jax
import pytest
from hypothesis import HealthCheck, settings

from jaxsim.cli.main import run

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=30,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def command(capsys):
    """Runs the command line in this process, and gives its exit code and its two outputs."""

    def call(*arguments):
        with jax.enable_x64(True):
            code = run([str(argument) for argument in arguments])
        return code, *capsys.readouterr()

    return call
