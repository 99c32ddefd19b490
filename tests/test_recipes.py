"""Each recipe of the manual runs as it stands, and sharpens what it is given."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest
from astropy.io import fits

from tests.points.fields import OPTICS, SKY, lattice, observe
from tests.test_docs import ROOT, shell

RECIPES = dict(
    re.findall(
        r"^## (.*?)\n(.*?)(?=^## |\Z)", (ROOT / "docs/recipes.md").read_text(), re.DOTALL | re.MULTILINE
    )
)
RESULTS = [
    "frame.deconv.fits",
    "image_cal.deconv.fits",
    "colour.deconv.fits",
    "stack.fits",
    "measured.fits",
    "restored/a.deconv.fits",
]


def exposure(shift=0.0, seed=0, psf=None):
    return observe(96, lattice(96) + shift, [2e4, 1e5, 4e4], psf=psf, seed=seed).data.astype(np.float32)


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "tonight").mkdir()
    for name in ("frame.fits", "tonight/a.fits"):
        fits.writeto(tmp_path / name, exposure())
        os.utime(tmp_path / name, (0, 0))
    for k, shift in enumerate([0, 1.33, -2.67]):
        fits.writeto(tmp_path / f"dither_{k}.fits", exposure(shift, k))
    planes = fits.ImageHDU(exposure(), name="SCI"), fits.ImageHDU(np.sqrt(exposure()), name="ERR")
    fits.HDUList([fits.PrimaryHDU(), *planes]).writeto(tmp_path / "image_cal.fits")
    fits.writeto(tmp_path / "webbpsf.fits", OPTICS(1, 1), fits.Header({"OVERSAMP": 3}))
    colours = np.tile([[0.6, 1], [1, 0.4]], (48, 48))
    fits.writeto(
        tmp_path / "colour.fits", exposure(psf=OPTICS(1.7, 1)) * colours, fits.Header({"BAYERPAT": "RGGB"})
    )
    return tmp_path


@pytest.mark.parametrize(("title", "result"), list(zip(RECIPES, RESULTS, strict=True)))
def test_a_recipe_runs_as_it_stands(title, result, folder):
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", RECIPES[title], re.DOTALL | re.MULTILINE):
        if language == "sh":
            shell(code, folder)
        else:
            subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)
    image = fits.getdata(folder / result)
    assert image.max() * image.size / 96**2 - SKY > 1.5 * (exposure().max() - SKY)
