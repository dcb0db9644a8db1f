VENV ?= .venv
PY = $(VENV)/bin/python
# The wheel brings its own launcher; a system's DOLFINx needs the system's.
MPIRUN ?= $(firstword $(wildcard $(VENV)/bin/mpirun) mpirun)
# Seconds for each pass of the tests, so that a hang fails.
TEST_TIMEOUT ?= 2400

export OMP_NUM_THREADS = 1
export OPENBLAS_NUM_THREADS = 1
# The tests start many processes, and each would compile the package and the tests anew.
unexport PYTHONDONTWRITEBYTECODE
# Open MPI refuses more ranks than cores unless told otherwise.
export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe
export OMPI_MCA_rmaps_base_oversubscribe = 1

.PHONY: env demo test lint bench check-install check-complex check-floors check-slow check-sweep
.PHONY: docs pictures check-conda check-debian check-image check-slurm

env: $(VENV)/.ready

$(VENV)/.ready: pyproject.toml requirements.lock scripts/make_env.sh
	bash scripts/make_env.sh $(VENV)
	touch $@

demo: env
	$(MPIRUN) -n 2 $(PY) demos/demo_lake.py

test: env
	timeout $(TEST_TIMEOUT) $(PY) -m pytest -q -n 2 --dist worksteal
	timeout $(TEST_TIMEOUT) $(MPIRUN) -n 3 $(PY) -m pytest -q

lint: env
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy

docs: env
	$(PY) -m mkdocs build --strict

# SOURCES="demos/demo_lake.py docs/recipes.md" makes only their pictures.
pictures: env
	$(PY) scripts/pictures.py $(SOURCES)

# SECTIONS="sizes peers" runs only those.
bench: env $(VENV)-peers/.ready
	$(PY) benchmarks/run.py --peers $(VENV)-peers/bin/python --mpirun $(MPIRUN) $(SECTIONS)

# parafields fails beside mpi4py, so the peers get an environment of their own.
$(VENV)-peers/.ready: benchmarks/peers.txt | env
	$(PY) -m venv --clear $(VENV)-peers
	env -u PYTHONPATH $(VENV)-peers/bin/python -m pip install -q -r benchmarks/peers.txt
	touch $@

check-install: env
	bash scripts/check_install.sh

check-complex: env
	bash scripts/check_complex.sh

check-conda: env
	bash scripts/check_conda.sh

# These three run as root, in a Debian 13 that they build with debootstrap.
check-debian: env
	bash scripts/check_debian.sh

check-image:
	bash scripts/check_image.sh

check-slurm:
	bash scripts/check_slurm.sh

check-floors: env
	bash scripts/check_floors.sh

check-slow: env
	$(PY) -m pytest -q -m slow
	$(MPIRUN) -n 3 $(PY) -m pytest -q --all-cases

# The tests run the first few of these random combinations.
SWEEP_CASES ?= 1500
check-sweep: env
	SWEEP_CASES=$(SWEEP_CASES) $(PY) -m pytest -q tests/laws/test_sweep.py
	SWEEP_CASES=$$(($(SWEEP_CASES) / 5)) $(MPIRUN) -n 2 $(PY) -m pytest -q --all-cases tests/laws/test_sweep.py
