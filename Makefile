PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check

.PHONY: run demo test test-full test-cluster compiled lint bench loadtest faults fuzz docs constraints

run: $(VENV)/.run
	@$(BIN)/nf serve $(ARGS)

demo: $(VENV)/.demo
	@$(BIN)/python -m loadtest.demo $(ARGS)

# Many tests wait for timers, so four processes pay even on two cores.
test: compiled
	$(BIN)/pytest -n 4 $(ARGS)

test-full: compiled
	$(BIN)/pytest -n 4 --full $(ARGS)

# The chart on a real Kubernetes control plane. .ci/run names the programs that it needs.
test-cluster: $(VENV)/.dev
	PATH="$$PATH:/usr/sbin:/sbin" $(BIN)/python -m tests.cluster $(ARGS)

# Tests start `nf` hundreds of times, and PYTHONDONTWRITEBYTECODE would have it compiled each time.
compiled: $(VENV)/.dev
	@$(BIN)/python -m compileall -q nf loadtest

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# PEER is the URL of another BSF on loopback, to compare with.
bench: $(VENV)/.dev
	$(BIN)/python -m loadtest.bench $(if $(PEER),--peer $(PEER)) $(ARGS)

loadtest: $(VENV)/.dev
	$(BIN)/python -m loadtest.scenarios $(ARGS)

faults: $(VENV)/.dev
	$(BIN)/python -m loadtest.faults $(ARGS)

fuzz: $(VENV)/.dev
	$(BIN)/python -m loadtest.rx.fuzz $(ARGS)

# Writes the settings and metrics references, and the chart's schema of the settings, from the code.
docs: $(VENV)/.dev
	$(BIN)/python -m tests.docs.reference
	$(BIN)/python -m tests.deploy.schema
	$(BIN)/python -m tests.version

constraints: $(VENV)/.dev
	$(INSTALL) --upgrade --upgrade-strategy eager --editable '.[dev]'
	{ head -n 1 .constraints.txt; $(BIN)/pip freeze --exclude-editable; } > $(VENV)/constraints.txt
	mv $(VENV)/constraints.txt .constraints.txt

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml .constraints.txt | $(BIN)/pip
	$(INSTALL) --constraint .constraints.txt --editable .
	@touch $@

$(VENV)/.demo: $(VENV)/.run
	$(INSTALL) --constraint .constraints.txt python-diameter
	@touch $@

$(VENV)/.dev: pyproject.toml .constraints.txt | $(BIN)/pip
	$(INSTALL) --constraint .constraints.txt --editable '.[dev]'
	@touch $@ $(VENV)/.run $(VENV)/.demo
