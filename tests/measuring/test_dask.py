"""Joint frames with every option, in tiles on a real scheduler."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from tests.batch.test_cluster import cluster  # noqa: F401
from tests.cli.tools import deconv, save, spawn, summary
from tests.measuring.scenes import KERNEL, exposed, placed, sky_cards, stars


def test_a_cluster_gives_what_one_machine_does(cluster):  # noqa: F811
    field, matrix = stars(128, 5), placed(3.4, -5.2, 2)
    frames = (
        save("a.fits", exposed(field), **sky_cards()),
        save("b.fits", exposed(field, 1, matrix=matrix), **sky_cards(matrix)),
    )
    options = (
        "--resolution",
        2,
        "--upsample",
        2,
        "--errors",
        "--catalog",
        "--max-memory",
        "64MB",
        "--threads",
        1,
    )
    command = "run", *frames, "--joint", "--psf", save("psf.fits", KERNEL), *options
    spawn(*command, "-o", "there.fits", "--scheduler", cluster[0])
    deconv(*command, "-o", "here.fits")
    assert summary("there.fits")["results"][0]["tiles"] > 1
    assert (
        len(
            [
                line
                for line in Path("there.fits.stars.ecsv").read_text().splitlines()
                if line.startswith("PRIMARY")
            ]
        )
        == 25
    )
    errors = fits.getdata("there.fits", "ERR")
    assert np.mean(np.abs(fits.getdata("there.fits") - fits.getdata("here.fits")) < errors) > 0.97
