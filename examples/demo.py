"""Simulate stars on a galaxy, restore them with no PSF given, and draw both: python
examples/demo.py [FOLDER]
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from matplotlib.figure import Figure
from scipy import ndimage, signal

SIDE, FINE, SKY = 224, 3, 100.0


def scene(rng: np.random.Generator) -> np.ndarray:
    """On pixels finer than the frame's, so that the stars fall between those."""
    y, x = np.indices((SIDE * FINE,) * 2) / FINE - SIDE / 2
    along, across = 0.8 * x + 0.6 * y, (0.8 * y - 0.6 * x) / 0.7
    radius = np.hypot(along, across) + 0.5
    arms = np.exp(1.3 * np.cos(2 * np.arctan2(across, along) - 5.5 * np.log(radius)) * np.tanh(radius / 15))
    clumps = ndimage.gaussian_filter(rng.normal(size=radius.shape), 1.3 * FINE)
    disc = np.exp(-radius / 17 + 0.45 * clumps / clumps.std()) * arms
    light = (2500 * disc + 2e4 * np.exp(-np.sqrt(2 * radius))) / FINE**2
    light[tuple(rng.integers(SIDE * FINE, size=(2, 130)))] += 10 ** (3.1 + 2.5 * rng.random(130) ** 2)
    return light


def observe(light: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Through seeing of 4.5 pixels, with photon noise."""
    y, x = np.indices((61 * FINE,) * 2) / FINE - 30 - 1 / FINE
    psf = (1 + (y / 4.2) ** 2 + (x / 4.6) ** 2) ** -3.0
    blurred = signal.fftconvolve(light, psf / psf.sum(), "same")
    return rng.poisson(blurred.reshape(SIDE, FINE, SIDE, FINE).sum(axis=(1, 3)) + SKY).astype(np.float32)


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    rng, frame = np.random.default_rng(0), folder / "galaxy.fits"
    fits.writeto(frame, observe(scene(rng), rng), overwrite=True)
    words = [
        "run",
        str(frame),
        "--psf",
        "stars",
        "--resolution",
        "2.2",
        "--catalog",
        "--report",
        "--overwrite",
    ]
    print("$ deconv", *words, flush=True)
    subprocess.run([sys.executable, "-m", "deconv", *words], check=True)
    figure = Figure(figsize=(9, 4.8), layout="constrained")
    panels = {"Before": frame, "After": folder / "galaxy.deconv.fits"}
    for axes, (title, path) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        axes.imshow(
            np.arcsinh((fits.getdata(path) - SKY) / 40), origin="lower", cmap="gray", vmin=-0.3, vmax=6
        )
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(folder / "before_after.png", dpi=100)
    print(f"The picture is {folder / 'before_after.png'}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/demo"))
