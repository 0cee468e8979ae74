VENV ?= .venv
PYTHON ?= python3
BIN := $(abspath $(VENV))/bin
# torch comes first, and pinned. On Linux its default build carries several GB of CUDA libraries; to avoid
# them, point PIP_INDEX_URL or PIP_FIND_LINKS at a CPU build of this version.
TORCH ?= torch==2.13.0

.PHONY: demo test lint wheel bench paper
.SECONDARY:

demo: $(VENV)/.has-plot
	mkdir -p output
	cd output && MPLBACKEND=Agg $(BIN)/python ../examples/elliptic.py

test: $(VENV)/.has-test
	$(BIN)/python -m pytest

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

wheel: $(VENV)/.has-lint
	PYTHON=$(PYTHON) TORCH=$(TORCH) bash .ci/check-install $(BIN)/python

bench: $(VENV)/.has-bench
	MPLBACKEND=Agg $(BIN)/python -m benchmarks.run
	$(BIN)/python -m benchmarks.accuracy

paper: $(VENV)/.has-bench
	MPLBACKEND=Agg $(BIN)/python -m benchmarks.paper

$(VENV)/.has-torch:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(TORCH)
	touch $@

$(VENV)/.has-%: pyproject.toml $(VENV)/.has-torch
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
