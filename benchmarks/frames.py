"""Real frames with `--psf stars` and nothing else, and their contact sheets in out/frames.

python -m benchmarks.frames
"""

import json
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from astropy.io import fits
from matplotlib.figure import Figure
from scipy import ndimage

from benchmarks.common import public_data, table
from deconv.arrays import Array

_ON_A_SHEET = 8


def noise_of(frame: Array) -> float:
    steps = frame[:, 6:] - frame[:, :-6]
    return float(1.05 * np.nanmedian(np.abs(steps[steps != 0])))


def draw_sheet(pairs: Sequence[tuple[str, Array, Array]], path: Path) -> None:
    """Each frame beside its result, on one hard stretch: the sky's noise is plain to see."""
    figure = Figure(figsize=(20, 5 * -(-len(pairs) // 2)), layout="constrained")
    grid = figure.subplots(-(-len(pairs) // 2), 4, squeeze=False).reshape(-1, 2)
    for axes in grid.flat:
        axes.set_axis_off()
    for (name, frame, result), row in zip(pairs, grid, strict=False):
        sky, noise = np.nanquantile(frame, 0.3), noise_of(frame)
        for axes, image in zip(row, (frame, ndimage.gaussian_filter(result, 0.6)), strict=True):
            axes.imshow(np.arcsinh((image - sky) / (2 * noise)), "gray", vmin=-1.2, vmax=4.5, origin="lower")
        row[0].set_title(name, loc="left")
    figure.savefig(path, dpi=100)


def restored(frames: Sequence[Path], out: Path) -> Iterator[list[object]]:
    out.mkdir(parents=True, exist_ok=True)
    for first in range(0, len(frames), _ON_A_SHEET):
        pairs = []
        for source in frames[first : first + _ON_A_SHEET]:
            options = ["--psf", "stars", "-o", out / source.name, "--overwrite", "-q"]
            subprocess.run([sys.executable, "-m", "deconv", "run", source, *options], check=True)
            summary = json.loads((out / f"{source.name}.json").read_text())
            choices = {name: choice["value"] for name, choice in summary["results"][0]["choices"].items()}
            before, after = (fits.getdata(path).astype(float) for path in (source, out / source.name))
            pairs.append((source.stem, before, after))
            yield [
                source.stem,
                choices["refined psf"]["fwhm"],
                choices["points"],
                choices.get("saturated stars", 0),
                noise_of(after) / noise_of(before),
                len(summary["warnings"]),
            ]
        draw_sheet(pairs, out / f"sheet{1 + first // _ON_A_SHEET}.png")


def main() -> None:
    if folder := public_data():
        heads = ["Frame", "FWHM", "Points", "Saturated", "Roughness, after over before", "Warnings"]
        table(heads, restored(sorted(folder.glob("frames/*.fits")), Path("out/frames")))


if __name__ == "__main__":
    main()
