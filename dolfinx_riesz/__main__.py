"""`python -m dolfinx_riesz` is the `dolfinx-riesz` command."""

import sys

from dolfinx_riesz.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
