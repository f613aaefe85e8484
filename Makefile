PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Python compiles a module when it is first imported, and most are never imported.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --editable
PYTEST := $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder
# Those of tests/compiles.py, the slowest first.
PROGRAMS := melt_svsd layered_svsd_vecchia layered_svsd smoothed_svsd

.PHONY: demo test test-long quick checks install wheel docs ready cmdstan

demo: $(VENV)/installed
	$(BIN)/snowstan demo --out demo

test:
	$(MAKE) --no-print-directory -j2 ready
	$(PYTEST) -m "not long"

# What comes before the tests. With the compiles done, no test waits for another's.
ready: cmdstan checks $(PROGRAMS:%=compile-%)

test-long: cmdstan
	$(PYTEST) -m long

# Needs no CmdStan. tests/conftest.py says what is left out.
quick: checks
	$(PYTEST) --quick -m "not long" -rfE

checks: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

cmdstan: $(VENV)/installed-test
	$(BIN)/snowstan setup

compile-%: cmdstan
	$(BIN)/python -c "from snowstan.toolchain.compile import compile_model; \
	  compile_model('stan/$*.stan', 'kernel')"

wheel: $(VENV)/installed-wheel
	$(BIN)/python scripts/build_wheel.py

docs: $(VENV)/installed-docs
	$(BIN)/sphinx-build -W --keep-going -q -d .doctrees docs site

install: $(VENV)/installed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(INSTALL) .
	touch $@

# With the extra of that name.
$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(INSTALL) '.[$*]'
	touch $@ $(VENV)/installed
