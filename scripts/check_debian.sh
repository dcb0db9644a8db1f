#!/usr/bin/env bash
# Run the tests on Debian 13's DOLFINx 0.9 and Open MPI, and compare its samples with .venv's.
set -euo pipefail
# shellcheck source=scripts/debian_root.sh
. "$(dirname "$0")/debian_root.sh"
make_stack
inside dolfinx-riesz info

"$project/.venv/bin/python" "$project/scripts/compare_stacks.py" record "$roots/stack/tmp/wheel.npz"
for ranks in 1 3; do
  inside timeout 900 mpirun -n "$ranks" python scripts/compare_stacks.py compare /tmp/wheel.npz
  inside timeout 300 mpirun -n "$ranks" python scripts/periodic_problem.py
done
inside timeout 2400 python -m pytest -q -n 2 --dist worksteal
inside timeout 2400 mpirun -n 3 python -m pytest -q
