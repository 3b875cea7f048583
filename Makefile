PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check --quiet
BEMB_PIP := .venv-bemb/bin/python -m pip --disable-pip-version-check --quiet

.PHONY: demo setup test lint benchmark

demo: setup
	@$(BIN)/nf-spark run --conf conf/demo.yaml --out runs/demo

setup: .venv/ready

test: setup
	$(BIN)/python -m pytest

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: setup .venv-bemb/ready
	$(BIN)/python benchmarks/item_stage_speed.py --bemb-python .venv-bemb/bin/python

.venv/ready: pyproject.toml constraints.txt scripts/build_horovod.py
	@command -v $(PYTHON) >/dev/null || { echo "Python 3.11 or newer is needed: get it from python.org." >&2; exit 1; }
	@$(PYTHON) scripts/check_prerequisites.py
	@echo "Installing into .venv"
	@$(PYTHON) -m venv .venv
	@$(PIP) install --constraint constraints.txt --upgrade pip setuptools wheel
	@$(PIP) install --constraint constraints.txt --editable '.[demo,dev,horovod-build]'
	@$(BIN)/python scripts/build_horovod.py
	@touch $@

# BEMB is installed without its dependencies, which pull in a torchvision that it never uses.
.venv-bemb/ready: constraints.txt
	$(PYTHON) -m venv .venv-bemb
	$(BEMB_PIP) install --constraint constraints.txt --upgrade pip setuptools wheel
	$(BEMB_PIP) install --constraint constraints.txt torch pandas scikit-learn pytorch-lightning tabulate termcolor
	$(BEMB_PIP) install --no-deps bemb==0.1.7 torch-choice==1.0.7
	$(BEMB_PIP) install --no-build-isolation torch-scatter==2.1.2
	touch $@
