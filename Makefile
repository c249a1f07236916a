PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-spark lint docs

demo: $(VENV)/installed
	$(BIN)/cdm-surveil demo

test: $(VENV)/installed-test
	$(BIN)/pytest -n 2 -m "not slow"

test-slow: $(VENV)/installed-test
	$(BIN)/pytest -n 2 -m slow

test-spark: $(VENV)/installed-test $(VENV)/installed-spark
	CDM_SURVEIL_TEST_SPARK=1 $(BIN)/pytest -m spark

lint: $(VENV)/installed-test $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed
	$(BIN)/python docs/generate.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
