PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test test-all targets lint wheel docs notebooks peers bench

demo: $(VENV)/.installed-core
	$(BIN)/jkrig demo

test: $(VENV)/.installed-test
	$(BIN)/pytest -n 2 -m "not slow"

test-all: test
	$(BIN)/pytest -n 2 -m slow --durations=20

targets: $(VENV)/.installed-test
	$(BIN)/pytest -n 2 benchmarks/test_targets.py

lint: $(VENV)/.installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel:
	PYTHON=$(PYTHON) bash .ci/check-wheel

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build

notebooks: $(VENV)/.installed-test
	$(BIN)/python notebooks/refresh.py

# Peers are several gigabytes, so `bench` skips those that `make peers` has not installed.
peers: $(VENV)/.installed-bench

bench: $(VENV)/.installed-core
	$(BIN)/python benchmarks/speed.py

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e ".$(if $(filter core,$*),,[$*])"
	touch $@
