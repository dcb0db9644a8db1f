"""Eigenfunctions, made into Functions one at a time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from dolfinx_riesz.fields.output import Output


class Modes(Sequence[fem.Function]):
    """The columns of a block as Functions. Taking one is collective.

    In a blocked space every component holds the same scalar mode.
    """

    def __init__(self, output: Output, vectors: np.ndarray) -> None:
        self._output, self._vectors = output, vectors

    def __len__(self) -> int:
        return self._vectors.shape[1]

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Modes(self._output, self._vectors[:, index])
        return self._output.new(self._vectors[:, index], f"mode_{index % len(self)}")
