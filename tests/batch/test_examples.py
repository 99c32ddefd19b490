"""The settings files, the batch script and the crontab line that come with the project."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

from tests.cli.tools import deconv, field, psf, save, statuses

ROOT = Path(__file__).parents[2]
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.defpath])
CONFIGS = sorted((ROOT / "configs").glob("*.yaml"))


def commands_in(config):
    return [
        shlex.split(line[1:])[1:]
        for line in config.read_text().splitlines()
        if line.startswith("#   deconv ")
    ]


@pytest.mark.parametrize("config", CONFIGS, ids=lambda path: path.stem)
def test_each_settings_file_is_valid_and_its_run_command_works(config):
    deconv("config", "-c", config)
    shutil.copytree(ROOT / "configs", "configs")
    for command in commands_in(config):
        if command[0] != "run":
            continue
        frame = Path(command[1])
        if frame.suffix == ".tif":
            tifffile.imwrite(frame, field((12, 24, 24)))
            tifffile.imwrite("bead.tif", psf(ndim=3))
        else:
            save(frame, data := field((200, 200)))
            save(f"{frame.stem}_wht.fits", np.ones_like(data))
            for name in ("psf.fits", "star.fits"):
                save(name, psf())
        deconv(*command, "--iterations", 3, *([] if "lucy" in config.name else ["--alpha", "1e-3"]))
        assert frame.with_suffix(f".deconv{frame.suffix}").exists()


@pytest.fixture
def observatory():
    for name, band in (("a", "R"), ("late/b", "V")):
        os.utime(save(f"observing/tonight/{name}.fits", field(), FILTER=band), (0, 0))
        save(f"observing/psfs/{band}.fits", psf())
    shutil.copy(ROOT / "examples" / "pipeline.yaml", "observing")
    return Path("observing").resolve()


def shell(*command):
    return subprocess.run(
        command, env={"PATH": PATH, "HOME": str(Path.cwd())}, capture_output=True, text=True
    )


def test_the_crontab_line_is_silent_and_does_the_work_once(observatory):
    line = (ROOT / "examples" / "crontab").read_text().splitlines()[-1].split(maxsplit=5)[5]
    for status in ("ok", "up-to-date"):
        done = shell("sh", "-c", line)
        assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
        assert statuses(observatory / "restored") == {"a.fits": status, "b.fits": status}


def test_the_batch_script_points_to_the_manifest_when_a_frame_fails(observatory):
    (observatory / "tonight" / "c.fits").write_text("cloudy")
    done = shell(
        ROOT / "examples" / "batch.sh",
        observatory / "tonight",
        "out put",
        observatory / "pipeline.yaml",
        "--alpha",
        "1e-3",
    )
    assert done.returncode == 1
    assert "out put/manifest.csv" in done.stderr
    assert statuses("out put") == {"a.fits": "ok", "b.fits": "ok", "c.fits": "failed"}
