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
test-all: .venv/older/installed
	$(MAKE) test
	$(MAKE) test-slow
	$(BIN)/pytest -n 2 --dist loadgroup -m long

# With this environment in place the tests also load exports in the TensorFlow of the compose file's server.
# It has the newest pandas too, which the table reader is tried with.
SERVER := $(shell sed -n 's|.*image: tensorflow/serving:||p' export/compose.yaml)
# The first Python that that release has no wheel for.
SERVER_LACKS := 3, 13
.venv/older/installed: .venv/installed export/compose.yaml
	$(PYTHON) -m venv .venv/older
	if $(PYTHON) -c 'import sys; sys.exit(sys.version_info >= ($(SERVER_LACKS)))'; \
	then .venv/older/bin/pip install --quiet --no-compile chardet pandas "tensorflow==$(SERVER)"; \
	else echo "TensorFlow $(SERVER) has no wheel for this Python, so the tests that need it are skipped."; \
	rm -r .venv/older/bin; fi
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
