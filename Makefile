PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long quick checks install

demo: $(VENV)/installed
	$(BIN)/snowstan demo --out demo

test: checks
	$(BIN)/snowstan setup
	$(BIN)/pytest -n 2 --dist loadfile -m "not long"

test-long: $(VENV)/installed-test
	$(BIN)/snowstan setup
	$(BIN)/pytest -n 2 --dist loadfile -m long

# Needs no CmdStan. tests/conftest.py says what is left out.
quick: checks
	$(BIN)/pytest -n 2 --dist loadfile --quick -m "not long" -rfE

checks: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(VENV)/installed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	touch $@ $(VENV)/installed
