"""Stars put into a real survey frame, and what comes back of them: python -m benchmarks.injection"""

from collections.abc import Iterator

import numpy as np
from astropy.io import fits
from scipy import ndimage
from scipy.spatial import KDTree

import deconv
from benchmarks.common import public_data, table
from deconv.arrays import Array

RATIOS = (15, 25, 50, 100, 300)
CLUSTER = (920, 220)
HALF = 14
GAIN = 900.0
"""Electrons for each of the frame's nanomaggies."""


def cut(image: Array, place: Array, half: int) -> Array:
    y, x = np.round(place).astype(int)
    return image[y - half : y + half + 1, x - half : x + half + 1]


def radii(place: Array, half: int) -> Array:
    return np.hypot(*(np.indices((2 * half + 1,) * 2) - half - (place - np.round(place))[:, None, None]))


def peaks(frame: Array, noise: float) -> tuple[Array, Array]:
    """The places and heights of whatever stands out."""
    smooth = ndimage.gaussian_filter(frame, 1.0)
    places = np.argwhere((smooth == ndimage.maximum_filter(smooth, 3)) & (smooth > 1.2 * noise))
    places = places[np.all((places > 2 * HALF) & (places < np.array(frame.shape) - 2 * HALF), axis=1)]
    return places, smooth[tuple(places.T)]


def size(image: Array, place: Array) -> float:
    """The rms radius under a Gaussian window, which noise moves little."""
    stamp, radius = cut(image, place, 9), radii(place, 9)
    weights = (stamp - np.median(stamp[radius > 7])) * np.exp(-(radius**2) / 6)
    return float(np.sqrt(max(np.average(radius**2, weights=weights), 0)))


def lone_stars(frame: Array, noise: float, low: float, high: float, apart: float) -> Array:
    """Sources away from the cluster with no neighbour, of a height in this range, and as compact as its
    stars.
    """
    places, heights = peaks(frame, noise)
    near = KDTree(places).query_ball_point(places, apart)
    alone = np.array(
        [heights[group].sum() < 1.01 * height for group, height in zip(near, heights, strict=True)]
    )
    chosen = places[
        alone & (heights > low * noise) & (heights < high * noise) & (np.hypot(*(places - CLUSTER).T) > 600)
    ]
    sizes = np.array([size(frame, place) for place in chosen])
    return chosen[sizes < 1.1 * np.quantile(sizes, 0.4)]


def inject(frame: Array, noise: float, rng: np.random.Generator) -> tuple[Array, Array, Array, Array]:
    """Faint copies of the nearest bright star, so that neither the PSF nor its change over the field is ours.

    Gives the frame, and the place, flux and signal-to-noise ratio of each.
    """
    donors, taken = lone_stars(frame, noise, 100, 1500, HALF + 3), KDTree(peaks(frame, noise)[0])
    places = np.indices(np.array(frame.shape) // 44 - 1).reshape(2, -1).T * 44 + 40
    places = places[(taken.query(places)[0] > 9) & (np.hypot(*(places - CLUSTER).T) > 500)]
    frame, ratios, fluxes, centres = frame.copy(), np.resize(RATIOS, len(places)), [], []
    for place, ratio, donor in zip(places, ratios, donors[KDTree(donors).query(places)[1]], strict=True):
        star, radius = cut(frame, donor, HALF), radii(donor, HALF)
        star = (star - np.median(star[radius > HALF - 1])) * (radius <= HALF)
        star /= star.sum()
        fluxes.append(ratio * noise / np.linalg.norm(star))
        centres.append(place + np.array(ndimage.center_of_mass(star * (radius <= 2.5))) - HALF)
        light = fluxes[-1] * star
        cut(frame, place, HALF)[...] += light + rng.normal(0, np.sqrt(np.maximum(light, 0) / GAIN))
    return frame, np.array(centres), np.array(fluxes), ratios


def aperture(image: Array, place: Array) -> float:
    stamp, radius = cut(image, place, 9), radii(place, 9)
    return float((stamp[radius <= 3] - np.median(stamp[radius > 6])).sum())


def concentration(image: Array, place: Array) -> float:
    """The share of the light within 3 pixels that the best two by two pixels hold."""
    stamp, radius = cut(image, place, 9), radii(place, 9)
    stamp = stamp - np.median(stamp[radius > 6])
    core = max(stamp[y : y + 2, x : x + 2].sum() for y in (8, 9) for x in (8, 9))
    return float(core / max(stamp[radius <= 3].sum(), core))


def main() -> None:
    if not (folder := public_data()):
        return
    frame = fits.getdata(folder / "real" / "sdss_m2.fits.bz2").astype(np.float32)
    noise = 1.05 * float(np.median(np.abs(np.diff(frame[:, 1200:]))))
    data, places, fluxes, ratios = inject(frame, noise, np.random.default_rng(0))
    result = deconv.deconvolve(data, "stars").image
    before, after = (np.array([aperture(image, p) for p in places]) / fluxes for image in (data, result))

    def rows() -> Iterator[list[object]]:
        for ratio in RATIOS:
            some = ratios == ratio
            error = after[some].std() / np.sqrt(some.sum())
            yield [ratio, some.sum(), f"{before[some].mean():.1%}", f"{after[some].mean():.1%} ± {error:.1%}"]

    table(["S/N", "Stars", "Within 3 pixels, before", "After"], rows())
    own = lone_stars(frame, noise, 3, 12, 8)
    narrower = sum(concentration(result, place) > concentration(data, place) for place in own)
    print(f"Of the frame's own faint stars, {narrower} of {len(own)} are narrower than in the input")


if __name__ == "__main__":
    main()
