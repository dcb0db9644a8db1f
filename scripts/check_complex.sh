#!/usr/bin/env bash
# Check that fields have the same real values under complex PETSc as under the real build in .venv.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
python=$root/.venv/bin/python
complex=$root/.venv-complex
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PIP_DISABLE_PIP_VERSION_CHECK=1

if [[ ! -x $python ]]; then
    echo "check_complex: $python is missing. Run make env first." >&2
    exit 1
fi
"$python" "$root/scripts/compare_stacks.py" record "$work/real.npz"

# The two wheels hold the same modules, so they cannot share an environment.
unset PYTHONPATH
stack=$(grep -o 'dolfinx-solver-real==[^"]*' "$root/pyproject.toml")
"$python" -m venv "$complex"
"$complex/bin/pip" install --quiet "${stack/real/complex}" --editable "$root"
for ranks in 1 2; do
    timeout 1800 "$complex/bin/mpirun" -n "$ranks" \
        "$complex/bin/python" "$root/scripts/compare_stacks.py" compare "$work/real.npz"
done
