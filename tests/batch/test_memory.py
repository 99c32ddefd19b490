"""Memory limits, and frames that exceed them."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits

from deconv.jobs import canvas, machine
from tests.cli.tools import BLUR, QUICK, deconv, field, night, psf, save, summary, table, verify

RL = ("--solver", "rl", "--iterations", 10)


def cgroup(root, line, files):
    for name, text in {
        "proc/self/cgroup": line,
        **{f"sys/fs/cgroup/{k}": v for k, v in files.items()},
    }.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return root


def test_the_tightest_cgroup_above_the_process_sets_the_limits(tmp_path):
    files = {
        "a/b/memory.max": "max",
        "a/memory.max": 300_000_000,
        "a/b/cpu.max": "max 100000",
        "a/cpu.max": "50000 100000",
    }
    new = cgroup(tmp_path / "v2", "0::/a/b", files)
    files = {
        "memory/j/memory.limit_in_bytes": 200_000_000,
        "cpu,cpuacct/j/cpu.cfs_quota_us": 100,
        "cpu,cpuacct/j/cpu.cfs_period_us": 100,
    }
    old = cgroup(tmp_path / "v1", "4:memory:/j\n3:cpu,cpuacct:/j", files)
    assert [(machine.memory_limit(root), machine.core_limit(root)) for root in (new, old)] == [
        (3e8, 1),
        (2e8, 1),
    ]
    assert machine.memory_limit(tmp_path / "none") > 3e8


@pytest.mark.parametrize("memory", [500e6, 1e9, 64e9])
@pytest.mark.parametrize("need", [0, 3e8, 1e12])
def test_workers_never_share_out_more_than_there_is(memory, need):
    allowance = machine.Allowance(int(memory), cores=8)
    workers = allowance.workers(4, int(need))
    share = allowance.share(workers)
    assert machine.PARENT + workers * (machine.WORKER + share.budget) <= memory
    assert workers * share.threads <= 8
    assert share.budget >= need or (workers == 1 and share.may_tile)


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_frame_past_the_cap_is_tiled_and_agrees(on_disk, monkeypatch):
    monkeypatch.setattr(canvas, "IN_MEMORY", 0 if on_disk else 10**9)
    data = field((260, 300))
    data[100:140, 7] = np.nan
    save("a.fits", data)
    deconv("run", "a.fits", *BLUR, *RL, "-o", "whole.fits")
    said = deconv(
        "run", "a.fits", *BLUR, *RL, "-o", "tiled.fits", "--max-memory", "20MB", *["--report"] * on_disk
    ).stderr
    assert "may exceed --max-memory" in said
    verify("tiled.fits")
    np.testing.assert_allclose(fits.getdata("tiled.fits"), fits.getdata("whole.fits"), rtol=0.01)
    tiles = summary("tiled.fits")["results"][0]["tiles"]
    assert len({row["part"] for row in table("tiled.fits.log.csv")}) == tiles > 1


def test_a_volume_is_tiled_too(monkeypatch):
    monkeypatch.setattr(canvas, "IN_MEMORY", 0)
    tifffile.imwrite("a.tif", field((10, 60, 200)), compression="zlib")
    command = ("run", "a.tif", "--psf", save("psf.fits", psf(ndim=3)), *RL)
    deconv(*command, "-o", "whole.tif")
    deconv(*command, "-o", "tiled.tif", "--max-memory", "160MB")
    assert summary("tiled.tif")["results"][0]["tiles"] > 1
    np.testing.assert_allclose(tifffile.imread("tiled.tif"), tifffile.imread("whole.tif"), rtol=0.01)


def test_results_do_not_depend_on_jobs_even_when_a_frame_needs_all_the_memory():
    night("in", 3)
    save("in/large.fits", field((520, 520)))
    cap = (machine.PARENT + 2 * (machine.WORKER + machine.WORKER // 8)) // 1000 + 1  # Just two workers fit.
    for jobs in (1, 2):
        deconv("run", "in", *BLUR, *QUICK, "-o", f"out{jobs}/", "--jobs", jobs, "--max-memory", f"{cap}kB")
    assert "tiles" not in summary("out2/large.deconv.fits")["results"][0]
    outputs = list(Path("out1").glob("*.fits"))
    assert len(outputs) == 4
    for path in outputs:
        np.testing.assert_allclose(fits.getdata(f"out2/{path.name}"), fits.getdata(path), rtol=1e-5)
