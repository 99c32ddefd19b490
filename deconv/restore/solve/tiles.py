"""Frames too large for memory, in overlapping tiles that share one plan."""

import math

import numpy as np

from deconv.arrays import Shape
from deconv.errors import InputError
from deconv.model.priors import PRIORS
from deconv.psf.kernel import Kernel
from deconv.restore.cells import Tile, cell_borders, cell_side
from deconv.restore.fit.views import grid_shape
from deconv.restore.regions import between, even_borders, widened
from deconv.restore.resolved import resolve
from deconv.settings.schema import Settings

_LEAST_OVERLAP = (8, 32, 32)


def memory_needed(
    shape: Shape, kernel: Kernel, settings: Settings, frames: int = 1, zoom: float = 1.0
) -> int:
    """Bytes that the solve of a frame or tile takes, from above, on the threads of two cells. `zoom` is as
    `alignment.zoom_of` gives it.
    """
    setup = resolve(settings)
    prior, output, size = PRIORS[setup.prior], settings.output, np.dtype(settings.precision).itemsize
    own, memory, periodic = 30, settings.solver.memory, settings.boundary == "periodic"
    if settings.solver.name in ("auto", "lbfgs"):
        own = 4 * ((memory + 1) // 2) + 12 if prior.has_points else 2 * memory + 6 + 4 * prior.multilevel
    components = math.prod(kernel.grid) + 3 if kernel.grid and not setup.cells else 4 * bool(kernel.grid)
    arrays = own + 4 + (9 + components + 7 * (len(shape) == 2 and setup.points)) * frames + 6 * output.errors
    tight, solved, planes = setup.cells, tuple(shape), 0
    if tight and len(shape) == 2:
        side, margin = cell_side(kernel, output.upsample * zoom)
        solved = tuple(min(n, 3 * side // 2 + 2 * margin) for n in shape)
        planes = math.prod(shape) * (size * (1 + output.errors) * output.upsample**2 + size + 8)
    grid = grid_shape(
        (*solved[:-2], *(round(zoom * n) for n in solved[-2:])), [kernel], output.upsample, periodic, tight
    )
    return math.prod(grid) * arrays * size * (2 if solved != tuple(shape) else 1) + planes


def lay_tiles(
    shape: Shape, kernel: Kernel, settings: Settings, budget: int, frames: int = 1, zoom: float = 1.0
) -> list[Tile]:
    """The fewest tiles of about equal size that each fit the budget, in bytes."""
    least = _LEAST_OVERLAP[-len(shape) :]
    overlap = [max(width // 2 + low // 2, low) for width, low in zip(kernel.shape, least, strict=True)]
    counts = [1] * len(shape)

    is_in_cells = len(shape) == 2 and resolve(settings).cells
    side = cell_side(kernel, settings.output.upsample * zoom)[0] if is_in_cells else 1

    def borders(axis: int) -> list[int]:
        """On those of the cells, as long as a tile can hold one."""
        cells, count = cell_borders(shape[axis], side), counts[axis]
        if count < len(cells):
            return [cells[i] for i in even_borders(len(cells) - 1, count)]
        return even_borders(shape[axis], count)

    def inner(axis: int) -> int:
        return int(np.diff(borders(axis)).max())

    def largest() -> Shape:
        return tuple(min(n, inner(a) + min(counts[a] - 1, 2) * overlap[a]) for a, n in enumerate(shape))

    while (needed := memory_needed(largest(), kernel, settings, frames, zoom)) > budget:
        axis = max(range(len(shape)), key=lambda a: inner(a) / overlap[a])
        if settings.boundary == "periodic":
            raise InputError(
                f"the frame needs {needed / 1e6:.0f} MB, and periodic edges cannot be solved in tiles; "
                "raise --max-memory or use boundary: free"
            )
        if inner(axis) <= overlap[axis]:
            raise InputError(
                f"even the smallest tile for this PSF needs {needed / 1e6:.0f} MB; raise --max-memory"
            )
        counts[axis] += 1
    kept = between([borders(axis) for axis in range(len(shape))])
    return [Tile(widened(region, tuple(overlap), shape), region) for region in kept]
