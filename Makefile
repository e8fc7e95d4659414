PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
LOWEST = $(VENV)-lowest

.PHONY: demo test test-all test-lowest targets lint wheel docs notebooks peers bench

demo: $(VENV)/.installed-core
	$(BIN)/jkrig demo

test: $(VENV)/.installed-test
	$(BIN)/pytest -n 2 -m "not slow"

test-all: test
	$(BIN)/pytest -n 2 -m "slow and not lengthy" --durations=20

test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/pytest -n 2 -m "not slow"

targets: $(VENV)/.installed-test
	$(BIN)/pytest -n 2 benchmarks/test_targets.py
	$(BIN)/pytest -n 2 -m lengthy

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

# pip cannot choose the lowest versions. The test tools are the newest that suit those.
$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/pip install --quiet uv
	$(LOWEST)/bin/uv pip compile --quiet --python $(LOWEST)/bin/python --resolution lowest-direct \
		--only-binary :all: --output-file $(LOWEST)/pins.txt pyproject.toml
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST)/bin/python \
		--constraints $(LOWEST)/pins.txt --editable ".[test]"
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet -e ".$(if $(filter core,$*),,[$*])"
	touch $@
