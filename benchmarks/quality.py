"""Error with only the PSF given, against a strong baseline: python -m benchmarks.quality"""

import argparse
from collections.abc import Iterator

import numpy as np
from astropy.io import fits

import deconv
from benchmarks import scenes
from benchmarks.baseline import best_richardson_lucy
from benchmarks.common import public_data, table


def suite(title: str, names: list[str], seed: int) -> None:
    ratios = []

    def rows() -> Iterator[list[object]]:
        for name in names:
            problem = scenes.make(name, seed)
            baseline, iteration = best_richardson_lucy(problem)
            result = deconv.deconvolve(problem.data, problem.psf)
            error = problem.error(result.image)
            ratios.append(error / baseline)
            yield [name, result.choices["prior"].value, error, baseline, iteration, f"{ratios[-1]:.2f}"]

    table([title, "Prior chosen", "Error", "Baseline", "at iteration", "Ratio"], rows())
    print(f"Geometric mean {np.exp(np.mean(np.log(ratios))):.2f}, worst {max(ratios):.2f}")


def public_problems() -> Iterator[list[object]]:
    from skimage.restoration import richardson_lucy

    if not (folder := public_data()):
        return
    for name, sky in (("ngc7027", 1), ("satellite", 100)):
        data, psf, truth = (
            fits.getdata(folder / "truth" / name / f"{k}.fits") for k in ("blurred", "psf", "truth")
        )
        problem = scenes.Problem(name, data, psf, truth, sky, 0)
        result = deconv.deconvolve(data, psf)
        # scikit-image takes the origin of an even PSF one pixel lower.
        signal, odd = np.maximum(data - sky, 0), psf[1:, 1:].astype(float)
        peer = min(
            problem.error(richardson_lucy(signal, odd, n, clip=False) + sky) for n in (10, 30, 100, 300)
        )
        yield [name, result.choices["prior"].value, problem.error(result.image), peer]


def stars_on_a_galaxy(seed: int) -> Iterator[list[object]]:
    """25 stars of S/N 70 to 500 on a spiral, half of them between pixels."""
    for label, peak, psf in (
        ("Moffat 4", 1e3, scenes.moffat(4, 33)),
        ("Gaussian 3", 200, scenes.gaussian(3, 3)),
    ):
        rng, margin = np.random.default_rng(seed), scenes.MARGIN
        galaxy, stars = peak * scenes.spiral(rng, 256), np.zeros((256, 256))
        places = [(y, x) for y in range(68, 200, 30) for x in range(68, 200, 30)]
        for index, (y, x) in enumerate(places):
            v, u = rng.random(2) * (index % 2)
            stars[y : y + 2, x : x + 2] = 10 ** rng.uniform(4.3, 5.5) * np.outer([1 - v, v], [1 - u, u])
        problem = scenes.observe(label, galaxy + stars, psf, 50, 4, margin, rng)
        result = deconv.deconvolve(problem.data, psf)
        excess = np.pad(result.image - problem.sky, margin) - galaxy
        sigmas = excess / np.sqrt(galaxy + problem.sky + problem.read_noise**2)
        rings, fluxes = [], []
        for y, x in places:
            radius = np.hypot(*np.ogrid[-y : 256 - y, -x : 256 - x])
            rings.append(min(sigmas[radius.astype(int) == k].mean() for k in range(1, 10)))
            fluxes.append(100 * abs(excess[radius <= 4].sum() / stars[radius <= 4].sum() - 1))
        yield [label, result.choices["prior"].value, -min(rings), float(np.median(fluxes)), max(fluxes)]


def main(seed: int = 0) -> None:
    suite("Tuning half", list(scenes.TUNING), seed)
    suite("Held-out half", list(scenes.HELD_OUT), seed)
    table(["Public problem", "Prior chosen", "Error", "scikit-image at its best"], public_problems())
    heads = ["PSF", "Prior chosen", "Deepest ring, sigma", "Median flux error, %", "Worst, %"]
    table(heads, stars_on_a_galaxy(seed))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    main(parser.parse_args().seed)
