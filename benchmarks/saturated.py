"""Stars far over the full well, with bleeds and spikes, and no level in the header.

python -m benchmarks.saturated
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import signal

import deconv
from benchmarks import skies
from benchmarks.common import table
from benchmarks.exposures import Field, lattice, places_in
from deconv.arrays import Array

SKY, WELL, SIDE = 300.0, 6e4, 192
_NEIGHBOURS = 6


@dataclass(frozen=True)
class Saturated:
    """The first star is the saturated one, and the next few have S/N 30 and lie just outside its core."""

    field: Field
    data: Array
    width: float


def with_spikes(fwhm: float) -> Array:
    """Seeing and a halo, with 3% of the light in four spikes."""
    psf = skies.seeing(fwhm, 101)(1, 1)
    y, x = (np.indices(psf.shape) - len(psf) // 2) / skies.FINE
    vanes = (np.exp(-2 * (0.8 * y + 0.6 * x) ** 2) + np.exp(-2 * (0.8 * x - 0.6 * y) ** 2)) / (
        30 + x * x + y * y
    )
    psf = 0.97 * psf + 0.03 * signal.fftconvolve(psf, vanes / vanes.sum(), "same")
    psf = np.maximum(psf, 0) * np.clip((50 - np.hypot(y, x)) / 10, 0, 1)
    return psf / psf.sum()


def bled(data: Array, row: int, rng: np.random.Generator) -> Array:
    """Charge over the well runs up and down its column from a row. Each column has a well of its own."""
    data, wells = data.copy(), WELL * (1 + 0.002 * rng.normal(size=data.shape[1]))
    for half in (data[row:], data[row - 1 :: -1]):
        spilt = np.zeros(data.shape[1])
        for line in half:
            spilt += line
            line[:] = np.minimum(spilt, wells)
            spilt -= line
    return data


def saturated(over: float, fwhm: float, seed: int) -> Saturated:
    """A field whose middle star would peak at so many full wells."""
    rng, psf = np.random.default_rng(seed), with_spikes(fwhm)
    pixels, middle = skies.binned(psf), SIDE / 2 + rng.uniform(-3, 3, 2)
    flux = over * WELL / pixels.max()
    reach = np.sqrt(np.count_nonzero(flux * pixels > WELL) / np.pi) + 5 * fwhm
    angles = np.radians([-25, 0, 25, 155, 180, 205])  # Clear of the bleed and the spikes.
    near = middle + reach * np.column_stack([np.sin(angles), np.cos(angles)])
    under = flux * np.mean(pixels[np.abs(np.hypot(*(np.indices(pixels.shape) - 50)) - reach) < 1])
    others = lattice(rng, SIDE, 6, 5)
    others = others[(np.hypot(*(others - middle).T) > reach + 14) & (np.abs(others[:, 1] - middle[1]) > 10)]
    fluxes = (
        [flux],
        [30 * np.sqrt((SKY + under) / np.sum(pixels**2))] * _NEIGHBOURS,
        10 ** rng.uniform(-1.5, -0.2, len(others)) * WELL / pixels.max(),
    )
    field = Field(SIDE, np.vstack([middle, near, others]), np.concatenate(fluxes))
    return Saturated(field, bled(field.expose(psf, rng, SKY), round(middle[0]), rng), fwhm)


def judged(case: Saturated, psf: Array | str) -> tuple[int, float, float, Array]:
    """How often the star is listed, its flux over the true one, its deepest moat in sigmas, and the fluxes of
    its neighbours in the image over theirs.
    """
    result, field = deconv.deconvolve(case.data, psf, output={"catalog": True}), case.field
    own = result.catalog[np.hypot(*(places_in(result.catalog) - field.places[0]).T) < 3 * case.width]
    radii = np.hypot(
        *(np.indices(case.data.shape)[:, None] - field.places.T[..., : 1 + _NEIGHBOURS, None, None])
    )
    profile = np.array([np.median(result.image[radii[0].astype(int) == r]) for r in range(2, 60)])
    moat = np.max(np.maximum.accumulate(profile[::-1])[::-1] - profile) / np.sqrt(SKY)
    # Light that the halo has left is taken from the pixels that are as far from the star.
    left = result.image - np.interp(radii[0], np.arange(2.5, 60), profile)
    found = [
        np.sum(left[r < 1.2 * case.width] - np.median(left[np.abs(r / case.width - 1.5) < 0.3]))
        for r in radii[1:]
    ]
    return len(own), own["flux"].sum() / field.fluxes[0], moat, found / field.fluxes[1 : 1 + _NEIGHBOURS]


def rows() -> Iterator[list[object]]:
    for fwhm in (2.4, 4.0):
        for seed, over in enumerate((3, 10, 30, 100, 300)):
            case = saturated(over, fwhm, seed)
            for name, psf in (("given", skies.binned(with_spikes(1.04 * fwhm))), ("stars", "stars")):
                count, flux, moat, near = judged(case, psf)
                yield [
                    fwhm,
                    over,
                    name,
                    count,
                    flux,
                    float(moat),
                    f"{np.median(near):.2f}, least {near.min():.2f}",
                ]


def main() -> None:
    table(("FWHM", "Full wells", "PSF", "Rows", "Flux", "Moat (sigma)", "Neighbours' fluxes"), rows())


if __name__ == "__main__":
    main()
