# Each target installs what it needs into .venv, and does so again only if pyproject.toml changes.
#
#   make demo        the main estimators on real data; saves demo.png
#   make test        the tests and docstring examples (ARGS="-k gauss" passes options on)
#   make test-bounds the engine's tests, with every index of a compiled loop checked
#   make lint        ruff and mypy
#   make docs        the manual, in docs/_build/html
#   make benchmark   timings beside the peers (ARGS="--help" lists the groups)

VENV ?= .venv
BIN := $(VENV)/bin
# The first interpreter that is recent enough. PYTHON=... names another.
PYTHON ?= $(shell for python in python3 python3.13 python3.12 python3.11 python; do \
	$$python -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null \
	&& echo $$python && break; done)
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --editable

.PHONY: demo test test-bounds lint docs benchmark

demo: $(VENV)/installed-plot
	$(BIN)/python examples/demo.py

# A file's tests stay in one worker, so that each loop is compiled once.
test: $(VENV)/installed-test
	$(BIN)/python -m pytest --quiet --numprocesses auto --maxprocesses 4 --dist loadfile $(ARGS)

# numba's cache does not record whether bounds were checked, so this run gets one of its own.
test-bounds:
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(VENV)/numba-bounds $(MAKE) test ARGS=tests/engine

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy skgeograph

docs: $(VENV)/installed-docs
	$(BIN)/python -m sphinx --fresh-env --fail-on-warning --quiet docs docs/_build/html
	@echo "The manual starts at docs/_build/html/index.html"

benchmark: $(VENV)/installed-benchmark
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/pip:
	$(if $(PYTHON),,$(error Python 3.11 or later was not found. Name one with PYTHON=/path/to/python))
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed-%: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[$*]'
	@touch $@

# Some peers have no wheel for some platforms. The benchmarks skip those that are absent.
$(VENV)/installed-benchmark: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[benchmark]' || $(INSTALL) '.[plot,dask]'
	@touch $@
