"""Where a picture goes: into the caller's Axes, a file, a notebook or a pyplot figure."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

# Parts of the names of the backends that put pyplot's figures into a notebook.
_NOTEBOOK_BACKENDS = "inline", "ipympl", "widget", "nbagg", "notebook"


@contextmanager
def canvas(ax: Any, path: str | os.PathLike[str] | None, *, spatial: bool) -> Iterator[Any]:
    """Give the Axes to draw into, and then save or show the picture. Not collective."""
    if ax is None and path is None:
        with _pyplot_figure() as figure:
            yield figure.add_subplot(projection="3d" if spatial else None)
        return
    axes = _axes(ax, spatial)
    yield axes
    if path is not None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        axes.figure.figure.savefig(path, dpi=150, bbox_inches="tight")


def _axes(ax: Any, spatial: bool) -> Any:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    if ax is None:
        return Figure(layout="constrained").add_subplot(projection="3d" if spatial else None)
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    if spatial and ax.name != "3d":
        raise ValueError('This mesh extends in z. Make ax with add_subplot(projection="3d").')
    return ax


@contextmanager
def _pyplot_figure() -> Iterator[Any]:
    """A new figure, which a notebook shows exactly once.

    A notebook's own backend shows it when the cell ends, with whatever the cell has added to it.
    Under another backend, or after `plt.ioff()`, it is sent at once and pyplot forgets it.
    """
    from matplotlib import pyplot

    figure = pyplot.figure(layout="constrained")
    try:
        yield figure
    except BaseException:
        pyplot.close(figure)
        raise
    backend = pyplot.get_backend().lower()
    automatic = pyplot.isinteractive() and any(name in backend for name in _NOTEBOOK_BACKENDS)
    if _in_notebook() and not automatic:
        from IPython.display import Image, display

        pyplot.close(figure)
        picture = io.BytesIO()
        figure.savefig(picture, format="png", bbox_inches="tight")
        display(Image(picture.getvalue()))


def _in_notebook() -> bool:
    """Whether this is a Jupyter kernel, as opposed to a script or IPython in a terminal."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and getattr(ipython.get_ipython(), "kernel", None) is not None
