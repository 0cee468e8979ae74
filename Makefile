VENV ?= .venv
PYTHON ?= python3
BIN := $(abspath $(VENV))/bin
# torch comes first, and pinned. On Linux its default build carries several GB of CUDA libraries; to avoid
# them, point PIP_INDEX_URL or PIP_FIND_LINKS at a CPU build of this version.
TORCH ?= torch==2.13.0

.PHONY: demo test test-slow lint docs wheel bench paper
.SECONDARY:

demo: $(VENV)/.has-plot
	mkdir -p output
	cd output && MPLBACKEND=Agg $(BIN)/python ../examples/elliptic.py

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -m "not slow"

# pytest exits with 5 when no test has the mark.
test-slow: $(VENV)/.has-test
	$(BIN)/python -m pytest -m slow || [ $$? -eq 5 ]

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The site goes to output/site. Material's notice about MkDocs 2 does not apply, as the extra pins MkDocs 1.
docs: $(VENV)/.has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

wheel: $(VENV)/.has-lint
	PYTHON=$(PYTHON) TORCH=$(TORCH) bash .ci/check-install $(BIN)/python

bench: $(VENV)/.has-bench
	MPLBACKEND=Agg $(BIN)/python -m benchmarks.run
	MPLBACKEND=Agg $(BIN)/python -m benchmarks.peers
	$(BIN)/python -m benchmarks.kernels
	$(BIN)/python -m benchmarks.hard_kernels
	$(BIN)/python -m benchmarks.accuracy
	$(BIN)/python -m benchmarks.known
	$(BIN)/python -m benchmarks.domains
	$(BIN)/python -m benchmarks.known.on_domains
	$(BIN)/python -m benchmarks.inference
	$(BIN)/python -m benchmarks.prediction
	$(BIN)/python -m benchmarks.variances
	$(BIN)/python -m benchmarks.fitting
	$(BIN)/python -m benchmarks.latent dense
	$(BIN)/python -m benchmarks.latent growth

paper: $(VENV)/.has-bench
	MPLBACKEND=Agg $(BIN)/python -m benchmarks.paper

$(VENV)/.has-torch:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(TORCH)
	touch $@

$(VENV)/.has-%: pyproject.toml $(VENV)/.has-torch
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
