"""What a process needs of the thing that varies in time: a field, or white noise."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dolfinx_riesz.maps.base import RandomMap

#: From rows of the source, (copies, rows), and whether to add the mean, to what a user gets.
type Write[T] = Callable[[np.ndarray, bool], T]


class Carrier[T](ABC):
    """A source of independent samples, and the way to its Functions or vectors of the type T.

    Collective throughout. It holds the source's solvers until `destroy`.

    Attributes:
        source: The random map.
        copies: How many independent samples of the source make up one of the field.
        text: How the field prints itself.
        parameters: The arguments of its law.
        is_one_law: Whether it is a field of one law, and no sum or posterior.
    """

    is_one_law = False

    def __init__(
        self, source: RandomMap, copies: int, text: str, parameters: Mapping[str, Any]
    ) -> None:
        self.source, self.copies, self.text, self.parameters = source, copies, text, parameters

    @abstractmethod
    def writer(self, out: Any) -> Write[T]:
        """Check a user's `out`, and give what fills it, or makes a new result if it is None."""

    @abstractmethod
    def destroy(self, jointly: bool = True) -> None:
        """Let go of the solvers. Unless `jointly` it does not communicate."""
