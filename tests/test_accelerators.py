"""What would go wrong only on a GPU or a TPU, as seen in lowered programs or with a mock."""

import json
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

import jaxsim
from jaxsim.diagrams.weights import plan_walk
from tests.laws import CONFIGS, KEY, ROOT


def lowered(function, *arguments):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


def queue_length(rate):
    queue = jaxsim.Queue("desk", capacity=2, arrival_rate=rate, service_rate=2.0)
    return jaxsim.expectation(KEY, jaxsim.open_network([queue]), jnp.sum, 64, throw=False)


def phase_type_figures(rate):
    law = jaxsim.phase_type(jnp.array([0.5, 0.5]), rate * jnp.array([[-2.0, 1.0], [0.0, -1.0]]))
    return law.moment(2) + law.cdf(1.0) + law.pdf(1.0)


def discrete_moment(weight):
    return jaxsim.discrete(jnp.array([1.0, weight, 3.0])).moment(2)


@pytest.mark.parametrize("function", [queue_length, phase_type_figures, discrete_moment])
def test_matrix_products_keep_every_bit(function):
    products = re.findall(r"stablehlo\.dot_general.*", lowered(jax.value_and_grad(function), 1.0))
    assert products
    assert [line for line in products if "HIGHEST, HIGHEST" not in line] == []


def test_a_diagrams_weights_are_added_in_a_fixed_order():
    graph = jaxsim.Diagram.complete(
        [range(6)] * 4, lambda k, total, x: total + x, 0, 5, limit=5
    ).graph
    text = lowered(lambda weights: plan_walk(graph, None, weights), jnp.zeros((4, 6)))
    scatters = re.findall(r'"stablehlo\.scatter".*?stablehlo\.return', text, re.DOTALL)
    additions = [scatter for scatter in scatters if "stablehlo.add" in scatter]
    assert additions and all("unique_indices = true" in scatter for scatter in additions)


ON_BACKEND = """
import sys, jax
from jaxsim.cli.main import main
backend = sys.argv.pop(1)
jax.default_backend = lambda: backend
try:
    main()
finally:
    print("x64", jax.config.jax_enable_x64, file=sys.stderr)
"""


def on_backend(backend, *arguments):
    command = [sys.executable, "-c", ON_BACKEND, backend, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=ROOT)


@pytest.mark.parametrize(("backend", "x64"), [("tpu", False), ("gpu", True)])
@pytest.mark.slow
def test_the_command_uses_float64_except_on_a_tpu(backend, x64):
    done = on_backend(backend, "sample", CONFIGS / "weather.toml", "-n", 100)
    assert done.returncode == 0 and f"x64 {x64}" in done.stderr


def test_a_tpu_refuses_a_tight_bracket_with_a_remedy_for_the_command():
    done = on_backend("tpu", "sample", CONFIGS / "squirrel.toml", "--set", "epsilon=1e-7")
    assert done.returncode == 2
    assert "epsilon" in done.stderr and "JAX_PLATFORMS=cpu" in done.stderr


@pytest.mark.slow
def test_the_solver_keeps_float64_beside_a_tpu():
    arguments = "solve", CONFIGS / "weather.toml", "--json"
    tpu, cpu = (json.loads(on_backend(name, *arguments).stdout) for name in ("tpu", "cpu"))
    assert tpu["metrics"] == cpu["metrics"]
