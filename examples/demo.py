"""Simulate a galaxy, a cluster, a night and a planet, restore each with no PSF given, and draw the README's
pictures: python examples/demo.py [FOLDER]
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage, signal

FINE, SKY = 3, 100.0
"""Scenes are drawn on pixels so many times finer than the frame's, so that stars fall between those."""


def axes_of(side: int) -> np.ndarray:
    """y and x of each fine pixel from the middle, in the frame's pixels."""
    return np.indices((side * FINE,) * 2) / FINE - side / 2


def stars(side: int, places: np.ndarray, fluxes: np.ndarray) -> np.ndarray:
    """`places` are y and x in the frame's pixels."""
    light = np.zeros((side * FINE,) * 2)
    np.add.at(light, tuple(np.round(FINE * places + 1).astype(int).clip(0, side * FINE - 1)), fluxes)
    return light


def observe(light: np.ndarray, fwhm: float, rng: np.random.Generator) -> np.ndarray:
    """Through slightly elongated seeing, with photon noise."""
    y, x = (np.indices((61 * FINE,) * 2) - 61 * FINE // 2) / (FINE * fwhm)
    psf, side = (1 + (y / 0.93) ** 2 + (x / 1.02) ** 2) ** -3.0, len(light) // FINE
    blurred = signal.fftconvolve(light, psf / psf.sum(), "same")
    return rng.poisson(blurred.reshape(side, FINE, side, FINE).sum(axis=(1, 3)) + SKY).astype(np.float32)


def deconv(folder: Path, line: str) -> None:
    print(f"\n$ deconv {line}", flush=True)
    subprocess.run([sys.executable, "-m", "deconv", *line.split(), "--overwrite"], cwd=folder, check=True)


def panels() -> tuple[Figure, Axes, Axes]:
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    return figure, *figure.subplots(1, 2)


def show(axes: Axes, path: Path, title: str, white: float | None = None) -> None:
    """On an asinh scale, or a linear one up to `white`."""
    light = fits.getdata(path) - SKY
    shown = np.arcsinh(light / 40) / 6 if white is None else light / white
    axes.imshow(shown, origin="lower", cmap="gray", vmin=-0.05, vmax=1)
    axes.set_title(title)
    axes.set_axis_off()


def beam_of(path: Path) -> str:
    return f"through a beam of {fits.getval(path, 'BEAMFWHM'):g} pixels"


def frame(folder: Path, rng: np.random.Generator) -> Figure:
    side = 192
    y, x = axes_of(side)
    along, across = 0.8 * x + 0.6 * y, (0.8 * y - 0.6 * x) / 0.7
    radius = np.hypot(along, across) + 0.5
    arms = np.exp(1.3 * np.cos(2 * np.arctan2(across, along) - 5.5 * np.log(radius)) * np.tanh(radius / 15))
    clumps = ndimage.gaussian_filter(rng.normal(size=radius.shape), 1.3 * FINE)
    disc = np.exp(-radius / 16 + 0.45 * clumps / clumps.std()) * arms
    light = (2500 * disc + 2e4 * np.exp(-np.sqrt(2 * radius))) / FINE**2
    light += stars(side, side * rng.random((2, 100)), 10 ** (3.1 + 2.5 * rng.random(100) ** 2))
    fits.writeto(folder / "galaxy.fits", observe(light, 4.5, rng), overwrite=True)

    deconv(folder, "run galaxy.fits --psf stars --resolution auto --report")
    figure, left, right = panels()
    show(left, folder / "galaxy.fits", "Seeing of 4.5 pixels")
    show(right, folder / "galaxy.deconv.fits", f"Restored, {beam_of(folder / 'galaxy.deconv.fits')}")
    return figure


def star_list(folder: Path, rng: np.random.Generator) -> Figure:
    side, count = 128, 220
    places = side / 2 + rng.normal(size=(2, count)) * rng.choice([17, 36], count)
    places = places[:, np.all((places > 1) & (places < side - 2), axis=0)]
    fluxes = 10 ** (3.2 + 1.9 * rng.random(places.shape[1]) ** 2)
    fits.writeto(folder / "cluster.fits", observe(stars(side, places, fluxes), 3.5, rng), overwrite=True)

    deconv(folder, "run cluster.fits --psf stars --catalog --set prior.extended=false")
    listed = Table.read(folder / "cluster.deconv.fits.stars.ecsv")
    gaps = np.hypot(listed["y"][:, None] - places[0], listed["x"][:, None] - places[1])
    is_real, true = gaps.min(axis=1) < 1.5, fluxes[(fluxes * np.exp(-(gaps**2))).argmax(axis=1)]
    figure, left, right = panels()
    show(
        left,
        folder / "cluster.fits",
        f"{fluxes.size} stars: {is_real.sum()} listed, and {np.sum(~is_real)} false",
    )
    left.scatter(listed["x"], listed["y"], 5, "tab:red", linewidths=0)
    real = listed[is_real]
    right.errorbar(true[is_real], real["flux"], real["flux_err"], fmt=".", markersize=4, linewidth=0.6)
    right.axline((1e3, 1e3), (1e5, 1e5), color="gray", linewidth=0.6)
    right.set(xscale="log", yscale="log", xlabel="True flux", ylabel="Listed flux")
    return figure


def light_curves(folder: Path, rng: np.random.Generator) -> Figure:
    side, days = 80, np.arange(0.0, 48, 4)
    y, x = axes_of(side)
    steady = 1500 * np.exp(-np.hypot(y / 0.6, x) / 6) / FINE**2
    steady += stars(side, rng.uniform(4, side - 4, (2, 16)), np.geomspace(5e3, 2e5, 16))
    place, fluxes = np.array([[42.0], [44.0]]), 2e4 * supernova(days)
    (folder / "night").mkdir(exist_ok=True)
    for number, (day, flux) in enumerate(zip(days, fluxes, strict=True)):
        transparency = rng.uniform(0.7, 1) if number else 1.0
        data = observe(transparency * (steady + stars(side, place, flux)), rng.uniform(3, 4.8), rng)
        header = fits.Header({"MJD-AVG": 61000 + day})
        fits.writeto(folder / "night" / f"{number:02}.fits", data, header, overwrite=True)

    deconv(folder, "series night/ --psf stars -o field.fits")
    listed, curves = (Table.read(folder / f"field.fits.{name}.ecsv") for name in ("stars", "curves"))
    star = listed[np.argmax(listed["variability"])]
    curve = curves[curves["id"] == star["id"]]
    figure, left, right = panels()
    show(left, folder / "night" / "04.fits", f"One of {days.size} frames, and the most variable point")
    left.scatter(star["x"], star["y"], 200, "none", edgecolors="tab:red")
    fine = np.linspace(0, days[-1], 200)
    right.plot(fine, 2e4 * supernova(fine), color="gray", linewidth=0.8, label="Truth")
    right.errorbar(curve["mjd"] - 61000, curve["flux"], curve["flux_err"], fmt=".", label="Measured")
    right.set(xlabel="Days", ylabel="Flux")
    right.legend(frameon=False)
    return figure


def supernova(days: np.ndarray) -> np.ndarray:
    age = np.maximum(days - 8, 0) / 10
    return (age * np.exp(1 - age)) ** 2


def planet(folder: Path, rng: np.random.Generator) -> Figure:
    side, level = 160, 2e4
    y, x = axes_of(side) / 52
    inside = np.maximum(1 - (y / 0.94) ** 2 - x**2, 0)
    clouds = ndimage.gaussian_filter(rng.normal(size=y.shape), (1.5 * FINE, 4 * FINE))
    surface = 1 + 0.18 * np.tanh(2 * np.sin(14 * y + 0.35 * clouds / clouds.std()))
    surface *= 1 - 0.3 * (np.hypot((y + 0.33) / 0.06, (x - 0.3) / 0.11) < 1)
    surface *= np.hypot(y - 0.2, x + 0.35) > 0.04
    light = level * (inside**0.15 * surface + (np.hypot(y - 0.25, x + 1.25) < 0.04)) / FINE**2
    fits.writeto(folder / "planet.fits", observe(light, 6, rng), overwrite=True)

    deconv(folder, "run planet.fits --psf limb")
    figure, left, right = panels()
    show(left, folder / "planet.fits", "Seeing of 6 pixels", 1.25 * level)
    show(right, folder / "planet.deconv.fits", "Restored, with the PSF from its limb", 1.25 * level)
    return figure


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for draw in (frame, star_list, light_curves, planet):
        picture = folder / f"{draw.__name__}.png"
        draw(folder, np.random.default_rng(0)).savefig(picture, dpi=90, bbox_inches="tight")
        print(f"The picture is {picture}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/demo"))
