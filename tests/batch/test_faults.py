"""Signals, deaths, overlapping runs and full disks, with real processes."""

import os
import resource
import signal
import subprocess
from pathlib import Path

import psutil
import pytest

from deconv.jobs import run as execute
from tests.cli.tools import (
    BLUR,
    COMMAND,
    ENDLESS,
    QUICK,
    alive,
    deconv,
    field,
    hidden,
    night,
    running,
    save,
    spawn,
    statuses,
    until,
    verify,
)

RUN = ("run", "in", *BLUR, "-o", "out/")


def workers_of(process, count):
    """The workers, once each has claimed a frame."""
    until(lambda: len(hidden("out")) >= count)
    return [child.pid for child in psutil.Process(process.pid).children()]


def finish(count):
    deconv(*RUN, *QUICK)
    assert set(statuses("out").values()) <= {"ok", "up-to-date"}
    assert (len(statuses("out")), hidden("out")) == (count, [])
    for path in Path("out").glob("*.fits"):
        verify(path)


@pytest.mark.parametrize(
    ("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_a_signal_leaves_no_worker_and_no_output_and_the_next_run_finishes(number, code):
    night("in", 3)
    with running(*COMMAND, *RUN, *ENDLESS, "--jobs", 2) as process:
        workers = workers_of(process, 2)
        process.send_signal(number)
        assert process.wait(120) == code
        assert len(workers) == 2
        if number == signal.SIGKILL:
            until(lambda: not any(map(alive, workers)))
        assert not any(map(alive, workers))
        assert "Traceback" not in process.stderr.read()
    assert not list(Path("out").glob("f*"))
    assert bool(hidden("out")) == (number == signal.SIGKILL)
    finish(3)


def test_a_frame_that_one_run_holds_is_left_by_another():
    night("in", 3)
    with running(*COMMAND, *RUN, *ENDLESS, "--jobs", 1) as process:
        workers_of(process, 1)
        deconv(*RUN, *QUICK)
        assert list(statuses("out").values()) == ["busy", "ok", "ok"]
        process.terminate()
        process.wait(120)
    finish(3)


def test_a_frame_asked_for_by_name_is_waited_for():
    [frame] = night("in", 1)
    with running(*COMMAND, *RUN, *ENDLESS) as holder:
        workers_of(holder, 1)
        with running(*COMMAND, "run", frame, *BLUR, *QUICK, "-o", "out/") as waiter:
            until(lambda: psutil.Process(waiter.pid).children())
            with pytest.raises(subprocess.TimeoutExpired):
                waiter.wait(1)
            holder.kill()
            assert waiter.wait(120) == 0
    verify("out/f0.deconv.fits")


def test_runs_that_overlap_do_each_frame_once():
    night("in", 12)
    with running(*COMMAND, *RUN, *QUICK) as one, running(*COMMAND, *RUN, *QUICK) as two:
        said = one.communicate()[1] + two.communicate()[1]
    assert (one.returncode, two.returncode) == (0, 0)
    assert [said.count(f"f{i}.fits -> ") for i in range(12)] == [1] * 12
    assert set(statuses("out").values()) <= {"ok", "up-to-date"}


@pytest.mark.parametrize("renames", [0, 1, 2])
def test_a_worker_killed_as_it_publishes_fails_alone_and_leaves_no_image(renames, monkeypatch):
    night("in", 3)
    replace, count = Path.replace, iter(range(99))

    def dying(path, target):
        if target.name.startswith("f1") and next(count) == renames:
            os.kill(os.getpid(), signal.SIGKILL)
        return replace(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", dying)
        assert "worker was killed" in deconv(*RUN, *QUICK, "--jobs", 1, code=1).stderr
    assert list(statuses("out").values()) == ["ok", "failed", "ok"]
    assert not Path("out/f1.deconv.fits").exists()
    finish(3)


def test_a_frame_that_changes_during_its_solve_is_not_published(monkeypatch):
    [frame] = night("in", 1)
    write = execute.write_frame

    def late(*arguments):
        with frame.open("ab") as file:
            file.write(bytes(2880))
        write(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(execute, "write_frame", late)
        deconv(*RUN, *QUICK)
    assert (statuses("out"), list(Path("out").glob("f*"))) == ({"f0.fits": "waiting"}, [])
    finish(1)


def test_a_write_that_finds_no_room_leaves_nothing_behind():
    night("in", 1)
    save("in/large.fits", field((200, 200)))
    done = spawn(
        *RUN, *QUICK, code=1, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
    )
    assert "File too large" in done.stderr
    assert statuses("out") == {"f0.fits": "ok", "large.fits": "failed"}
    assert not list(Path("out").glob("*large*"))
    finish(2)
