PYTHON ?= python3
BIN := .venv/bin
RUN := $(BIN)/python -m lpd.run
PYTEST := $(BIN)/pytest --quiet --numprocesses=2 --dist=worksteal
REPORT := $(BIN)/python -m lpd.report
# Each call writes to a new folder. ARGS adds overrides: make table2 ARGS=data.path=scans.h5
OUT ?= outputs/$@-$(STAMP)
STAMP := $(shell date +%Y%m%d-%H%M%S)
EXPERIMENTS := table1 table2 iterations memory start views dose
MACHINES := test-python3.13 test-wine test-aarch64

.PHONY: setup demo test test-slow test-gpu $(MACHINES) lint benchmarks quality $(EXPERIMENTS)

setup: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: setup
	$(BIN)/lpd sample $(OUT)/scan
	$(BIN)/lpd reconstruct $(OUT)/scan $(OUT)/volume.tif
	$(RUN) -m method=fbp,tv data.test_count=16 out=$(OUT)/classical
	$(RUN) -m weights=ellipses-primal-dual,ellipses-primal-dual-fbp train=false data.test_count=16 out=$(OUT)/shipped
	$(RUN) -m weights=general,ellipses-primal-dual train=false data=ellipses data.refine=4 data.test_count=16 out=$(OUT)/finer-grid
	$(RUN) method=tv method.weight=4 data.refine=4 data.test_count=16 out=$(OUT)/finer-grid-tv
	$(RUN) method=primal_dual_fbp recipe=quick trainer.max_steps=100 trainer.val_check_interval=25 data.val_count=4 data.test_count=16 out=$(OUT)/trained
	$(REPORT) $(OUT)

test: setup
	$(PYTEST) -m "not slow"

test-slow: setup
	$(PYTEST) -m slow

# A GPU host often has a fixed image, so without .venv this installs nothing.
test-gpu: GPU_PYTHON = $(if $(wildcard .venv/installed),$(BIN)/python,$(PYTHON))
test-gpu:
	$(GPU_PYTHON) -c "import sys, torch; sys.exit(0 if torch.cuda.is_available() else 'These tests need a CUDA GPU.')"
	LPD_TEST_GPU=1 $(GPU_PYTHON) -m pytest tests/gpu
	PYTHONPATH=. $(GPU_PYTHON) benchmarks/gpu.py

$(MACHINES): setup
	scripts/other_machine.sh $(@:test-%=%)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

.venv/peers: .venv/installed
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[benchmarks]'
	touch $@

benchmarks: .venv/peers
	for name in defaults mri projector stacks volumes sizes corrections cone network scaling waiting; do $(BIN)/python benchmarks/$$name.py || exit; done
	for part in speed length mayo; do $(BIN)/python benchmarks/any_orbit.py $$part || exit; done

# LPD_TEST_DATA names the folder above measured/; docs/general.md says where to get those scans.
quality: .venv/peers
	for name in safety flawless fuzz beside_bm4d real_scans general without_truth cone_slabs; do $(BIN)/python benchmarks/$$name.py || exit; done
	$(BIN)/python benchmarks/neighbours.py docs/images/volumes.png
	$(BIN)/python benchmarks/struts.py docs/images/struts.png
	$(BIN)/python benchmarks/detection.py docs/images/detection.png
	$(BIN)/python benchmarks/any_orbit.py quality
	$(BIN)/python benchmarks/symptoms.py docs/images

$(EXPERIMENTS): setup
	$(RUN) experiment=$@ out=$(OUT) $(ARGS); status=$$?; $(REPORT) $(OUT) && exit $$status
