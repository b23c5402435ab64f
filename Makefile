# On Windows, run make from Git Bash. A virtual environment keeps its programs in another folder there.
ifeq ($(OS),Windows_NT)
PYTHON ?= python
PROGRAMS := Scripts
EXE := .exe
export PYTHONUTF8 := 1
else
PYTHON ?= python3
PROGRAMS := bin
endif
BIN := .venv/$(PROGRAMS)
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 4 --quiet

.PHONY: train cpu-torch hooks format lint check test docs generated tutorials test-browser test-light test-lowest speed

train: .venv/installed
	$(BIN)/python train.py $(ARGS)

# Before any other target, this saves gigabytes on Linux. That index may lack the pinned versions of torch's own
# dependencies, so they come from the usual one, with the package.
cpu-torch: | $(BIN)/python$(EXE)
	$(PIP) --no-deps torch --index-url https://download.pytorch.org/whl/cpu

hooks: .venv/installed-dev
	$(BIN)/python -m pre_commit install

format: .venv/installed-dev
	$(BIN)/ruff check --fix-only --quiet .
	$(BIN)/ruff format --quiet .

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The quick gate: all but the tests that are marked slow.
check: lint
	$(PYTEST) -m "not slow" $(ARGS)

test: lint
	$(PYTEST) $(ARGS)

# The manual as a site. Every page is read anew, so that no warning is hidden by an earlier build.
docs: .venv/installed-dev
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet --doctree-dir docs/_build/doctrees docs docs/_build/html
	@echo "The site is docs/_build/html/index.html"

# What follows from the declared options: their types, and their tables in the manual.
generated: .venv/installed
	$(BIN)/python scripts/write_option_types.py
	$(BIN)/python scripts/write_option_tables.py

# The notebooks are stored with their outputs, which the site shows.
tutorials: .venv/installed-dev
	$(BIN)/python scripts/run_tutorials.py $(ARGS)

# It needs Chromium or Chrome, and says so if it finds neither.
test-browser: docs
	$(PIP) playwright
	$(BIN)/pytest --quiet tests/browser $(ARGS)

# The install without torch, made as docs/guides/install.md says.
test-light:
	$(PYTHON) -m venv --clear .venv-light
	.venv-light/$(PROGRAMS)/python -m pip install --quiet --constraint constraints.txt --requirement requirements-light.txt pytest
	.venv-light/$(PROGRAMS)/python -m pip install --quiet --no-deps .
	.venv-light/$(PROGRAMS)/pytest --quiet --noconftest tests/test_light_install.py

# The tests at the lowest version of every range in pyproject.toml. TorchRL needs a newer torch, so it is left out.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	grep -oE '"[a-z0-9-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' > .venv-lowest/lowest.txt
	.venv-lowest/$(PROGRAMS)/python -m pip install --quiet --constraint .venv-lowest/lowest.txt --editable ".[test]"
	.venv-lowest/$(PROGRAMS)/pytest --numprocesses auto --maxprocesses 4 --quiet --ignore tests/test_other_stacks.py $(ARGS)

speed: .venv/installed benchmarks/.peer benchmarks/.release benchmarks/.release-0.2.0
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/rach.py
	$(BIN)/python benchmarks/nodes.py benchmarks/.release
	$(BIN)/python benchmarks/training.py
	$(BIN)/python benchmarks/startup.py benchmarks/.release-0.2.0 $(ARGS)

$(BIN)/python$(EXE):
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python$(EXE)
	$(PIP) --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(PIP) --editable ".[dev]"
	touch $@

# The peer is for the speed benchmark only, and its dependencies are not needed.
benchmarks/.peer: | $(BIN)/python$(EXE)
	$(PIP) --no-deps --target $@ slotted-aloha-simulator==0.1.0

# Release 0.1.0, to compare speeds with.
benchmarks/.release:
	git archive --output $@.tar 0809c65 aloha_env
	mkdir $@ && tar --extract --file $@.tar --directory $@ && rm $@.tar

# Release 0.2.0, to compare waits with, and the speed of every path.
benchmarks/.release-0.2.0:
	git archive --output $@.tar f15060f aloha_env baselines agents
	mkdir $@ && tar --extract --file $@.tar --directory $@ && rm $@.tar
