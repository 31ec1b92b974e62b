PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo docs test

demo: .venv/product
	$(BIN)/dss-svr run scenarios/ieee13.toml --out runs/demo --overwrite
	$(BIN)/dss-svr report runs/demo --out runs/demo.html

docs: .venv/tools
	$(BIN)/zensical build --clean --strict

test: docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/python -m compileall -q dss_svr_plugin  # or each command that a test starts may compile it anew
	$(BIN)/pytest -n 3 --dist worksteal

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/product: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/tools: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	touch $@ .venv/product
