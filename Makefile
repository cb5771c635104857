# Each target first installs what it needs, into .venv.
PYTHON ?= python3
BIN := .venv/bin
# The tests start hundreds of processes, which must not each compile the source again. They get one
# BLAS thread, as the command does, because more threads spin while they wait for a busy core.
PYTEST := PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile -q

.PHONY: run test quick lint bench soak wheel small-install lowest libiio soapy xvfb

run: .venv/base
	$(BIN)/testbed run $(ARGS)

test: .venv/dev libiio soapy xvfb
	$(PYTEST) $(ARGS)

# The skipped tests are many, so only failures and errors are listed.
quick: .venv/dev libiio soapy
	$(PYTEST) --quick -rfE $(ARGS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/base libiio soapy
	$(BIN)/python -m benchmarks $(ARGS)

soak: .venv/base
	$(BIN)/python -m benchmarks soak

# Builds the wheel, installs it in a new environment outside the checkout, and runs it there.
wheel:
	PYTHON=$(PYTHON) bash .ci/try-wheel

# Makes a host's small install in a new environment, and runs a node through it.
small-install: .venv/dev libiio
	PYTHON=$(PYTHON) bash .ci/try-host

# Tries the lowest versions that both pyproject.toml files allow, in new environments. CI leaves it
# out. PYTHON should be the oldest Python that is allowed, for which those versions have wheels.
lowest: libiio soapy
	PYTHON=$(PYTHON) bash .ci/try-lowest

libiio:
	@bash .ci/install-libiio

# Each of these waits for the one before, because two apt-get commands cannot run at once.
soapy: libiio
	@bash .ci/install-soapy

xvfb: soapy
	@bash .ci/install-xvfb

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	@touch $@

# Most of the libraries' modules are never imported, so the tests compile only those that are.
.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable '.[dev]'
	@touch $@ .venv/base
