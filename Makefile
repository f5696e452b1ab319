PYTHON ?= python3
BIN := .venv/bin
export NO_GCE_CHECK := true

.PHONY: demo test test-install test-services lint bench

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@

demo: .venv/installed
	$(BIN)/peekproof demo

test: .venv/installed
	$(BIN)/pytest -n 2

test-install: .venv/installed
	$(BIN)/pytest -m install

test-services: .venv/installed
	$(BIN)/pytest -n 2 -m services

bench: .venv/installed
	$(BIN)/pip install --quiet --editable '.[bench]'
	$(BIN)/python benchmarks/backfill.py $(ARGS)

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/basedpyright
