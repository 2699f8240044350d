PYTHON ?= python3
BIN := .venv/bin
# Python compiles and keeps the modules it imports, which takes minutes less than pip compiling them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: train test test-slow test-all lint

train: .venv/installed
	$(BIN)/mfgtf train --problem=ot --dim=2 --out=runs/ot

test: .venv/installed
	$(BIN)/pytest -n 2 --dist loadgroup -m "not slow and not long"

test-slow: .venv/installed
	$(BIN)/pytest -n 2 --dist loadgroup -m slow

# Also the examples, an experiment, jobs of two workers and the serving guide's commands: one to two hours.
# They run in three parts, since a process runs out of memory maps after some thirty solves.
LONG := $(BIN)/pytest -n 2 --dist loadgroup -m long
FIRST := test_examples.py or test_families.py or test_games.py
SECOND := test_resuming.py or test_vehicles.py
test-all: .venv/older/installed
	$(MAKE) test
	$(MAKE) test-slow
	$(LONG) -k "$(FIRST)"
	$(LONG) -k "$(SECOND)"
	$(LONG) -k "not ($(FIRST) or $(SECOND))"

# TF Serving trails TensorFlow, so with this environment in place the tests also load exports two releases back.
# It has the newest pandas too, which the table reader is tried with.
.venv/older/installed: .venv/installed
	$(PYTHON) -m venv .venv/older
	.venv/older/bin/pip install --quiet --no-compile pandas "tensorflow==$$($(BIN)/python -c "import importlib.metadata as m; \
		major, minor = m.version('tensorflow').split('.')[:2]; print(f'{major}.{int(minor) - 2}.*')")"
	touch $@

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/installed: setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	touch $@
