import ast
import subprocess
import sys

import jaxsim
from tests.laws import ROOT

LAYERS = [
    {"core"},
    {"variates"},
    {"cftp", "forward", "diagrams"},
    {"models"},
    {"analysis"},
    {"runs"},
    {"config"},
    {"cli"},
]
HEIGHT = {package: height for height, layer in enumerate(LAYERS) for package in layer}


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("jaxsim."))


def test_imports_point_down():
    upward = [
        (path.name, other)
        for package in HEIGHT
        for path in (ROOT / "jaxsim" / package).rglob("*.py")
        for other in imported_packages(path)
        if HEIGHT[other] > HEIGHT[package]
    ]
    assert upward == []


def test_public_names_exist_and_are_documented():
    assert all(getattr(jaxsim, name).__doc__ for name in jaxsim.__all__)


def test_import_changes_no_setting_and_starts_nothing():
    script = """
import sys, chex, jax
before = dict(jax.config.values)
import jaxsim
assert {name: jax.config.values[name] for name in before} == before
assert "matplotlib" not in sys.modules
jax.config.update("jax_num_cpu_devices", 2)  # refused once a backend has started
"""
    subprocess.run([sys.executable, "-c", script], check=True)
