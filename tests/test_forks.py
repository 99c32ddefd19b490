"""Tasks in forks. Each case has a process of its own, since only that may allow them."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from deconv import forks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")

START = """
import os, signal, sys, time
from deconv import forks
forks.allow()
def each(task, count, hear=print):
    return list(forks.each(task, count, 2, hear))
"""


def run(code, *arguments):
    return subprocess.run([sys.executable, "-c", START + code, *arguments], capture_output=True, text=True)


def test_a_process_that_has_not_allowed_it_does_not_fork():
    assert forks.each(lambda number, _: number, 3, 2, print) is None


def test_results_come_in_order_from_other_processes_and_news_is_heard():
    done = run("""
def task(number, report):
    report("busy")
    time.sleep(0.2 * (number == 0))
    return number, os.getpid()
found = each(task, 5)
print([number for number, _ in found], len({process for _, process in found} - {os.getpid()}))
""")
    assert done.stdout.startswith("busy\n")
    assert done.stdout.endswith("[0, 1, 2, 3, 4] 2\n")


def test_forks_do_not_move_each_other_in_an_open_file(tmp_path):
    (path := tmp_path / "bytes").write_bytes(bytes(range(200)))
    done = run(
        """
file = open(sys.argv[1], "rb", buffering=0)
file.seek(7)
def task(number, _):
    file.seek(100 * number)
    time.sleep(0.1)
    return file.read(1)[0]
print(each(task, 2), file.tell())
""",
        path,
    )
    assert done.stdout == "[0, 100] 7\n"


def test_the_first_error_is_raised_and_no_fork_is_left():
    done = run("""
def task(number, _):
    time.sleep(60 * (number == 2) + 0.1 * (number == 0))
    raise ValueError(number)
try:
    each(task, 3)
except ValueError as error:
    print(error)
try:
    os.wait()
except ChildProcessError:
    print("none")
""")
    assert done.stdout == "0\nnone\n"


def test_the_death_of_a_fork_is_that_of_its_parent():
    assert run("each(lambda *_: os.kill(os.getpid(), signal.SIGKILL), 2)").returncode == -signal.SIGKILL


def test_forks_die_with_their_parent():
    done = run("""
def hear(child):
    print(child, flush=True)
    os.kill(os.getpid(), signal.SIGKILL)
each(lambda _, report: (report(os.getpid()), time.sleep(600)), 1, hear)
""")
    # The output ends only when every process that holds it has.
    time.sleep(0.1)
    status = Path(f"/proc/{int(done.stdout)}/status")
    assert not status.exists() or "zombie" in status.read_text()
