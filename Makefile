# make run: the built-in spiral.  make test, make lint, make benchmark: as they say.
RANKS ?= 2
export PATH := $(CURDIR)/.venv/bin:$(PATH)
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: run test lint benchmark install

run: install
	$(BIN)/mpirun -n $(RANKS) $(BIN)/python -m fhn_dolfinx

test: .venv/with-test
	$(BIN)/python -m pytest -q -n 2 -m "not mpi"
	$(BIN)/python -m pytest -q -m mpi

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
