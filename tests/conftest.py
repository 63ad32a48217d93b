import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

from jaxsim.cli.cache import cache_folder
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

# Most of the time goes to compiling, and many kernels recur in other modules, workers and targets.
jax.config.update(
    "jax_compilation_cache_dir",
    str(Path(__file__).parents[1] / "build" / "kernels" / cache_folder().name),
)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    """Commands that the tests start leave nothing in the user's cache folder."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True)
def _spare_the_collector():
    """JAX's caches hold millions of objects, which every full collection would walk again."""
    yield
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_code():
    """Linux lets a process map only 65,530 pieces of memory, and each kernel takes hundreds."""
    yield
    if (maps := Path("/proc/self/maps")).exists() and maps.read_bytes().count(b"\n") > 20_000:
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()


@pytest.fixture(scope="module")
def never_solved():
    """Small models are then sampled and swept as large ones are, not from their solved law."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxsim.models.chains.solved.MAX_STATES", 0)
        patch.setattr(
            "jaxsim.decisions.sweeping.planning._solving_is_cheaper", lambda *arguments: False
        )
        yield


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


@pytest.fixture
def compiled():
    """The names of the functions that XLA compiles from now on, in any thread."""
    names = []

    def record(event, seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(record)
    yield names
    jax.monitoring.unregister_event_duration_listener(record)
