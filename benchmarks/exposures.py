"""Fields whose stars are known, exposed through any shift, turn and PSF by means that deconv does not use."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal
from scipy.spatial import KDTree

from benchmarks.skies import FINE
from deconv.arrays import Array

MARGIN = 24


@dataclass(frozen=True)
class Field:
    """Places are y and x in the pixels of the first frame, which has `side` of them each way."""

    side: int
    places: Array
    fluxes: Array
    smooth: Array | None = None
    """A surface brightness on `FINE` times the pixels, out to `MARGIN` past the frame."""

    def expose(
        self,
        psf: Array,
        rng: np.random.Generator,
        sky: float = 100.0,
        read_noise: float = 5.0,
        matrix: Array | None = None,
        shape: tuple[int, int] | None = None,
        throughput: float = 1.0,
    ) -> Array:
        """A frame in electrons. `psf` is fine, and `matrix` (2, 3) takes places to this frame's pixels."""
        matrix, shape = np.eye(2, 3) if matrix is None else matrix, shape or (self.side,) * 2
        pixel = ndimage.uniform_filter(psf, FINE, mode="constant") * FINE**2
        spline, reach = ndimage.spline_filter(pixel, 5), len(psf) // FINE // 2
        pixels, light = np.indices(shape), np.zeros(shape)
        for place, flux in zip(self.places @ matrix[:, :2].T + matrix[:, 2], self.fluxes, strict=True):
            box = tuple(slice(max(round(at) - reach, 0), max(round(at) + reach + 1, 0)) for at in place)
            offsets = FINE * (pixels[(slice(None), *box)] - place[:, None, None]) + len(psf) // 2
            light[box] += flux * ndimage.map_coordinates(spline, offsets, order=5, prefilter=False)
        if self.smooth is not None:
            fine = (np.indices([FINE * (n + 2 * reach) for n in shape]) - FINE // 2) / FINE - reach
            back = np.tensordot(np.linalg.inv(matrix[:, :2]), fine - matrix[:, 2, None, None], 1)
            blurred = signal.fftconvolve(_at(self.smooth, back), pixel / FINE**2, "same")
            start = FINE * reach + FINE // 2
            area = abs(np.linalg.det(matrix[:, :2]))
            light += blurred[start::FINE, start::FINE][: shape[0], : shape[1]] / area
        mean = np.maximum(throughput * light, 0) + sky
        return (rng.poisson(mean) + rng.normal(0, read_noise, shape)).astype(np.float32)

    def truth(self, fwhm: float, upsample: int = 1) -> Array:
        """Through a Gaussian beam, without the sky, in electrons an output pixel."""
        sigma, at = fwhm / 2.3548, (np.arange(self.side * upsample) + 0.5) / upsample - 0.5
        rows, columns = (np.exp(-0.5 * ((at - p[:, None]) / sigma) ** 2) for p in self.places.T)
        image = (rows.T * self.fluxes) @ columns / (2 * np.pi * sigma**2)
        if self.smooth is not None:
            seen = ndimage.gaussian_filter(self.smooth, FINE * sigma, truncate=6)
            image += _at(seen, np.array(np.meshgrid(at, at, indexing="ij")))
        return image / upsample**2


def _at(fine: Array, places: Array) -> Array:
    return ndimage.map_coordinates(fine, FINE * (places + MARGIN) + FINE // 2, mode="nearest")


def lattice(rng: np.random.Generator, side: int, count: int, jitter: float = 2.0) -> Array:
    """About count x count places, spread evenly over a frame."""
    cells = np.indices((count, count)).reshape(2, -1).T
    return (cells + 0.5) * side / count + rng.uniform(-jitter, jitter, cells.shape)


def scattered(rng: np.random.Generator, side: int, density: float, brightest: float, decades: float) -> Field:
    """Stars anywhere, also just past the edges; the faint ones are the commonest."""
    count = int(density * (side + 12) ** 2)
    fluxes = brightest * 10 ** (-decades * rng.random(count) ** 0.55)
    return Field(side, rng.uniform(-6.5, side + 5.5, (count, 2)), fluxes)


def matched(found: Array, known: Array, radius: float) -> tuple[Array, Array]:
    """The indices of pairs of places, the closest first, with each place in one pair at most."""
    gaps = KDTree(found).sparse_distance_matrix(KDTree(known), radius, output_type="ndarray")
    pairs: dict[int, int] = {}
    for i, j, _ in np.sort(gaps, order="v"):
        if i not in pairs and j not in pairs.values():
            pairs[i] = j
    return np.array(list(pairs), int), np.array(list(pairs.values()), int)


def places_in(catalog: Array) -> Array:
    return np.column_stack([catalog["y"], catalog["x"]])


def spread(values: Array) -> float:
    """Half the range that holds the middle 68%."""
    return float(np.diff(np.percentile(values, [15.87, 84.13]))[0] / 2)
