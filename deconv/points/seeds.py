"""The points that are there before any search: those that the user knows of, and saturated stars."""

import numpy as np
import scipy

from deconv.arrays import Array, Mask
from deconv.points.detection import DetectionImage
from deconv.points.fit import Fit
from deconv.points.halos import levelling, lumpiness
from deconv.points.neighbours import has_near, nearest, pairs_within
from deconv.points.population import WHOLE
from deconv.points.saturated_flux import edge_flux
from deconv.points.sources import SOURCE, nearest_pixels, new_sources, places_of

_CLOSE = 1.0
"""In widths of the PSF."""
_WIDEST_HOLE = 5.0
"""In widths of the PSF. A wider saturated patch is a planet or a nebula."""


def seed(fit: Fit, known: Array | None, assumed: Array | None = None) -> None:
    """Add them to a fit. `known` are (n, 2) places, of which some may lie outside its region, and
    `assumed` are sources that are to be tried as stars.
    """
    image = fit.images[0]
    seeds = _clipped_cores(image)
    if known is not None:
        rows = np.flatnonzero(
            np.all((known > -fit.width) & (known < np.array(fit.shape) - 1 + fit.width), axis=1)
        )
        given = new_sources(known[rows], 1e-3)
        given["known"] = rows
        same = nearest(places_of(seeds), places_of(given), 1, np.maximum(seeds["hole"], fit.width / 2))[:, 0]
        for name in ("hole", "flux"):
            given[name][same[same < len(given)]] = seeds[name][same < len(given)]
        seeds = np.concatenate([given, seeds[same == len(given)]])
    if assumed is not None:
        assumed = assumed[~has_near(places_of(assumed), places_of(seeds), fit.width)]
        assumed["is_assumed"] = True
        seeds = np.concatenate([seeds, assumed])
    if len(seeds):
        fit.exchange(np.zeros(0, int), seeds)
        follow_saturated(fit)
        fit.reweigh()
        # The meshes stay, or they would take the stars that are still to be found.
        fit.descend(np.arange(len(fit.sources)), 2)
        fit.reweigh()


def follow_saturated(fit: Fit) -> None:
    """Weigh the saturated stars of a single frame under the present PSF, and set aside what it lacks of
    them."""
    if len(fit.images) > 1 or not (which := np.flatnonzero(fit.sources["hole"] > 0)).size:
        return
    # The fit leaves these fluxes alone, since it would share the wings with the mesh.
    stars, [image] = fit.sources.take(which), fit.images
    for star in stars:
        if found := edge_flux(image, star, fit.width):
            star["flux"], star["flux_err"], star["is_held"] = *found, True
    fit.update(which, stars)
    spikes = fit.halos.axes if fit.halos else image.spikes(stars)
    left = fit.frame_less_all_but(fit.sources.compress(fit.sources["p_star"] < WHOLE))
    halos = levelling(image, stars, left, spikes)
    fit.set_aside(halos)
    fit.halo_lumps = lumpiness(image, stars, fit.residuals[0], image.good & ~halos.hidden)


def by_saturated(fit: Fit, sources: Array) -> Mask:
    """Whether each lies so close to saturated pixels, or on a spike, that it may be what their star
    leaves."""
    if fit.images[0].clipped is None or len(fit.images) > 1:
        return np.zeros(len(sources), bool)
    stars = fit.sources[fit.sources["hole"] > 0]
    found = has_near(places_of(sources), fit.images[0].clipped_pixels, _CLOSE * fit.width + 0.5)
    reaches = stars["hole"] + np.minimum(0.6 * stars["hole"], fit.width) + _CLOSE * fit.width
    found[pairs_within(places_of(stars), places_of(sources), reaches)[1]] = True
    if fit.halos:
        found |= fit.halos.closed[nearest_pixels(places_of(sources), fit.shape)]
    return found


def _clipped_cores(image: DetectionImage) -> Array:
    """A point in the middle of each patch of saturated pixels."""
    if image.clipped is None:
        return np.zeros(0, SOURCE)
    # The deepest pixels are on the star, and not on the trail of its spilt charge.
    labels, _ = scipy.ndimage.label(image.clipped)
    places, holes = [], []
    for number, box in enumerate(scipy.ndimage.find_objects(labels), 1):
        box = tuple(slice(max(s.start - 1, 0), s.stop + 1) for s in box)
        own = scipy.ndimage.distance_transform_edt(labels[box] == number)
        places.append(np.argwhere(own >= 0.8 * own.max()).mean(axis=0) + [s.start for s in box])
        holes.append(own.max())
    cores = new_sources(np.array(places), float(image.signal.max() / image.central.max()))
    cores["hole"] = holes
    return np.asarray(cores[cores["hole"] < _WIDEST_HOLE * image.width])
