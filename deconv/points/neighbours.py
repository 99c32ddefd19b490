"""Which places lie near which. Places are (n, 2) y and x, and are searched in bands of y, along x."""

from typing import NamedTuple

import numpy as np

from deconv.arrays import Array, Mask
from deconv.compiled import compiled, inlined

_BAND = 8.0
"""Pixels."""
_LONG = float(1 << 22)
"""More than any x."""


class _Others(NamedTuple):
    places: Array
    keys: Array
    """Rising."""
    order: Array
    """Their indices as they were given."""


def in_order(places: Array) -> Array:
    """The indices of an order in which places that are near each other mostly stay so."""
    return np.argsort(_keys(places), kind="stable")


def nearest(places: Array, others: Array, count: int, reach: Array | float) -> Array:
    """For each place, the indices of so many others within reach, the nearest first, and then len(others)."""
    found = np.full((len(places), count), len(others))
    _nearest(*_search(places, others, reach), found, np.empty(count))
    return found


def has_near(places: Array, others: Array, reach: Array | float, least: int = 1) -> Mask:
    """Whether each place has so many others within reach."""
    return np.asarray(nearest(places, others, least, reach)[:, -1] < len(others))


def pairs_within(places: Array, others: Array, reach: Array | float) -> tuple[Array, Array]:
    """The indices of each place and each other that is within its reach."""
    first, second = _all_pairs(places, others, reach, False).T
    return first, second


def touching(places: Array, radii: Array) -> Array:
    """(n, 2): each pair of discs that overlap, once."""
    return _all_pairs(places, places, radii, True)


def _all_pairs(places: Array, others: Array, reach: Array | float, of_discs: bool) -> Array:
    search, pairs = _search(places, others, reach), np.empty((24 * len(places), 2), int)
    if (count := int(_pairs(*search, of_discs, pairs))) > len(pairs):
        _pairs(*search, of_discs, pairs := np.empty((count, 2), int))
    return pairs[:count]


def _keys(places: Array) -> Array:
    return np.asarray(np.floor(places[:, 0] / _BAND) * _LONG + places[:, 1])


def _search(places: Array, others: Array, reach: Array | float) -> tuple[Array, _Others, Array]:
    order = in_order(others)
    ordered = np.ascontiguousarray(others[order], float)
    reaches = np.full(len(places), reach, float)
    return np.ascontiguousarray(places, float), _Others(ordered, _keys(ordered), order), reaches


@inlined
def _first_from(keys: Array, key: float) -> int:
    first, count = 0, keys.size
    while count > 1:
        first += (count // 2) * (keys[np.uint64(first + count // 2 - 1)] < key)
        count -= count // 2
    return first


@compiled
def _nearest(places: Array, others: _Others, reaches: Array, found: Array, squares: Array) -> None:
    for i in range(len(places)):
        y, x, reach = places[i, 0], places[i, 1], reaches[i]
        for k in range(squares.size):
            squares[k] = reach * reach
        for band in range(int(np.floor((y - reach) / _BAND)), int(np.floor((y + reach) / _BAND)) + 1):
            for j in range(_first_from(others.keys, band * _LONG + x - reach), others.keys.size):
                if others.keys[j] > band * _LONG + x + reach:
                    break
                dy, dx = others.places[j, 0] - y, others.places[j, 1] - x
                square, k = dy * dy + dx * dx, squares.size - 1
                if square < squares[k] and others.keys[j] >= band * _LONG + x - reach:
                    while k and square < squares[k - 1]:
                        squares[k], found[i, k] = squares[k - 1], found[i, k - 1]
                        k -= 1
                    squares[k], found[i, k] = square, others.order[j]


@compiled
def _pairs(places: Array, others: _Others, reaches: Array, of_discs: bool, pairs: Array) -> int:
    """Their number, however few there is room for. Of two discs, the larger one finds the other."""
    count = 0
    for i in range(len(places)):
        y, x, reach = places[i, 0], places[i, 1], reaches[i] * (1 + of_discs)
        for band in range(int(np.floor((y - reach) / _BAND)), int(np.floor((y + reach) / _BAND)) + 1):
            for j in range(_first_from(others.keys, band * _LONG + x - reach), others.keys.size):
                if others.keys[j] > band * _LONG + x + reach:
                    break
                dy, dx, other, limit = (
                    others.places[j, 0] - y,
                    others.places[j, 1] - x,
                    others.order[j],
                    reach,
                )
                if of_discs:
                    is_ours = reaches[i] > reaches[other] or (reaches[i] == reaches[other] and i < other)
                    limit = (reaches[i] + reaches[other]) * is_ours
                if dy * dy + dx * dx < limit * limit and others.keys[j] >= band * _LONG + x - reach:
                    if count < len(pairs):
                        pairs[count, 0], pairs[count, 1] = i, other
                    count += 1
    return count
