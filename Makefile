PYTHON ?= python3
BIN := .venv/bin

.PHONY: train test lint

train: .venv/installed
	$(BIN)/mfgtf train --problem=ot --dim=2 --out=runs/ot

test: .venv/installed
	$(BIN)/pytest -n 2 --dist loadgroup

# TF Serving trails TensorFlow, so with this environment in place the tests also load exports two releases back.
.venv/older/installed: .venv/installed
	$(PYTHON) -m venv .venv/older
	.venv/older/bin/pip install --quiet "tensorflow==$$($(BIN)/python -c "import importlib.metadata as m; \
		major, minor = m.version('tensorflow').split('.')[:2]; print(f'{major}.{int(minor) - 2}.*')")"
	touch $@

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@
