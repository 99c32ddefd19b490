"""Error with only the PSF given, against a strong baseline: python -m benchmarks.quality"""

import argparse
from collections.abc import Iterator

import numpy as np
from astropy.io import fits
from scipy import ndimage, signal

import deconv
from benchmarks import scenes, suite
from benchmarks.baseline import best_richardson_lucy
from benchmarks.common import public_data, table
from deconv.arrays import Array


def half(title: str, cases: dict[str, tuple], seeds: list[int]) -> None:
    ratios: dict[str, list[float]] = {}

    def rows() -> Iterator[list[object]]:
        for name, (_, _, given, _, _) in cases.items():
            warned = 0
            for seed in seeds:
                case = suite.make(name, seed)
                result = deconv.deconvolve(case.data, case.psf)
                ratios.setdefault(name, []).append(case.error(result.image) / best_richardson_lucy(case)[0])
                warned += bool(result.warnings)
            yield [name, given, ", ".join(f"{ratio:.2f}" for ratio in ratios[name]), warned]

    table([title, "PSF given", "Error over the baseline's", "Runs that warned"], rows())
    every = np.array(list(ratios.values()))
    print(f"Geometric mean {np.exp(np.mean(np.log(every))):.2f}, worst {every.max():.2f}")


def against_hubble(image: Array, hubble: Array, margin: int) -> float:
    """What a scale and an offset leave of the difference, over the spread of Hubble's image, both
    smoothed.
    """
    inside = ndimage.binary_erosion(np.isfinite(hubble), iterations=margin)
    ours, theirs = (
        ndimage.gaussian_filter(np.nan_to_num(v).astype(float), 0.7)[inside] for v in (image, hubble)
    )
    return float(np.std(theirs - np.polyval(np.polyfit(ours, theirs, 1), ours)) / np.std(theirs))


def public_problems() -> Iterator[list[object]]:
    from skimage.restoration import richardson_lucy

    if not (folder := public_data()):
        return
    for name, sky in (("ngc7027", 1), ("satellite", 100)):
        data, psf, truth = (
            fits.getdata(folder / "truth" / name / f"{k}.fits") for k in ("blurred", "psf", "truth")
        )
        problem = scenes.Problem(name, data, psf, truth, sky, 0)
        # scikit-image takes the origin of an even PSF one pixel lower.
        light, odd = np.maximum(data - sky, 0), psf[1:, 1:].astype(float)
        peer = min(
            problem.error(richardson_lucy(light, odd, n, clip=False) + sky) for n in (10, 30, 100, 300)
        )
        yield [name, problem.error(data), peer, problem.error(deconv.deconvolve(data, psf).image)]
    data, psf, hubble = (
        fits.getdata(folder / "real" / "hsc_hst" / f"{k}.fits").astype(float) for k in ("hsc", "psf", "hst")
    )
    images = data, richardson_lucy(np.maximum(data, 0), psf, clip=False), deconv.deconvolve(data, psf).image
    for margin in (4, 1):
        yield [
            f"HSC against HST, margin {margin}",
            *(against_hubble(image, hubble, margin) for image in images),
        ]


def pairs() -> Iterator[list[object]]:
    """Subaru's fields against Hubble's. Richardson-Lucy has the best of nine counts, with and without a
    sky."""
    from skimage.restoration import richardson_lucy

    folder = public_data()
    for field in sorted(folder.glob("pairs/*/")) if folder else ():
        data, psf, hubble, beam = (
            fits.getdata(field / f"{k}.fits").astype(float) for k in ("hsc", "psf", "hst", "hst_psf")
        )
        images = [deconv.deconvolve(data, psf).image] + [
            richardson_lucy(np.pad(np.maximum(data + sky, 0), 30, "reflect"), psf / psf.sum(), count, False)[
                30:-30, 30:-30
            ]
            for sky in (0, -data.min())
            for count in (5, 10, 15, 20, 30, 50, 80, 120, 200)
        ]
        ours, *theirs = (against_hubble(signal.fftconvolve(v, beam, "same"), hubble, 4) for v in images)
        yield [field.name, min(theirs), ours, ours / min(theirs)]


def volumes_and_planets(seed: int) -> Iterator[list[object]]:
    for name in ("3-D stack", "planet, wide PSF", "planet, faint"):
        problem = scenes.make(name, seed)
        yield [
            name,
            best_richardson_lucy(problem)[0],
            problem.error(deconv.deconvolve(problem.data, problem.psf).image),
        ]


def main(seeds: tuple[int, ...] = (8, 9)) -> None:
    half("Tuning scenes", suite.TUNING, list(seeds))
    half("Other scenes", suite.HELD_OUT, list(seeds))
    table(["Public problem", "As it is", "scikit-image", "deconv"], public_problems())
    table(["Subaru against Hubble", "Richardson-Lucy", "deconv", "Ratio"], pairs())
    table(["In the 2-norm", "Baseline", "deconv"], volumes_and_planets(seeds[0]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=(8, 9))
    main(tuple(parser.parse_args().seeds))
