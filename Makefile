# Every target builds what it needs in .venv, from the versions in requirements.txt.
PYTHON ?= python3
CORES ?= 8
export PATH := $(CURDIR)/.venv/bin:$(PATH)
BIN := .venv/bin
# The workers use the cores, so threads of BLAS would only spin.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile
READY := .venv/ready

.PHONY: paper quick extended resume test test-slow crosscheck test-notebook test-slurm test-gridengine lint docs bench bench-discovery bench-graphs bench-real-graphs bench-stations env

paper: $(READY)
	$(BIN)/snakemake --cores $(CORES)

quick: $(READY)
	$(BIN)/snakemake --cores $(CORES) --configfile workflow/quick.yaml

extended: $(READY)
	$(BIN)/snakemake extended --cores $(CORES)

# After a run was killed. Give it the same arguments: make resume ARGS="--configfile mine.yaml"
resume: $(READY)
	$(BIN)/snakemake --unlock $(ARGS)
	$(BIN)/snakemake --cores $(CORES) --rerun-incomplete $(ARGS)

test: $(READY)
	$(PYTEST) -m "not slow"

test-slow: $(READY)
	$(PYTEST) -m slow

crosscheck: $(READY)
	cd tests && ../$(BIN)/python -m crosscheck $(ARGS)

test-notebook: $(READY)
	$(BIN)/pip install --quiet ipykernel nbclient
	$(BIN)/python scripts/notebook_check.py results/check.ipynb

test-slurm: $(READY)
	scripts/slurm_check.sh

test-gridengine: $(READY)
	scripts/gridengine_check.sh

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/mkdocs build

bench: $(READY) .venv-dapper/ready .venv-peers/ready
	$(BIN)/python benchmarks/bench.py $(ARGS)

bench-discovery: $(READY) .venv-peers/ready
	$(BIN)/python benchmarks/term_recovery.py .venv-peers/bin/python

bench-stations: $(READY)
	$(BIN)/python benchmarks/stations.py

bench-graphs: $(READY) .venv-peers/ready
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/graphs.py .venv-peers/bin/python

# The records are not ours to distribute: make bench-real-graphs RECORDS=folder
bench-real-graphs: $(READY) .venv-peers/ready
	$(BIN)/python benchmarks/real_graphs.py .venv-peers/bin/python $(RECORDS)

env: $(READY)
	$(BIN)/python -m compileall -q enkbs
	$(BIN)/enkbs compile

$(READY): requirements.txt pyproject.toml
	$(PYTHON) -c "import sys; sys.exit(sys.version_info < (3, 11) and 'enkbs needs Python 3.11 or later.')"
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -r requirements.txt
	$(BIN)/pip install --quiet --no-deps --editable .
	touch $@

# DAPPER pins old versions of shared packages, so it gets an environment of its own.
.venv-dapper/ready:
	$(PYTHON) -m venv .venv-dapper
	.venv-dapper/bin/pip install --quiet dapper==1.7.1
	touch $@

.venv-peers/ready: Makefile
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/pip install --quiet pysindy==2.1.0 dynamax==1.0.3 statsmodels==0.15.0 tigramite==5.2.10.1 numba
	touch $@
