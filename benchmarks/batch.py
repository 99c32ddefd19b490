"""Throughput of a batch on two workers, and the cost of a rerun that has nothing to do.

python -m benchmarks.batch [--frames 100] [--finished 1000] [--side 256] [options for deconv run]
"""

import argparse
import csv
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy.signal import fftconvolve

from benchmarks import scenes
from deconv.arrays import Array

DECONV = (sys.executable, "-m", "deconv", "run", "-q")
SKY = 100.0

# Runs the command, and prints one character for each FITS file that it or a worker opens.
_COUNTING = """
import os, runpy, sys
sys.addaudithook(lambda event, on: event == "open" and str(on[0]).endswith(".fits") and os.write(1, b"x"))
runpy.run_module("deconv", run_name="__main__")
"""


def sky_scene(side: int, psf: Array, seed: int) -> Array:
    """Expected electrons from blurred galaxies and stars, with no sky."""
    rng = np.random.default_rng(seed)
    scene = 2e3 * scenes.galaxies(rng, side) + 1e5 * scenes.stars(0.0005)(rng, side)
    return np.maximum(fftconvolve(scene, psf, "same"), 0)


def timed(*command: object) -> tuple[float, bytes]:
    """The seconds that a command takes, and its standard output."""
    began = time.perf_counter()
    done = subprocess.run([str(word) for word in command], check=True, stdout=subprocess.PIPE)
    return time.perf_counter() - began, done.stdout


def add_frames(folder: Path, numbers: range, side: int, psf: Array) -> None:
    """Frames of ten scenes, each with noise of its own."""
    folder.mkdir(exist_ok=True)
    means = [sky_scene(side, psf, seed) + SKY for seed in range(10)]
    for number in numbers:
        counts = np.random.default_rng(number).poisson(means[number % len(means)])
        fits.writeto(folder / f"frame{number:05}.fits", counts.astype(np.float32))


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--frames", type=int, default=100, help="for the throughput")
    parser.add_argument("--finished", type=int, default=1000, help="for the rerun")
    parser.add_argument("--side", type=int, default=256)
    given, options = parser.parse_known_args(arguments)
    psf = scenes.moffat(3.5, 31)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fits.writeto(folder / "psf.fits", psf)
        job = (folder / "in", "--psf", folder / "psf.fits", *options)

        add_frames(folder / "in", range(given.frames), given.side, psf)
        one, _ = timed(*DECONV, *job, "-o", f"{folder}/one/", "--jobs", 1, "--threads", 1)
        two, _ = timed(*DECONV, *job, "-o", f"{folder}/two/", "--jobs", 2)
        print(f"{given.frames} frames of {given.side} x {given.side}")
        print(f"  one job, one thread  {one:8.2f} s  {given.frames / one:6.2f} frames/s")
        print(f"  --jobs 2             {two:8.2f} s  {given.frames / two:6.2f} frames/s")
        print(f"  ratio                {one / two:8.2f}    (target: at least 1.7)", flush=True)

        total = max(given.finished, given.frames)
        add_frames(folder / "in", range(given.frames, total), given.side, psf)
        # A rerun costs the same whatever the settings, so the many frames are finished with quick ones.
        again = (*job, "-o", f"{folder}/many/", "--jobs", 2, "--solver", "rl", "--iterations", 2)
        timed(*DECONV, *again)
        first = two * total / given.frames
        rerun, _ = timed(*DECONV, *again)
        _, opened = timed(sys.executable, "-c", _COUNTING, "run", "-q", *again)
        with (folder / "many" / "manifest.csv").open() as file:
            statuses = Counter(row["status"] for row in csv.DictReader(file))
        print(f"{total} finished frames")
        print(f"  first run            {first:8.2f} s  at the rate above")
        print(f"  rerun                {rerun:8.2f} s  {dict(statuses)}, {len(opened)} FITS files opened")
        print(f"  ratio                {rerun / first:8.2%}    (target: under 1%, and no pixels read)")


if __name__ == "__main__":
    main(sys.argv[1:])
