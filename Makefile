PYTHON ?= python3
BIN := .venv/bin
QGIS_ENV ?= build/qgis-env
unexport QGIS_ENV  # it would start the plug-in's tests in `make test`, before its zip is built

.PHONY: setup demo test test-slow lint docs experiments benchmark qgis test-qgis

setup: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	$(BIN)/python -m compileall -q demassim
	touch $@

demo: setup
	$(BIN)/demassim demo -o demo --overwrite

test: setup
	$(BIN)/demassim compile
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile -m "not slow"

test-slow: setup
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile -m slow

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy qgis/demassim
	$(BIN)/lint-imports

docs: setup
	$(BIN)/pip install --quiet --editable ".[docs]"
	$(BIN)/mkdocs build

qgis:
	$(PYTHON) qgis/build.py dist/demassim-qgis.zip

test-qgis: setup qgis | $(QGIS_ENV)/bin/qgis_process
	$(BIN)/demassim compile
	QGIS_ENV="$(abspath $(QGIS_ENV))" $(BIN)/pytest tests/plugin

build/qgis-env/bin/qgis_process:
	micromamba create --yes --quiet --prefix "$(CURDIR)/build/qgis-env" --channel conda-forge qgis=3.44

experiments: setup
	$(BIN)/python -m synth.run

benchmark: setup
	$(BIN)/pip install --quiet --editable ".[benchmark]"
	$(BIN)/python -m benchmarks.update
	$(BIN)/python -m benchmarks.national
	$(BIN)/python -m benchmarks.delivery
	$(BIN)/python -m benchmarks.change
	$(BIN)/python -m benchmarks.network
	$(BIN)/python -m benchmarks.surface
	$(BIN)/python -m benchmarks.roads
	$(BIN)/python -m benchmarks.compression
	$(BIN)/python -m benchmarks.compression --huge
