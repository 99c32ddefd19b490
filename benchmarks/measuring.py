"""What can be measured on a result: the beam, the error plane and the catalogue.

python -m benchmarks.measuring [beam] [errors] [held_out] [apertures] [pulls] [crowded] [jwst]
"""

import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage, optimize, signal

from benchmarks import skies, suite
from benchmarks.common import public_data, table
from benchmarks.exposures import MARGIN, Field, lattice, matched, places_in, scattered, spread
from benchmarks.skies import binned, diffraction, lumpy, seeing
from deconv import deconvolve
from deconv.arrays import Array

SKY, READ_NOISE = 100.0, 5.0


def fitted_width(image: Array, place: Array) -> float:
    """The FWHM of a Gaussian on a sloping background, fitted round a place."""
    y, x = np.indices((13, 13)) + (np.round(place).astype(int) - 6)[:, None, None]
    values = image[y, x]

    def misfit(p: Array) -> Array:
        star = p[0] * np.exp(-4 * np.log(2) * ((y - p[1]) ** 2 + (x - p[2]) ** 2) / p[3] ** 2)
        return (star + p[4] + p[5] * (y - place[0]) + p[6] * (x - place[1]) - values).ravel()

    return abs(optimize.least_squares(misfit, [np.ptp(values), *place, 3, values.min(), 0, 0]).x[3])


def flux_at(ratio: Array, psf: Array, level: Array | float) -> Array:
    """The flux of a star with this signal-to-noise ratio, over a background."""
    variance = (level + READ_NOISE**2) / np.sum(psf**2)
    return ratio**2 / 2 + np.sqrt(ratio**4 / 4 + ratio**2 * variance)


def beam() -> None:
    def widths() -> Iterator[list[object]]:
        ratios, optics = np.resize([50.0, 100, 300, 1000], 36), seeing(4)
        scenes = [("bare sky", skies.nebula(0), 1), ("bare sky, PSF 5% wide", skies.nebula(0), 1.05)]
        for name, draw, width in [
            *scenes,
            ("spiral", skies.spiral(100), 1),
            ("nebula", skies.nebula(100), 1),
        ]:
            rng, psf = np.random.default_rng(1), optics(1, 1)
            field = Field(192, lattice(rng, 192, 6), np.zeros(36), draw(rng, 192 + 2 * MARGIN))
            below = field.truth(2.5)
            levels = SKY + below[tuple(field.places.round().astype(int).T)]
            field = replace(field, fluxes=flux_at(ratios, binned(psf), levels))
            data, given = field.expose(psf, rng), binned(optics(width, 1))
            # The bumps of the light below would change the fitted width of even a true star.
            image = deconvolve(data, given, threads=1, output={"resolution": 2.5}).image - below
            off = np.array([abs(fitted_width(image, place) / 2.5 - 1) for place in field.places])
            yield [name, *(f"{np.sum(off[ratios == r] <= 0.05)} of 9" for r in np.unique(ratios))]

    def errors() -> Iterator[list[object]]:
        for name, width in (("exact", 1), ("5% wide", 1.05)):
            found = []
            for seed in range(3):
                rng, optics = np.random.default_rng(seed), seeing(3.5)
                galaxy = skies.spiral(200)(rng, 128 + 2 * MARGIN)
                field = Field(128, 8 + lattice(rng, 112, 4, 10), 10 ** rng.uniform(3.5, 5.7, 16), galaxy)
                data, truth = field.expose(optics(1, 1), rng), field.truth(2)
                image = deconvolve(data, binned(optics(width, 1)), threads=1, output={"resolution": 2}).image
                found.append(float(np.linalg.norm(image - SKY - truth) / np.linalg.norm(truth)))
            yield [name, *found]

    table(["Stars with the width to 5%, on", "S/N 50", "100", "300", "1000"], widths())
    table(["16 stars on a galaxy, PSF", "Relative error, field 1", "2", "3"], errors())


def suite_field(name: str, side: int, seed: int = 0) -> tuple[Field, Array, Array, float, float]:
    """A scene of the quality suite, its frame, the PSF that is given, the sky and the noise of the sky."""
    draw, optics, given, sky, read_noise = (suite.TUNING | suite.HELD_OUT)[name]
    rng = np.random.default_rng([seed, *name.encode()])
    scene = draw(rng, side + 2 * MARGIN)
    case = suite.expose(scene, optics(1, 1), optics(*suite.GIVEN[given]), sky, read_noise, rng)
    return (
        Field(side, np.zeros((0, 2)), np.zeros(0), scene),
        case.data,
        case.psf,
        sky,
        np.hypot(sky**0.5, read_noise),
    )


def errors(names: tuple[str, ...] = tuple(suite.TUNING), fwhm: float = 2.5) -> None:
    """Source pixels are those where the truth is three times the noise of the sky."""

    def rows() -> Iterator[list[object]]:
        for name in names:
            (field, data, psf, sky, noise), seconds = suite_field(name, 160), []
            for wanted in (False, True):
                began = time.process_time()
                result = deconvolve(data, psf, threads=1, output={"resolution": fwhm, "errors": wanted})
                seconds.append(time.process_time() - began)
            truth = field.truth(fwhm)
            pulls = (np.abs(result.image - sky - truth) / result.errors)[truth > 3 * noise]
            yield [name, f"{np.mean(pulls < 1):.0%}", f"{np.mean(pulls < 2):.0%}", seconds[1] / seconds[0]]

    table(["Scene", "Within one error", "Within two", "Time over that without"], rows())


def held_out() -> None:
    errors(tuple(suite.HELD_OUT))


def apertures(fwhm: float = 2.5) -> None:
    """How often the manual's error of an aperture on a source pixel covers the truth."""

    def rows() -> Iterator[list[object]]:
        for name in ("sparse stars", "galaxies", "stars on a spiral", "nebula, faint", "granulation"):
            field, data, psf, sky, noise = suite_field(name, 160)
            result = deconvolve(data, psf, threads=1, output={"resolution": fwhm, "errors": True})
            truth, shares = field.truth(fwhm), []
            for radius in (2.5, 5, 10):
                disc = np.hypot(*np.indices((21, 21)) - 10) <= radius
                planes = result.image - sky - truth, result.errors.astype(float) ** 2
                off, variance = (signal.convolve2d(plane, disc, "valid") for plane in planes)
                covered = off**2 < variance * min(disc.sum(), 2.27 * fwhm**2)
                shares.append(f"{covered[truth[10:-10, 10:-10] > 3 * noise].mean():.0%}")
            yield [name, *shares]

    table(["Within one error", "Radius 2.5", "5", "10"], rows())


PULLED = {
    "sparse, FWHM 3.5": (seeing(3.5), 1.0, 0.002, 0),
    "sparse, PSF 5% wide": (lumpy(4), 1.05, 0.002, 0),
    "undersampled": (diffraction(1.7), 1.0, 0.003, 0),
    "on a nebula": (seeing(3), 1.0, 0.002, 100),
    "crowded": (lumpy(3), 1.0, 0.012, 0),
}
"""The optics, the width of the PSF that is given, stars a pixel, and the level of a nebula."""


def pulls() -> None:
    def rows() -> Iterator[list[object]]:
        for name, (optics, width, density, level) in PULLED.items():
            found = []
            for seed in range(1 if density > 0.01 else 3):
                rng = np.random.default_rng(seed)
                field = scattered(rng, 192, density, 2e5, 2.5)
                field = replace(field, smooth=skies.nebula(level)(rng, 192 + 2 * MARGIN)) if level else field
                data, psf = field.expose(optics(1, 1), rng), binned(optics(width, 1))
                stars = deconvolve(data, psf, threads=1, output={"catalog": True}).catalog
                ours, known = matched(places_in(stars), field.places, 1.5)
                true = {"flux": field.fluxes, "x": field.places[:, 1], "y": field.places[:, 0]}
                found.append([(stars[k][ours] - v[known]) / stars[f"{k}_err"][ours] for k, v in true.items()])
            flux, x, y = np.concatenate(found, axis=1)
            yield [name, flux.size, *map(spread, (flux, x, y)), float(np.median(flux)), float(np.std(flux))]

    table(["Field", "Stars", "Spread: flux", "x", "y", "Median, flux", "Standard deviation, flux"], rows())


def by_photutils(data: Array, psf: Array, fwhm: float, threshold: float, mode: str) -> Array:
    """The places from iterative PSF photometry, given the fine PSF, the true sky and the true noise."""
    from photutils.detection import DAOStarFinder
    from photutils.psf import ImagePSF, IterativePSFPhotometry, SourceGrouper

    pixel = ndimage.uniform_filter(psf, skies.FINE) * skies.FINE**2
    finder = DAOStarFinder(threshold * np.sqrt(SKY + READ_NOISE**2), fwhm, min_separation=0.7 * fwhm)
    photometry = IterativePSFPhotometry(
        ImagePSF(pixel, oversampling=skies.FINE),
        (5, 5),
        finder,
        grouper=SourceGrouper(1.2 * fwhm),
        aperture_radius=fwhm,
        xy_bounds=2.0,
        maxiters=3 if mode == "new" else 2,
        mode=mode,
        sub_shape=(25, 25),
    )
    # In a masked border, so that stars may be fitted at the very edge.
    mask, data = (
        np.pad(np.zeros(data.shape, bool), 12, constant_values=True),
        np.pad(data, 12, constant_values=SKY),
    )
    with warnings.catch_warnings(action="ignore"):
        found = photometry(data - SKY, mask=mask, error=np.sqrt(np.maximum(data, SKY) + READ_NOISE**2))
    found = found[found["flux_fit"] > 4.5 * found["flux_err"]]
    return np.column_stack([found["y_fit"], found["x_fit"]]) - 12


def crowded() -> None:
    """A star is found if a listed point of its own is within one pixel."""
    rng, psf, side = np.random.default_rng(5), lumpy(3)(1, 1), 96
    field = scattered(rng, side, 0.02, 1e5, 2.5)
    data = field.expose(psf, rng)

    def inside(places: Array) -> Array:
        return np.all((places > 2) & (places < side - 3), axis=1)

    def row(name: str, places: Array) -> list[object]:
        ours, known = matched(places, field.places, 1.0)
        complete = inside(field.places)[known].sum() / inside(field.places).sum()
        return [name, f"{complete:.1%}", f"{inside(places)[ours].sum() / inside(places).sum():.1%}"]

    def rows() -> Iterator[list[object]]:
        yield row(
            "deconv", places_in(deconvolve(data, binned(psf), threads=1, output={"catalog": True}).catalog)
        )
        for threshold, mode in ((3, "new"), (5, "new"), (4, "all")):
            name = f"photutils, mode {mode}, peaks from {threshold} sigma"
            yield row(name, by_photutils(data, psf, 3.2, threshold, mode))

    table([f"{inside(field.places).sum()} stars", "Complete", "Pure"], rows())


def jwst() -> None:
    """Two programmes' frames of one field, which has no bright star to refine their model PSFs on."""
    if not (folder := public_data()):
        return
    from astropy.io import fits

    results = []
    for name in "ab":
        data, error = (fits.getdata(folder / f"real/jwst/{name}.fits", key) for key in ("SCI", "ERR"))
        output = {"catalog": True, "errors": True, "resolution": 2.5}
        settings = {"prior": {"points": True}, "noise": {"error": error}, "output": output}
        results.append(deconvolve(data, str(folder / f"real/jwst/{name}_psf.fits"), threads=1, **settings))
    lists = [result.catalog for result in results]
    a, b = (stars[k] for stars, k in zip(lists, matched(*map(places_in, lists), 1.5), strict=True))
    print(f"{len(lists[0])} and {len(lists[1])} points, {len(a)} in both")
    pulls = {
        key: (b[key] - a[key]) / np.hypot(a[f"{key}_err"], b[f"{key}_err"]) for key in ("flux", "x", "y")
    }
    if len(a):
        rows = [[k, float(np.sqrt(np.mean(v**2))), float(np.abs(v).max())] for k, v in pulls.items()]
        table(["b against a", "Rms pull", "Largest"], rows)
    one, other = (result.image - result.choices["background"].value for result in results)
    gaps = (np.abs(one - other) / np.hypot(*(r.errors for r in results)))[
        one + other > 6 * np.nanmedian(error)
    ]
    print(
        f"source pixels: {np.mean(gaps < 1):.0%} agree within one error, {np.mean(gaps < 2):.0%} within two"
    )


def main() -> None:
    for name in sys.argv[1:] or ("beam", "errors", "held_out", "apertures", "pulls", "crowded", "jwst"):
        globals()[name]()


if __name__ == "__main__":
    main()
