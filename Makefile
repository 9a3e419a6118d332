PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint benchmarks

demo: .venv/.demo
	$(BIN)/lmv run

benchmarks: .venv/.dev
	$(BIN)/python -m benchmarks $(ONLY)

# The tests start many processes, which must not each compile the source if Python is told to keep no bytecode.
test: .venv/.dev
	@$(BIN)/python -m compileall -q lmv flows tasks models
	$(BIN)/pytest -n 2

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.demo: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; the first time takes a few minutes."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e ".[opendss]"
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing into .venv; the first time takes a few minutes."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e ".[dev,cim,dask,gis,gurobi,netcdf,opendss,s3,simbench]"
	@touch $@ .venv/.demo
