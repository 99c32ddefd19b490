"""The whole command against peers, start-up and files included: python -m benchmarks.commands [PART...]"""

import compileall
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits
from skimage.restoration import richardson_lucy

from benchmarks import scenes
from benchmarks.common import ROOT, public_data, table, watched
from benchmarks.speed import PSF, SCENES, frame
from deconv.arrays import Array
from deconv.io import read_image
from deconv.psf.models import fwhm_of, moffat
from deconv.psf.stars import stars_kernel

_BARE = ("--set", "prior.points=false", "--set", "psf.refine=false")
"""What is left is the least that a run does: start-up, the noise, the choice of alpha and the solve."""


@dataclass(frozen=True)
class Run:
    seconds: float
    peak: int
    image: Array


def command(data: Array, psf: Array | str, *options: str) -> Run:
    """`deconv run` with only the PSF."""
    with tempfile.TemporaryDirectory() as folder:
        source, kernel, out = (Path(folder) / name for name in ("data.fits", "psf.fits", "out.fits"))
        fits.writeto(source, data)
        if not isinstance(psf, str):
            fits.writeto(kernel, psf)
        line = ["run", source, "-o", out, "-q", "--psf", psf if isinstance(psf, str) else kernel, *options]
        return Run(*watched(line), fits.getdata(out, memmap=False))


def in_turns(count: int, *rivals: Callable[[], Run]) -> list[Run]:
    """The quickest run of each. They take turns, so that they meet the same machine."""
    turns = [[rival() for rival in rivals] for _ in range(count)]
    return [min(runs, key=lambda run: run.seconds) for runs in zip(*turns, strict=True)]


def default_call(signal: Array, psf: Array) -> Run:
    """scikit-image's 50 iterations in float64, without its start-up or any file."""
    began = time.perf_counter()
    image = richardson_lucy(np.maximum(signal.astype(np.float64), 0), psf.astype(np.float64), clip=False)
    return Run(time.perf_counter() - began, 0, image)


def large() -> None:
    def row(name: str, runs: list[Run]) -> list[object]:
        return [name, runs[0].seconds, runs[1].seconds, runs[1].seconds / runs[0].seconds]

    def rows() -> Iterator[list[object]]:
        for name in SCENES:
            problem = frame(name, 2048)
            peer = partial(default_call, problem.data - problem.sky, PSF)
            ours, theirs = runs = in_turns(2, partial(command, problem.data, PSF), peer)
            yield [
                *row(f"{name}, 2048²", runs),
                problem.error(ours.image),
                problem.error(theirs.image + problem.sky),
            ]
        if folder := public_data():
            data = fits.getdata(folder / "real" / "sdss_m2.fits.bz2")
            runs = in_turns(4, partial(command, data, "stars"), partial(default_call, data, moffat(2.2)))
            yield [*row("SDSS, `--psf stars`", runs), "", ""]
            bare = in_turns(2, partial(command, data, moffat(2.2), *_BARE))
            yield [*row("SDSS, a given PSF and no points", [*bare, runs[1]]), "", ""]

    table(["Frame", "s", "scikit-image, s", "Ratio", "Error", "scikit-image's"], rows())


def small() -> None:
    def rows() -> Iterator[list[object]]:
        for name in SCENES:
            yield [f"{name}, 256²", in_turns(10, partial(command, frame(name, 256).data, PSF))[0].seconds]

    table(["Frame", "s"], rows())


def volumes() -> None:
    def rows() -> Iterator[list[object]]:
        if folder := public_data():
            data, psf = (
                read_image(folder / "sky" / "bead3d" / name)[0] for name in ("data.tif", "kernel.tif")
            )
            ours, theirs = in_turns(
                3, partial(command, data, psf, "--threads", "1"), partial(default_call, data, psf)
            )
            yield ["bead, 64³", ours.seconds, round(ours.peak / 1e6), "", theirs.seconds]
        problem = scenes.widefield()
        ours = command(problem.data, problem.psf, "--threads", "1")
        yield ["widefield, 48x96x96", ours.seconds, round(ours.peak / 1e6), problem.error(ours.image), ""]

    table(["On one thread", "s", "Peak MB", "Error", "scikit-image, s"], rows())


def growth() -> None:
    def rows() -> Iterator[list[object]]:
        for side in (1296, 4096):
            run = command(frame("stars on galaxies", side).data, PSF)
            yield [f"stars on galaxies, {side}²", run.seconds, round(run.peak / side**2)]
        for count in (2_000, 20_000):
            rng = np.random.default_rng(0)
            scene = 1e5 * scenes.stars(count / 1500**2, centred=False)(rng, 1564)
            run = command(scenes.observe("", scene, PSF, 100, 5, 32, rng).data, PSF)
            yield [f"{count:,} stars, 1500²", run.seconds, round(run.peak / 1500**2)]

    table(["Frame", "s", "Peak bytes a pixel"], rows())


def real_frames() -> None:
    """scikit-image is given a Moffat PSF of the width that deconv finds."""
    if not (folder := public_data()):
        return
    ratios = []
    for path in sorted((folder / "frames").glob("*.fits")):
        data = fits.getdata(path)
        if data.ndim == 2:
            psf = moffat(fwhm_of(stars_kernel(data.astype(float)).mean))
            ours, theirs = command(data, "stars", "--threads", "1"), default_call(np.nan_to_num(data), psf)
            bare = command(data, psf, "--threads", "1", *_BARE)
            ratios.append([theirs.seconds / ours.seconds, theirs.seconds / bare.seconds])
    each = np.quantile(ratios, [0.5, 0, 1], axis=0).T.tolist()
    table(
        [f"{len(ratios)} real frames, one thread", "Median ratio", "Least", "Most"],
        [["`--psf stars`", *each[0]], ["A given PSF and no points", *each[1]]],
    )


def joint() -> None:
    if not (folder := public_data()):
        return
    frames = sorted((folder / "series").glob("*.fits"))[20:25]
    with tempfile.TemporaryDirectory() as out:
        line: list[str | Path] = ["run", *frames, "--psf", "stars", "-q", "-o"]
        together, apart = (
            watched([*line, f"{out}/{name}/", *more])[0]
            for name, more in (("a", ["--joint"]), ("b", ["-j", "1"]))
        )
    table(
        ["Five crowded frames", "--joint, s", "One by one, s", "Ratio"],
        [["200²", together, apart, together / apart]],
    )


def first_run() -> None:
    """Of a copy of the package that has compiled nothing."""
    problem = frame("stars on galaxies", 1024)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copytree(ROOT / "deconv", folder / "deconv", ignore=shutil.ignore_patterns("*.code"))
        for file, pixels in (("data.fits", problem.data), ("psf.fits", PSF)):
            fits.writeto(folder / file, pixels)
        line: list[str | Path] = ["run", folder / "data.fits", "--psf", folder / "psf.fits", "-q", "-o"]
        places = dict.fromkeys(("PYTHONPATH", "XDG_CACHE_HOME", "TMPDIR", "NUMBA_CACHE_DIR"), name)
        first, second = (
            watched([*line, folder / f"{k}.fits"], PYTHONSAFEPATH="1", **places)[0] for k in "ab"
        )
    peer = default_call(problem.data - problem.sky, PSF).seconds
    table(
        ["1024²: first run, s", "Second, s", "scikit-image, s", "First over scikit-image"],
        [[first, second, peer, first / peer]],
    )


PARTS = {
    "real": real_frames,
    "joint": joint,
    "first": first_run,
    "large": large,
    "small": small,
    "volumes": volumes,
    "growth": growth,
}


def main(*parts: str) -> None:
    compileall.compile_dir(ROOT / "deconv", quiet=1)
    command(frame("stars", 256).data, PSF)  # The first run of all compiles the loops.
    for part in parts or PARTS:
        PARTS[part]()


if __name__ == "__main__":
    main(*sys.argv[1:])
