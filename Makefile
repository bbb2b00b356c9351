PYTHON ?= python3
VENV ?= .venv
OLDEST ?= .venv-oldest
BIN := $(VENV)/bin

.PHONY: run test test-gpu test-oldest lint docs data

# Flags for the example go in ARGS: make run ARGS="--seed 1 --resume"
run: $(VENV)/.installed data
	$(BIN)/python examples/lenet5_fashion_mnist.py $(ARGS)

test: $(VENV)/.installed-test
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

# Checks a GPU: its tests, the step's time there, and the example. A Python that has torch is used
# as it is, so that nothing needs the network.
test-gpu:
	@if [ ! -e $(VENV)/.installed-test ] && $(PYTHON) -c "import torch, pytest" 2>/dev/null; \
	then $(PYTHON) -m benchmarks.gpu $(ARGS); \
	else { [ -e $(VENV)/.installed-test ] || $(MAKE) $(VENV)/.installed-test; } \
	  && $(BIN)/python -m benchmarks.gpu $(ARGS); fi

# The same tests, with every dependency at its lower bound. It needs Python 3.11.
test-oldest:
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python scripts/lower_bounds.py > $(OLDEST)/bounds.txt
	$(OLDEST)/bin/python -m pip install -c $(OLDEST)/bounds.txt -e ".[test]"
	$(OLDEST)/bin/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-test
	$(BIN)/mkdocs build --strict

data:
	@sh scripts/debian_fashion_mnist.sh || echo "Debian's package is out of reach; the example will download the images."

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e .
	touch $@

$(VENV)/.installed-test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[test,docs]"
	touch $@ $(VENV)/.installed
