PYTHON ?= python3
BIN := .venv/bin
LOWEST ?= build/lowest
AIRFLOWS := build/airflow-2.11.2/.installed build/airflow-3.3.2/.installed
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo test test-long test-lowest soak lint format stubs release

demo: .venv/.base  ## Run the five services on simulated grids. ARGS=--serve keeps them up.
	$(BIN)/lowtide demo $(ARGS)

test: .venv/.dev  ## Run the tests. ARGS go to pytest.
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not long" $(ARGS)

test-long: .venv/.dev $(AIRFLOWS)  ## Run the tests that take minutes: training, losing replicas, and other schedulers.
	$(BIN)/pytest -m long $(ARGS)

soak: .venv/.dev  ## Run the services for a simulated year.
	$(BIN)/python -m benchmarks.soak $(ARGS)

# Tests that lean on the dependencies, and need neither torch, Prophet nor a browser.
QUICK := tests/lowtide/sdk/files tests/lowtide/sdk/client tests/lowtide/test_settings.py tests/lowtide/serving/test_server.py \
	tests/compatibility tests/services/conformal/test_store.py tests/services/statistical/test_models.py \
	tests/gateway/test_grids.py tests/gateway/test_providers.py tests/gateway/test_web.py tests/cli/test_commands.py \
	tests/cli/test_doctor.py
QUICK_FILTER := not prophet and not compare_at_coarse_steps and not 13_grid and not in_a_browser
TEST_TOOLS := grpcio-status hypothesis nbclient nbformat openapi-spec-validator openpyxl playwright polars psutil pytest pytest-timeout pytest-xdist

test-lowest: $(LOWEST)/.installed  ## Run the quick tests on the lowest versions that pyproject.toml allows.
	PATH="$(abspath $(LOWEST))/bin:$$PATH" pytest -m "not long" -k "$(QUICK_FILTER)" $(QUICK) $(ARGS)

lint: .venv/.dev  ## Check style, types, import rules and the contract.
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/buf lint
	$(BIN)/buf format --diff --exit-code
	$(BIN)/buf breaking --against protos/released.binpb
	$(BIN)/python protos/generate.py --check

format: .venv/.dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .
	$(BIN)/buf format --write

stubs: .venv/.dev  ## Regenerate the Python stubs, unless protos/ breaks the last release's contract.
	$(BIN)/buf breaking --against protos/released.binpb
	$(BIN)/python protos/generate.py

release: lint  ## Cut a release: build the wheel, and freeze the contract that later ones must keep.
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .
	$(BIN)/buf build --exclude-source-info --output protos/released.binpb

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.dev: pyproject.toml requirements-dev.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --requirement requirements-dev.txt --editable ".[tsfm,lightgbm,prophet,postgres]"
	touch $@ .venv/.base

# Each Airflow has an environment of its own, as neither can be installed beside the other, nor the first beside Lowtide.
build/airflow-%/.installed: $(wildcard clients/python/lowtide_client/*.py integrations/airflow/lowtide_airflow/*.py)
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile apache-airflow==$* ./integrations/airflow
	touch $@

# Without the tsfm extra, for which uv would fetch gigabytes of CUDA libraries.
$(LOWEST)/.installed: pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet --constraint requirements-dev.txt uv
	$(LOWEST)/bin/uv pip install --python $(LOWEST) --resolution lowest-direct \
		--requirement pyproject.toml --extra lightgbm --extra postgres
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --no-deps --editable .
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) $(foreach tool,$(TEST_TOOLS),$(shell grep '^$(tool)==' requirements-dev.txt))
	touch $@
