"""Starts the processes that compile loops, and asks them for code.

Numba translates one function at a time, heeds settings that users make for their own code, and keeps its
memory. In processes of its own it does none of that to a run.
"""

import atexit
import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from deconv.compiled.store import PLACES

MEMORY = 250_000_000
"""Bytes that a compiler takes."""
_MOST_SPARE = 3
"""Each takes a second to start, so more would gain nothing."""

_jobs: list[tuple[int, Callable[[], None]]] = []
_asked: list["subprocess.Popen[str]"] = []
_ahead: list["subprocess.Popen[str]"] = []


class CompilerError(Exception):
    """No code could be made here. The loop itself may be sound."""


@contextmanager
def compiling(spare_cores: int, announce: Callable[[], None] = lambda: None) -> Iterator[None]:
    """If the block has to wait for a loop, `announce` is called, and spare cores compile the usual others."""
    _jobs.append(job := (spare_cores, announce))
    try:
        yield
    finally:
        _jobs.remove(job)


def compile_variant(line: str, key: str) -> bytes:
    """The code for a line of `variants`. One thread may ask at a time."""
    jobs = list(_jobs)
    for _, announce in jobs:
        with suppress(Exception):  # It may be another thread's job, which is being stopped.
            announce()
    try:
        spare = min(max((cores for cores, _ in jobs), default=0), _MOST_SPARE)
        _ahead.extend(_start("ahead") for _ in range(spare - len(_ahead)))
        # A compiler that has been idle ends, and may do so just as it is asked.
        answer = json.loads(_ask(line, key) or _ask(line, key) or '{"failure": "the compiler died"}')
    except OSError as error:
        raise CompilerError(f"no compiler could be started ({error})") from None
    if "refusal" in answer:
        raise TypeError(answer["refusal"])
    if "failure" in answer:
        raise CompilerError(answer["failure"])
    return bytes.fromhex(answer["code"])


def _ask(line: str, key: str) -> str:
    if not _asked:
        _asked.append(_start("asked"))
    process, answer = _asked[0], ""
    assert process.stdin and process.stdout
    try:
        with suppress(BrokenPipeError):
            print(key, line, file=process.stdin, flush=True)
            answer = process.stdout.readline()
    finally:
        # After an interruption its answer would be taken for that of the next question.
        if not answer.endswith("\n"):
            _stop(_asked)
    return answer if answer.endswith("\n") else ""


def _start(role: str) -> "subprocess.Popen[str]":
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    environment |= {name: str(Path(os.environ[name]).absolute()) for name in PLACES if os.environ.get(name)}
    environment |= {
        "PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path),
        "OPENBLAS_NUM_THREADS": "1",
    }
    return subprocess.Popen(
        [sys.executable or "", "-P", "-m", "deconv.compiled.compiler", role],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        cwd=Path(__file__).parent,  # Numba would read a .numba_config.yaml of the user's folder.
        env=environment,
        text=True,
    )


def _stop(processes: list["subprocess.Popen[str]"]) -> None:
    while processes:
        with suppress(BrokenPipeError), processes.pop() as process:
            process.kill()


def _disown() -> None:
    """After a fork they are the parent's, and would live for as long as any copy of their pipes."""
    for process in (*_asked, *_ahead):
        process.returncode = 0
    _stop(_asked)
    _stop(_ahead)


atexit.register(_stop, _asked)
atexit.register(_stop, _ahead)
os.register_at_fork(after_in_child=_disown)
