PYTHON ?= python3
BIN := .venv/bin
RUN := $(BIN)/python -m lpd.run
REPORT := $(BIN)/python -m lpd.report
# Each call writes to a new folder. ARGS adds overrides: make table2 ARGS=data.path=scans.h5
OUT ?= outputs/$@-$(STAMP)
STAMP := $(shell date +%Y%m%d-%H%M%S)
EXPERIMENTS := table1 table2 iterations memory start views dose

.PHONY: setup demo test test-gpu lint benchmarks $(EXPERIMENTS)

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: setup
	$(RUN) -m method=fbp,tv data.test_count=16 out=$(OUT)/classical
	$(RUN) -m weights=ellipses-primal-dual,ellipses-primal-dual-fbp train=false data.test_count=16 out=$(OUT)/shipped
	$(RUN) method=primal_dual_fbp recipe=quick trainer.max_steps=100 trainer.val_check_interval=25 data.val_count=4 data.test_count=16 out=$(OUT)/trained
	$(REPORT) $(OUT)

test: setup
	$(BIN)/pytest --quiet --numprocesses=2 --dist=worksteal

test-gpu: setup
	$(BIN)/python -c "import astra, sys, torch; sys.exit(0 if torch.cuda.is_available() and astra.use_cuda() else 'torch and ASTRA need a CUDA GPU for these tests.')"
	LPD_TEST_GPU=1 $(BIN)/pytest tests/test_gpu_backends.py

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

benchmarks: setup
	for name in projector network scaling; do $(BIN)/python benchmarks/$$name.py || exit; done

$(EXPERIMENTS): setup
	$(RUN) experiment=$@ out=$(OUT) $(ARGS); status=$$?; $(REPORT) $(OUT) && exit $$status
