PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: venv demo test test-slow simulate fuzz lint chaos bench bench-peers loadtest

venv: $(INSTALLED)

$(INSTALLED): pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@

demo: venv
	$(BIN)/dagnats demo

simulate: venv
	$(BIN)/python -m tests.simulator $(ARGS)

test: venv
	$(BIN)/python -m pytest -n 4 -m "not slow" $(ARGS)

test-slow: venv
	$(BIN)/python -m pytest -m slow $(ARGS)

FUZZ_EXAMPLES ?= 5000

# 2 GB of address space, where the system can limit it.
fuzz: venv
	ulimit -v 2000000 2>/dev/null; FUZZ_EXAMPLES=$(FUZZ_EXAMPLES) \
		$(BIN)/python -m pytest $$(grep -rl --include='test_*.py' FUZZ_EXAMPLES tests) $(ARGS)

lint: venv
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

chaos: venv
	$(BIN)/python -m tests.chaos $(ARGS)

bench: venv
	$(BIN)/python -m bench $(ARGS)

.peers/installed: pyproject.toml bench/peers/requirements.txt bench/peers/install.sh
	PYTHON=$(PYTHON) sh bench/peers/install.sh

bench-peers: .peers/installed
	.peers/venv/bin/python -m bench.peers $(ARGS)

# Locust has a venv of its own: it is slow to install, and would add its plugin to every pytest run.
LOADTEST := .venv/loadtest

$(LOADTEST)/.installed: pyproject.toml
	test -x $(LOADTEST)/bin/python || $(PYTHON) -m venv $(LOADTEST)
	$(LOADTEST)/bin/python -m pip install --quiet --disable-pip-version-check --editable '.[loadtest]'
	touch $@

loadtest: $(LOADTEST)/.installed
	$(LOADTEST)/bin/python -m loadtest $(ARGS)
