# make run: the built-in spiral.  make test, make test-all, make lint, make benchmark: as they say.
RANKS ?= 2
export PATH := $(CURDIR)/.venv/bin:$(PATH)
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: run test test-all lint benchmark install

run: install
	$(BIN)/mpirun -n $(RANKS) $(BIN)/python -m fhn_dolfinx

test: .venv/with-test
	$(BIN)/python -m pytest -q -n 2 -m "not mpi and not slow"
	$(BIN)/python -m pytest -q -m "mpi and not slow"

test-all: test
	$(BIN)/python -m pytest -q -n 2 -m "slow and not mpi"
	$(BIN)/python -m pytest -q -m "slow and mpi"

lint: .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: install
	$(BIN)/python benchmarks/compare.py

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@test -x $(BIN)/python || { python=$$(sh scripts/find-python) && "$$python" -m venv .venv; }
	@echo "Installing into .venv (a minute or two)"
	$(PIP) --editable .
	@touch $@

.venv/with-%: .venv/installed
	$(PIP) --editable ".[$*]"
	@touch $@
