"""Simulate a frame, restore it, and draw it before and after: python examples/demo.py [FOLDER]"""

import subprocess
import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from matplotlib.figure import Figure


def deconv(*words: object) -> None:
    print("$ deconv", *words, flush=True)
    subprocess.run([sys.executable, "-m", "deconv", *map(str, words)], check=True)


def main(folder: Path) -> None:
    deconv("simulate", "satellite", "--psf", "moffat:6", "--background", 50, "-o", folder, "--overwrite")
    deconv("run", folder / "data.fits", "--psf", folder / "psf.fits", "--report", "--overwrite")
    truth = fits.getdata(folder / "truth.fits")
    panels = {
        "Before": fits.getdata(folder / "data.fits") - 50,
        "After": fits.getdata(folder / "data.deconv.fits") - 50,
    }
    figure = Figure(figsize=(8, 4.3), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        axes.imshow(image, origin="lower", cmap="gray", vmin=0, vmax=np.percentile(truth, 99.8))
        axes.set_title(f"{title}: error {np.linalg.norm(image - truth) / np.linalg.norm(truth):.2f}")
        axes.set_axis_off()
    figure.savefig(folder / "before_after.png", dpi=100)
    print(f"The picture is {folder / 'before_after.png'}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out/demo"))
