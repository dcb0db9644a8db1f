#!/usr/bin/env bash
# Run the tests with the oldest version of each dependency that pyproject.toml allows.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
python=$root/.venv/bin/python
floors=$root/.venv-floors
unset PYTHONPATH
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PIP_DISABLE_PIP_VERSION_CHECK=1
export NUMBA_CACHE_DIR=$floors/numba

cd "$root"
"$python" -m venv "$floors"
"$python" - >"$floors/floors.txt" <<'PYTHON'
import tomllib

with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["gmsh"] + extras["gis"]:
    print(requirement.replace(">=", "=="))
PYTHON
"$floors/bin/pip" install --quiet --constraint "$floors/floors.txt" --editable ".[binary,dev]"
"$floors/bin/python" -m pytest -q "$@"
