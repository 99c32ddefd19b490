"""Worker processes on this machine. One that dies fails its own job, and another takes its place.

The standard library's pools fail every pending job when a worker dies, and cannot stop a running one.
"""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from typing import Any

from deconv.jobs.outcome import Outcome, Resources, Status, Tell
from deconv.loading.job import Job

Task = Callable[[Job, Resources, Tell], Outcome]
Watch = Callable[[Job, str], None]
"""Hears what a running job is doing."""

_STOPS = {signal.SIGINT, signal.SIGTERM}


def run_in_workers(
    task: Task, jobs: Sequence[Job], workers: int, resources: Resources, watch: Watch
) -> Generator[Outcome, None, None]:
    """The outcome of each job, as it ends. However the iteration ends, no worker outlives it."""
    queue = deque(jobs)
    crew: list[_Worker] = []
    gc.freeze()  # A collection in a worker would touch, and so copy, the pages that it shares with us.
    try:
        while queue or crew:
            while queue and len(crew) < workers:
                # A signal must not fall between the fork and the note that there is a worker to stop.
                held = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)
                try:
                    crew.append(_Worker(task, resources))
                finally:
                    signal.pthread_sigmask(signal.SIG_SETMASK, held)
                crew[-1].give(queue.popleft())
            ready = wait([worker.pipe for worker in crew])
            for worker in [worker for worker in crew if worker.pipe in ready]:
                news = worker.receive()
                if isinstance(news, str):
                    watch(worker.job, news)
                    continue
                if queue and worker.process.is_alive():
                    worker.give(queue.popleft())
                else:
                    worker.stop()
                    crew.remove(worker)
                yield news
    finally:
        for worker in crew:
            worker.process.kill()
        for worker in crew:
            worker.stop()


class _Worker:
    job: Job

    def __init__(self, task: Task, resources: Resources) -> None:
        # Forking shares the libraries that are already loaded. Apple's are not safe to fork.
        context: Any = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(
            target=_serve, args=(far_end, task, resources, os.getpid()), daemon=True
        )
        self.process.start()
        far_end.close()

    def give(self, job: Job) -> None:
        self.job, self.began = job, time.perf_counter()
        with suppress(OSError):  # If it has died, `receive` will say so.
            self.pipe.send(job)

    def receive(self) -> Outcome | str:
        try:
            news: Outcome | str = self.pipe.recv()
        except (EOFError, OSError):
            self.process.join()
            message = f"{self.job.inputs[0]}: {_cause_of_death(self.process.exitcode)}"
            return Outcome(self.job, Status.FAILED, message, seconds=time.perf_counter() - self.began)
        return news

    def stop(self) -> None:
        # Killing is safe at any moment, since outputs appear by renaming and claims die with their process.
        self.process.kill()
        self.process.join()
        self.pipe.close()


def _cause_of_death(code: int) -> str:
    if code == -signal.SIGKILL:
        return "its worker was killed, perhaps for lack of memory; run again, with a lower --max-memory if so"
    how = f"of {signal.strsignal(-code)}" if code < 0 else f"with exit code {code}"
    return f"its worker died {how}; run again"


def _serve(pipe: Connection, task: Task, resources: Resources, parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOPS)
    threading.Thread(target=_die_with, args=(parent,), daemon=True).start()
    with suppress(EOFError, BrokenPipeError):
        while True:
            pipe.send(task(pipe.recv(), resources, pipe.send))


def _die_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.05)
    os._exit(1)
