PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: figure test test-examples test-slow lint docs benchmark benchmark-device gpu-check

figure: $(VENV)/.plot
	$(BIN)/python -m experiments.paper.growth_curve

test: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist worksteal --quick-compile

test-examples: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist worksteal --quick-compile -m 'example and not slow'

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow

lint: $(VENV)/.plot $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# AGAINST=PATH compares this checkout with another, in place of the peers.
benchmark: $(VENV)/.test
	$(BIN)/python -m experiments.benchmarks.run $(if $(AGAINST),--against "$(AGAINST)")

# For a GPU or a TPU, install JAX's plugin for it in the same environment first.
benchmark-device: $(VENV)/.plot
	$(BIN)/python -m experiments.benchmarks.device

# JAX's CUDA plugin would complain of the missing GPU in every other run, so it lives apart.
gpu-check: $(VENV)-gpu/.ready
	PATH="$$($(VENV)-gpu/bin/python -c 'import nvidia; print(*nvidia.__path__)')/cu13/bin:$$PATH" \
	$(VENV)-gpu/bin/python -m experiments.benchmarks.gpu_check

$(VENV)-gpu/.ready: pyproject.toml
	$(PYTHON) -m venv $(VENV)-gpu
	$(VENV)-gpu/bin/python -m pip install --quiet --editable '.[plot]' 'jax[cuda13-local]' 'nvidia-cuda-nvcc>=13,<14'
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp for each of the package's extras.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
