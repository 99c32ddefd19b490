"""Each source's significance, errors and best shape, from the fit that holds all its neighbours."""

import numpy as np

from deconv.arrays import Array
from deconv.points import normal
from deconv.points.fit import Fit
from deconv.points.marginal import marginals
from deconv.points.neighbours import nearest
from deconv.points.normal import Slopes
from deconv.points.sources import SHAPE, columns, places_of, stretch_of

_NEIGHBOURS = 5
"""The most that are free to change with a source. Those further off add a few percent to its errors."""
_PATCHES = 12.0
"""A misfit is spread over about so many independent patches of a window, and not over its pixels."""


def measure(fit: Fit) -> None:
    """Fill in what the sources have beside their parameters."""
    sources, every = fit.sources, np.arange(len(fit.sources))
    if not (count := len(sources)):
        return
    found, places = fit.linearised(every, every), places_of(sources)
    slopes, own, pulls, pixels = _with_backgrounds(fit, found.slopes, fit.damped(found, count, 1e-4), found.pulls)
    near = nearest(places, places, _NEIGHBOURS + 1, 0.4 * fit.width + fit.radii(sources))
    near = np.where((near == count) | (near == every[:, None]), -1, near)
    shapes = np.where((near >= 0) & sources["is_extended"][near], near + count, -1)
    matrix = marginals(slopes, own, pulls, np.column_stack([near, shapes, every + 2 * count, every, every + count]))

    # As a point, or with its shape free.
    core, mixed, shape = matrix[:, :3, :3], matrix[:, :3, 3:6], matrix[:, 3:6, 3:6]
    held = normal.inverses(core)
    follows = held @ mixed
    free = normal.inverses(shape - mixed.swapaxes(1, 2) @ follows)
    pull = matrix[:, 3:6, 6] - np.einsum("kij,ki->kj", follows, matrix[:, :3, 6])
    change = np.einsum("kij,kj->ki", free, pull)
    gain = np.einsum("ki,kij,kj->k", matrix[:, :3, 6], held, matrix[:, :3, 6]) - matrix[:, 6, 6]

    chi2, noise = found.chi2[:count], pixels + 2 * np.sqrt(2 * pixels)
    left = np.maximum(chi2 - gain - np.sum(change * pull, axis=1) - noise, 0)
    clutter = 1 + left / _PATCHES
    scale = 2 * (1 + sources["size"])
    sources["log_size"] = np.log1p(sources["size"]) / 2 + change[:, 0] / scale
    sources["shear1"], sources["shear2"] = ((columns(sources, SHAPE) + change)[:, 1:] / scale[:, None]).T
    sources["size_err"] = np.sqrt(free[:, 0, 0] * clutter) / scale
    sources["shear_err"] = np.sqrt((free[:, 1, 1] + free[:, 2, 2]) / 2 * clutter) / scale
    excess = np.maximum(chi2 - gain - noise, 0)
    errors = np.sqrt(np.maximum(np.diagonal(held, axis1=1, axis2=2), 0) * (1 + excess / pixels)[:, None])
    sources["flux_err"], sources["y_err"], sources["x_err"] = errors.T
    sources["chi2"] = chi2 / np.maximum(pixels - 3, 1)
    sources["misfit"] = np.sqrt(excess / (found.own[:count, 0, 0] + 1e-30)) / np.abs(sources["flux"])
    precision = np.maximum(core[:, 0, 0], 1e-30)
    best = np.sign(sources["flux"]) * (sources["flux"] + matrix[:, 0, 6] / precision)
    sources["snr"] = best * np.sqrt(precision) * _merger(sources, near, fit.width)


def _merger(sources: Array, near: Array, width: float) -> Array:
    """Two close points that merge meet between them, which costs less than the linear model knows."""
    others = sources[near.max(axis=1) * 0 + np.where(near[:, 0] >= 0, near[:, 0], near[:, 1])]
    gaps = np.hypot(*(places_of(others) - places_of(sources)).T) / width
    close = np.exp(-2 * gaps**2) * (near[:, :2].max(axis=1) >= 0) * (stretch_of(columns(sources, SHAPE)) == 1)
    return np.asarray(1 / (1 + close * np.minimum(np.abs(sources["flux"] / others["flux"]), 1)))


def _with_backgrounds(fit: Fit, slopes: Slopes, own: Array, pulls: Array) -> tuple[Slopes, Array, Array, Array]:
    """With one more group for each source: a plane in its window, which stands for what the mesh could take
    of it. Also gives the number of its good pixels.
    """
    count = len(fit.sources)
    planes = normal.lay_windows(slopes.windows[:, :count, :4])
    counts = np.zeros(count)
    for windows, weight in zip(planes.windows, fit.weights, strict=True):
        normal.fill_planes(windows, weight, planes.values, counts)
    blocks = normal.blocks_of(planes, np.repeat(np.arange(count)[:, None], 2, axis=1))
    # A mesh that averages over more than the window is that much less free.
    first = fit.images[0]
    wider = np.maximum(fit.meshes[0].area(first.pixels_of(places_of(fit.sources))) / (2 * fit.radii(fit.sources)) ** 2, 1)
    blocks += blocks * np.eye(3) * (wider[:, None, None] ** np.array([1, 2, 2]) - 1 + 1e-4) + 1e-12 * np.eye(3)
    more = normal.pulls_of(planes, fit.in_sigmas())[0]
    planes.windows[..., 4] += len(slopes.values)
    joined = Slopes(np.hstack([slopes.windows, planes.windows]), np.vstack([slopes.values, planes.values]))
    return joined, np.vstack([own, blocks]), np.vstack([pulls, more]), np.maximum(counts, 1)
