PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo quick test lint

demo: .venv/installed
	$(BIN)/ase-css md --water 512 --steps 1000 --solver css --accuracy fast --output demo --overwrite
	$(BIN)/ase-css rdf demo --intermolecular --output demo/rdf.csv --plot demo/rdf.png

test: .venv/installed-dev
	$(BIN)/pytest -q

quick: .venv/installed-dev
	$(BIN)/pytest -q -m "not slow"

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -e .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet -e ".[dev]"
	touch $@
