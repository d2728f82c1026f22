# Each target creates .venv and installs what it needs. Only Python 3.11 or later is required.

# The first of these that is new enough, unless you choose: make demo PYTHON=python3.13
PYTHON ?= $(shell for name in python3.13 python3.12 python3 python3.11 python; do \
	$$name -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null \
	&& echo $$name && break; done)
PIP_OPTIONS ?=
BIN := .venv/bin
WORKERS ?= -n 2 --dist loadfile
PYTEST := $(BIN)/python -m pytest $(WORKERS)
SPHINX := $(BIN)/python -m sphinx --conf-dir docs --fresh-env --fail-on-warning --quiet \
	--doctree-dir build/doctrees . build/site

.PHONY: demo test test-long test-lowest lint site notebooks gpu-kernels gpu-check

demo: .venv/installed
	$(BIN)/hivjax fit ZAF THA UKR NGA ECU --out results/demo

test: .venv/installed-dev
	$(PYTEST) -ra --durations=10

test-long: .venv/installed-dev
	$(PYTEST) -ra -m long

# The libraries that users get are the oldest allowed; the tools that test them are current.
test-lowest: .venv/installed-dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python build/lowest
	$(BIN)/uv pip compile --quiet --python build/lowest --resolution lowest-direct --no-deps \
		--extra app --extra cluster --output-file build/lowest/pins.txt pyproject.toml
	$(BIN)/uv pip install --quiet --python build/lowest --requirement build/lowest/pins.txt \
		--editable ".[app,cluster,test]"
	build/lowest/bin/python -m pytest $(WORKERS) -ra $(TESTS)

site: .venv/installed-dev
	$(SPHINX)
	@echo "Open build/site/index.html"

notebooks: .venv/installed-dev
	$(SPHINX) --define nb_execution_mode=force
	@echo "Open build/site/index.html. The notebooks for Jupyter are in build/jupyter_execute/."

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/mypy

# Needs no GPU: it compiles for a described A100.
gpu-kernels: .venv/installed-cuda
	$(BIN)/python benchmarks/gpu_kernels.py

gpu-check: .venv/installed-cuda
	$(BIN)/python benchmarks/device_check.py

# pip arrives last, so a half-made environment is made again.
$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "hivjax needs Python 3.11 or later on PATH." >&2; exit 1; }
	"$(PYTHON)" -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	@echo "Installing hivjax and its libraries. This takes a few minutes, once."
	$(BIN)/python -m pip install --quiet $(PIP_OPTIONS) --editable .
	@touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	@echo "Installing hivjax and the development tools. This takes a few minutes, once."
	$(BIN)/python -m pip install --quiet $(PIP_OPTIONS) --editable ".[dev]"
	@touch .venv/installed $@

.venv/installed-cuda: pyproject.toml | $(BIN)/pip
	@echo "Installing hivjax and NVIDIA's libraries, which take 4 GB. This takes a few minutes, once."
	$(BIN)/python -m pip install --quiet $(PIP_OPTIONS) --editable ".[cuda13]"
	@touch .venv/installed $@
