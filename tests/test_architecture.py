import ast
import graphlib
import inspect
import re
import subprocess
import sys
from collections import Counter

import pytest

import jaxsim
from jaxsim import variates
from jaxsim.cftp.bound import Bound
from jaxsim.variates import classic
from tests.laws import ROOT

LAYERS = [
    {"core"},
    {"jaxprs"},
    {"variates"},
    {"cftp", "diagrams"},
    {"models"},
    {"estimates"},
    {"sampling"},
    {"simulation", "gradients"},
    {"times"},
    {"exact"},
    {"decisions"},
    {"config"},
    {"storage"},
    {"cli"},
]
HEIGHT = {package: height for height, layer in enumerate(LAYERS) for package in layer}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text())
    for path in (ROOT / "jaxsim").glob("*/**/*.py")
}


def imports(tree):
    """The package's own modules that one imports, even inside a function or for types alone."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            names = [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from filter(MODULES.__contains__, names)


def test_imports_point_down():
    def height(module):
        return HEIGHT[module.split(".")[1]]

    pairs = [(module, other) for module, tree in MODULES.items() for other in imports(tree)]
    assert len(pairs) > len(MODULES)
    assert [(module, other) for module, other in pairs if height(other) > height(module)] == []


def test_no_modules_import_each_other():
    graph = {module: set(imports(tree)) for module, tree in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_nothing_above_the_models_knows_a_class_of_network():
    classes = {"OpenNetwork", "ClosedNetwork", "CountedNetwork", "GeneralNetwork", "NetworkSpec"}
    known = [
        (module, alias.name)
        for module, tree in MODULES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and not module.startswith("jaxsim.models")
        for alias in node.names
        if alias.name in classes
    ]
    assert known == []


def test_no_two_classes_share_a_name():
    nodes = (node for tree in MODULES.values() for node in ast.walk(tree))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


@pytest.mark.parametrize("interface", [jaxsim.Model, Bound])
def test_interfaces_are_small(interface):
    public = [name for name in dir(interface) if not name.startswith("_")]
    assert len([name for name in public if callable(getattr(interface, name))]) <= 8


def test_few_annotations_hold_any():
    annotations = [
        ast.unparse(annotation)
        for tree in MODULES.values()
        for node in ast.walk(tree)
        for annotation in (getattr(node, "annotation", None), getattr(node, "returns", None))
        if annotation
    ]
    loose = [text for text in annotations if re.search(r"\bAny\b", text)]
    assert len(loose) < 0.08 * len(annotations)


def test_public_names_exist_and_are_documented():
    assert all(getattr(jaxsim, name).__doc__ for name in jaxsim.__all__)


@pytest.mark.parametrize("package", [jaxsim, variates, classic], ids=lambda p: p.__name__)
def test_public_functions_give_arguments_result_and_example(package):
    missing = []
    for name in package.__all__:
        function = getattr(package, name)
        if callable(function) and not inspect.isclass(function):
            prose, prompt, _ = function.__doc__.partition(">>>")
            words = {*re.findall(r"\w+", prose), *re.findall("Returns:", prose), prompt}
            wanted = [*inspect.signature(function).parameters, "Returns:", ">>>"]
            missing += [(name, word) for word in wanted if word not in words]
    assert missing == []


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
