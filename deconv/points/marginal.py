"""What the pixels say of one source when its neighbours and its background are free to change too."""

import numpy as np

from deconv.arrays import Array
from deconv.compiled import compiled
from deconv.points.normal import Slopes, overlap


@compiled
def _eliminate(
    slopes: Slopes, own: Array, pulls: Array, members: Array, matrix: Array, block: Array, out: Array
) -> None:
    """By Gauss's elimination on the upper triangle, with the pulls as a last column."""
    for k in range(len(members)):
        groups, count = members[k], 0
        for group in groups:
            groups[count] = group
            count += group >= 0
        size = 3 * count
        for i in range(count):
            for j in range(i + 1, count):
                overlap(slopes, groups[i], groups[j], block)
                for a in range(3):
                    for b in range(3):
                        matrix[np.uint64(3 * i + a), np.uint64(3 * j + b)] = block[a, b]
            for a in range(3):
                matrix[3 * i + a, size] = pulls[groups[i], a]
                for b in range(3):
                    matrix[np.uint64(3 * i + a), np.uint64(3 * i + b)] = own[groups[i], a, b]
        matrix[size, size], end = 0, np.uint64(size + 1)
        for pivot in range(np.uint64(size - 6)):
            line = matrix[pivot]
            if (
                line[pivot]
                > 1e-6 * own[groups[pivot // np.uint64(3)], pivot % np.uint64(3), pivot % np.uint64(3)]
            ):
                inverse = 1 / line[pivot]
                for i in range(pivot + np.uint64(1), end):
                    factor, target = line[i] * inverse, matrix[i]
                    for j in range(i, end):
                        target[j] -= factor * line[j]
        for i in range(7):
            for j in range(i + 1):
                out[k, i, j] = out[k, j, i] = matrix[np.uint64(size - 6 + j), np.uint64(size - 6 + i)]


def marginals(slopes: Slopes, own: Array, pulls: Array, members: Array) -> Array:
    """(n, 7, 7): the normal matrix of the last two groups in each row of `members`, bordered by their pulls,
    with the others integrated out. The corner is minus the chi-square that those others would gain.

    `own` has each group's own block with its prior, and -1 in `members` stands for no group.
    """
    out, side = np.empty((len(members), 7, 7)), 3 * members.shape[1] + 1
    _eliminate(
        slopes,
        own,
        pulls,
        np.array(members, order="C"),
        np.zeros((side, side)),
        np.zeros((3, 3), np.float32),
        out,
    )
    return out
