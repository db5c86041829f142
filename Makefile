# Every target sets up what it needs: in .venv, or in the conda environment if that is active.
PYTHON ?= python3
JOBS ?= auto
REPLICATES ?= 1000

# Names of files reach the report through the environment, with nothing in them expanded.
override NOTEBOOK := $(value NOTEBOOK)
override DATA := $(value DATA)
override PARAMS := $(value PARAMS)
export NOTEBOOK DATA PARAMS CHECK

ifeq ($(QLIB_ENVIRONMENT),conda)
ENV := $(CONDA_PREFIX)
else
ENV := .venv
endif
PY := $(ENV)/bin/python
READY := $(ENV)/.qlib
# Tests and notebooks run side by side, and a thread pool in each would only fight the others.
QUIET := QLIB_PROGRESS=0 OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

.PHONY: help report test test-lowest lint lab notebooks site bench calibrate check-wheel clean

help: ## List the targets
	@sed -n 's/^\([a-z-]*\):.*## /\1|/p' Makefile | awk -F'|' '{ printf "make %-12s %s\n", $$1, $$2 }'

report: $(READY)-run ## Write a report: [NOTEBOOK=calls] [DATA=log.csv] [PARAMS="name=value ..."] [CHECK=1]
	@exec $(PY) tools/make_report.py

test: lint ## Lint, check types, run the tests and re-run every notebook
	$(QUIET) $(PY) -m pytest -q -n $(JOBS) --dist loadgroup tests notebooks \
		--nbval --nbval-current-env --nbval-sanitize-with notebooks/sanitize.cfg

test-lowest: .lowest/.ready ## Run the tests at the lowest declared version of every dependency
	$(QUIET) NUMBA_CACHE_DIR=$(abspath .lowest/kernels) .lowest/bin/python -m pytest -q -n $(JOBS) --dist loadgroup tests

lint: $(READY)-test ## Only ruff and mypy
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy

lab: $(READY)-lab ## Open the notebooks in JupyterLab
	PATH="$(abspath $(ENV))/bin:$$PATH" $(PY) -m jupyterlab notebooks

notebooks: $(READY)-run ## Re-execute the notebooks from their .py sources: [ONLY=notebooks/06_slots.py]
	$(PY) tools/execute_notebooks.py $(ONLY)

site: $(READY)-site ## Build the course, the manual and the API reference, to read offline, in site/
	$(PY) tools/build_site.py site

bench: $(READY)-test .peers/numpyro/.ready .peers/elfi/.ready .peers/prophet/.ready ## Measure speed and memory: [ONLY=modulated]
	$(QUIET) $(PY) -m benchmarks $(ONLY)

calibrate: $(READY)-run ## Simulation-based calibration of every sampler: [REPLICATES=1000]
	$(QUIET) $(PY) tools/calibrate.py $(REPLICATES) $(ONLY)

check-wheel: $(READY)-run ## Install a wheel outside the checkout and run every report: [FROM=git]
	$(PY) tools/check_install.py $(or $(FROM),wheel)

clean: ## Remove the environments and caches; reports stay
	rm -rf .venv .lowest .peers site .mypy_cache .pytest_cache .ruff_cache .hypothesis
	find . -name __pycache__ -prune -exec rm -rf {} +

.venv/bin/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "qlib needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

$(READY)-run: pyproject.toml | $(PY)
	@echo "Installing qlib into $(ENV); this happens once."
	$(PY) -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(READY)-test $(READY)-lab $(READY)-site: $(READY)-%: $(READY)-run
	$(PY) -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@

.lowest/.ready: pyproject.toml
	$(PYTHON) -m venv .lowest
	$(PYTHON) tools/lowest_versions.py > .lowest/requirements.txt
	.lowest/bin/python -m pip install --quiet --disable-pip-version-check --requirement .lowest/requirements.txt --editable .
	@touch $@

.peers/%/.ready: benchmarks/peers/%.txt
	$(PYTHON) -m venv .peers/$*
	.peers/$*/bin/python -m pip install --quiet --disable-pip-version-check --requirement $<
	@touch $@
