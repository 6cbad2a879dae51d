PYTHON ?= python3
BIN := .venv/bin

.PHONY: setup demo test test-slow lint experiments benchmark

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
	$(BIN)/lint-imports

experiments: setup
	$(BIN)/python -m synth.run

benchmark: setup
	$(BIN)/pip install --quiet --editable ".[benchmark]"
	$(BIN)/python -m benchmarks.update
	$(BIN)/python -m benchmarks.national
	$(BIN)/python -m benchmarks.delivery
	$(BIN)/python -m benchmarks.surface
	$(BIN)/python -m benchmarks.roads
	$(BIN)/python -m benchmarks.compression
	$(BIN)/python -m benchmarks.compression --huge
