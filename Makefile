PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install train test test-slow lint api docs wheel-check bench

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev,joblib,submitit]"
	touch $@

train: install
	$(BIN)/python scripts/train.py $(ARGS)

test: install
	$(BIN)/python -m pytest -n 2 $(ARGS)

test-slow: install
	$(BIN)/pip install --quiet -c constraints.txt -e ".[joblib,ray]"
	$(BIN)/python -m pytest -n 2 -m slow $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

api: install
	$(BIN)/python scripts/api_page.py

docs: install
	$(BIN)/mkdocs build --strict

wheel-check: install
	bash .ci/check-wheel

bench: install
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/suite.py
	$(BIN)/python benchmarks/operations.py
	$(BIN)/python benchmarks/studies.py
	$(BIN)/python benchmarks/points.py
	$(BIN)/python benchmarks/general.py
	$(BIN)/python benchmarks/hard_cases.py wells
	$(BIN)/python benchmarks/hard_cases.py bates
	$(BIN)/python benchmarks/cores.py
	$(BIN)/python benchmarks/memory.py
