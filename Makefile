PYTHON ?= python3
BIN := .venv/bin
END_TO_END := tests/test_docs.py tests/test_wheel.py tests/sampling/test_processes.py \
	tests/models/laws/test_ten_million_outcomes.py tests/simulation/test_coverage.py

.PHONY: demo test test-end-to-end lint benchmark notebooks check-notebooks

demo: .venv/installed
	$(BIN)/jaxsim sample configs/tandem.toml -n 1000000
	mkdir -p build
	$(BIN)/jaxsim sweep configs/squirrel.toml --set integrator=rk4 --param theta --log 1e-7 10 \
		--points 17 --metric hit_probability -n 256 --plot build/theta.png

test: lint
	$(BIN)/pytest -q -n 2 --dist loadfile $(addprefix --ignore=,$(END_TO_END))

test-end-to-end: .venv/installed
	$(BIN)/pytest -q -n 2 --dist loadfile $(END_TO_END)

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: .venv/installed
	$(BIN)/python -m pip install --quiet --editable ".[benchmark]"
	$(BIN)/python -m benchmarks

notebooks: .venv/installed
	for notebook in notebooks/*.ipynb; do $(BIN)/jupyter-execute --inplace $$notebook || exit 1; done

check-notebooks: .venv/installed
	ls notebooks/*.ipynb | NOTEBOOK_SIZE=small xargs -n 1 -P 2 $(BIN)/jupyter-execute

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
