"""What `--distributed` makes of a launcher's variables. Nothing here opens a socket."""

import os

import jax
import pytest

from jaxsim.core.errors import InputError
from jaxsim.sampling import hosts

SBATCH = {"SLURM_JOB_ID": "4097", "SLURM_NTASKS": "5", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}
SRUN = SBATCH | {
    "SLURM_STEP_NODELIST": "node[07-08,12],other",
    "SLURM_STEP_TASKS_PER_NODE": "1(x3),2",
    "SLURM_NODEID": "0",
}
SHARING = SRUN | {"SLURM_PROCID": "4", "SLURM_LOCALID": "1", "SLURM_NODEID": "3"}
MPI_5 = {
    "OMPI_COMM_WORLD_SIZE": "2",
    "OMPI_COMM_WORLD_RANK": "1",
    "OMPI_COMM_WORLD_LOCAL_SIZE": "1",
    "OMPI_COMM_WORLD_LOCAL_RANK": "0",
    "PMIX_NAMESPACE": "prterun-node07-1234@1",
}


@pytest.fixture
def join(monkeypatch):
    """The coordinator, count, index and GPUs that JAX would be started with."""
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *a, **k: calls.append((a, k)))
    monkeypatch.setattr(jax.config, "update", lambda name, value: None)

    def call(variables, coordinator=None):
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", variables)
            hosts.join(coordinator, None, None, 60)
        assert calls[-1][1]["cluster_detection_method"] == "deactivate"
        return calls[-1][0]

    return call


def test_a_task_alone_on_its_node_gets_every_gpu(join):
    assert join(SRUN) == ("node07:61441", 5, 0, None)


@pytest.mark.parametrize(
    ("variables", "gpus"),
    [
        ({}, [1]),
        ({"CUDA_VISIBLE_DEVICES": "4,5,6,7"}, [1, 3]),
        ({"CUDA_VISIBLE_DEVICES": "5"}, [0]),
        ({"CUDA_VISIBLE_DEVICES": "2,3", "SLURM_GPUS_PER_TASK": "2"}, None),
        ({"JAX_LOCAL_DEVICE_IDS": "2,3"}, None),
    ],
)
def test_tasks_on_one_node_share_its_gpus_out(join, variables, gpus):
    assert join(SHARING | variables) == ("node07:61441", 5, 4, gpus)


def test_open_mpi_5_works_on_one_node_or_with_a_coordinator(join):
    assert join(SBATCH | MPI_5, "node07:1234") == ("node07:1234", 2, 1, None)
    assert join(MPI_5 | {"OMPI_COMM_WORLD_LOCAL_SIZE": "2"})[0].startswith("127.0.0.1:")


@pytest.mark.parametrize(
    ("uri", "host"),
    [("tcp://192.0.2.1,192.0.2.2:34911", "192.0.2.1"), ("tcp6://[2001:db8::1]:4", "[2001:db8::1]")],
)
def test_open_mpi_4_names_the_coordinator(join, uri, host):
    variables = {"OMPI_MCA_orte_hnp_uri": f"1531576320.0;{uri}", "JAX_COORDINATOR_PORT": "99"}
    assert join(MPI_5 | variables)[0] == f"{host}:99"


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (SBATCH, "put srun before the command"),
        (MPI_5, "add --coordinator HOST:PORT"),
        ({"OMPI_COMM_WORLD_SIZE": "2"}, "OMPI_COMM_WORLD_RANK, which is not set"),
        (SRUN | {"SLURM_NTASKS": "many"}, "SLURM_NTASKS, which is 'many'"),
    ],
)
def test_what_is_missing_is_named(join, variables, message):
    with pytest.raises(InputError, match=message):
        join(variables)
