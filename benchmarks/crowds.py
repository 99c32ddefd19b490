"""The list of points: how steady it is, and whether p_star is true. python -m benchmarks.crowds"""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

import deconv
from benchmarks import skies, suite
from benchmarks.common import table
from deconv.arrays import Array
from deconv.points.catalog import merged
from deconv.psf.prepare import prepare_kernel
from deconv.restore.plan import make_plan
from deconv.restore.run import solve
from deconv.restore.solve.tiles import lay_tiles, memory_needed
from deconv.restore.types import Observation
from deconv.settings.read import from_mapping

LISTED = {"output": {"catalog": True}}
_STEADY = (
    "galaxies and stars",
    "stars on a spiral",
    "stars on a nebula",
    "crowded stars",
    "globular cluster",
)
_BINS = np.linspace(0, 1, 6)


def in_tiles(data: Array, psf: Array, share: float) -> tuple[Array, Array, int]:
    """The image, the catalogue and the number of tiles, given a share of the memory of one piece."""
    observation, settings = Observation(data, prepare_kernel(psf)), from_mapping(LISTED)
    plan, image = make_plan([observation], settings), np.empty(data.shape)
    budget = int(share * memory_needed(data.shape, observation.psf, settings))
    tiles, tables = lay_tiles(data.shape, observation.psf, settings, budget), []
    for tile in tiles:
        result = solve([observation], plan, settings, tile)
        image[tile.inner] = result.image
        tables.append(result.catalog)
    return image, merged(tables), len(tiles)


def agreement(first: Array, second: Array, box: tuple[float, float] = (-1, np.inf)) -> float:
    """The share of each list's stars from S/N 10, within a square, that the other has within half a pixel."""
    found = []
    for ours, theirs in ((first, second), (second, first)):
        places = np.c_[ours["y"], ours["x"]]
        is_clear = (ours["flux"] > 10 * ours["flux_err"]) & (ours["p_star"] > 0.5)
        places = places[is_clear & np.all((places > box[0]) & (places < box[1]), axis=1)]
        found += list(KDTree(np.c_[theirs["y"], theirs["x"]]).query(places)[0] < 0.5)
    return float(np.mean(found))


def steadiness(side: int, share: float, seed: int) -> Iterator[list[object]]:
    for name in _STEADY:
        case, (first, last) = suite.make(name, seed, side), (37, side - 90)
        whole = deconv.deconvolve(case.data, case.psf, **LISTED)
        image, tiled, count = in_tiles(case.data, case.psf, share)
        crop = deconv.deconvolve(case.data[first:last, first:last], case.psf, **LISTED).catalog
        crop["x"] += first
        crop["y"] += first
        other = deconv.deconvolve(case.data, case.psf, fft="scipy", **LISTED).catalog
        shares = (
            agreement(whole.catalog, tiled),
            agreement(whole.catalog, crop, (first + 10, last - 10)),
            agreement(whole.catalog, other),
        )
        gap = np.linalg.norm(image - whole.image) / np.linalg.norm(whole.image - case.sky)
        yield [name, len(whole.catalog), count, *(f"{part:.1%}" for part in shares), f"{gap:.2%}"]


def probabilities(stars: float, galaxies: float, seed: int, side: int = 400) -> tuple[Array, Array]:
    """p_star of each listed point, and whether it is a star, for so many of each a pixel."""
    rng, optics, wide = np.random.default_rng(seed), skies.seeing(3.2), side + 2 * suite.MARGIN
    points = skies.stars(stars, 3e4, 2.2)(rng, wide)
    scene = points + skies.small_galaxies(1.5e4, galaxies, 1.7)(rng, wide)
    case = suite.expose(scene, optics(1, 1), optics(1, 1), 100, 5, rng)
    rows = deconv.deconvolve(case.data, case.psf, **LISTED).catalog
    places = (np.argwhere(points) - skies.FINE // 2) / skies.FINE - suite.MARGIN
    return rows["p_star"], KDTree(places).query(np.c_[rows["y"], rows["x"]])[0] < 1.5


def calibration(seeds: range) -> Iterator[list[object]]:
    for stars, galaxies in ((1.5e-3, 1.5e-3), (6e-4, 2.5e-3), (2.5e-3, 6e-4)):
        stated, true = map(
            np.concatenate, zip(*(probabilities(stars, galaxies, s) for s in seeds), strict=True)
        )
        bins = [np.digitize(stated, _BINS[1:-1]) == number for number in range(5)]
        cells = [f"{stated[b].mean():.2f}, {true[b].mean():.2f} ({b.sum()})" if b.any() else "" for b in bins]
        yield [f"{stars / (stars + galaxies):.0%}", *cells]


def main() -> None:
    heads = ["Points", "Tiles", "Same in tiles", "In a crop", "With SciPy's FFT", "Tiles' image"]
    table(["900 x 900, in tiles of a cell", *heads], steadiness(900, 0.5, 8))
    table(["600 x 600, in tiles under a cell", *heads], steadiness(600, 0.35, 8))
    heads = [f"p_star {low:.1f} to {low + 0.2:.1f}" for low in _BINS[:-1]]
    table(["Stars among the sources", *heads], calibration(range(20, 32)))


if __name__ == "__main__":
    main()
