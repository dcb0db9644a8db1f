#!/usr/bin/env bash
# Install the committed tree as users do, in clean environments outside the checkout, and run it.
set -euo pipefail

root=$(cd "$(dirname "$0")/.." && pwd)
python=$root/.venv/bin/python
work=$(mktemp -d)
trap 'chmod -R u+w "$work"; rm -rf "$work"' EXIT
unset PYTHONPATH VIRTUAL_ENV
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 PIP_DISABLE_PIP_VERSION_CHECK=1

step() { printf '\n== %s\n' "$*"; }
fail() { echo "check_install: $*" >&2; exit 1; }

# Run the command and the README's example on 2 ranks. $1 is an environment; the rest is a prefix.
exercise() {
    local bin=$1/bin folder
    shift
    folder=$(mktemp -d -p "$work")
    chmod 777 "$folder"
    (
        cd "$folder"
        export XDG_CACHE_HOME=$folder/cache MPLCONFIGDIR=$folder/cache/matplotlib
        two() { timeout 900 "$@" "$bin/mpirun" -n 2 "${program[@]}"; }
        program=("$bin/dolfinx-riesz" info)
        two "$@" | tee info.txt
        grep -Eq '^ranks +2 on' info.txt || fail "the launcher did not join 2 ranks"
        program=("$bin/dolfinx-riesz" sample "$work/source/demos/data/upper_great_lakes.geojson"
            --cell-size 20 --simplify --hurst 0.4 --count 3 --seed 1 --output x.xdmf --plot x.png)
        two "$@"
        [[ -s x.png ]] || fail "no picture was drawn"
        "$bin/python" -B -c 'import sys, dolfinx_riesz as dr
assert dr.__file__.startswith(sys.prefix), dr.__file__
values = dr.io.read_samples("x.xdmf").values
assert len(values) == 3 and values.std(axis=1).min() > 0'
        program=("$bin/python" "$work/example.py")
        two "$@"
    )
}

# Checksums of the native stack's files in the environment $1.
native_stack() {
    "$1/bin/python" -B - <<'PYTHON'
import hashlib
from importlib.metadata import distributions

for package in sorted(distributions(), key=lambda package: package.name):
    if package.name.startswith(("dolfinx-solver", "fenics", "mpi", "petsc", "slepc")):
        for file in package.files:
            print(hashlib.sha256(file.read_binary()).hexdigest(), file)
PYTHON
}

[[ -x $python ]] || fail "$python is missing. Run make env first."
[[ -z $(git -C "$root" status --porcelain) ]] || echo "Uncommitted changes are not checked."
git clone --quiet "$root" "$work/source"
awk '/^```/ && inside { exit } inside; /^```python/ { inside = 1 }' \
    "$work/source/README.md" >"$work/example.py"
[[ -s $work/example.py ]] || fail "README.md has no python block"
cd "$work"

step "A built wheel, with [binary]"
"$python" -m build --outdir dist source >build.log 2>&1 || { cat build.log; fail "the build failed"; }
wheel=$(echo "$work"/dist/*.whl)
"$python" -m venv wheel
wheel/bin/pip install --quiet "${wheel}[binary]"
exercise "$work/wheel"

step "A git URL, with [binary]"
"$python" -m venv url
# Older versions of pip refuse such a URL without a host.
url/bin/pip install --quiet "dolfinx-riesz[binary] @ git+file://localhost$work/source"
exercise "$work/url"
rm -rf url

step "No extra, beside an existing DOLFINx"
"$python" -m venv existing
stack=$(wheel/bin/pip freeze | grep -Ei '^(dolfinx.solver.real|gmsh)==')
existing/bin/pip install --quiet --requirement /dev/stdin <<<"$stack"
native_stack existing >before.txt
grep -q 'dolfinx/fem' before.txt || fail "DOLFINx is missing from the list of files"
existing/bin/pip install --quiet "$wheel"
native_stack existing | diff before.txt - || fail "installing changed the native stack"

step "The same installation, read-only"
chmod -R a-w existing
restricted=()
if [[ $EUID == 0 ]]; then # root ignores permissions unless it gives up the right to
    restricted=(setpriv --bounding-set -dac_override --inh-caps -dac_override)
fi
if "${restricted[@]}" touch existing/probe 2>/dev/null; then
    fail "the installation could not be made read-only"
fi
exercise "$work/existing" "${restricted[@]}"

step "All installations work"
