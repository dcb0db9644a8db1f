"""A priority queue of vertices in fixed arrays, whose keys can be lowered. `heapq` has neither."""

from typing import Any, NamedTuple

import numpy as np

from dolfinx_riesz._runtime.jit import borrowing


class Heap(NamedTuple):
    """A binary heap. Its user keeps the size."""

    keys: np.ndarray
    items: np.ndarray
    places: np.ndarray  #: Where each vertex is in the other two, or -1.


def new_heap(vertices: int) -> Heap:
    """An empty heap."""
    return Heap(np.empty(vertices), np.empty(vertices, np.int32), np.full(vertices, -1, np.int32))


@borrowing
def push(heap: Heap, size: int, item: int, key: float) -> int:
    """Add an item or lower its key, and return the new size."""
    keys, items, places = heap
    place: Any = np.int64(places[item])
    if place < 0:
        place, size = size, size + 1
    while place > 0 and keys[(place - 1) >> 1] > key:
        above = (place - 1) >> 1
        keys[place], items[place], places[items[above]] = keys[above], items[above], place
        place = above
    keys[place], items[place], places[item] = key, item, place
    return size


@borrowing
def pop(heap: Heap, size: int) -> tuple[int, int]:
    """Remove the item with the least key, and return it with the new size."""
    keys, items, places = heap
    first, last = items[0], size - 1
    key, item, place = keys[last], items[last], np.int64(0)
    while 2 * place + 1 < last:
        below = 2 * place + 1 + (keys[2 * place + 2] < keys[2 * place + 1])
        if keys[below] >= key:
            break
        keys[place], items[place], places[items[below]] = keys[below], items[below], place
        place = below
    keys[place], items[place], places[item] = key, item, place
    places[first] = -1
    return first, last
