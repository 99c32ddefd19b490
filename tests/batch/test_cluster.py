"""A real Dask scheduler and workers on loopback."""

import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import pytest
from astropy.io import fits
from astropy.table import Table

from deconv.simulate.atmosphere import Atmosphere, observe
from deconv.simulate.camera import Camera
from deconv.simulate.scenes import surface
from tests.cli.tools import (
    BLUR,
    COMMAND,
    ENDLESS,
    QUICK,
    deconv,
    field,
    hidden,
    night,
    running,
    save,
    spawn,
    statuses,
    summary,
    until,
)
from tests.measuring.scenes import KERNEL, exposed, placed, sky_cards, stars

pytest.importorskip("distributed")

DASK = (sys.executable, "-m", "dask")
LOCAL = ("--host", "127.0.0.1", "--no-dashboard")


def address_in(path):
    try:
        return json.loads(path.read_text())["address"]
    except (OSError, ValueError):
        return None


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The scheduler's address, and the process of a worker that is started again if it dies."""
    folder = tmp_path_factory.mktemp("dask")
    quiet = {"cwd": folder, "stderr": subprocess.DEVNULL, "env": os.environ | {"OPENBLAS_NUM_THREADS": "1"}}
    web = ("--dashboard-address", "127.0.0.1:0")
    with ExitStack() as stack:
        stack.enter_context(
            running(*DASK, "scheduler", *LOCAL, *web, "--port", 0, "--scheduler-file", "s.json", **quiet)
        )
        address = until(lambda: address_in(folder / "s.json"))
        yield (
            address,
            stack.enter_context(
                running(
                    *DASK,
                    "worker",
                    address,
                    *LOCAL,
                    *web,
                    "--nthreads",
                    2,
                    "--local-directory",
                    folder,
                    **quiet,
                )
            ),
        )


def assert_same(one, other, count):
    outputs = list(Path(one).glob("*.fits"))
    assert len(outputs) == count
    for path in outputs:
        np.testing.assert_allclose(fits.getdata(Path(other, path.name)), fits.getdata(path), rtol=1e-4)


def test_a_series_agrees_with_a_local_run(cluster):
    for number in range(2):
        save(f"in/{number}.fits", np.roll(field(), number, 1) + np.float32(20 * number))
    command = ("series", "in", *BLUR, "--set", "psf.refine=false", "-q")
    deconv(*command, "-o", "here.fits")
    deconv(*command, "-o", "there.fits", "--scheduler", cluster[0])
    here, there = (Table.read(f"{name}.fits.curves.ecsv") for name in ("here", "there"))
    assert len(here) >= 8
    np.testing.assert_allclose(there["flux"], here["flux"], rtol=1e-4)


def test_frames_and_tiles_agree_with_a_local_run(cluster):
    night("in", 3)
    save("in/large.fits", field((260, 300)))
    Path("in/bad.fits").write_text("<html>")
    command = ("run", "in", *BLUR, *QUICK, "--max-memory", "20MB", "-q")
    deconv(*command, "-o", "here/", code=1)
    [line] = spawn(*command, "-o", "there/", "--scheduler", cluster[0], code=1).stderr.splitlines()
    assert "HTML" in line
    assert summary("there/large.deconv.fits")["results"][0]["tiles"] > 1
    assert statuses("there") == statuses("here")
    assert_same("here", "there", 4)


def test_a_signal_stops_the_tasks_too(cluster):
    night("in", 3)
    with running(*COMMAND, "run", "in", *BLUR, *ENDLESS, "-o", "out/", "--scheduler", cluster[0]) as process:
        until(lambda: hidden("out"))
        process.terminate()
        assert process.wait(120) == 143
    until(lambda: not hidden("out"))
    assert not list(Path("out").glob("f*"))


def test_a_worker_killed_mid_run_loses_nothing(cluster):
    address, nanny = cluster
    night("in", 3)
    command = ("run", "in", *BLUR, "--solver", "rl", "--iterations", 1000)
    with running(*COMMAND, *command, "-o", "there/", "--scheduler", address) as process:
        until(lambda: hidden("there"))
        [worker] = [
            child
            for child in psutil.Process(nanny.pid).children()
            if "spawn_main" in " ".join(child.cmdline())
        ]
        worker.send_signal(signal.SIGKILL)
        assert process.wait(240) == 0, process.stderr.read()
    deconv(*command, "-o", "here/")
    assert_same("here", "there", 3)
    assert hidden("there") == []


def test_an_address_that_is_none_is_wrong_usage():
    night("in", 1)
    assert (
        "dask scheduler" in deconv("run", "in", *BLUR, "--scheduler", "nonsense://127.0.0.1:0", code=2).stderr
    )


@pytest.mark.parametrize("text", ["", "{}", "[1]", '{"address": null}'])
def test_a_scheduler_file_with_no_address_is_wrong_usage(text):
    night("in", 1)
    Path("s.json").write_text(text)
    [line] = deconv("run", "in", *BLUR, "--scheduler", "s.json", code=2).stderr.splitlines()
    assert "no address" in line


def test_the_frame_of_a_retired_worker_is_made_by_another():
    from distributed import Client

    night("in", 1)
    local = (*LOCAL, "--dashboard-address", "127.0.0.1:0", "--scheduler-file", "s.json")
    command = ("run", "in", *BLUR, "--solver", "rl", "--iterations", 8000, "-o", "out/")
    with ExitStack() as stack:
        stack.enter_context(running(*DASK, "scheduler", *local, "--port", 0, stderr=subprocess.DEVNULL))
        address = until(lambda: address_in(Path("s.json")))
        for _ in range(2):
            worker = (*DASK, "worker", *local, "--no-nanny", "--nthreads", 1, "--local-directory", "dask")
            stack.enter_context(running(*worker, stderr=subprocess.DEVNULL))
        client = stack.enter_context(Client(address, set_as_default=False))
        client.wait_for_workers(2, 120)
        # A cold worker would reach the claim only after the retired one has gone.
        client.run(exec, "import deconv.batch.cluster", {})
        process = stack.enter_context(running(*COMMAND, *command, "--scheduler", "s.json"))
        until(lambda: hidden("out"))
        [busy] = [name for name, tasks in client.processing().items() if tasks]
        client.retire_workers([busy])
        assert process.wait(240) == 0, process.stderr.read()
        assert set(statuses("out").values()) <= {"ok", "up-to-date"}
        assert len(list(Path("out").glob("*.fits"))) == 1


def test_the_patches_of_a_blind_restoration_agree_with_a_local_run(cluster):
    made = observe(surface((48, 80)), Atmosphere(1), Camera(1e8), frames=1, periodic=True)
    paths = [save(Path(f"{k}.fits"), made.data[0, k]) for k in (0, 1)]
    command = ("blind", *paths, "--set=diversity.defocus=[0, 1]", "--set=blind.patch=48", "--threads=1")
    deconv(*command, "-o", "here/")
    spawn(*command, "-o", "there/", "--scheduler", cluster[0])
    assert len(fits.getdata("there/0.deconv.fits", "PATCHES")) == 2
    assert_same("here", "there", 1)


def test_joint_frames_with_every_option_agree_with_a_local_run(cluster):
    scene, matrix = stars(128, 5), placed(3.4, -5.2, 2)
    frames = (
        save("a.fits", exposed(scene), **sky_cards()),
        save("b.fits", exposed(scene, 1, matrix=matrix), **sky_cards(matrix)),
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
