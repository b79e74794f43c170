PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-oldest lint docs tutorial bench paper

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@

demo: .venv/.installed
	$(BIN)/python -m workflows.demo

test: .venv/.installed
	$(BIN)/python -m pytest -n 2 --dist worksteal -m 'not slow' $(ARGS)

test-slow: .venv/.installed
	$(BIN)/python -m pytest -n 2 --dist loadgroup -m slow $(ARGS)

test-oldest: .venv/.installed
	bash .ci/oldest.sh -n 2 --dist worksteal -m 'not slow' $(ARGS)

lint: .venv/.installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.installed
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet --conf-dir docs --doctree-dir build/doctrees . build/site

tutorial: .venv/.installed
	$(BIN)/python -m workflows.tutorial

bench: .venv/.installed
	$(BIN)/python -m benchmarks.speed

paper: .venv/.installed
	$(BIN)/python -m workflows.validation.paper
