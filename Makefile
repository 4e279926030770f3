PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test lint docs stub benchmark

demo: .venv/.product
	$(BIN)/snnpl demo

test: .venv/.test
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.test
	$(BIN)/sphinx-build --fail-on-warning --quiet docs build/docs

stub: .venv/.test
	$(BIN)/python -m snnpl_dask.api.stub

benchmark: .venv/.product
	for name in fit models kriging stderr ingest application; do $(BIN)/python -m pipelines.benchmarks.$$name || exit; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[test]'
	$(INSTALL) --no-deps --upgrade --target .venv/share/dask-operator dask-kubernetes==2026.3.0
	touch $@ .venv/.product
