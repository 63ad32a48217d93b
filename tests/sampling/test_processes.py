"""Real processes: several devices, several hosts on the loopback interface, and signals."""

import json
import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import jaxsim
from tests.laws import CONFIGS, KEY

pytestmark = pytest.mark.slow

WEB = CONFIGS / "web_service.toml"
N = 40_000


@pytest.fixture(scope="module")
def wanted():
    return np.asarray(jaxsim.sample(KEY, jaxsim.load(WEB), N).states)


@pytest.fixture
def start(tmp_path, tmp_path_factory):
    started = []
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path_factory.getbasetemp() / "compiled")}
    cache["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"

    def call(*flags, n=N, environment=None):
        flags = [
            "sample",
            WEB,
            "-n",
            n,
            "--chunk",
            256,
            "--json",
            "--out",
            tmp_path / "run",
            *flags,
        ]
        command, pipe = [sys.executable, "-m", "jaxsim", *map(str, flags)], subprocess.PIPE
        variables = os.environ | cache | (environment or {})
        started.append(
            subprocess.Popen(command, stdout=pipe, stderr=pipe, text=True, env=variables)
        )
        return started[-1]

    yield call
    for process in started:
        process.kill()
        process.communicate()


def finish(process):
    out, error = process.communicate(timeout=240)
    assert process.returncode == 0, error
    return out


def await_chunks(folder, count, process, pattern="chunk-*"):
    deadline = time.monotonic() + 240
    while len(list(folder.glob(pattern))) < count:
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.002)


def address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


@pytest.mark.parametrize("devices", [2, 8])
def test_any_number_of_devices_gives_the_same_samples(start, tmp_path, wanted, devices):
    finish(start("--devices", devices, n=N - 3))
    assert np.array_equal(jaxsim.open_run(tmp_path / "run").states, wanted[:-3])
    assert (tmp_path / "run" / f"chunk-{0:010d}-{256 * devices:010d}.npz").exists()


def test_kills_at_random_moments_lose_nothing(start, tmp_path, wanted):
    folder, random = tmp_path / "run", np.random.default_rng(0)
    for attempt, sign in enumerate((signal.SIGKILL, signal.SIGKILL, signal.SIGINT)):
        process = start(n=10**8)
        await_chunks(folder, len(list(folder.glob("chunk-*"))) + random.integers(1, 20), process)
        time.sleep(random.uniform(0, 0.01))
        process.send_signal(sign)
        error = process.communicate(timeout=60)[1]
        assert process.returncode == (-9, -9, 130)[attempt] and "Traceback" not in error
    assert "damaged" not in start().communicate(timeout=240)[1]
    stored = np.concatenate([chunk.states for chunk in jaxsim.open_run(folder).chunks()])
    assert np.array_equal(stored[:N], wanted)


def test_two_hosts_found_through_slurm_share_a_run(start, tmp_path, wanted):
    slurm = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "localhost", "SLURM_NTASKS": "2"}
    flags = "--distributed", "--coordinator", address()
    hosts = [
        start(*flags, environment=slurm | {"SLURM_PROCID": i, "SLURM_LOCALID": i}) for i in "01"
    ]
    first, second = map(finish, hosts)
    assert json.loads(first)["metrics"]["queue_length"]["mean"] == pytest.approx(
        wanted.mean(axis=0)
    )
    assert second == "" and np.array_equal(jaxsim.open_run(tmp_path / "run").states, wanted)


@pytest.mark.parametrize("lost", [0, 1])
def test_losing_a_host_ends_the_other_and_the_run_resumes(start, command, tmp_path, wanted, lost):
    flags = "--coordinator", address(), "--processes", 2, "--host-timeout", 4, "--process-id"
    hosts = [start(*flags, index, n=10**9) for index in range(2)]
    for pattern in ("chunk-00*", "chunk-05*"):
        await_chunks(tmp_path / "run", 1, hosts[0], pattern)
    hosts[lost].kill()
    hosts[1 - lost].communicate(timeout=120)
    assert hosts[1 - lost].returncode != 0
    assert command("sample", WEB, "-n", N, "--out", tmp_path / "run")[0] == 0
    chunks = jaxsim.open_run(tmp_path / "run").chunks()
    assert np.array_equal(np.concatenate([chunk.states for chunk in chunks])[:N], wanted)


def test_distributed_without_a_launcher_is_refused(command, monkeypatch):
    for variable in ("SLURM_PROCID", "OMPI_COMM_WORLD_SIZE"):
        monkeypatch.delenv(variable, raising=False)
    code, _, error = command("sample", WEB, "--distributed")
    assert code == 2 and "neither Slurm nor Open MPI" in error


def assert_interrupted(processes):
    for process in processes:
        process.terminate()
    for process in processes:
        error = process.communicate(timeout=30)[1]
        assert process.returncode == 130 and "interrupted" in error and "Traceback" not in error


def test_sigterm_ends_every_host_cleanly(start, tmp_path):
    flags = "--coordinator", address(), "--processes", 2, "--process-id"
    hosts = [start(*flags, index, n=10**9) for index in range(2)]
    for pattern in ("chunk-00*", "chunk-05*"):
        await_chunks(tmp_path / "run", 1, hosts[0], pattern)
    assert_interrupted(hosts)
    assert sum(len(chunk.states) for chunk in jaxsim.open_run(tmp_path / "run").chunks())


def test_sigterm_ends_a_host_that_waits_for_the_others(start):
    coordinator = address()
    host = start("--coordinator", coordinator, "--processes", 2, "--process-id", 0)
    while True:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", int(coordinator.rpartition(":")[2]))) == 0:
                break
        assert host.poll() is None
        time.sleep(0.1)
    assert_interrupted([host])
