PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
PYTEST := $(BIN)/pytest -q -n auto --dist worksteal

.PHONY: demo test lint test-system test-install clean

demo: $(READY)
	$(BIN)/soup-agent demo

test: $(READY)
	$(PYTEST) -m "not system"

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Needs root, for mounts and loop devices in private namespaces.
test-system: $(READY)
	$(PYTEST) -m system

test-install: $(READY)
	sh tests/install.sh $(BIN)/python

clean:
	rm -rf $(VENV) build dist .hypothesis .*_cache

$(READY): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
