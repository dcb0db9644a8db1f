"""Load MPI and then DOLFINx, the order that the binary wheel needs."""

try:
    from mpi4py import MPI  # noqa: F401

    import dolfinx
except ModuleNotFoundError as error:
    raise ImportError(
        f"dolfinx_riesz needs DOLFINx 0.11, and '{error.name}' is not installed. Either take the "
        "prebuilt stack (Linux x86-64) with `pip install '.[binary]'` in the dolfinx_riesz source "
        "folder, or install DOLFINx with conda, Spack or Docker and run `pip install '.[fenicsx]'` "
        "in that environment."
    ) from error

if tuple(int(part) for part in dolfinx.__version__.split(".")[:2]) < (0, 11):
    raise ImportError(
        f"dolfinx_riesz needs DOLFINx 0.11, but {dolfinx.__version__} is installed. Upgrade it, "
        "or install the [binary] extra in a new virtual environment."
    )
