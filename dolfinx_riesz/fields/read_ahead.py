"""Give loops over single samples the speed of blocks, even if several loops take turns."""

from collections import deque
from collections.abc import Callable, Iterable

import numpy as np

type Draw = tuple[int, int]

_MOST_LOOPS = 8


class ReadAhead[T]:
    """Guesses the next draws from the latest ones, and keeps the blocks computed for them."""

    def __init__(self, blocks: int = _MOST_LOOPS) -> None:
        self._blocks: deque[dict[Draw, T]] = deque(maxlen=min(blocks, _MOST_LOOPS))
        self._history: deque[Draw] = deque(maxlen=2 * _MOST_LOOPS)  # the latest first

    def get(self, draw: Draw, width: int, compute: Callable[[np.ndarray], Iterable[T]]) -> T:
        """The values for `draw`, from a kept block or from `compute` on up to `width` draws."""
        if (block := self._take(lambda block: draw in block)) is None:
            (seed, index), before = draw, self._predecessor(draw)
            steps = seed - before[0], index - before[1]
            guesses = dict.fromkeys(
                (seed + i * steps[0], index + i * steps[1]) for i in range(width)
            )
            draws = [guess for guess in guesses if min(guess) >= 0 and max(guess) < 2**64]
            # Free the block that this loop has finished, or the stalest, before making another.
            if (
                not self._take(lambda block: next(reversed(block)) == before)
                and len(self._blocks) == self._blocks.maxlen
            ):
                self._blocks.popleft()
            block = dict(zip(draws, compute(np.array(draws, np.uint64)), strict=True))
        self._blocks.append(block)
        if not self._history or self._history[0] != draw:
            self._history.appendleft(draw)
        return block[draw]

    def _take(self, wanted: Callable[[dict[Draw, T]], bool]) -> dict[Draw, T] | None:
        for position, block in enumerate(self._blocks):
            if wanted(block):
                del self._blocks[position]
                return block
        return None

    def _predecessor(self, draw: Draw) -> Draw:
        """The draw that came before this one in its own loop."""
        earlier = [other for other in self._history if other != draw]
        (seed, index), turn = draw, earlier[: self._blocks.maxlen]
        if (seed, index - 1) in turn:
            return seed, index - 1
        for last, other in zip(turn, earlier[1::2], strict=False):  # one turn ago, and two
            if all(a - b == b - c for a, b, c in zip(draw, last, other, strict=True)):
                return last
        if (seed - 1, index) in turn:
            return seed - 1, index
        return earlier[0] if earlier else (seed, index - 1)
