PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv/lowest
# The tests that lean on a library other than torch: files, the solver, training, the commands.
CORE := tests/test_release.py tests/geometry tests/kernel tests/solver tests/fitting/test_fit.py \
	tests/fitting/test_storage.py tests/wave tests/io tests/training tests/report/test_page.py \
	tests/cli/test_app.py tests/cli/test_fit.py
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test test-lowest lint wheel-check bench

demo: .venv/.base
	$(BIN)/torchnlk demo --out results/demo --force

test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2

# The core tests, at the lowest versions that pyproject.toml allows of everything but torch.
test-lowest: $(LOWEST)/.dev
	OMP_NUM_THREADS=1 $(LOWEST)/bin/python -m pytest -q -n 2 $(CORE)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel-check: .venv/.dev
	bash .ci/wheel-check

bench: .venv/.dev
	$(BIN)/python -m experiments.bench

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev,fno,bench,formats,outside]'
	touch .venv/.base $@

$(LOWEST)/.dev: pyproject.toml constraints.txt .ci/lowest.py | $(BIN)/python
	$(BIN)/python -m venv $(LOWEST)
	$(BIN)/python .ci/lowest.py >$(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint constraints.txt \
		--constraint $(LOWEST)/constraints.txt --editable '.[dev]'
	touch $@
