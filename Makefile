PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint benchmark

run: .venv/runtime
	$(BIN)/pyrossm run configs/nile.yaml --out results/nile --overwrite

# One thread for each test process: the tensors are small, and more would only compete.
test: .venv/dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal -q

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/benchmark
	$(BIN)/python -m experiments.benchmark

.venv/runtime: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

.venv/dev .venv/benchmark: .venv/%: .venv/runtime
	$(BIN)/pip install --quiet -c constraints.txt -e '.[$*]'
	touch $@
