PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The extras hold far more code than is ever imported, so it is compiled on first use, and must then be kept.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-lowest test-newest lint notebooks benchmarks

demo: $(VENV)/has-kshape
	$(BIN)/kshape demo

test: $(VENV)/has-test
	$(BIN)/pytest -q -n 2 --dist worksteal

# The oldest dependencies that pyproject.toml allows, on the oldest Python; and the newest, on a later one.
LOWEST_PYTHON ?= python3.11
NEWEST_PYTHON ?= python3.12

test-lowest:
	$(LOWEST_PYTHON) -m venv .venv-lowest
	sed -n 's/^ *"\([a-z]*\)>=\([0-9.]*\)",$$/\1~=\2.0/p' pyproject.toml > .venv-lowest/oldest.txt
	.venv-lowest/bin/pip install -q --no-compile -c .venv-lowest/oldest.txt -e ".[test]"
	.venv-lowest/bin/pytest -q -n 2 --dist worksteal

test-newest:
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/pip install -q --no-compile --upgrade --upgrade-strategy eager -e ".[test]"
	.venv-newest/bin/pytest -q -n 2 --dist worksteal

lint: $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

notebooks: $(VENV)/has-test
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

benchmarks: $(VENV)/has-benchmarks
	for name in cone speed release many_sizes files paper real_data limit drawn hard size power dependent controls questions bands shaped causal screen audit sdf overlap; do $(BIN)/python -m benchmarks.$$name --write || exit 1; done

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-kshape: pyproject.toml | $(BIN)/pip
	@echo "Installing kshape and its dependencies into $(VENV): about 1 GB, and a minute or two."
	$(BIN)/pip install --progress-bar on -e .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q --no-compile -e ".[$*]"
	touch $@ $(VENV)/has-kshape
