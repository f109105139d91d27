# Each target sets up the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# With an NVIDIA driver present, CuPy gets its CUDA libraries and the tests run on the GPU too.
GPU_EXTRA ?= $(if $(shell command -v nvidia-smi),cuda13)
comma := ,
EXTRAS := dev$(if $(GPU_EXTRA),$(comma)$(GPU_EXTRA))

.PHONY: demo test lint bench paper

demo: $(VENV)/.core
	$(BIN)/mmv-gpu demo

test: $(VENV)/.dev
	@# The workers already fill the cores; threads within each would only spin.
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy --strict mmv_gpu backends benchmarks examples

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

paper: $(VENV)/.bench
	$(BIN)/python -m benchmarks.paper $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$(EXTRAS)]"
	touch $@

$(VENV)/.bench: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e ".[$(EXTRAS),bench]"
	touch $@
