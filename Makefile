PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
# uv installs the tests' 160 packages in seconds, and pip in minutes. Only pip reads pip's settings, such as a mirror.
QUICK_INSTALL = $(BIN)/uv pip install --quiet --python $(BIN)/python --constraint constraints.txt $(1) || $(INSTALL) $(1)
BENCHMARKS ?= fit raster first_run models kriging mapping choosing local stderr ingest application condensed vecchia conditional cube
LOWEST ?= build/lowest
KUBERNETES ?= build/kubernetes

# uv leaves Python to write bytecode, and without it every process of a test would compile its imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo kernels test test-kubernetes test-lowest lint docs refusals stub benchmark

demo: .venv/.product
	$(BIN)/snnpl demo

# Before the tests, whose processes would otherwise wait for each other to compile.
kernels: .venv/.test
	$(BIN)/snnpl compile

# In the order of their names: xdist would keep the files with few tests for last, and those are the slowest.
test: kernels
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

# The manifests on a real API server. Its programs are installed unless PATH has them.
test-kubernetes: $(if $(shell command -v kube-apiserver),,$(KUBERNETES)/.installed) .venv/.test
	PATH="$(abspath $(KUBERNETES))/bin:$$PATH" $(BIN)/pytest -m kubernetes tests/deploy/test_control_plane.py

# The tests with the lowest versions that pyproject.toml allows. TESTS holds arguments for pytest.
test-lowest: export NUMBA_CACHE_DIR = $(abspath $(LOWEST))/kernels
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/snnpl compile
	$(LOWEST)/bin/python -m pytest $(TESTS)

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.test
	$(BIN)/sphinx-build --fail-on-warning --quiet docs build/docs

refusals: .venv/.product
	$(BIN)/python -m docs.refusal_table

stub: .venv/.test
	$(BIN)/python -m snnpl_dask.api.stub

benchmark: .venv/.benchmark
	for name in $(BENCHMARKS); do $(BIN)/python -m pipelines.benchmarks.$$name || exit; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.benchmark: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[benchmark]'
	touch $@ .venv/.product

.venv/.test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) uv
	$(call QUICK_INSTALL,--editable '.[test]')
	$(call QUICK_INSTALL,--no-deps --upgrade --target .venv/share/dask-operator dask-kubernetes==2026.3.0)
	touch $@ .venv/.product

$(KUBERNETES)/.installed:
	@command -v micromamba > /dev/null || { echo "The Kubernetes tests need micromamba, to install their programs from conda-forge. Install it, or put etcd, kube-apiserver, kube-controller-manager and kubectl on PATH." >&2; exit 1; }
	micromamba create --yes --quiet --prefix "$(abspath $(KUBERNETES))" --override-channels --channel conda-forge \
		etcd kubernetes-server=1.34 kubernetes-client=1.34
	touch $@

$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	grep -v '^requires' $< | grep -oE '[A-Za-z0-9-]+(\[[a-z]+\])?>=[0-9.]+' | sed 's/\[.*\]//; s/>=/==/' > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/python -m pip install --quiet --disable-pip-version-check --constraint $(LOWEST)/lowest.txt --editable '.[test]'
	touch $@
