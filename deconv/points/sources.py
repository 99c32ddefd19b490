"""The list of sources. It is a record array, which compiled loops can read."""

import numpy as np

from deconv.arrays import Array

GONE, NEW, POINT, EXTENDED = range(4)
"""The values of `kind`."""

SOURCE = np.dtype(
    [
        # As it is drawn. An extended source is the PSF made exp(grow) times as wide, and sheared.
        ("y", "f8"),
        ("x", "f8"),
        ("flux", "f8"),
        ("grow", "f8"),
        ("plus", "f8"),
        ("cross", "f8"),
        ("kind", "i8"),
        # Its entry in the scene's `directory`, and whether its neighbourhood has changed since it was fitted.
        ("stamp", "i8"),
        ("stale", "?"),
        # The radius of its clipped core, and the flux of the bumps that the scene has round it.
        ("hole", "f8"),
        ("confusion", "f8"),
        # The shape that fits best, whatever the kind, and the standard error of `size`.
        ("size", "f8"),
        ("size_plus", "f8"),
        ("size_cross", "f8"),
        ("size_err", "f8"),
        # The log of the odds that the data give to a point over an extended source.
        ("odds", "f8"),
        ("snr", "f8"),
        # The factor by which the search raised the variances for the scene's bumps.
        ("clutter", "f8"),
        ("y_err", "f8"),
        ("x_err", "f8"),
        ("flux_err", "f8"),
        ("chi2", "f8"),
        # What noise does not explain of its residuals, as a share of its own light.
        ("misfit", "f8"),
    ],
    align=True,
)


def new_sources(places: Array) -> Array:
    """Candidates at (n, 2) places, still to be fitted."""
    sources = np.zeros(len(places), SOURCE)
    sources["y"], sources["x"] = np.reshape(places, (-1, 2)).T
    sources["kind"], sources["stale"], sources["stamp"], sources["flux"] = NEW, True, -1, 1
    return sources


def places_of(sources: Array) -> Array:
    """(n, 2) y and x."""
    return np.column_stack([sources["y"], sources["x"]])


def moved(sources: Array, offset: Array | tuple[float, ...]) -> Array:
    """A copy with an offset added to the places."""
    sources = sources.copy()
    sources["y"] += offset[0]
    sources["x"] += offset[1]
    return sources
