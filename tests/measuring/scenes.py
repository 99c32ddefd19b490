"""Small fields with known stars, and a way to run a job in this process."""

from pathlib import Path

import numpy as np
from astropy.wcs import WCS

from benchmarks.exposures import Field, lattice
from benchmarks.skies import binned, lumpy
from deconv.jobs.outcome import Resources, Status
from deconv.jobs.run import execute
from deconv.jobs.solve import memory_for
from deconv.loading.job import Job
from deconv.loading.parts import open_inputs
from deconv.settings.read import from_mapping

PSF = lumpy(3, 21)(1, 1)
KERNEL = binned(PSF)
SKY = 100.0
CHEAP = {"prior": {"name": "laplacian", "alpha": 1e-4}, "stop": {"iterations": 3}}


def stars(side=64, count=3, seed=0):
    rng = np.random.default_rng(seed)
    return Field(side, lattice(rng, side, count, 3), 10 ** rng.uniform(4.2, 5, count**2))


def exposed(field, seed=0, psf=PSF, **how):
    return field.expose(psf, np.random.default_rng(seed), **how)


def placed(dy=0.0, dx=0.0, degrees=0.0, zoom=1.0, middle=31.5):
    """From the first frame's pixels to those of one that is turned about its middle, and shifted."""
    c, s = zoom * np.cos(np.radians(degrees)), zoom * np.sin(np.radians(degrees))
    linear = np.array([[c, s], [-s, c]])
    return np.c_[linear, middle + np.array([dy, dx]) - linear @ (middle, middle)]


def sky_cards(matrix=None):
    """The WCS of a frame to which a matrix leads."""
    matrix = np.eye(2, 3) if matrix is None else matrix
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150.0, 30.0]
    wcs.wcs.crpix = (matrix @ (20, 25, 1))[::-1] + 1
    wcs.wcs.cd = np.diag([-1e-4, 1e-4]) @ np.linalg.inv(matrix[::-1, 1::-1])
    return dict(wcs.to_header())


def run(*inputs, to="out.fits", share=1.0, status=Status.OK, overwrite=False, report=False, **settings):
    """One job, without the start of a worker, and with a share of the memory that it would take whole."""
    chosen = from_mapping({"psf": {"source": "gaussian:3"}} | settings)
    paths = tuple(Path(path).absolute() for path in inputs)
    job = Job(paths, (chosen,) * len(paths), Path(to).absolute(), report=report, overwrite=overwrite)
    budget = 10**9
    if share < 1:
        with open_inputs(job) as opened:
            budget = int(share * memory_for(next(opened.parts())))
    outcome = execute(job, Resources(1, budget), lambda _: None)
    assert outcome.status is status, outcome.message + outcome.traceback
    return outcome
