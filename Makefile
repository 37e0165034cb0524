PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Each worker takes seconds to import the libraries, so more than four cost more than they save.
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4

.PHONY: study test test-long test-oldest lint docs bench

study: $(VENV)/.run
	$(BIN)/tickloc run paper --out results/paper

test: $(VENV)/.dev
	$(PYTEST)

test-long: $(VENV)/.dev
	$(PYTEST) -m slow

# The quick tests of sim and scenarios, with every dependency at its declared lower bound.
test-oldest: $(VENV)/.dev
	$(PYTHON) -m venv --clear $(VENV)/oldest
	$(BIN)/python -m tests.lower_bounds > $(VENV)/oldest/bounds.txt
	$(VENV)/oldest/bin/python -m pip install --quiet --constraint $(VENV)/oldest/bounds.txt --editable ".[test]"
	$(VENV)/oldest/bin/pytest -q -n auto --maxprocesses 4 tests/sim tests/scenarios tests/released

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual, as site/index.html. A broken link or anchor fails it.
docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

bench: $(VENV)/.dev
	$(BIN)/python -m tests.benchmarks $(ONLY)

$(VENV)/.run: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.run
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
