"""Give a loop over single samples the speed of a block."""

from collections.abc import Callable, Iterable

import numpy as np

type Draw = tuple[int, int]


class ReadAhead[T]:
    """Guesses the next draws from the last two, and keeps the block computed for them."""

    def __init__(self) -> None:
        self._ready: dict[Draw, T] = {}
        self._last: Draw | None = None

    def get(self, draw: Draw, width: int, compute: Callable[[np.ndarray], Iterable[T]]) -> T:
        """The values for `draw`, from the kept block or from `compute` on up to `width` draws."""
        if draw not in self._ready:
            (seed, index), last = draw, self._last or (draw[0], draw[1] - 1)
            guesses = [
                (seed + i * (seed - last[0]), index + i * (index - last[1])) for i in range(width)
            ]
            draws = [
                guess for guess in dict.fromkeys(guesses) if min(guess) >= 0 and max(guess) < 2**64
            ]
            self._ready = {}
            self._ready = dict(zip(draws, compute(np.array(draws, np.uint64)), strict=True))
        self._last = draw
        return self._ready[draw]
