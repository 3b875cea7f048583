PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check --quiet
BEMB_PIP := .venv-bemb/bin/python -m pip --disable-pip-version-check --quiet
COMPARED := runs/comparison
MODELS := default paper counting hpf mnl nested mixed-price mixed-price-population mixed-intercepts
MODELS += mnl-hpf nested-hpf mixed-hpf

# Otherwise hpfrec, a test dependency, is compiled for this very CPU, and its cached wheel crashes on an older one.
export DONT_SET_MARCH := 1

.PHONY: demo setup test test-quick test-lowest lint benchmark comparison

demo: setup
	@$(BIN)/nf-spark demo

setup: .venv/ready

# The tests start Python many times, and it may be set to keep no bytecode of its own accord.
# Two processes share the cores, so idle threads must not spin.
test: setup
	@$(BIN)/python -m compileall -q nf_spark
	OMP_WAIT_POLICY=passive OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder $(ONLY)

# The tests that need no JVM, without the slowest.
test-quick: ONLY := --quick
test-quick: test

# The main job on the lowest versions that pyproject.toml declares. CI leaves it out, since it downloads several GB.
test-lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	$(PYTHON) scripts/lowest_versions.py > .venv-lowest/lowest.txt
	.venv-lowest/bin/python -m pip --quiet install --constraint .venv-lowest/lowest.txt .
	cd .venv-lowest && . bin/activate && nf-spark simulate --store --lines 30000 --households 150 --out shop \
	  && nf-spark run --conf shop/conf.yaml --out run --set train.workers=2 --set train.max_passes=6 2>&1 | tee log \
	  && test -f run/report.html && ! grep -E 'goes on without|MLflow is not|could not be logged' log

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark: setup .venv-bemb/ready
	$(BIN)/python -m benchmarks.item_stage_speed --bemb-python .venv-bemb/bin/python
	$(BIN)/python -m benchmarks.mixed_logit_speed

# Every model on a study panel of the demo's data. Those already in runs/comparison are not fitted again.
comparison: $(addprefix $(COMPARED)/,$(MODELS))
	$(BIN)/nf-spark evaluate $(addprefix --model ,$^) --panel $(COMPARED)/panel --out $(COMPARED)/scores
	$(BIN)/python -m benchmarks.comparison_tables $(COMPARED)/scores

$(COMPARED)/panel: | setup
	$(BIN)/nf-spark prepare --conf conf/study.yaml --out $@

$(COMPARED)/%-population: $(COMPARED)/panel
	$(BIN)/nf-spark train --panel $< --preset $* --set model.logit.predict_from=population --out $@

$(COMPARED)/%: $(COMPARED)/panel
	$(BIN)/nf-spark train --panel $< --preset $* --out $@

.venv/ready: pyproject.toml constraints.txt nf_spark/cli/horovod_build.py
	@command -v $(PYTHON) >/dev/null || { echo "Python 3.11 or newer is needed: get it from python.org." >&2; exit 1; }
	@$(PYTHON) scripts/check_prerequisites.py
	@echo "Installing into .venv"
	@$(PYTHON) -m venv .venv
	@$(PIP) install --constraint constraints.txt --upgrade pip setuptools wheel
	@$(PIP) install --constraint constraints.txt --editable '.[dev,horovod-build]'
	@$(BIN)/nf-spark build-horovod
	@touch $@

# BEMB is installed without its dependencies, which pull in a torchvision that it never uses.
.venv-bemb/ready: constraints.txt
	$(PYTHON) -m venv .venv-bemb
	$(BEMB_PIP) install --constraint constraints.txt --upgrade pip setuptools wheel
	$(BEMB_PIP) install --constraint constraints.txt torch pandas scikit-learn pytorch-lightning tabulate termcolor
	$(BEMB_PIP) install --no-deps bemb==0.1.7 torch-choice==1.0.7
	$(BEMB_PIP) install --no-build-isolation torch-scatter==2.1.2
	touch $@
