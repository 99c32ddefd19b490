"""What the pixels say of one source when its neighbours and its background are free to change too."""

import numpy as np

from deconv.arrays import Array
from deconv.compiled import compiled
from deconv.points.normal import Slopes, overlap


@compiled
def _eliminate(slopes: Slopes, own: Array, pulls: Array, members: Array, room: Array, out: Array) -> None:
    for k in range(len(members)):
        # The groups that are there stand at the end.
        first = 0
        while members[k, first] < 0:
            first += 1
        groups = members[k, first:]
        size = 3 * len(groups)
        for i in range(len(groups)):
            for j in range(i):
                overlap(slopes, groups[i], groups[j], room[-1])
                for a, b in np.ndindex(3, 3):
                    room[0, 3 * i + a, 3 * j + b] = room[-1, a, b]
            for a in range(3):
                room[0, size, 3 * i + a] = pulls[groups[i], a]
                for b in range(3):
                    room[0, 3 * i + a, 3 * i + b] = own[groups[i], a, b]
        matrix, column = room[0], room[-1, -1]
        matrix[size, size] = 0
        for pivot in range(size - 6):
            if matrix[pivot, pivot] > 1e-6 * own[groups[pivot // 3], pivot % 3, pivot % 3]:
                for i in range(pivot + 1, size + 1):
                    column[i] = matrix[i, pivot]
                    factor = column[i] / matrix[pivot, pivot]
                    for j in range(np.uint64(pivot + 1), np.uint64(i + 1)):
                        matrix[i, j] -= factor * column[j]
        for i in range(7):
            for j in range(i + 1):
                out[k, i, j] = out[k, j, i] = matrix[size - 6 + i, size - 6 + j]


def marginals(slopes: Slopes, own: Array, pulls: Array, members: Array) -> Array:
    """(n, 7, 7): the normal matrix of the last two groups in each row of `members`, bordered by their pulls,
    with the others integrated out. The corner is minus the chi-square that those others would gain.

    `own` has each group's own block with its prior, and -1 in `members` stands for no group.
    """
    members = np.take_along_axis(members, np.argsort(members >= 0, axis=1, kind="stable"), axis=1)
    out, side = np.empty((len(members), 7, 7)), 3 * members.shape[1] + 1
    _eliminate(slopes, own, pulls, members, np.zeros((2, side, side)), out)
    return out
