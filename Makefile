PYTHON ?= python3
JMT ?= ../shared/jmt
JMT_FLAGS ?=
BIN := .venv/bin
PYTEST := -m pytest -q -n 2 --dist loadfile
TEST_TOOLS := pytest pytest-xdist hypothesis ViennaRNA pandas xarray
# Most of a test's time goes to compiling, which these cut by a third. Newer JAX lacks the second.
LESS_OPTIMISED := --xla_backend_optimization_level=1
OLDER_GENERATOR := --xla_cpu_use_fusion_emitters=false
QUICK_COMPILER = XLA_FLAGS="$(LESS_OPTIMISED) $$(XLA_FLAGS=$(OLDER_GENERATOR) \
	$(BIN)/python -c 'import jax; jax.devices(); print("$(OLDER_GENERATOR)")' 2> /dev/null)"
DEPENDENCIES := import tomllib; \
	print(*tomllib.load(open("pyproject.toml", "rb"))["project"]["dependencies"])

.PHONY: demo test test-slow test-newest test-lowest check-gpu lint benchmark notebooks check-notebooks
.PHONY: docs check-jmt

demo: .venv/installed
	$(BIN)/jaxsim optimise configs/staffing.toml --vary agents.servers=1..60 --within 20 \
		--require "service_level>=0.8"
	mkdir -p build
	$(BIN)/jaxsim sweep configs/squirrel.toml --param theta --log 1e-7 10 \
		--points 17 --metric hit_probability -n 256 --plot build/theta.png

test: lint
	$(QUICK_COMPILER) $(BIN)/python $(PYTEST) -m "not slow"

test-slow: .venv/installed
	$(QUICK_COMPILER) $(BIN)/python $(PYTEST) --dist worksteal -m slow

test-newest: build/newest/installed
	build/newest/bin/python $(PYTEST) tests/storage/test_stored.py tests/cli tests/core tests/exact \
		tests/jaxprs tests/cftp/test_fused.py tests/times tests/decisions/test_transient.py \
		tests/gradients/test_in_time.py tests/gradients/test_own_chains.py \
	 -k "test_stored or not (slow or plain_chain)"

test-lowest: build/lowest/installed
	build/lowest/bin/jaxsim --help > /dev/null
	build/lowest/bin/python $(PYTEST) tests/cli tests/config tests/estimates tests/exact tests/jaxprs \
		-m "not slow"

check-gpu: build/gpu/installed
	JAX_PLATFORMS=cpu build/gpu/bin/python -m benchmarks.gpu

check-jmt: .venv/installed
	if [ -d "$(JMT)" ]; then $(BIN)/python -m benchmarks.jmt "$(JMT)" $(JMT_FLAGS); fi

docs: .venv/installed
	$(BIN)/mkdocs build

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/installed
	$(BIN)/python -m pip install --quiet --editable ".[benchmark]"
	$(BIN)/python -m benchmarks

notebooks: .venv/installed
	$(BIN)/python notebooks/execute.py notebooks/*.ipynb

check-notebooks: .venv/installed
	ls notebooks/*.ipynb | NOTEBOOK_SIZE=small xargs -n 1 -P 2 $(BIN)/jupyter-execute

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@

build/newest/installed: pyproject.toml
	$$(.ci/newest-python) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable . $(TEST_TOOLS)
	touch $@

build/lowest/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable . $(TEST_TOOLS) \
		$$($(PYTHON) -c '$(DEPENDENCIES)' | sed 's/>=/==/g')
	touch $@

# The GPU's compiler alone: no driver, and none of its large libraries.
build/gpu/installed: pyproject.toml
	$$(.ci/newest-python) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable . \
		jax-cuda13-plugin jax-cuda13-pjrt nvidia-cuda-nvcc nvidia-cuda-nvdisasm ViennaRNA
	touch $@
