PYTHON ?= python3
BIN := .venv/bin
INSTALL ?= $(BIN)/python -m pip install

.PHONY: test lint demo bench

test: .venv/dev
	$(BIN)/pytest -n 2 --dist worksteal

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

demo: .venv/base
	$(BIN)/python examples/demo.py out/demo

bench: .venv/bench
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for the package and one for each extra, renewed when the dependencies change.
.venv/base .venv/dev .venv/bench: pyproject.toml | $(BIN)/python
	$(INSTALL) --quiet --editable "$(subst [base],,.[$(@F)])"
	touch $@
