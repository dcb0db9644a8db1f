"""Fields made from another field, whose solvers they share."""

from dolfinx_riesz.fields.base import Field


class DerivedField(Field):
    """Starts as a copy of its parent. A subclass calls `_adopt` once nothing can fail any more."""

    def __init__(self, parent: Field) -> None:
        super().__init__(parent._output)
        self._parent, self._mean, self._block_width = parent, parent._mean, parent._block_width
        self._observed = parent._observed

    def _adopt(self) -> None:
        self._parent._hold()

    def _release(self) -> None:
        self._parent._let_go()
        del self._parent
