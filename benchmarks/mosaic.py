"""A frame larger than its memory cap: measured peak, time per pixel, and what tiling does to the result.

    python -m benchmarks.mosaic [--side 12000] [--reference 2048] [--cap 2000] [options for deconv run]

Needs Linux, for the kernel's record of each process's peak, and 12 bytes of temporary disk a pixel.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from astropy.io import fits

from benchmarks import scenes
from benchmarks.batch import DECONV, SKY, sky_scene
from deconv.arrays import Array
from deconv.jobs.machine import PARENT, WORKER, Allowance
from deconv.psf.kernel import Kernel
from deconv.restore.solve.tiles import lay_tiles, memory_needed
from deconv.settings.schema import Settings

_PATTERN = 1024
_STAR = 3e6
"""Electrons in the star that is put on a corner of the tiles."""


@dataclass(frozen=True)
class Measured:
    seconds: float
    peak: int
    """Bytes: the sum of every process's highest resident size, which counts shared pages once for each."""
    tiles: int
    output: Path


def write_mosaic(path: Path, side: int, pattern: Array, star: tuple[int, int, Array] | None = None) -> None:
    """A scene repeated to fill the frame, with fresh noise everywhere, written a few rows at a time."""
    rng = np.random.default_rng(0)
    header = fits.Header({"SIMPLE": True, "BITPIX": -32, "NAXIS": 2, "NAXIS1": side, "NAXIS2": side})
    with fits.StreamingHDU(str(path), header) as stream:
        for row in range(side):
            mean = np.resize(pattern[row % len(pattern)], side) + SKY
            if star and abs(row - star[0]) <= (half := len(star[2]) // 2):
                mean[star[1] - half : star[1] + half + 1] += star[2][row - star[0] + half]
            stream.write(rng.poisson(mean).astype(np.float32))


def measure(frame: Path, megabytes: float | None, options: Sequence[object]) -> Measured:
    """Restore a frame with the command line."""
    output = frame.with_name(f"{frame.stem}-{megabytes}.fits")
    cap = ("--max-memory", f"{megabytes}MB") if megabytes else ()
    peaks: dict[int, int] = {}
    began = time.perf_counter()
    with subprocess.Popen([str(word) for word in (*DECONV, frame, "-o", output, *cap, *options)]) as process:
        while process.poll() is None:
            with suppress(psutil.Error, OSError):
                for member in (parent := psutil.Process(process.pid), *parent.children()):
                    for size in re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{member.pid}/status").read_text()):
                        peaks[member.pid] = 1024 * int(size)
            time.sleep(0.05)
    seconds = time.perf_counter() - began
    if process.returncode:
        raise SystemExit(f"deconv failed on {frame.name}")
    [result] = json.loads(Path(f"{output}.json").read_text())["results"]
    return Measured(seconds, sum(peaks.values()), result.get("tiles", 1), output)


def seams(folder: Path, side: int, pattern: Array, psf: Array, options: Sequence[object]) -> None:
    """Compare a tiled result with the untiled one, with a bright star where four tiles meet."""
    shape, kernel = (side, side), Kernel(psf)
    cap = round((PARENT + WORKER + memory_needed(shape, kernel, Settings()) / 2.5) / 1e6)
    tiles = lay_tiles(shape, kernel, Settings(), Allowance(cap * 10**6, 1).share(1).budget)
    y, x = (part.start or side // 2 for part in tiles[-1].inner)
    write_mosaic(folder / "star.fits", side, pattern, (y, x, _STAR * psf))
    runs = [measure(folder / "star.fits", megabytes, options) for megabytes in (None, cap)]
    whole, tiled = (fits.getdata(run.output).astype(np.float64) - SKY for run in runs)
    near = np.zeros(shape, bool)
    near[max(y - 16, 0) : y + 16] = near[:, max(x - 16, 0) : x + 16] = True
    away = near.copy()
    away[max(y - 64, 0) : y + 64, max(x - 64, 0) : x + 64] = False
    print(f"{side} x {side} in {runs[1].tiles} tiles against one piece, above the sky (target: within 1%)")
    print(f"  peak {runs[1].peak / 1e6:.0f} MB under a cap of {cap} MB")
    for label, where in (("whole frame", near | True), ("seams", near), ("seams, without the star", away)):
        print(f"  {label:24} {np.linalg.norm((tiled - whole)[where]) / np.linalg.norm(whole[where]):.3%}")


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--side", type=int, default=12_000)
    parser.add_argument("--reference", type=int, default=2048, help="the side of the frame to compare with")
    parser.add_argument("--cap", type=float, default=2000, help="megabytes")
    given, extra = parser.parse_known_args(arguments)
    psf = scenes.moffat(3.5, 31)
    pattern = sky_scene(min(_PATTERN, given.reference), psf, 0)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fits.writeto(folder / "psf.fits", psf)
        options = ("--psf", folder / "psf.fits", *extra)
        seams(folder, given.reference, pattern, psf, options)
        print(f"under --max-memory {given.cap:g}MB")
        costs = []
        for side in (given.reference, given.side):
            write_mosaic(frame := folder / f"mosaic{len(costs)}.fits", side, pattern)
            run = measure(frame, given.cap, options)
            costs.append(run.seconds / side**2)
            figures = f"{run.seconds:7.1f} s, {costs[-1] * 1e6:.2f} us a pixel, peak {run.peak / 1e6:.0f} MB"
            print(f"  {side:6} squared, {run.tiles:3} tiles: {figures}", flush=True)
        print(f"  ratio of the times a pixel: {costs[1] / costs[0]:.2f} (target: at most 1.5)")


if __name__ == "__main__":
    main(sys.argv[1:])
