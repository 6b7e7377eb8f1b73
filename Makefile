PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-avx2 test-sse2 lint benchmark

run: .venv/runtime
	$(BIN)/pyrossm run configs/nile.yaml --out results/nile --overwrite

# One thread for each test process: the tensors are small, and more would only compete.
test: .venv/dev
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 8 --dist worksteal -q

# The tests as on an older x86-64 processor, where the kernels and every library round otherwise.
test-avx2:
	PYROSSM_CPU_CAPABILITY=avx2 ATEN_CPU_CAPABILITY=avx2 MKL_ENABLE_INSTRUCTIONS=AVX2 \
	OPENBLAS_CORETYPE=Haswell NPY_DISABLE_CPU_FEATURES="X86_V4 AVX512_ICL AVX512_SPR" $(MAKE) test

test-sse2:
	PYROSSM_CPU_CAPABILITY=sse2 ATEN_CPU_CAPABILITY=default MKL_CBWR=COMPATIBLE \
	OPENBLAS_CORETYPE=Nehalem NPY_DISABLE_CPU_FEATURES="X86_V3 X86_V4 AVX512_ICL AVX512_SPR" \
	GLIBC_TUNABLES=glibc.cpu.hwcaps=-AVX2,-FMA $(MAKE) test

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/benchmark
	$(BIN)/python -m experiments.benchmark

RECENT := -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null
INSTALL := $(BIN)/python -m pip install --quiet -c constraints.txt -e

ifeq ($(shell $(BIN)/python $(RECENT) && echo usable),usable)
.venv/runtime: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(BIN)/python -m ensurepip --default-pip
	$(INSTALL) .
	touch $@
else
# There is no environment, or its Python is gone or too old. A new one is kept only if it works.
.PHONY: .venv/runtime
.venv/runtime:
	@$(PYTHON) $(RECENT) || { \
	  found=$$($(PYTHON) --version 2>&1) || found="not installed"; \
	  echo "pyrossm needs Python 3.11 or later, but $(PYTHON) is $$found." >&2; \
	  echo "Name a newer one, as in: make PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv --clear .venv && $(INSTALL) . || { rm -rf .venv; exit 1; }
	touch $@
endif

.venv/dev .venv/benchmark: .venv/%: .venv/runtime
	$(INSTALL) '.[$*]'
	touch $@
