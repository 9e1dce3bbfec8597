PYTHON ?= $(shell command -v python3.11 || command -v python3)
# These arguments make a Python fail if it is older than pyproject.toml allows.
IS_SUPPORTED := -c 'import sys; sys.exit(sys.version_info < (3, 11))'
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: run test quick lint docs new-venv

run: .venv/installed
	$(BIN)/python scripts/train.py --config configs/beta_scratch.yaml

# Many tests start a process, which is quicker with bytecode, even where Python is set not to write any.
test: lint
	$(BIN)/python -m compileall -q srm_lightning
	$(BIN)/pytest --numprocesses 2 --dist worksteal

quick: lint
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not process and not slow"

docs: .venv/installed-dev
	$(BIN)/mkdocs build

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/installed: pyproject.toml constraints.txt
	@test -x $(BIN)/pip && $(BIN)/python $(IS_SUPPORTED) || $(MAKE) --no-print-directory new-venv
	$(PIP) torch==2.13.0
	$(PIP) --editable .
	touch $@

new-venv:
	@$(PYTHON) $(IS_SUPPORTED) || { echo "Python 3.11 or later is needed. Name one: make PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv --clear .venv

.venv/installed-dev: .venv/installed
	$(PIP) --editable '.[dev]'
	touch $@
