"""Which places lie near which. Places are (n, 2) y and x, and are searched in the order of y."""

import numpy as np

from deconv.arrays import Array, Mask
from deconv.compiled import compiled


def nearest(places: Array, others: Array, count: int, reach: Array | float) -> Array:
    """For each place, the indices of so many others within reach, the nearest first, and then len(others)."""
    order, search = _search(places, others, reach)
    found = np.full((len(places), count), len(others))
    _nearest(*search, found, np.empty(count))
    return np.asarray(np.append(order, len(others))[found])


def has_near(places: Array, others: Array, reach: float, least: int = 1) -> Mask:
    """Whether each place has so many others within reach."""
    return np.asarray(nearest(places, others, least, reach)[:, -1] < len(others))


def pairs_within(places: Array, others: Array, reach: Array | float) -> tuple[Array, Array, Array]:
    """The indices of each place and each other that is within its reach, and their distances."""
    (order, search), pairs = _search(places, others, reach), np.empty((16 * len(places), 2), int)
    if (count := int(_pairs(*search, pairs))) > len(pairs):
        _pairs(*search, pairs := np.empty((count, 2), int))
    first, second = pairs[:count, 0], order[pairs[:count, 1]]
    return first, second, np.hypot(*(places[first] - others[second]).T)


def touching(places: Array, radii: Array) -> Array:
    """(n, 2): each pair of discs that overlap, once."""
    first, second, gaps = pairs_within(places, places, 2 * radii)
    ours, theirs = radii[first], radii[second]
    kept = (gaps < ours + theirs) & ((ours > theirs) | ((ours == theirs) & (first < second)))
    return np.column_stack([first[kept], second[kept]])


def _search(places: Array, others: Array, reach: Array | float) -> tuple[Array, tuple[Array, ...]]:
    order, reaches = np.argsort(others[:, 0], kind="stable"), np.full(len(places), reach, float)
    places, ordered = (np.ascontiguousarray(values, float) for values in (places, others[order]))
    spans = np.searchsorted(ordered[:, 0], places[:, :1] + np.outer(reaches, (-1, 1)))
    return order, (places, ordered, spans, reaches)


@compiled
def _nearest(places: Array, others: Array, spans: Array, reaches: Array, found: Array, squares: Array) -> None:
    for i in range(len(places)):
        for k in range(squares.size):
            squares[k] = reaches[i] * reaches[i]
        for j in range(spans[i, 0], spans[i, 1]):
            dy, dx = others[j, 0] - places[i, 0], others[j, 1] - places[i, 1]
            square, k = dy * dy + dx * dx, squares.size - 1
            if square < squares[k]:
                while k and square < squares[k - 1]:
                    squares[k], found[i, k] = squares[k - 1], found[i, k - 1]
                    k -= 1
                squares[k], found[i, k] = square, j


@compiled
def _pairs(places: Array, others: Array, spans: Array, reaches: Array, pairs: Array) -> int:
    """Their number, however few there is room for."""
    count = 0
    for i in range(len(places)):
        for j in range(spans[i, 0], spans[i, 1]):
            dy, dx = others[j, 0] - places[i, 0], others[j, 1] - places[i, 1]
            if dy * dy + dx * dx < reaches[i] * reaches[i]:
                if count < len(pairs):
                    pairs[count, 0], pairs[count, 1] = i, j
                count += 1
    return count
