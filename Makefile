VENV ?= .venv
PYTHON ?= python3
BIN := $(VENV)/bin
# MLServer pins its own dependencies, so it gets an environment of its own. The tests look for it here.
MLSERVER := $(VENV)/mlserver

.PHONY: demo test lint docs

demo: $(VENV)/.installed
	$(BIN)/robusteval demo

test: lint docs $(MLSERVER)/.installed
	$(BIN)/pytest -n 2 --dist worksteal

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/.installed-dev
	$(BIN)/zensical build --strict --clean

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed

$(MLSERVER)/.installed: tests/serving/mlserver/requirements.txt | $(BIN)/python
	$(BIN)/python -m venv $(MLSERVER)
	$(MLSERVER)/bin/python -m pip install --quiet --requirement $<
	touch $@
