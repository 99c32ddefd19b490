"""The cost of an iteration, as ratios to peers in the same run: python -m benchmarks.speed [PART...]"""

import sys
import time
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
import scipy.optimize
from skimage.restoration import richardson_lucy

import deconv
from benchmarks import scenes
from benchmarks.common import table
from deconv.arrays import Array, whole
from deconv.blocks import Workers, one_blas_thread
from deconv.model.fft import FFT
from deconv.psf.kernel import Kernel
from deconv.psf.prepare import prepare_kernel
from deconv.restore.cells import Tile, lay_cells
from deconv.restore.fit.problem import Hyperparameters, Problem
from deconv.restore.fit.views import grid_shape
from deconv.restore.plan import make_plan
from deconv.restore.run import restore
from deconv.restore.types import Observation
from deconv.settings.schema import Settings
from deconv.solvers.driver import Record, Rules

PSF = scenes.moffat(4, 63)
SCENES = {
    "galaxies": (scenes.galaxies, 3e3),
    "stars": (scenes.stars(0.002, centred=False), 1e5),
    "stars on galaxies": (scenes.stars_on_galaxy, 1e3),
    "cells": (scenes.cells, 300),
}


@cache
def frame(name: str, side: int) -> scenes.Problem:
    """A large frame: a patchwork of 256-pixel scenes, each turned and scaled, with noise of its own."""
    rng, (draw, photons) = np.random.default_rng(0), SCENES[name]
    pieces, count = [draw(rng, 256) for _ in range(6)], side // 256 + 1
    rows = [
        [np.rot90(rng.choice(pieces), rng.integers(4)) * rng.uniform(0.5, 1.5) for _ in range(count)]
        for _ in range(count)
    ]
    size = side + 2 * scenes.MARGIN
    return scenes.observe(name, photons * np.block(rows)[:size, :size], PSF, 100, 5, scenes.MARGIN, rng)


def best(task: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        task()
        times.append(time.perf_counter() - began)
    return min(times)


def our_iteration(data: Array, psf: Array, **settings: object) -> float:
    """Seconds an iteration, from the log, which includes the cost of keeping it."""
    runs = (deconv.deconvolve(data, psf, stop={"iterations": 30}, **settings).history for _ in range(3))
    return min((log[30].seconds - log[6].seconds) / 24 for log in runs)


def their_iteration(run: Callable[[int], object]) -> float:
    """Without the set-up. A very slow peer gets fewer iterations."""
    one = best(partial(run, 1), 2)
    count, repeats = (13, 3) if one < 1 else (3, 1)
    return (best(partial(run, count), repeats) - one) / (count - 1)


def over_its_ffts(data: Array, psf: Array, tight: bool, threads: int | None = None, **given: object) -> float:
    """An iteration's time over that of four bare FFTs. They take turns, to meet the same machine."""
    fft, x = (
        FFT(Workers(threads)),
        np.ones(grid_shape(data.shape, [Kernel(psf)], 1, False, tight), np.float32),
    )
    spectrum, clock = fft.forward(x, x.ndim), []

    def transform(stage: str, record: Record) -> None:
        began = time.perf_counter()
        for _ in range(2):
            fft.inverse(fft.forward(x, x.ndim, spectrum), x.shape, x)
        clock.append((began, time.perf_counter()))

    settings, ratios = Settings.model_validate(given | {"stop": {"iterations": 30}}), []
    for _ in range(5):
        restore([Observation(data, prepare_kernel(psf))], settings, threads=threads, progress=transform)
        starts, ends = np.array(clock[-25:]).T
        ratios.append(np.sum(starts[1:] - ends[:-1]) / np.sum((ends - starts)[1:]))
    return float(np.median(ratios))


def iterations() -> None:
    import diplib

    def rows() -> Iterator[list[object]]:
        rng = np.random.default_rng(0)
        stack = rng.poisson(50 + 50 * rng.random((64, 1, 256)) * rng.random((1, 256, 1))).astype(np.float32)
        flat = frame("galaxies", 2048).data
        for data, psf in ((flat, PSF), (stack, scenes.gaussian(7, 4, 4))):
            single = psf.astype(np.float32)
            ours = our_iteration(data, psf, solver={"name": "rl"})
            peers = (
                partial(richardson_lucy, data, single, clip=False),
                lambda n, d=data, p=single: diplib.RichardsonLucy(
                    diplib.Image(d, None), diplib.Image(p, None), 0.0, n
                ),
            )
            shape = "x".join(map(str, data.shape))
            yield [
                f"rl, {shape}",
                1e3 * ours,
                over_its_ffts(data, psf, False, solver={"name": "rl"}),
                *(their_iteration(p) / ours for p in peers),
            ]
        for prior, alpha in (("relative", 0.01), ("log", 2), ("two-part", 0.05)):
            ours = our_iteration(flat, PSF, prior={"name": prior, "alpha": alpha})
            yield [
                f"lbfgs, {prior}, 2048x2048",
                1e3 * ours,
                over_its_ffts(flat, PSF, False, prior={"name": prior, "alpha": alpha}),
                "",
                "",
            ]
        cell = flat[
            lay_cells(Tile(whole(flat.shape), whole(flat.shape)), flat.shape, Kernel(PSF), 1)[6].outer
        ]
        ours = our_iteration(cell, PSF, prior={"name": "hessian", "alpha": 0.7}, threads=1)
        yield [
            "lbfgs, hessian, one cell on one thread",
            1e3 * ours,
            over_its_ffts(cell, PSF, True, 1, prior={"name": "hessian", "alpha": 0.7}),
            "",
            "",
        ]

    table(
        ["Iteration", "ms", "Over its four FFTs", "scikit-image float32 over ours", "DIPlib over ours"],
        rows(),
    )


def _problem(side: int, alpha: float, precision: str) -> tuple[Problem, Hyperparameters]:
    data = frame("galaxies", side).data
    settings = Settings.model_validate(
        {"prior": {"name": "relative", "alpha": alpha}, "precision": precision}
    )
    observations = [Observation(data, prepare_kernel(PSF))]
    plan = make_plan(observations, settings, tiled=False)
    return Problem(plan.frames(observations, whole(data.shape)), plan.hyper, FFT()), plan.hyper


@one_blas_thread()
def _race(side: int, alpha: float) -> list[object]:
    """Both get the same start and the same objective; SciPy's is in float64, which it needs."""
    (fast, hyper), (exact, _) = (_problem(side, alpha, precision) for precision in ("float32", "float64"))
    goal = exact.minimise(hyper, Rules(max_iterations=400, settled=1e-5)).x[exact.grid.frame]

    def near(x: Array) -> bool:
        return bool(np.linalg.norm(x[exact.grid.frame] - goal) <= 0.01 * np.linalg.norm(goal))

    count = next(i for i, iterate in enumerate(fast.iterates(hyper)) if near(iterate.x))
    start, objective = exact.start(hyper), exact.objective(hyper)
    single = start.astype(np.float32)
    ours = best(lambda: fast.minimise(hyper, Rules(iterations=count), single))

    def evaluate(x: Array) -> tuple[float, Array]:
        point = objective.at(x.reshape(start.shape))
        return point.value, point.gradient.ravel()

    def check(x: Array) -> None:
        # The clock runs from the first iterate, so SciPy's slow set-up of the bounds is not counted.
        ends.append(time.perf_counter())
        if near(x.reshape(start.shape)):
            raise StopIteration
        starts.append(time.perf_counter())

    starts, ends = [], []
    bounds, options = scipy.optimize.Bounds(0, np.inf), {"ftol": 0, "gtol": 0, "maxiter": 3000}
    scipy.optimize.minimize(evaluate, start.ravel(), jac=True, bounds=bounds, callback=check, options=options)
    theirs = sum(end - began for began, end in zip(starts, ends[1:], strict=False))
    return [f"{side}x{side}", count, ours, len(ends), theirs, theirs / ours]


def minimiser() -> None:
    heads = ["To 1% of the minimiser", "lbfgs iterations", "s", "L-BFGS-B iterations", "s", "Ratio"]
    table(heads, (_race(side, 0.01) for side in (256, 1024)))


PARTS = {"iterations": iterations, "minimiser": minimiser}


def main(*parts: str) -> None:
    for part in parts or PARTS:
        PARTS[part]()


if __name__ == "__main__":
    main(*sys.argv[1:])
