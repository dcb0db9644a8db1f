#!/usr/bin/env bash
# Build the development environment in the folder $1. PYTHON=... picks the interpreter.
set -euo pipefail
venv=${1:-.venv}

fail() { echo "make env: $*" >&2; exit 1; }
is_recent() { "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; }
has_dolfinx() {
  "$1" -c 'from mpi4py import MPI
import sys, dolfinx, petsc4py
sys.exit(not dolfinx.__version__.startswith(("0.9.", "0.10.", "0.11.")))' 2>/dev/null
}

candidates() {
  if [ -n "${PYTHON:-}" ]; then echo "$PYTHON"; return; fi
  type -aP python3 python python3.12 python3.13 python3.14 || true
  local root=${PYENV_ROOT:-$(pyenv root 2>/dev/null || echo "$HOME/.pyenv")}
  compgen -G "$root/versions/*/bin/python3" | sort -V || true
  uv python find --system '>=3.12' 2>/dev/null || true
  compgen -G "${UV_PYTHON_INSTALL_DIR:-$HOME/.local/share/uv/python}/*/bin/python3" || true
}

python="" native=""
while read -r candidate; do
  case $candidate in "$(realpath -ms "$venv")"/*) continue ;; esac # the one being rebuilt
  is_recent "$candidate" || continue
  if has_dolfinx "$candidate"; then python=$candidate native=yes; break; fi
  python=${python:-$candidate}
done < <(candidates)
if [ -z "$python" ] && [ -z "${PYTHON:-}" ] && command -v uv >/dev/null; then
  uv python install 3.12 && python=$(uv python find --system 3.12) || true
fi
[ -n "$python" ] || fail "no Python 3.12 or later was found on PATH, under pyenv or by uv. Install one, for example with 'pyenv install 3.12' or 'uv python install 3.12'."

compiler=${CC:-cc}
command -v "${compiler%% *}" >/dev/null ||
  fail "DOLFINx compiles forms with a C compiler, and '$compiler' is missing. Install one: 'apt-get install build-essential' or 'dnf install gcc'."
[ -f "$("$python" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" ] ||
  fail "the headers of $python are missing. Install them: 'apt-get install python3-dev' or 'dnf install python3-devel'."
[ -n "$native" ] || [ "$(uname -sm)" = "Linux x86_64" ] ||
  fail "the DOLFINx wheel is for Linux x86-64 only. Install DOLFINx 0.9 to 0.11 with conda, Spack or Docker, activate it and run make again."

"$python" -m venv --clear "$venv" ||
  fail "$python cannot make a virtual environment. Install its venv module: 'apt-get install python3-venv'."
pip() { "$venv/bin/python" -m pip install --quiet --disable-pip-version-check "$@"; }

if [ -n "$native" ]; then
  echo "Using the DOLFINx of $python"
  # Unlike --system-site-packages, this also sees an interpreter that is itself in a venv.
  # A wheel of mpi4py looks for MPI under the running prefix, so it is told where the old one is.
  "$python" -c 'import glob, site, sys
for path in site.getsitepackages():
    print(f"import site; site.addsitedir({path!r})")
for path in sorted(glob.glob(f"{sys.prefix}/lib/libmpi.so.*"))[:1]:
    print(f"import os; os.environ.setdefault(\"MPI4PY_LIBMPI\", {path!r})")' \
    >"$("$venv/bin/python" -c 'import site; print(site.getsitepackages()[0])')/native_dolfinx.pth"
  launcher=$(dirname "$("$python" -c 'import sys; print(sys.executable)')")/mpirun
  [ ! -x "$launcher" ] || printf '#!/bin/sh\nexec "%s" "$@"\n' "$launcher" |
    install -m 755 /dev/stdin "$venv/bin/mpirun"
  # The lock would shadow the NumPy that this DOLFINx was built with, so only add what is missing.
  "$venv/bin/python" -c 'import gmsh' 2>/dev/null && extras=dev || extras=dev,gmsh
  pip --editable ".[$extras]"
else
  echo "Installing the locked stack for $python"
  pip --requirement requirements.lock
  pip --no-deps --editable .
fi

problem=$("$venv/bin/python" -c 'import gmsh' 2>&1) ||
  fail "gmsh cannot load a system library (${problem##*$'\n'}). Install them: 'apt-get install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libxrender1 libgomp1' or 'dnf install mesa-libGLU libXcursor libXft libXinerama libgomp'."
problem=$("$venv/bin/python" -c 'import dolfinx_riesz' 2>&1) ||
  fail "DOLFINx does not load (${problem##*$'\n'}). The wheel needs glibc 2.34 or later, as in Debian 12 or Ubuntu 22.04."
