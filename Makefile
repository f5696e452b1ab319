PYTHON ?= python3
BIN := .venv/bin
export NO_GCE_CHECK := true

.PHONY: demo compiled test test-slow test-install test-lowest test-services programs test-runners lint bench mutation

.venv/product: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@ .venv/product

# Google's libraries slow down every import of Beam, so they get a layer of their own over .venv.
.venv-runners/installed: .venv/installed
	$(PYTHON) -m venv .venv-runners
	for site in .venv/lib/*/site-packages; do \
	    echo "import site; site.addsitedir('$(CURDIR)/$$site')" > .venv-runners/$${site#.venv/}/base.pth; \
	done
	.venv-runners/bin/pip install --quiet --editable '.[test-runners]'
	touch $@

# The lowest versions that pyproject.toml allows, and then the tools for testing them.
UV := UV_SYSTEM_CERTS=true .venv-lowest/bin/uv pip
.venv-lowest/installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/pip install --quiet uv
	$(UV) install --quiet --python .venv-lowest --resolution lowest-direct --compile-bytecode \
	    --editable '.[delta,iceberg,kafka,mysql,sql,xlsx]'
	$(UV) freeze --quiet --python .venv-lowest --exclude-editable > .venv-lowest/versions.txt
	$(UV) install --quiet --python .venv-lowest --constraints .venv-lowest/versions.txt --compile-bytecode \
	    --requirements pyproject.toml --extra test-lowest
	touch $@

demo: .venv/product
	$(BIN)/peekproof demo

# Where Python is told to write no bytecode, each run that a test starts would compile it all again.
compiled: .venv/installed
	$(BIN)/python -m compileall -q stats transforms pipeline compat

test: compiled
	$(BIN)/pytest -n 2 --dist worksteal

test-slow: compiled
	$(BIN)/pytest -n 2 --dist worksteal -m slow

test-install: .venv/installed
	$(BIN)/pytest -m install

# Enough tests to use each dependency. tests/lowest.txt says which test is there for which.
test-lowest: .venv-lowest/installed
	.venv-lowest/bin/python -m pytest -n 2 --dist worksteal -m 'not slow' $$(sed 's/#.*//' tests/lowest.txt)

# These spend much of their time waiting, so they get more workers than cores.
test-services: compiled
	$(BIN)/pytest -n 3 --dist worksteal -m services

programs: .venv/installed
	$(BIN)/python tests/programs.py

test-runners: .venv-runners/installed programs compiled
	.venv-runners/bin/python -m pytest -n 2 --dist worksteal -m runners

# Too slow for CI. It fails if a mutant survives that tests/mutation/harmless.txt does not explain.
mutation: .venv/installed
	$(BIN)/pip install --quiet --editable '.[mutation]'
	$(BIN)/python tests/mutation/run.py

bench: compiled
	$(BIN)/python benchmarks/backfill.py $(ARGS)

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/basedpyright
