"""Several frames of one field: dithered and undersampled ones, and five real exposures.

python -m benchmarks.joint [dithered] [decam]
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage, optimize, signal

from benchmarks import skies
from benchmarks.common import public_data, table
from benchmarks.exposures import MARGIN, Field, lattice, matched, places_in
from deconv import deconvolve
from deconv.arrays import Array

SIDE, SKY, GAP = 96, 50.0, 1.3
DITHERS = np.array([(0, 0), (2.5, 1.04), (-0.97, 3.5), (1.52, -2.47)])
BEAM = 1.0
"""The FWHM, in input pixels, at which results and truth are compared."""


def pairs_field(seed: int, galaxies: float) -> Field:
    """Eight equal pairs, then eight single stars, over galaxies of this peak."""
    rng = np.random.default_rng(seed)
    places, fluxes = rng.permutation(lattice(rng, SIDE, 4)), 10 ** rng.uniform(4, 5, 16)
    turns = rng.uniform(0, np.pi, 8)
    half = GAP / 2 * np.column_stack([np.sin(turns), np.cos(turns)])
    smooth = skies.galaxies(galaxies)(rng, SIDE + 2 * MARGIN) if galaxies else None
    return Field(
        SIDE, np.r_[places[:8] - half, places[:8] + half, places[8:]], np.r_[fluxes[:8], fluxes], smooth
    )


def drizzled(frames: list[Array], pixfrac: float) -> Array:
    """On pixels half the size, given the true dithers; a surface brightness."""
    from drizzle.resample import Drizzle

    stack = Drizzle(out_shape=tuple(2 * n for n in frames[0].shape), fillval=0)
    for frame, dither in zip(frames, DITHERS, strict=True):
        pixmap = np.moveaxis(2 * (np.indices(frame.shape) - dither[:, None, None]) + 0.5, 0, -1)[..., ::-1]
        stack.add_image(frame.astype(np.float32), 1.0, np.ascontiguousarray(pixmap), pixfrac=pixfrac)
    return stack.out_img.astype(float)


def by_drizzle(frames: list[Array], psf: Array, truth: Array) -> float:
    """The least error of Richardson-Lucy over drop sizes, iterations and a last smoothing.

    Its PSF is a bright star on the middle of a fine pixel, drizzled in the same way.
    """
    star, rng, best = Field(32, np.full((1, 2), 15.75), np.array([1e12])), np.random.default_rng(0), np.inf
    stars = [star.expose(psf, rng, 0, 0, np.c_[np.eye(2), dither]) for dither in DITHERS]
    for pixfrac in (0.5, 0.7, 1.0):
        kernel = np.maximum(drizzled(stars, pixfrac)[14:51, 14:51], 0)
        kernel /= kernel.sum()
        data = np.maximum(drizzled([frame - SKY for frame in frames], pixfrac) + SKY + 25, 1)
        x, cover = (
            np.full(data.shape, data.mean()),
            signal.fftconvolve(np.ones(data.shape), kernel[::-1, ::-1], "same"),
        )
        for count in range(1, 401):
            model = signal.fftconvolve(x, kernel, "same") + SKY + 25
            x *= np.maximum(signal.fftconvolve(data / model, kernel[::-1, ::-1], "same"), 0) / cover
            for share in (0.0, 0.6, 0.8, 0.9, 1.0) if count % 10 == 0 or count < 10 else ():
                best = min(best, _error(ndimage.gaussian_filter(x, share * 2 * BEAM / 2.3548) / 4, truth))
    return best


def _error(image: Array, truth: Array) -> float:
    inner = (slice(8, -8),) * 2
    return float(np.linalg.norm((image - truth)[inner]) / np.linalg.norm(truth[inner]))


def dithered() -> None:
    """deconv is given the oversampled PSF, but neither the dithers nor the sky."""
    psf = skies.lumpy(1.4, 21)(1, 1)

    def rows() -> Iterator[list[object]]:
        for seed, (name, galaxies) in enumerate(
            {"stars": 0, "stars and galaxies": 300, "bright galaxies": 3e3}.items()
        ):
            field, rng = pairs_field(seed, galaxies), np.random.default_rng(seed)
            frames = [field.expose(psf, rng, SKY, 5, np.c_[np.eye(2), dither]) for dither in DITHERS]
            output = {"upsample": 2, "resolution": BEAM, "catalog": True}
            result = deconvolve(
                frames, {"source": psf, "oversample": skies.FINE}, joint=True, threads=1, output=output
            )
            ours, known = matched(places_in(result.catalog), field.places, 0.3)
            off = np.abs(result.catalog["flux"][ours] / field.fluxes[known] - 1)
            split = sum({k, k + 8} <= set(known) for k in range(8))
            truth = field.truth(BEAM, 2)
            error, rival = _error(result.image - SKY / 4, truth), by_drizzle(frames, psf, truth)
            yield [
                name,
                f"{split} of 8",
                f"{np.median(off):.1%}",
                f"{off.max():.1%}",
                error,
                rival,
                error / rival,
            ]

    heads = ["Pairs split", "Median flux error", "Largest", "Error", "Drizzle and Richardson-Lucy", "Ratio"]
    table(["Field", *heads], rows())


def distance(image: Array, reference: Array) -> float:
    """The rms difference on an asinh scale, in the reference's noise, after the best shift and scale."""
    image, reference = (np.nan_to_num(v - np.nanmedian(v)).astype(float) for v in (image, reference))
    noise, inner = 1.48 * np.median(np.abs(reference)), (slice(8, -8),) * 2
    spline = ndimage.spline_filter(image)

    def misfit(p: Array) -> Array:
        moved = p[2] * ndimage.shift(spline, p[:2], mode="nearest", prefilter=False) + p[3]
        return 10 * (np.arcsinh(moved / (10 * noise)) - np.arcsinh(reference / (10 * noise)))[inner].ravel()

    start = [0.1, 0.1, reference[inner].sum() / image[inner].sum(), 0.1]
    return float(np.sqrt(np.mean(optimize.least_squares(misfit, start, x_scale="jac", ftol=1e-4).fun ** 2)))


def decam() -> None:
    """Against a stack of five other exposures. The result is put through that stack's own PSF."""
    if not (folder := public_data()):
        return
    from astropy.io import fits

    paths, stack = (
        sorted((folder / "real/decam").glob("exposure_*.fits")),
        folder / "real/decam/sharper_stack.fits",
    )
    with tempfile.TemporaryDirectory() as scratch:
        out, psf = Path(scratch, "joint.fits"), Path(scratch, "psf.fits")
        for words in (["run", *paths, "--joint", "--threads", "1", "-o", out], ["psf", stack, "-o", psf]):
            subprocess.run([sys.executable, "-m", "deconv", *map(str, words), "--psf", "stars"], check=True)
        image, kernel = fits.getdata(out).astype(float), fits.getdata(psf)
    seen = signal.fftconvolve(np.nan_to_num(image - np.nanmedian(image)), kernel, "same")
    images = {"joint result": seen} | {path.name: fits.getdata(path) for path in paths}
    table(
        ["Image", "Distance from the stack"],
        ([n, distance(v, fits.getdata(stack))] for n, v in images.items()),
    )


def main() -> None:
    for name in sys.argv[1:] or ("dithered", "decam"):
        globals()[name]()


if __name__ == "__main__":
    main()
