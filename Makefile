PYTHON ?= python3
BIN := .venv/bin
# Small systems gain more from processes than from threads.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo quick test lint

demo: .venv/installed
	$(BIN)/ase-css md --water 512 --steps 1000 --output demo --overwrite
	$(BIN)/ase-css rdf demo --intermolecular --output demo/rdf.csv --plot demo/rdf.png

test: .venv/installed-dev
	$(PYTEST)

quick: .venv/installed-dev
	$(PYTEST) -m "not slow"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e .
	touch $@

.venv/installed-dev: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e ".[dev]"
	touch .venv/installed $@
