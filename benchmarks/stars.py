"""How well `--psf stars` recovers the PSF of a field of 150 stars, and the fluxes restored with it."""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.spatial import KDTree
from scipy.special import j1

from deconv.arrays import Array
from deconv.model.fft import FFT
from deconv.psf.kernel import Kernel
from deconv.psf.stars import stars_kernel
from deconv.restore.plan import calibrate
from deconv.restore.types import Observation
from deconv.settings.schema import Settings

SKY, READ_NOISE = 200.0, 5.0
_STAMP = 81


def _profile(name: str) -> Array:
    y, x = np.indices((_STAMP, _STAMP)) - _STAMP // 2
    radius = np.hypot(y, x)
    phase = np.pi * radius / 2.5 + 1e-9
    values = {
        "moffat": (1 + 1.28 * (radius / 3.5) ** 2) ** -2.5,
        "elongated": (1 + 1.04 * (((x + y) / 6.5) ** 2 + ((x - y) / 4.2) ** 2)) ** -3.0,
        "narrow": (1 + 1.04 * (radius / 2.2) ** 2) ** -3.0,
        "wide": (1 + 0.76 * (radius / 7) ** 2) ** -4.0,
        "airy": (j1(phase) / phase) ** 2,
    }[name]
    return values / values.sum()


PSFS = {name: _profile(name) for name in ("moffat", "elongated", "narrow", "wide", "airy")}


@dataclass(frozen=True)
class StarField:
    data: Array
    places: Array
    fluxes: Array


def star_field(psf: Array, seed: int = 0, count: int = 150, side: int = 512) -> StarField:
    """Stars between pixels, over seven magnitudes, on a sky with photon and read noise."""
    rng = np.random.default_rng(seed)
    places, fluxes = rng.uniform(0, side - 1, (count, 2)), 10 ** rng.uniform(3, 5.8, count)
    size = side + _STAMP - 1
    rows, columns = (
        np.exp(-2j * np.pi * np.outer(k, at))
        for k, at in zip((fft.fftfreq(size), fft.rfftfreq(size)), places.T, strict=True)
    )
    light = fft.irfft2((rows * fluxes) @ columns.T * fft.rfft2(psf, (size, size)), (size, size))
    light = light[_STAMP // 2 :, _STAMP // 2 :][:side, :side]
    return StarField(
        rng.poisson(np.maximum(light + SKY, 0)) + rng.normal(0, READ_NOISE, light.shape), places, fluxes
    )


def measured(data: Array) -> Kernel:
    """The PSF of `--psf stars`."""
    return calibrate([Observation(data, stars_kernel(data))], Settings(), FFT())[0][0].refined.kernel


def psf_error(found: Array, truth: Array) -> float:
    """The relative 2-norm distance of two PSFs with their origins at n//2."""
    half = max(*found.shape, *truth.shape)
    a, b = (np.pad(v, [(half - n // 2, half - (n - 1) // 2) for n in v.shape]) for v in (found, truth))
    return float(np.linalg.norm(a - b) / np.linalg.norm(b))


def flux_errors(field: StarField, image: Array, psf: Array, radius: float = 7.0) -> Array:
    """Aperture flux over true flux, less 1, for the isolated stars with S/N over 100."""
    gap = KDTree(field.places).query(field.places, 2)[0][:, 1]
    ratio = field.fluxes / np.sqrt(field.fluxes + (SKY + READ_NOISE**2) / np.sum(psf**2))
    inside = np.all((field.places > 2 * radius) & (field.places < len(image) - 2 * radius), axis=1)
    y, x = np.indices(image.shape, sparse=True)
    return np.array(
        [
            (image[np.hypot(y - field.places[i, 0], x - field.places[i, 1]) <= radius] - SKY).sum()
            / field.fluxes[i]
            - 1
            for i in np.flatnonzero((gap > 2 * radius) & (ratio > 100) & inside)
        ]
    )


def main() -> None:
    from deconv import deconvolve

    print("| PSF | PSF error | Fluxes within 2% | Median flux error | Largest |\n|---|---|---|---|---|")
    for name, psf in PSFS.items():
        field = star_field(psf)
        found = measured(field.data).mean
        errors = flux_errors(field, deconvolve(field.data, "stars").image, psf)
        within = f"{np.count_nonzero(np.abs(errors) <= 0.02)} of {errors.size}"
        figures = f"{np.median(errors):+.1%} | {errors[np.argmax(np.abs(errors))]:+.1%}"
        print(f"| {name} | {psf_error(found, psf):.1%} | {within} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
