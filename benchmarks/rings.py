"""Rings and fluxes of stars between pixels, under PSFs that are a little wrong: python -m benchmarks.rings"""

from collections.abc import Iterator

import numpy as np

import deconv
from benchmarks import skies, suite
from benchmarks.common import table
from benchmarks.skies import FINE
from deconv.arrays import Array

RATIOS = np.array([15, 40, 150, 500, 1500])
SKY, READ_NOISE, SIDE = 100, 5, 256
OPTICS = {
    "seeing 3.5": skies.seeing(3.5, 81),
    "lumpy 5": skies.lumpy(5, 45),
    "lumpy 1.7": skies.lumpy(1.7, 21),
    "diffraction 2.5": skies.diffraction(2.5, 81),
}


def lattice(
    optics: skies.Optics, given: str, nebula: float, seed: int = 0
) -> tuple[suite.Case, Array, Array, Array]:
    """A hundred stars, each bright enough for its ratio of signal to noise on its own background.

    Gives the case, the background, and the stars' places and fluxes.
    """
    rng, side, psf = np.random.default_rng(seed), SIDE + 2 * suite.MARGIN, optics(1, 1)
    y, x = np.indices((side * FINE,) * 2) / FINE - side / 2
    scene = nebula * np.exp(-np.hypot(np.hypot(y - 10, 0.7 * x), 25) / 70 + 25 / 70)
    smooth = skies.binned(scene)[(slice(suite.MARGIN, -suite.MARGIN),) * 2] / FINE**2 + SKY
    fine = (
        FINE
        * (
            suite.MARGIN
            + 15.5
            + 25 * rng.permutation(np.indices((10, 10)).reshape(2, -1).T)
            + rng.uniform(-2, 2, (100, 2))
        )
    ).astype(int)
    places = (fine - FINE // 2) / FINE - suite.MARGIN
    variance = (smooth[tuple(places.astype(int).T)] + READ_NOISE**2) / np.sum(skies.binned(psf) ** 2)
    ratios = np.resize(RATIOS, 100)
    fluxes = ratios**2 / 2 + np.sqrt(ratios**4 / 4 + ratios**2 * variance)
    scene[tuple(fine.T)] += fluxes * FINE**2
    return suite.expose(scene, psf, optics(*suite.GIVEN[given]), SKY, READ_NOISE, rng), smooth, places, fluxes


def measure(image: Array, smooth: Array, places: Array, fluxes: Array) -> tuple[float, Array]:
    """The deepest ring in sigmas, and each star's flux within 4 pixels over the true one."""
    excess, ring, kept = image - smooth, 0.0, []
    for place, flux in zip(places, fluxes, strict=True):
        radius = np.hypot(*(np.indices(image.shape) - place[:, None, None]))
        kept.append((excess[radius < 4] - np.median(excess[(radius > 7) & (radius < 11)])).sum() / flux)
        sigmas = excess / np.sqrt(smooth + READ_NOISE**2)
        ring = max(ring, *(-sigmas[radius.astype(int) == r].mean() for r in range(2, 10)))
    return ring, np.array(kept)


def main() -> None:
    def rows() -> Iterator[list[object]]:
        for name, optics in OPTICS.items():
            for given, nebula in (
                ("exact", 0),
                ("10% wide", 400),
                ("10% narrow", 400),
                ("heavy wings", 400),
                ("light wings", 0),
            ):
                case, *truth = lattice(optics, given, nebula)
                result = deconv.deconvolve(case.data, case.psf)
                ring, kept = measure(result.image, *truth)
                means = (f"{kept[k :: RATIOS.size].mean():.3f}" for k in range(RATIOS.size))
                yield [name, given, nebula, f"{ring:.1f}", *means, len(result.warnings)]

    table(
        ["Optics", "PSF given", "Nebula", "Deepest ring, sigma", *(f"S/N {r}" for r in RATIOS), "Warnings"],
        rows(),
    )


if __name__ == "__main__":
    main()
