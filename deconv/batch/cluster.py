"""The same jobs on a Dask cluster whose workers see the same files.

A frame that fits a worker is one task. A larger one is planned and written here, and its tiles are the tasks.
"""

import itertools
import json
import logging
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from deconv.batch.pool import Watch
from deconv.diversity.pieces import PieceRunner, Runnable
from deconv.errors import InputError, SettingsError
from deconv.jobs.machine import SAFE_SHARE, WORKER, core_limit, memory_limit
from deconv.jobs.outcome import Outcome, Resources, Status, Tell
from deconv.jobs.run import execute
from deconv.jobs.solve import telling
from deconv.loading.job import Job
from deconv.loading.parts import Index, Part, open_inputs
from deconv.psf.kernel import Kernel
from deconv.restore.cells import Tile
from deconv.restore.plan import Plan
from deconv.restore.run import solve
from deconv.restore.types import Result
from deconv.version import __version__

_CONNECT_SECONDS = 10
_ASK_EVERY = 1.0
_QUEUED = 1000
"""Tasks that are with the scheduler at once, unless --jobs says fewer."""


class _Stopped(BaseException):
    """The run that sent this task has ended. No handler for failed frames may catch this."""


@dataclass(frozen=True)
class _Terms:
    """What goes with every task."""

    stop: str
    """The name of the event that is set when the run ends."""
    threads: int
    max_memory: int | None
    version: str = __version__


def run_on_cluster(
    address: str,
    jobs: Sequence[Job],
    at_once: int | None,
    threads: int | None,
    max_memory: int | None,
    watch: Watch,
    warn: Tell,
) -> Generator[Outcome, None, None]:
    """The outcome of each job, as it ends. `max_memory` is for each task."""
    with _session(address, threads, max_memory, warn) as (client, terms):
        distribute = partial(_distribute, client, at_once or _QUEUED)
        large = []
        with closing(distribute(_frame_task, [(job, terms) for job in jobs])) as ends:
            for number, outcome in ends:
                if not isinstance(outcome, Outcome):
                    job = jobs[number]
                    yield Outcome(job, Status.FAILED, f"{job.inputs[0]}: {_explain(outcome)}")
                elif outcome.status is Status.TOO_LARGE:
                    large.append(outcome)
                else:
                    yield outcome
        for outcome in large:
            tell = partial(watch, outcome.job)
            resources = Resources(threads or core_limit(), outcome.memory)
            yield execute(outcome.job, resources, tell, partial(_tiles, distribute, outcome.job, terms, tell))


@contextmanager
def pieces_on_cluster(
    address: str, at_once: int | None, threads: int | None, tell: Tell, warn: Tell
) -> Iterator[PieceRunner]:
    """Runs the pieces of `deconv blind`. Each carries its own pixels, so the workers need no files."""
    with _session(address, threads, None, warn) as (client, terms):

        def run(pieces: Iterable[Runnable], count: int, _need: int) -> Iterator[tuple[int, Any]]:
            # The scheduler holds whatever is submitted, so that is little more than can run.
            most = at_once or 2 * max(sum(client.nthreads().values()), 1)
            with closing(
                _distribute(client, most, _piece_task, ((piece, terms) for piece in pieces))
            ) as ends:
                for done, (rank, result) in enumerate(ends, 1):
                    if result is None or isinstance(result, Exception):
                        raise InputError(f"piece {rank + 1} of {count}: {_explain(result)}")
                    tell(f"{done} of {count} pieces done")
                    yield rank, result

        yield run


@contextmanager
def _session(
    address: str, threads: int | None, max_memory: int | None, warn: Tell
) -> Iterator[tuple[Any, _Terms]]:
    """A client, and the terms of its tasks. If the block ends badly, they are told to stop."""
    terms = _Terms(f"deconv-stop-{uuid.uuid4().hex}", threads or 1, max_memory)
    with _connect(address) as client:
        if not client.nthreads():
            warn(f"the scheduler at {address} has no workers yet; waiting for some")
        try:
            yield client, terms
        except BaseException:
            # Dask cannot interrupt a running task, so the tasks look for this themselves.
            with suppress(Exception):
                client.sync(client.scheduler.event_set, name=terms.stop, callback_timeout=2)
            raise


def _connect(address: str) -> Any:
    try:
        from distributed import Client
        from distributed.comm import get_address_host_port
    except ImportError:
        raise SettingsError("--scheduler needs Dask; install deconv with the extra `cluster`") from None
    # Dask logs tracebacks for a lost connection, of which each frame's outcome already tells.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    place = _address_in(Path(address)) if Path(address).is_file() else address
    try:
        get_address_host_port(place)  # The client would try a malformed one until its time is up.
        return Client(place, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError):
        raise SettingsError(
            f"--scheduler {address}: no Dask scheduler answers there; start one with `dask scheduler`, "
            "and give the address that it prints"
        ) from None


def _address_in(path: Path) -> str:
    """The address in a scheduler file. A scheduler that is just starting gets a moment to write it."""
    for _ in range(10):
        with suppress(OSError, ValueError, KeyError, TypeError):
            address = json.loads(path.read_text())["address"]
            if address and isinstance(address, str):
                return address
        time.sleep(0.2)
    raise SettingsError(
        f"--scheduler {path}: the file holds no address; give the one that "
        "`dask scheduler --scheduler-file` has written"
    )


def _distribute(
    client: Any, at_once: int, task: Callable[..., Any], arguments: Iterable[tuple[Any, ...]]
) -> Generator[tuple[int, Any], None, None]:
    """The number of each set of arguments, with the task's result or its exception, as they end."""
    from distributed import as_completed

    waiting, numbers = enumerate(arguments), {}
    running = as_completed(loop=client.loop)

    def submit(count: int) -> None:
        for number, given in itertools.islice(waiting, count):
            # Bound beforehand, or Dask would search the arguments for tasks and rebuild their dataclasses.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                future = client.submit(partial(task, *given), key=f"deconv-{uuid.uuid4().hex}")
            numbers[future.key] = number
            running.add(future)

    submit(at_once)
    for future in running:
        try:
            value = future.result()
        except Exception as error:
            value = error
        future.release()
        if client.status == "running":
            submit(1)
        yield numbers[future.key], value
    yield from ((number, ConnectionError("the scheduler is gone")) for number, _ in waiting)


def _tiles(
    distribute: Callable[..., Generator[tuple[int, Any], None, None]],
    job: Job,
    terms: _Terms,
    tell: Tell,
    part: Part,
    plan: Plan,
    tiles: list[Tile],
) -> Iterator[tuple[int, Result]]:
    kernels = [observation.psf for observation in part.observations]
    with closing(
        distribute(_tile_task, [(job, terms, part.place, part.index, kernels, plan, tile) for tile in tiles])
    ) as ends:
        for count, (number, result) in enumerate(ends, 1):
            if not isinstance(result, Result):
                raise InputError(f"tile {number + 1}: {_explain(result)}")
            tell(f"{count} of {len(tiles)} tiles done")
            yield number, result


def _explain(error: Exception | None) -> str:
    from distributed import KilledWorker

    if error is None:
        return "its worker was closed; check the cluster and run again"
    if isinstance(error, KilledWorker):
        return "every worker that tried it died, perhaps for lack of memory; lower --max-memory"
    if isinstance(error, InputError):
        return str(error)
    return f"the cluster did not finish it ({type(error).__name__}: {error}); check the cluster and run again"


def _frame_task(job: Job, terms: _Terms) -> Outcome | None:
    from distributed import Event

    budget = _budget(terms)
    if missing := [path for path in job.inputs if not path.exists()]:
        raise InputError(
            f"the worker finds no {missing[0]}; check the name, and that the file system is shared"
        )
    # Dask gives the task of a worker that it retires to another at once, while the first still has the claim.
    # That claim is this run's own, and no sign that someone else will make the output.
    begun = Event(f"{terms.stop}-{job.output}")
    again, tell = begun.is_set(), _listener(terms)
    begun.set()
    with suppress(_Stopped):
        while True:
            outcome = execute(job, Resources(terms.threads, budget, may_tile=False), tell)
            if not (again and outcome.status is Status.BUSY):
                break
            time.sleep(_ASK_EVERY)
            tell("waiting for the worker that had it")
        begun.clear()
        return replace(outcome, memory=budget)
    return None


def _tile_task(
    job: Job, terms: _Terms, place: int, index: Index, kernels: list[Kernel], plan: Plan, tile: Tile
) -> Result | None:
    progress = telling(_listener(terms))
    with suppress(_Stopped), open_inputs(job, job.output.parent) as inputs:
        part = inputs.part(place, index, kernels)
        return solve(
            part.observations,
            plan,
            part.settings,
            tile,
            truth=part.truth,
            threads=terms.threads,
            progress=progress,
        )
    return None


def _piece_task(piece: Runnable, terms: _Terms) -> Any:
    _check_version(terms)
    with suppress(_Stopped):
        return piece.run(terms.threads, telling(_listener(terms)))
    return None


def _check_version(terms: _Terms) -> None:
    if terms.version != __version__:
        raise InputError(f"a worker has deconv {__version__} and this run {terms.version}; install the same")


def _budget(terms: _Terms) -> int:
    """Bytes for one solve on this worker, which runs a task on each of its threads."""
    from distributed import get_worker

    _check_version(terms)
    worker = get_worker()
    limit = worker.memory_manager.memory_limit or memory_limit()
    cap = terms.max_memory or int(SAFE_SHARE * limit / worker.state.nthreads)
    return max(cap - WORKER, cap // 4)


def _listener(terms: _Terms) -> Tell:
    """Stops a task soon after its run has been stopped, or its worker closed."""
    from distributed import Event, get_worker

    asked, worker = time.monotonic(), get_worker()

    def tell(_text: str) -> None:
        nonlocal asked
        if time.monotonic() - asked > _ASK_EVERY:
            asked = time.monotonic()
            if worker.status.name in ("closing", "closed") or Event(terms.stop).is_set():
                raise _Stopped

    return tell
