"""Real frames with only their PSF, and a picture of each in out/real: python -m benchmarks.real"""

import json
import subprocess
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS, FITSFixedWarning
from matplotlib.figure import Figure

import deconv
from benchmarks import scenes
from benchmarks.common import public_data, table
from deconv.arrays import Array
from deconv.io import read_image

FRAMES = {
    "Saturn": ("sky/saturn/saturn.fits", "sky/saturn/saturn_psf.fits"),
    "quasar": ("sky/quasar/sci_J0005-0006.fits", "sky/quasar/sci_psf.fits"),
    "Abell 2744 dwarf": (
        "sky/abell2744/abell_2744_dwarf_galaxy_f105w.fits.gz",
        "sky/abell2744/f105w_psf.fits.gz",
    ),
    "Abell 2744 spiral": (
        "sky/abell2744/abell_2744_spiral_galaxy_f105w.fits.gz",
        "sky/abell2744/f105w_psf.fits.gz",
    ),
    "M13, --psf stars": ("fits/m13.fits", None),
    "bead, 3-D": ("sky/bead3d/data.tif", "sky/bead3d/kernel.tif"),
}


def same_wcs(before: Path, after: Path) -> bool:
    with warnings.catch_warnings(action="ignore", category=FITSFixedWarning):
        return len({WCS(fits.getheader(path)).to_header_string(relax=True) for path in (before, after)}) == 1


def steepness(image: Array) -> float:
    """The root mean fourth power of the slope, which edges rule and noise does not."""
    return float(np.mean(np.linalg.norm(np.gradient(image), axis=0) ** 4) ** 0.25)


def draw(before: Array, after: Array, path: Path) -> None:
    """A volume is cut through its middle, along its depth."""
    images = [image if image.ndim == 2 else image[:, image.shape[1] // 2] for image in (before, after)]
    low, high = np.percentile(images[0], [5, 99.9])
    figure = Figure(figsize=(12, 6), layout="constrained")
    for axes, image in zip(figure.subplots(1, 2), images, strict=True):
        axes.imshow(
            np.arcsinh(20 * (image - low) / (high - low)), origin="lower", cmap="gray", vmin=-0.2, vmax=4.5
        )
        axes.set_axis_off()
    figure.savefig(path)


def real_frames(folder: Path, out: Path) -> Iterator[list[object]]:
    out.mkdir(parents=True, exist_ok=True)
    for index, (name, (frame, psf)) in enumerate(FRAMES.items()):
        source, result = folder / frame, out / f"{index}.fits"
        options = ["--psf", folder / psf if psf else "stars", "-o", result, "--overwrite", "-q"]
        subprocess.run([sys.executable, "-m", "deconv", "run", source, *options], check=True)
        before, after = (read_image(path)[0].astype(float) for path in (source, result))
        draw(before, after, result.with_suffix(".png"))
        [found] = json.loads(Path(f"{result}.json").read_text())["results"]
        flux = (after - found["background"]).sum() / (before - found["background"]).sum()
        wcs = "" if source.suffix == ".tif" else "same" if same_wcs(source, result) else "CHANGED"
        yield [name, found["prior"], f"{flux - 1:+.1%}", steepness(after) / steepness(before), wcs]


def varying_psf() -> Iterator[list[object]]:
    """Galaxies and stars under a Moffat PSF whose FWHM grows from 3 to 4.5 pixels across the frame."""
    from scipy.signal import fftconvolve

    rng, side = np.random.default_rng(0), 256
    truth = 2e3 * scenes.galaxies(rng, side) + 1e5 * scenes.stars(0.002)(rng, side)

    def psf(x: float) -> Array:
        return scenes.moffat(3 + 1.5 * x / (side - 1), 33)

    mean = sum(fftconvolve(truth * (np.arange(side) == x), psf(x), "same") for x in range(side))
    problem = scenes.Problem("", rng.poisson(mean + 100).astype(float), psf(side / 2), truth, 100, 0)
    central = problem.error(deconv.deconvolve(problem.data, {"source": problem.psf, "refine": False}).image)
    for cells in (3, 5):
        cube = [psf((i + 0.5) * side / cells - 0.5) for _ in range(cells) for i in range(cells)]
        error = problem.error(deconv.deconvolve(problem.data, {"source": cube, "grid": [cells] * 2}).image)
        yield [f"{cells} x {cells}", error, central, error / central]


def main() -> None:
    if folder := public_data():
        heads = ["Frame", "Prior chosen", "Flux above the sky", "Steepness, after over before", "WCS"]
        table(heads, real_frames(folder, Path("out/real")))
    table(["psf.grid", "Error", "With the central PSF, unrefined", "Ratio"], varying_psf())


if __name__ == "__main__":
    main()
