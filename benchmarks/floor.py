"""How low the error of the globular cluster can be: python -m benchmarks.floor

No estimate has a lower mean square error than the mean of the posterior. Metropolis steps sample it here,
given the true PSF, sky, number of stars and luminosity function. They start from the truth, so a chain that
mixes too slowly makes the floor too low, and not too high.
"""

from collections.abc import Iterator

import numba
import numpy as np
from scipy import ndimage, signal
from scipy.spatial import KDTree

from benchmarks import suite
from benchmarks.baseline import best_richardson_lucy
from benchmarks.common import table
from benchmarks.skies import FINE, binned
from deconv.arrays import Array
from deconv.points.drawing import deposit

_SIDE, _REACH, _ROUNDS, _SWEEPS = 96, 5, 400, 12
_FAINTEST, _SLOPE = 50.0, 1.7
"""The scene's fluxes begin there, and their density falls as this power."""


@numba.njit(fastmath=True)
def _add(residual: Array, weight: Array, stamps: Array, y: int, x: int, flux: float) -> float:
    """A star at a fine pixel. Gives the change of chi-square; the outermost stars are not seen."""
    top, left, side, change = y // FINE - _REACH, x // FINE - _REACH, 2 * _REACH + 1, 0.0
    if min(top, left) < 0 or max(top, left) + side > len(residual):
        return change
    for i in range(side):
        for j in range(side):
            before = residual[top + i, left + j]
            after = residual[top + i, left + j] = before - flux * stamps[y % FINE, x % FINE, i, j]
            change += weight[top + i, left + j] * (after * after - before * before)
    return change


@numba.njit
def _walk(
    places: Array, fluxes: Array, near: Array, residual: Array, weight: Array, stamps: Array, seed: int
) -> None:
    """A star changes its flux, moves a little, jumps anywhere, or trades light with a neighbour."""
    np.random.seed(seed)  # noqa: NPY002
    random, normal, pick = np.random.random, np.random.normal, np.random.randint
    for _ in range(_SWEEPS * len(fluxes)):
        own, kind, gain, loss = pick(len(fluxes)), random(), 0.0, 0.0
        other, (y, x), (v, u) = near[own, pick(1, near.shape[1])], places[own], places[own]
        if kind < 0.2:
            gain = _FAINTEST * normal()
        elif kind < 0.6:
            v, u = y + pick(-2, 3), x + pick(-2, 3)
        elif kind < 0.7:
            v, u = pick(FINE * len(residual)), pick(FINE * len(residual))
        elif other != own:
            gain = loss = _FAINTEST * normal() * (1 if kind < 0.85 else 5)
        ours, theirs = fluxes[own], fluxes[other]
        if min(ours + gain, theirs - loss) < _FAINTEST or min(v, u) < 0 or max(v, u) >= FINE * len(residual):
            continue
        moves = (y, x, -ours), (v, u, ours + gain), (places[other, 0], places[other, 1], -loss)
        chi2 = sum([_add(residual, weight, stamps, *move) for move in moves])
        if np.log(random()) < -chi2 / 2 - _SLOPE * np.log((1 + gain / ours) * (1 - loss / theirs)):
            places[own, 0], places[own, 1] = v, u
            fluxes[own] += gain
            fluxes[other] -= loss
        else:
            for row, column, flux in moves:
                _add(residual, weight, stamps, row, column, -flux)


def _stamps(psf: Array) -> Array:
    """(FINE, FINE, y, x): a star on the frame's pixels, for each fine pixel that it may lie on."""
    middle = len(psf) // FINE // 2
    shifted = (binned(np.roll(psf, np.subtract(at, FINE // 2), (0, 1))) for at in np.ndindex(FINE, FINE))
    window = np.s_[middle - _REACH : middle + _REACH + 1]
    return np.reshape([one[window, window] for one in shifted], (FINE, FINE, 2 * _REACH + 1, -1))


def errors(seed: int) -> list[float]:
    """Over the baseline's: of the true stars on pixels, of the posterior's mean, and of that on pixels."""
    draw, optics, given, sky, read_noise = suite.TUNING["globular cluster"]
    rng, psf, inner = np.random.default_rng(seed), optics(1, 1), (slice(suite.MARGIN, -suite.MARGIN),) * 2
    scene = draw(rng, _SIDE + 2 * suite.MARGIN)
    case = suite.expose(scene, psf, optics(*suite.GIVEN[given]), sky, read_noise, rng)
    places, fluxes, weight = np.argwhere(scene), scene[scene > 0] / FINE**2, np.zeros(binned(scene).shape)
    weight[inner], stamps = 1 / (case.data + read_noise**2), _stamps(psf)

    def on_pixels() -> Array:
        return deposit((places - FINE // 2) / FINE, fluxes, weight.shape)[inner] + sky

    true, scenes, drawn = on_pixels(), np.zeros(scene.shape), []
    for turn in range(_ROUNDS):
        fine = np.zeros(scene.shape)
        np.add.at(fine, tuple(places.T), fluxes)
        if turn >= _ROUNDS // 2:
            scenes += fine
            drawn.append(on_pixels())
        residual = np.pad(case.data, suite.MARGIN) - sky - binned(signal.fftconvolve(fine, psf, "same"))
        _walk(places, fluxes, KDTree(places).query(places, 5)[1], residual, weight, stamps, turn)
    seen = binned(ndimage.gaussian_filter(scenes / len(drawn), FINE * suite.BEAM, truncate=7))[inner]
    found = case.error(true), case.error_through_beam(seen), case.error(np.mean(drawn, axis=0))
    baseline = best_richardson_lucy(case)[0]
    return [error / baseline for error in found]


def rows() -> Iterator[list[object]]:
    for seed in (1, 2, 3):
        yield [seed, *errors(seed)]


def main() -> None:
    table(["Draw", "The true stars, on pixels", "The posterior's mean", "The same, on pixels"], rows())


if __name__ == "__main__":
    main()
