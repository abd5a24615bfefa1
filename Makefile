PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs bench accuracy coverage

demo: .venv/.demo
	$(BIN)/python examples/flights.py

# One thread for each test process: more would only fight over the cores.
test: .venv/.test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 $(ARGS)

lint: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/manual
	@echo "Open build/manual/index.html"

bench: .venv/.demo .venv/.bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.parts
	$(BIN)/python -m benchmarks.absorbed

accuracy: .venv/.bench
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

coverage: .venv/.bench
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.coverage_links $(ARGS)

# .venv/.<extra> marks that extra as installed, at the versions in constraints.txt.
.venv/.%: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@
