PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Two workers whose BLAS threads spin for the same cores are several times slower.
# A worker that runs out of tests takes some of the other's, so neither idles at the end.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal

.PHONY: demo docs test test-all lint

demo: $(VENV)/.installed
	$(BIN)/gmala compare warped

# It builds out/site, and fails on a broken link.
docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build --strict

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow"

# `make test-all ONLY=slow` leaves out what `make test` has run.
test-all: $(VENV)/.installed-dev
	$(PYTEST) -m "$(ONLY)"

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed
