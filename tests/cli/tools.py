"""Small frames, and ways to run the command on them."""

import csv
import json
import os
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np
import psutil
import pytest
from astropy.io import fits
from click.testing import CliRunner
from scipy.ndimage import gaussian_filter

from deconv.cli import main

COMMAND = (sys.executable, "-m", "deconv")
SIGMA = 1.3
BLUR = ("--psf", f"gaussian:{2.3548 * SIGMA:.4f}")
FIXED = ("--prior", "identity", "--alpha", "1e-5")
QUICK = (*FIXED, "--iterations", "8")
ENDLESS = ("--solver", "rl", "--iterations", "100000000")


def field(shape=(40, 48), seed=0, sky=100.0, sigma=SIGMA):
    """A few blurred stars on a sky, with photon noise."""
    rng = np.random.default_rng(seed)
    scene = np.zeros(shape)
    for _ in range(max(5, scene.size // 2000)):
        scene[tuple(rng.integers(n // 6, n - n // 6) for n in shape)] += rng.uniform(5e3, 2e4)
    return rng.poisson(gaussian_filter(scene, sigma) + sky).astype(np.float32)


def psf(sigma=SIGMA, ndim=2):
    point = np.zeros((13,) * ndim)
    point[(6,) * ndim] = 1
    return gaussian_filter(point, sigma)


def save(path, data, **cards):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    fits.writeto(path, data, fits.Header(cards), overwrite=True)
    return path


def night(folder, count):
    return [save(Path(folder) / f"f{i}.fits", field(seed=i)) for i in range(count)]


@cache
def warm_up():
    """Load here, once, the loops and libraries that each forked worker would otherwise load for itself."""
    for name in ("astropy.table", "astropy.wcs", "deconv.jobs.run", "deconv.report.page"):
        import_module(name)
    import_module("deconv.api.rehearsal").default_run()


def deconv(*arguments, code=0):
    """Run the command in this process, which saves loading the libraries; frames still go to real workers."""
    if arguments[:1] == ("run",):
        warm_up()
    result = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == code, result.output
    assert "Traceback" not in result.output
    assert "unexpected" not in result.output
    return result


def spawn(*arguments, code=0, **options):
    """Run the command as a process of its own."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options
    )
    assert done.returncode == code, done.stderr
    return done


@contextmanager
def running(*command, **options):
    """A process in the background. It and its children are gone when the block ends."""
    with subprocess.Popen(
        [*map(str, command)], text=True, **{"stderr": subprocess.PIPE} | options
    ) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                children = psutil.Process(process.pid).children(recursive=True)
                for one in (process, *children):
                    if alive(one.pid):
                        os.kill(one.pid, 9)


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def until(condition):
    """The first true value of a condition. The deadline only keeps a broken test from hanging."""
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.01)
    return value


def summary(output):
    return json.loads(Path(f"{output}.json").read_text())


def table(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def statuses(folder):
    return {Path(row["input"]).name: row["status"] for row in table(Path(folder) / "manifest.csv")}


def hidden(folder):
    return sorted(path.name for path in Path(folder).rglob(".*"))


def verify(path):
    """The file is valid FITS with good checksums, by astropy and, where it is installed, by fitsverify."""
    with fits.open(path, disable_image_compression=True) as hdus:
        assert all(hdu.verify_checksum() == hdu.verify_datasum() == 1 for hdu in hdus)
        hdus.verify("exception")
    if shutil.which("fitsverify"):
        done = subprocess.run(
            ["fitsverify", "-e", str(path)], capture_output=True, text=True, errors="replace"
        )
        assert " 0 error(s)" in done.stdout, done.stdout + done.stderr


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
