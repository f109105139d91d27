# Each target sets up the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The CuPy that fits the oldest GPU and its driver, if any. CUDA 13 needs driver 580 and compute
# capability 7.5; CUDA 12 needs driver 525.
ifeq ($(origin GPU_EXTRA),undefined)
GPU_EXTRA := $(shell nvidia-smi --query-gpu=driver_version,compute_cap --format=csv,noheader \
	2>/dev/null | awk -F, '$$1+0 >= 525 { print ($$1+0 >= 580 && $$2+0 >= 7.5 ? "cuda13" : "cuda12") }' \
	| sort | head -n 1)
endif
GPU_CUPY := $(if $(GPU_EXTRA),$(VENV)/.cupy-$(GPU_EXTRA))
# Without a GPU, CuPy comes with only what the stand-in needs, where the stand-in can run.
TEST_CUPY := $(or $(GPU_CUPY),$(if $(filter Linux-x86_64,$(shell uname -s)-$(shell uname -m)),\
	$(VENV)/.cupy-stand-in))
# What `test`, `test-cupy` and `test-sanitized` run, as arguments for pytest.
TESTS ?=
CUPY_TESTS ?= -k cupy
SANITIZED_TESTS ?= -k numpy \
	tests/test_exchange.py tests/test_least_squares.py tests/test_compiled.py \
	tests/test_layouts.py tests/test_unmixing.py tests/test_probability.py
# The workers already fill the cores; threads within each would only spin.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4
CXX_SOURCES := $(shell find backends tests -name '*.h' -o -name '*.cpp' -o -name '*.cu' \
	-o -name '*.cuh')

.PHONY: demo test test-cupy test-sanitized lint format docs bench paper

demo: $(VENV)/.core $(GPU_CUPY)
	$(BIN)/mmv-gpu demo

test: $(VENV)/.dev $(TEST_CUPY)
	$(PYTEST) $(TESTS)

test-cupy: $(VENV)/.dev $(TEST_CUPY)
	$(PYTEST) -p cuda_stand_in.plugin -rfEs $(CUPY_TESTS)

test-sanitized: $(VENV)/.dev
	.ci/sanitize $(BIN)/python $(SANITIZED_TESTS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy --strict mmv_gpu backends benchmarks examples
	$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES)

format: $(VENV)/.dev
	$(BIN)/ruff format .
	$(BIN)/clang-format -i $(CXX_SOURCES)

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site \
		--doctree-dir build/doctrees . build/docs
	@echo "Open build/docs/index.html"

bench: $(VENV)/.bench $(TEST_CUPY)
	$(BIN)/python -m benchmarks.speed $(ARGS)

paper: $(VENV)/.bench
	$(BIN)/python -m benchmarks.paper $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# pip says nothing if the optional C++ fails to build, so `info` is asked.
$(VENV)/.core: pyproject.toml setup.py $(wildcard backends/native/*) | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	@$(BIN)/mmv-gpu info | grep '^CPU operations'
	touch $@

$(VENV)/.dev: pyproject.toml | $(VENV)/.core
	$(BIN)/python -m pip install --quiet -e ".[dev]"
	touch $@

$(VENV)/.docs: pyproject.toml | $(VENV)/.core
	$(BIN)/python -m pip install --quiet -e ".[docs]"
	touch $@

$(VENV)/.bench: pyproject.toml | $(VENV)/.core
	$(BIN)/python -m pip install --quiet -e ".[dev,bench]"
	touch $@

# A step of its own: PyTorch pins one CUDA, and pip would refuse to resolve it with the other.
# CuPy's two wheels hold the same files, so the one that is there goes first.
$(VENV)/.cupy-%: pyproject.toml | $(VENV)/.core
	rm -f $(VENV)/.cupy-*
	$(BIN)/python -m pip uninstall --quiet --quiet --yes cupy-cuda12x cupy-cuda13x
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
