"""Use gmsh, an optional dependency with global state, without disturbing a user's own use of it."""

import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from dolfinx_riesz._runtime.c_locale import locale_restored

_SYSTEM_LIBRARIES = (
    "libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxft2 libxinerama1 libgomp1"
)


def import_gmsh() -> Any:
    """The gmsh module, or an ImportError that says what to install."""
    try:
        import gmsh
    except ImportError:
        raise ImportError(
            "Meshing an outline needs gmsh. Install it with `pip install gmsh`, or with "
            "`conda install python-gmsh` in a conda environment."
        ) from None
    except OSError as error:
        raise ImportError(
            f"gmsh is installed but cannot load a system library ({error}). On Debian or Ubuntu "
            f"run `apt-get install {_SYSTEM_LIBRARIES}`; elsewhere install the same libraries, or "
            "use conda's python-gmsh."
        ) from None
    return gmsh


@contextmanager
def gmsh_model(options: dict[str, float]) -> Iterator[Any]:
    """The gmsh module with a new, current model and with `options` set, all undone afterwards."""
    gmsh = import_gmsh()
    with ExitStack() as undo:
        if gmsh.isInitialized():
            undo.callback(gmsh.model.setCurrent, gmsh.model.getCurrent())
        else:
            undo.enter_context(locale_restored())
            gmsh.initialize(readConfigFiles=False, interruptible=False)
            undo.callback(gmsh.finalize)
        for name, value in {"General.Terminal": 0, "General.AbortOnError": 2, **options}.items():
            undo.callback(gmsh.option.setNumber, name, gmsh.option.getNumber(name))
            gmsh.option.setNumber(name, value)
        gmsh.model.add(uuid.uuid4().hex)
        undo.callback(gmsh.model.remove)
        yield gmsh
